"""`Command`, on small shell scripts, and on OPM Flow if it is installed."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from helpers import start_python, wait_until
from numpy.testing import assert_allclose

import jaxenopt as eo

XS, OPTIONS = [0.2, 0.4, 0.9], {"lower": -1, "upper": 1, "budget": 18}
SQUARE = "awk '{printf \"%.17g\", ($1 - $2) ^ 2}' in > out"
HANG = "trap '' TERM; sleep 100 & echo $! $$ > ../../pids.$$; wait"


def write(folder, x, u):
    assert not [file for file in folder.iterdir() if not file.name.startswith(".")]
    (folder / "in").write_text(f"{x} {u[0]}\n")


def read(folder):
    return float((folder / "out").read_text())


def shell(script, **options):
    return eo.Command(["sh", "-c", script], **{"write": write, "read": read} | options)


def started(folder):
    return [int(pid) for file in folder.glob("pids.*") for pid in file.read_text().split()]


def is_running(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("keep", ["failed", "all", "none"])
def test_folders_are_named_by_id_and_only_its_own_are_deleted(keep):
    Path("runs/1").mkdir(parents=True)
    Path("runs/1/thesis.tex").write_text("precious")
    script = f"grep -q '^0.9' in && {{ seq 99; echo no licence >&2; exit 3; }}; {SQUARE}"
    table = eo.minimize(shell(script, keep=keep), XS, [0.0], **OPTIONS).simulations
    sound, failed = table[table.error.isna()], table[table.error.notna()]
    assert_allclose(sound.value, (np.take(XS, sound.realisation) - sound["u[0]"]) ** 2)
    kept = {"failed": failed.id, "all": [*table.id, "1.2"], "none": []}[keep]
    assert set(os.listdir("runs")) == {"1", *map(str, kept)}
    assert os.listdir("runs/1") == ["thesis.tex"]
    error = table.error[2]
    assert all(part in error for part in ("exit code 3", "runs/2", "99", "no licence"))
    assert " 50\n" not in error


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("kill -SEGV $$", r"killed by signal 11 \(SIGSEGV\)"),
        ("echo did nothing", r"(?s)exit code 0, but read raised FileNotFoundError.*did nothing"),
        ("echo nan > out", "read returned nan"),
        (r"printf '\377\033[1mbold' >&2; exit 1", "�bold"),
    ],
)
def test_each_failure_says_what_happened_and_keeps_its_folder(script, message):
    with pytest.raises(eo.EvaluationError, match=message):
        eo.minimize(shell(script), XS, [0.0], **OPTIONS)
    assert sorted(os.listdir("runs")) == ["0", "1", "2"]


def test_arguments_and_folders_stay_text_and_a_launcher_is_only_a_prefix():
    odd = "a b; touch 'owned' $(touch owned) \"c\""
    Path("my tool").write_text('#!/bin/sh\nprintf "%s|%s|%s" "$1" "$WELL" "${HOME-none}" > out\n')
    Path("my tool").chmod(0o755)
    options = {"write": write, "folder": odd, "env": {"WELL": 7, "HOME": None}}
    for arguments in (["./my tool", odd], ["env", Path("my tool").absolute(), odd]):
        command = eo.Command(
            arguments, read=lambda f: (f / "out").read_text() == f"{odd}|7|none", **options
        )
        assert command(0.0, [0.0])
    assert not list(Path().rglob("owned"))


def test_a_log_that_write_made_is_not_written_over():
    Path("notes").write_text("mine")

    def link(folder, x, u):
        (folder / "stdout.log").symlink_to(Path("notes").absolute())
        (folder / "stderr.log").write_text("from a template")

    command = shell(
        "echo 7", write=link, read=lambda f: float((f / "stdout.log").read_text()), keep="all"
    )
    assert command(0.0, [0.0]) == 7 and Path("notes").read_text() == "mine"
    assert Path("runs/0/stderr.log.2").read_text() == "from a template"


def test_on_windows_variables_are_in_capitals(monkeypatch, tmp_path):
    monkeypatch.setattr("psutil._common.WINDOWS", True)  # Only its reading of variables sees this.
    with monkeypatch.context() as patch:
        patch.setattr("jaxenopt.simulators.command.sys", mock.Mock(platform="win32"))
        script = '[ -z "$HOME" ] && (setsid sleep 99 & echo $! > ../../pids.0); exit 1'
        command = shell(script, env={"Home": None})
    with pytest.raises(RuntimeError, match="exit code 1"):
        command(0.0, [0.0])
    (orphan,) = started(tmp_path)
    assert not is_running(orphan)


def test_a_retry_starts_in_an_empty_folder():
    script = (
        f"[ -e ../tried ] || {{ touch ../tried; echo 99 > out; exit 1; }}; [ -e out ] || {SQUARE}"
    )
    table = eo.minimize(shell(script, retries=1), XS, [0.0], **OPTIONS).simulations
    assert (table.attempts[0], table.value[0], table.error.count()) == (2, 0.2**2, 0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"arguments": ["no-such-simulator"]}, FileNotFoundError, "no program 'no-such-simulator'"),
        ({"arguments": "sh run.sh"}, TypeError, "needs a list"),
        ({"keep": "some"}, ValueError, "'failed'"),
        ({"read": write}, TypeError, "folder alone"),
    ],
)
def test_mistakes_are_refused_at_once(changes, error, message):
    with pytest.raises(error, match=message):
        eo.Command(**{"arguments": ["sh"], "write": write, "read": read} | changes)
    assert not os.listdir()


def test_a_time_limit_ends_the_whole_process_group(tmp_path):
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(eo.EvaluationError, match=r"time limit of 0\.5 s"),
    ):
        eo.minimize(shell(HANG, timeout=0.5, executor=pool), XS[:2], [0.0], **OPTIONS)
    assert len(started(tmp_path)) == 4
    wait_until(lambda: not any(map(is_running, started(tmp_path))), seconds=5)


def test_a_time_limit_gives_the_whole_tree_its_grace_and_leaves_none(tmp_path):
    Path("solver").write_text("trap 'sleep 0.5; touch ../../cleaned; exit 1' TERM; sleep 99 & wait")
    stubborn = "sh -c 'trap \"\" TERM; echo $$ > ../../pids.$$; sleep 99'"
    escapes = f"timeout 99 {stubborn} & (setsid {stubborn} &); env -i setsid {stubborn} &"
    with pytest.raises(RuntimeError, match="time limit"):
        shell(f"{escapes} sh ../../solver; echo done", timeout=1)(1.0, [0.0])
    assert Path("cleaned").exists() and len(started(tmp_path)) == 3
    assert not any(map(is_running, started(tmp_path)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"#!/bin/sh\r\necho 1\r\n", "Windows line ends"),
        (b"#!/usr/bin/env sh\r\necho 1\r\n", "Windows line ends"),
        (b"#!/gone/python -u\nprint(1)\n", "names /gone/python"),
        (b"\xef\xbb\xbf#!/bin/sh\n", "byte order mark"),
        (b"echo 1\n", "give it a #! line"),
    ],
)
def test_a_script_that_cannot_start_is_not_said_to_be_missing(text, message):
    Path("model").write_bytes(text)
    Path("model").chmod(0o755)
    with pytest.raises((FileNotFoundError, RuntimeError), match=message):
        eo.Command(["./model"], write=write, read=read)(1.0, [0.0])


def hang(executor):
    pools = {"threads": lambda: ThreadPoolExecutor(2), "none": nullcontext}
    pools["processes"] = lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pools[executor]() as pool:
        eo.minimize(shell(HANG, executor=pool), XS, [0.0], checkpoint="run.npz", **OPTIONS)


@pytest.mark.parametrize(
    ("executor", "ending"),
    [("none", "SIGINT"), ("threads", "SIGINT"), ("processes", "SIGINT"), ("threads", "SIGKILL")],
)
def test_no_program_outlives_its_run_and_resuming_tidies_up(tmp_path, executor, ending):
    prepare = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with start_python(
        "-c", f"{prepare}; import test_command; test_command.hang({executor!r})"
    ) as run:
        wait_until(lambda: len(started(tmp_path)) >= (4 if executor == "threads" else 2), run)
        time.sleep(0.2)
        run.send_signal(getattr(signal, ending))
        said = run.communicate(timeout=60)[0]
    assert ending == "SIGKILL" or "Make the same call again" in said
    wait_until(lambda: not any(map(is_running, started(tmp_path))), seconds=10)
    assert not eo.minimize(shell(SQUARE), XS, [0.0], checkpoint="run.npz", **OPTIONS).failures
    assert not os.listdir("runs")


def die_as_the_program_starts():
    class Dying(subprocess.Popen):
        def __init__(self, arguments, **options):
            super().__init__(arguments, **options)
            if arguments[0] == "sh":
                Path("pids.0").write_text(str(self.pid))
                os.kill(os.getpid(), signal.SIGKILL)

    subprocess.Popen = Dying
    shell("sleep 100")(1.0, [0.0])


def test_no_program_outlives_a_run_that_is_killed_as_it_starts_it(tmp_path):
    with start_python("-c", "import test_command; test_command.die_as_the_program_starts()") as run:
        assert run.wait(120) == -signal.SIGKILL
    (program,) = started(tmp_path)
    wait_until(lambda: not is_running(program), seconds=10)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_dask_equal_calls_all_run_and_a_closed_client_loses_nothing(tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, local_directory=tmp_path, **options) as cluster:
        client = Client(cluster)
        noisy = eo.Simulator(
            lambda x, u: np.random.default_rng().normal(), executor=client.get_executor()
        )
        assert len(set(eo.estimate(eo.stosag, noisy, ["a"] * 4, np.eye(4)).baseline.tolist())) == 4
        command, saved = shell(SQUARE, executor=client), {"checkpoint": "run.npz", **OPTIONS}
        with pytest.warns(RuntimeWarning, match="executor failed"):
            eo.minimize(command, XS, [0.0], callback=lambda r: r.steps and client.close(), **saved)
    resumed = eo.minimize(shell(SQUARE), XS, [0.0], **saved)
    assert resumed.value == eo.minimize(shell(SQUARE), XS, [0.0], **OPTIONS).value
    assert resumed.failures == 0


def run_flow():
    from examples import opm_waterflood as case

    def write_deck(folder, field, rates):
        case.write(folder, field.replace("broken", case.FIELDS[0]), rates)
        if field == "broken":
            (folder / "PERMX.INC").write_text("PERMX\n 224*100 oops /\n")

    with ThreadPoolExecutor(2) as pool:
        flow = eo.Command(case.FLOW, write=write_deck, read=case.read, env=case.ENV, executor=pool)
        options = {
            "objective": "npv",
            "lower": 0,
            "upper": 150,
            "budget": 24,
            "checkpoint": "run.npz",
        }
        return flow, eo.maximize(flow, [*case.FIELDS[:2], "broken"], case.START * 2, **options)


@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
def test_opm_flow_is_killed_and_resumed_with_one_broken_deck():
    with start_python("-c", "import test_command; test_command.run_flow()") as run:
        wait_until(lambda: Path("run.npz").exists() and eo.load_run("run.npz").evaluations > 6, run)
        run.send_signal(signal.SIGSTOP)  # So that it starts no more.
        children = psutil.Process(run.pid).children()
        run.kill()
    # Until its watchdog has ended it, Flow may write in a folder that resuming removes.
    wait_until(lambda: not any(is_running(child.pid) for child in children), seconds=20)
    before = eo.load_run("run.npz").simulations
    flow, best = run_flow()
    table = best.simulations
    assert table.loc[before.id].npv.equals(before.set_index("id").npv.rename_axis(None))
    assert 0 < flow.evaluations == len(table) - len(before)
    assert (table.error.notna() == (table.label == "broken")).all()
    assert "Malformed floating point number 'oops'" in table.error[2]
    assert best.value > best.history.value[0] and best.missing == 1
    assert {name.partition(".")[0] for name in os.listdir("runs")} == set(
        table.id[table.error.notna()].astype(str)
    )


def test_the_egg_example_says_where_its_data_is_and_writes_both_periods(tmp_path):
    from examples import egg

    with pytest.raises(SystemExit, match=r"(?s)non-commercial.*everest-tutorials.*Jansen"):
        egg.simulator(tmp_path, tmp_path)
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "EGG_MODEL_FLOW.DATA").write_text("A\nRPTRST\n'BASIC=4'\n/\nB /\n")
    (folder := tmp_path / "run").mkdir()
    egg.write(tmp_path, folder, 6, egg.START.mul([1, 2], axis=0))
    assert (folder / "EGG.DATA").read_text().split() == ["A", "B", "/"]
    _, early, late = (folder / "EGG_RATES_EVEREST.SCH").read_text().split("WCONINJE")
    assert (early.count("RATE 80.0"), late.count("RATE 160.0")) == (8, 8)
    assert early.endswith("01 JAN 2028 /\n/\n") and late.endswith("01 JLY 2035 /\n/\n")
