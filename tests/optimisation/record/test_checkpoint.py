"""A run's checkpoint survives kills, outages, full disks and other writers."""

import itertools
import json
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import bowl_run
import numpy as np
import optax
import pytest
from bowl_run import XS, bowl
from helpers import DATA, file_size_limit
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt import _storage
from jaxenopt.optimisation import driver


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def ask_tell(path, **changes):
    return eo.AskTell(XS, np.zeros(2), checkpoint=path, **bowl_run.OPTIONS | changes)


def assert_same_run(found, expected):
    kept = ["id", "round", "realisation", "purpose", "u[0]", "u[1]", "value"]
    assert found.simulations[kept].equals(expected.simulations[kept])
    assert_array_equal(found.history.controls, expected.history.controls)
    assert (found.value, found.status) == (expected.value, expected.status)


@pytest.mark.parametrize("small", [2**14, 0], ids=["archive each round", "log only"])
def test_a_kill_at_any_moment_resumes_to_the_unbroken_answer(tmp_path, monkeypatch, method, small):
    """The folder is copied whenever a write is flushed. A copy is what a kill there would leave."""
    live, moments, simulator = tmp_path / "live", [], eo.Simulator(bowl)
    options = method | {"budget": 60}

    def photograph(_):
        moments.append(({f.name: f.read_bytes() for f in live.iterdir()}, simulator.evaluations))

    monkeypatch.setattr(driver, "_SMALL", small)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", photograph)
        unbroken = bowl_run.run(simulator, checkpoint=live / "run.npz", **options)
    assert os.listdir(live) == ["run.npz"]
    random = np.random.default_rng(small)
    for number in [0, len(moments) - 2, len(moments) - 1, *random.choice(len(moments), 9)]:
        (files, ended), folder = moments[number], tmp_path / f"killed {random.random()}"
        folder.mkdir()
        for name, content in files.items():
            before = len(moments[number - 1][0].get(name, b"")) if number else 0
            if name != "run.npz" and len(content) > before:  # The write in progress is cut short.
                content = content[: random.integers(before, len(content) + 1)]
            (folder / name).write_bytes(content)
        again = eo.Simulator(bowl)
        assert_same_run(bowl_run.run(again, checkpoint=folder / "run.npz", **options), unbroken)
        assert 0 <= again.evaluations - (unbroken.evaluations - ended) <= 1
        assert os.listdir(folder) == ["run.npz"]


def test_a_finished_run_is_one_archive_that_numpy_and_load_run_open(path, method):
    start = {"z": [0.0, 0.0], "a": (0.1, 0.2)}
    simulator = eo.Simulator(lambda x, u: {"f": -bowl(x, u["z"]), "g": u["a"][1]})
    options = {"objective": "f", "weights": [1, 2, 3, 4], "budget": 40, "checkpoint": path}
    best = eo.maximize(simulator, XS, start, **options, **method)
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(str(archive["header"]))["version"] == 4
        assert_array_equal(dict(archive)["outputs"], best.simulations[["f", "g"]])
    loaded = eo.load_run(path)
    assert repr(loaded) == repr(best) and loaded.outputs == best.outputs
    assert loaded.history.to_xarray().identical(best.history.to_xarray())
    assert_allclose(loaded.outputs["f"], best.value)


def test_load_run_works_before_the_start_is_scored(path):
    ask_tell(path).tell([3.0], ids=[2])
    so_far = eo.load_run(path)
    assert list(so_far.simulations.id) == [2] and np.isnan(so_far.value)
    with pytest.raises(FileNotFoundError, match="checkpoint="):
        eo.load_run(path.with_name("other.npz"))


def test_a_version_1_file_opens_whole_and_is_carried_on(path):
    shutil.copyfile(DATA / "run_v1.npz", path)
    loaded = eo.load_run(path)
    with np.load(path) as old:
        assert_array_equal(loaded.simulations.value, old["value"][old["finished"]])
        assert_array_equal(loaded.simulations[["u[0]", "u[1]"]], old["controls"][old["finished"]])
    assert (loaded.evaluations, loaded.steps) == (29, 3)
    assert_allclose(loaded.value, np.mean([bowl(x, loaded.controls) for x in XS]))
    simulator = eo.Simulator(bowl)
    longer = bowl_run.run(simulator, checkpoint=path, budget=150)
    assert 140 < longer.evaluations == simulator.evaluations + 29
    assert_same_run(bowl_run.run(simulator, checkpoint=path, budget=150), longer)
    assert longer.simulations[:29].equals(loaded.simulations)
    assert_allclose(longer.controls, [0.4, -0.2], atol=0.05)


