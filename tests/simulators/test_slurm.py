"""Runs on a real SLURM, which `make test-slurm` starts. As a script, this is the batch job."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from helpers import ROOT, wait_until

import jaxenopt as eo

pytestmark = pytest.mark.skipif(
    "SLURM_TEST_FOLDER" not in os.environ, reason="make test-slurm starts a SLURM for these"
)
XS, OPTIONS = [0.2, 0.4, 0.9, 0.1], {"lower": -1, "upper": 1, "budget": 16}
DOCUMENTED = re.search(
    r'\[("srun".*?), "flow"', (ROOT / "docs/guides/programs.md").read_text("utf-8")
)
SRUN = re.findall(r'"(.*?)"', DOCUMENTED[1])
# While the file `slow` exists, the simulations from the seventh on hang.
MODEL = """date +%s.%N > began; sleep $PAUSE; date +%s.%N > ended
[ -e ../../slow ] && [ $(basename $PWD | cut -d. -f1) -ge 6 ] && touch ../../hung && sleep 987
awk '{printf "%.17g", ($1 - $2) ^ 2}' in > out"""


def program(launcher=(), pause=0, **options):
    return eo.Command(
        [*launcher, "sh", "-c", MODEL],
        write=lambda folder, x, u: (folder / "in").write_text(f"{x} {u[0]}"),
        read=lambda folder: float((folder / "out").read_text()),
        env={"PAUSE": pause},
        **options,
    )


def optimise(simulator):
    return eo.minimize(simulator, XS, [0.0], checkpoint="run.npz", **OPTIONS)


def batch_job(task):
    with ThreadPoolExecutor(4) as pool:
        if task == "flow":
            from examples import opm_waterflood as case

            steps = {"write": case.write, "read": case.read, "env": case.ENV}
            print(eo.Command([*SRUN, *case.FLOW], **steps)(case.FIELDS[0], case.START)["npv"])
        else:
            optimise(program(SRUN, 1, executor=pool, keep="all", timeout=float(task)))


def submit(task, *flags):
    paths = f"PYTHONPATH={ROOT}:{ROOT / 'tests'}"
    line = f"--wrap={paths} exec {sys.executable} {__file__} {task}"
    arguments = ["sbatch", "--parsable", "--ntasks=4", "--output=job.log", *flags, line]
    return subprocess.check_output(arguments, text=True).strip()


def queue():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def hanging():
    return [p for p in psutil.process_iter(["cmdline"]) if p.info["cmdline"] == ["sleep", "987"]]


def assert_as_if_unbroken(best):
    unbroken = eo.minimize(program(folder="unbroken"), XS, [0.0], **OPTIONS)
    kept = ["realisation", "u[0]", "value"]
    assert best.simulations[kept].equals(unbroken.simulations[kept])


@pytest.fixture(autouse=True)
def _with_an_empty_queue(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for job in queue():
        subprocess.run(["scancel", job], check=True)
    wait_until(lambda: not queue())


def test_the_documented_line_runs_simulations_side_by_side():
    submit(60, "--wait")
    began, ended = (
        [float(Path(f"runs/{number}/{name}").read_text()) for number in range(4)]
        for name in ("began", "ended")
    )
    assert max(began) < min(ended)
    assert_as_if_unbroken(eo.load_run("run.npz"))


@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
def test_the_documented_line_runs_flow():
    from examples import opm_waterflood as case

    submit("flow", "--wait")
    alone = eo.Command(case.FLOW, write=case.write, read=case.read, env=case.ENV)
    found = float(Path("job.log").read_text().split()[-1])
    assert found == pytest.approx(alone(case.FIELDS[0], case.START)["npv"])


@pytest.mark.parametrize("ending", ["scancel", "time limit"])
def test_a_job_that_is_ended_resumes_as_if_it_had_not_been(ending):
    Path("slow").touch()
    job = submit(600, *["--time=1"] * (ending == "time limit"))
    wait_until(lambda: len(hanging()) == 2 and eo.load_run("run.npz").evaluations == 6)
    if ending == "scancel":
        subprocess.run(["scancel", job], check=True)
    wait_until(lambda: not queue() and not hanging())
    assert ("DUE TO TIME LIMIT" in Path("job.log").read_text()) == (ending == "time limit")
    Path("slow").unlink()
    best = optimise(resumed := program())
    assert resumed.evaluations == best.evaluations - 6
    assert_as_if_unbroken(best)


def test_a_timeout_ends_the_step_and_the_job_goes_on():
    Path("slow").touch()
    submit(5)
    wait_until(lambda: len(hanging()) == 2)
    Path("slow").unlink()
    wait_until(lambda: eo.load_run("run.npz").failures == 2 and not hanging(), seconds=20)
    assert queue()
    wait_until(lambda: not queue())
    assert eo.load_run("run.npz").evaluations > 8


@pytest.mark.filterwarnings("ignore")  # Dask has much to say of a cancelled worker.
@pytest.mark.parametrize("ending", ["scancel", "time limit"])
def test_dask_jobqueue_goes_on_when_a_workers_job_is_ended(tmp_path, ending):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    Path("slow").touch()
    cluster = SLURMCluster(
        cores=1,
        memory="2GB",
        walltime="00:01:00",
        local_directory=tmp_path,
        log_directory=str(tmp_path),
        job_script_prologue=[f"export PYTHONPATH={ROOT}:{ROOT / 'tests'}"],
        scheduler_options={"host": "127.0.0.1", "dashboard_address": None},
    )
    with cluster, Client(cluster) as client, ThreadPoolExecutor(1) as beside:
        cluster.scale(jobs=1)
        client.wait_for_workers(1)
        running = beside.submit(optimise, program(executor=client))
        wait_until(lambda: running.done() or hanging())
        if ending == "scancel":
            subprocess.run(["scancel", *queue()], check=True)
        wait_until(lambda: not queue() and not hanging())
        Path("slow").unlink()
        cluster.scale(jobs=2)
        assert_as_if_unbroken(running.result(timeout=120))


if __name__ == "__main__":
    batch_job(sys.argv[1])