@pytest.mark.parametrize("named", [False, True])
def test_a_finished_version_1_run_is_ranked_by_the_calls_own_weights(path, named):
    with np.load(DATA / "run_v1.npz") as old:
        header = json.loads(str(old["header"]))
        header["settings"]["budget"] = 30
        arrays = {name: old[name][:28] for name in old if name != "header"}
    np.savez(path, header=json.dumps(header), **arrays)
    assert eo.load_run(path).status == eo.Status.BUDGET_SPENT
    simulator = eo.Simulator(lambda x, u: bowl(x, [u["a"], u["b"]] if named else u))
    options = {"start": {"a": 0.0, "b": 0.0}} if named else {}
    options |= {"weights": [1, 2, 3, 4], "checkpoint": path}
    for budget, spent in ((30, 0), (60, 32)):
        best = bowl_run.run(simulator, budget=budget, **options)
        values = [simulator.fn(x, best.controls) for x in XS]
        assert_allclose(best.value, np.average(values, weights=options["weights"]))
        assert (best.status, simulator.evaluations) == (eo.Status.BUDGET_SPENT, spent)


def test_an_optimisers_own_state_is_kept_and_a_changed_one_is_refused(path):
    options = {
        "optimizer": optax.chain(optax.add_noise(0.01, 0.5, 0), optax.adam(0.05)),
        "steps": 4,
    }
    stop = {"callback": lambda result: result.steps == 2}
    bowl_run.run(eo.Simulator(bowl), checkpoint=path, **options, **stop)
    for name, value in {"optimizer": 0.1, "risk": eo.cvar(), "std": 0.3, "key": 6}.items():
        with pytest.raises(ValueError, match=f"other settings: .*{name}"):
            ask_tell(path, **options | {name: value})
    resumed = bowl_run.run(eo.Simulator(bowl), checkpoint=path, **options)
    assert_same_run(resumed, bowl_run.run(eo.Simulator(bowl), **options))


@pytest.mark.parametrize("since", [0, 2, 21, 24, 27])
def test_after_an_outage_the_failures_are_run_again(path, method, since):
    down = eo.Simulator(lambda x, u: bowl(x, u) if down.evaluations < since else 1 / 0)
    try:
        assert bowl_run.run(down, checkpoint=path, **method).status == eo.Status.TOO_MANY_FAILURES
    except eo.EvaluationError:
        assert since == 0
    mended = eo.Simulator(bowl)
    resumed = bowl_run.run(mended, checkpoint=path, **method)
    assert_same_run(resumed, bowl_run.run(eo.Simulator(bowl), **method))
    assert mended.evaluations == resumed.evaluations - since
    assert resumed.simulations.attempts[since] == 2 and resumed.failures == 0


class Failing(Executor):
    """Runs jobs at once, and from some number on fails as executors do."""

    def __init__(self, since, how):
        self.left, self.how = since, how

    def submit(self, job):
        future, self.left = Future(), self.left - 1
        if self.left >= 0:
            future.set_result(job())
        elif self.how == "shut down":
            raise RuntimeError("cannot schedule new futures after shutdown")
        elif self.how == "cancelled":
            future.cancel()
        else:
            future.set_exception(ConnectionError("scheduler gone"))
        return future


@pytest.mark.parametrize("how", ["shut down", "cancelled", "lost"])
def test_a_job_that_the_executor_loses_stays_open(path, how):
    with pytest.warns(RuntimeWarning, match="executor failed.*run.npz"):
        stopped = bowl_run.run(eo.Simulator(bowl, executor=Failing(22, how)), checkpoint=path)
    assert (stopped.status, stopped.evaluations) == (eo.Status.EXECUTOR_FAILED, 22)
    assert stopped.failures == 0
    resumed = bowl_run.run(eo.Simulator(bowl), checkpoint=path)
    assert_same_run(resumed, bowl_run.run(eo.Simulator(bowl)))


def test_a_job_that_keeps_killing_its_worker_becomes_a_failure(path):
    class Fragile(Executor):
        broken = False

        def submit(self, job):
            future = Future()
            self.broken |= job.arguments[0][0] == 0.4 and not job.arguments[1].any()
            if self.broken:
                future.set_exception(BrokenExecutor("a process died"))
            else:
                future.set_result(job())
            return future

    for _ in range(3):
        with pytest.raises(eo.EvaluationError, match="executor failed"):
            bowl_run.run(eo.Simulator(bowl, executor=Fragile()), checkpoint=path)
    best = bowl_run.run(eo.Simulator(bowl, executor=Fragile()), checkpoint=path)
    assert best.status == eo.Status.BUDGET_SPENT
    assert list(best.simulations.id[best.simulations.error.notna()]) == [1]


@pytest.mark.parametrize("batched", [False, True])
def test_retries_run_only_what_failed_again(batched):
    tries = {}

    def flaky(x, u):
        tries[pair] = tries.get(pair := (*x, *u), 0) + 1
        return np.nan if tries[pair] <= {0.9: 2, 0.1: 9}.get(x[0], 0) else bowl(x, u)

    function = (lambda xs, us: list(map(flaky, xs, us))) if batched else flaky
    with ThreadPoolExecutor(2) as pool:
        table = bowl_run.run(eo.Simulator(function, batched, pool, retries=2), steps=1).simulations
    assert_array_equal(table.attempts, np.where(table.realisation < 2, 1, 3))
    assert_array_equal(table.error.notna(), table.realisation == 3)
    assert sum(tries.values()) == table.attempts.sum()


@pytest.mark.parametrize("saved", [False, True])
def test_ctrl_c_says_where_the_work_is(path, saved):
    def simulate(x, u):
        if simulator.evaluations == 50:
            signal.raise_signal(signal.SIGINT)
        return bowl(x, u)

    simulator = eo.Simulator(simulate)
    with pytest.raises(KeyboardInterrupt, match="run.npz" if saved else "`result`") as caught:
        bowl_run.run(simulator, checkpoint=path if saved else None)
    so_far = caught.value.result
    assert so_far.evaluations == 50 and so_far.value < so_far.history.value[0]
    assert os.listdir(path.parent) == ["run.npz"] * saved


@pytest.mark.parametrize(
    "call",
    [
        lambda simulator: bowl_run.run(simulator),
        lambda simulator: bowl_run.run(simulator, validation=XS),
        lambda simulator: eo.evaluate(simulator, XS, [0.0, 0.0]),
    ],
)
def test_ctrl_c_in_the_first_round_gives_what_had_finished(call):
    def simulate(x, u):
        if simulator.evaluations == 3:
            raise KeyboardInterrupt
        return bowl(x, u)

    with pytest.raises(KeyboardInterrupt) as caught:
        call(simulator := eo.Simulator(simulate))
    assert_allclose(caught.value.result.simulations.value, np.square(XS[:3]).sum(1))
    assert "none yet" in repr(caught.value.result)


@pytest.mark.parametrize("since", [0, 2])
@pytest.mark.parametrize("text", ["", "1234", "my notes\n"])
def test_the_users_files_beside_a_checkpoint_are_left_alone(path, text, since):
    """They appear before the run, or while its log is in use."""
    mine = [path.with_name(name) for name in ("run.npz.log", ".run.npz.part", ".run.npz.lock")]
    text += "\n" * bool(since)
    run = ask_tell(path)
    for number in range(3):
        for file in mine if number == since else ():
            with file.open("a") as opened:
                opened.write(text)
            before = [file.exists() and file.read_bytes() for file in mine]
        run.tell(1.0, ids=number)
    assert eo.load_run(path).evaluations == 3
    ask_tell(path, budget=100).finish(eo.Simulator(bowl))
    assert [file.read_bytes() for file in mine] == before
    assert set(path.parent.iterdir()) == {path, *mine}


def test_overwrite_replaces_only_a_checkpoint(path):
    np.savez(path, results=np.arange(3))
    with pytest.raises(FileExistsError, match="never replaced"):
        ask_tell(path, overwrite=True)
    path.write_bytes((DATA / "run_v1.npz").read_bytes()[:2000])  # Ours, though damaged.
    ask_tell(path, overwrite=True).tell(1.0, ids=0)
    assert eo.load_run(path).evaluations == 1


def test_a_reader_that_blocks_a_replace_as_on_windows_stops_no_run(path, monkeypatch):
    def blocked(action, blocks):
        calls = itertools.count()

        def attempt(*arguments, **options):
            if blocks(next(calls)):
                raise PermissionError(13, "Access is denied")
            return action(*arguments, **options)

        return attempt

    expected = bowl_run.run(eo.Simulator(bowl), budget=20)
    monkeypatch.setattr(os, "replace", blocked(os.replace, lambda n: n in (1, 2)))
    assert_same_run(bowl_run.run(eo.Simulator(bowl), budget=20, checkpoint=path), expected)
    monkeypatch.setattr(_storage, "_READER_PATIENCE", 0)  # Now the reader never lets go.
    monkeypatch.setattr(os, "replace", blocked(os.replace, lambda n: n >= 2))
    bowl_run.run(eo.Simulator(bowl), budget=20, checkpoint=path, overwrite=True)
    assert_same_run(eo.load_run(path), expected)


def test_two_writers_are_both_kept_or_the_second_is_refused(path, monkeypatch):
    one, two = ask_tell(path), ask_tell(path)
    one.tell([1.0], ids=[0])
    two.tell([4.0], ids=[1])
    with pytest.raises(ValueError, match="not waiting"):
        one.tell([9.0], ids=[1])
    assert list(eo.load_run(path).simulations.value) == [1, 4]

    def second_run(_):
        with pytest.raises(BlockingIOError, match="in use"):
            bowl_run.run(eo.Simulator(bowl), checkpoint=path)
        return True

    monkeypatch.setattr(driver, "_PATIENCE", 0)
    first = bowl_run.run(eo.Simulator(bowl), checkpoint=path, callback=second_run)
    assert first.status == eo.Status.STOPPED


@pytest.mark.parametrize("told", [0, 1, 4])
def test_a_failed_write_changes_nothing_and_can_be_repeated(path, told):
    run = ask_tell(path)
    run.tell([1.0] * told, ids=list(range(told)))
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    room = len(before.get(path.with_name("run.npz.log"), b"")) + 20
    with pytest.raises(OSError, match=r"Cannot write .*run\.npz"), file_size_limit(room):
        run.tell(2.0, ids=told)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
    run.tell(2.0, ids=told)
    assert eo.load_run(path).evaluations == told + 1


def test_modes_and_links_survive_and_the_log_is_as_private(path):
    ask_tell(path).tell([1.0], ids=[0])
    path.chmod(0o640)
    (link := path.with_name("link.npz")).symlink_to(path.name)
    ask_tell(link).tell([1.0], ids=[1])
    assert path.with_name("run.npz.log").stat().st_mode & 0o777 == 0o640
    bowl_run.run(eo.Simulator(bowl), checkpoint=link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert eo.load_run(path).status == eo.Status.BUDGET_SPENT


def test_damage_in_the_middle_of_the_log_is_not_passed_over(path):
    run = ask_tell(path)
    for number in range(3):
        run.tell(1.0, ids=number)
    log = path.with_name("run.npz.log")
    log.write_bytes(log.read_bytes().replace(b"ended", b"ENDED", 1))
    with pytest.raises(ValueError, match=r"damaged.*line 2 of its log"):
        ask_tell(path)


def test_an_executor_that_cannot_be_used_is_refused_at_once():
    class Scheduler:
        def submit(self, job):
            return "job 17"

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as closed:
        pass
    for executor in (closed, ThreadPoolExecutor, Scheduler(), "threads", 4):
        with pytest.raises((TypeError, ValueError), match=r"shut down|concurrent\.futures"):
            eo.Simulator(bowl, executor=executor)


@pytest.mark.parametrize("name", ["enopt", "surrogate"])
def test_a_version_2_file_and_its_log_open_whole_and_are_carried_on(tmp_path, name):
    """Each sample was left in the middle of a round, with one failure in it."""
    shutil.copytree(DATA / "run_v2", tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{name}.npz"
    table = eo.load_run(path).simulations
    sound = table[table.error.isna()]
    assert list(table.id) == list(range(45)) and list(table.error.dropna().index) == [6]
    points, xs = sound[["u[0]", "u[1]"]].to_numpy(), np.take(XS, sound.realisation, 0)
    assert_allclose(sound.value, ((points - xs) ** 2).sum(1))
    simulator = eo.Simulator(bowl)
    best = bowl_run.run(simulator, checkpoint=path)
    assert (best.method, best.evaluations) == (name, 45 + simulator.evaluations)
    assert best.simulations[:45].equals(table)
    assert_allclose(best.controls, [0.4, -0.2], atol=0.05)


@pytest.mark.parametrize(
    "sample, change, cause",
    [
        ("run_v1.npz", {"xs": XS[::-1]}, "realisations was"),
        ("run_v2/enopt.npz", {"xs": XS[::-1]}, "realisations was"),
        ("run_v2/enopt.npz", {"weights": [1, 2, 3, 4]}, "weights was"),
        ("run_v2/enopt.npz", {"risk": eo.cvar(0.5)}, "risk was"),
    ],
)
def test_an_old_file_of_another_run_is_refused(path, sample, change, cause):
    shutil.copyfile(DATA / sample, path)
    simulator = eo.Simulator(bowl)
    with pytest.raises(ValueError, match=cause):
        bowl_run.run(simulator, checkpoint=path, **change)
    assert simulator.evaluations == 0
    assert path.read_bytes() == (DATA / sample).read_bytes()
