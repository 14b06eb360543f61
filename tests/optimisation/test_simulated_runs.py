"""Runs on simulators: failures, ask/tell and checkpoints."""

import shutil
import signal

import bowl_run
import jax
import numpy as np
import pytest
from bowl_run import XS, bowl
from helpers import DATA, start_python
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo

SAMPLE = DATA / "run_v1.npz"  # Left by bowl_run.py.


def test_a_simulator_and_ask_tell_take_the_path_of_the_jax_loss(capsys):
    expected = bowl_run.run(lambda x, u: ((u - x) ** 2).sum())
    with jax.enable_x64(False):
        simulated = bowl_run.run(eo.Simulator(bowl), method="enopt", progress=True)
        run = eo.AskTell(XS, np.zeros(2), method="enopt", **bowl_run.OPTIONS)
        while not run.done:
            jobs = run.ask()
            for number, (x, u) in reversed(list(zip(jobs.ids, jobs, strict=True))):
                run.tell(bowl(x, u), ids=number)
        told = run.result()
    for found in (simulated, told):
        assert found.controls.dtype == np.float64
        assert_allclose(found.history.controls, expected.history.controls, atol=1e-6)
        assert (found.evaluations, found.status) == (expected.evaluations, expected.status)
    assert f"best {simulated.value:.6g}" in capsys.readouterr().err
    assert_array_equal(told.history.to_xarray()["evaluations"], np.arange(4, 101, 8))


def test_simulators_run_in_a_batch_under_vmap():
    simulator = eo.Simulator(bowl)
    best = jax.vmap(lambda key: bowl_run.run(simulator, key=key, backtracks=1))(eo.seed_keys(0, 3))
    assert_allclose(best.controls, [[0.4, -0.2]] * 3, atol=0.1)
    assert best.evaluations.sum() - 2 * 4 == simulator.evaluations  # They share the start.


def test_telling_wrongly_is_refused():
    run = eo.AskTell(XS, np.zeros(2), **bowl_run.OPTIONS)
    with pytest.raises(ValueError, match="each of 4 jobs"):
        run.tell([1, 2])
    run.tell([1, None], ids=[0, 1], error="node lost")
    with pytest.raises(ValueError, match="not waiting"):
        run.tell(1, ids=0)
    assert_array_equal(run.ask().ids, [2, 3])
    run.tell([2, 3])
    assert (run.result().value, run.result().missing, run.result().first_error) == (
        2,
        1,
        "node lost",
    )


def test_a_step_is_not_better_because_its_hard_realisation_failed(method):
    def loss(x, u):
        if x == 0 and u[0] > 0.3:
            raise RuntimeError("no convergence")
        return 100 * (x == 0) + (u[0] - 0.8) ** 2

    best = eo.minimize(eo.Simulator(loss), range(5), [0.0], lower=-1, upper=1, budget=400, **method)
    assert 0.25 < best.controls[0] <= 0.3
    assert_allclose(best.value, 20 + (best.controls[0] - 0.8) ** 2)
    assert best.failures > 0 and best.missing == 0
    assert "no convergence" in best.first_error


def test_random_failures_keep_most_of_the_gain(method):
    random, xs = np.random.default_rng(0), np.random.default_rng(1).normal(0.5, 0.2, (30, 5))
    simulator = eo.Simulator(
        lambda x, u: np.nan if random.random() < 0.1 else 9 * x[0] + bowl(x, u)
    )
    best = eo.minimize(simulator, xs, np.zeros(5), lower=-1, upper=1, budget=600, **method)
    assert bowl(xs.mean(0), best.controls) < 0.05 * bowl(xs.mean(0), np.zeros(5))
    assert_allclose(best.value, np.mean([9 * x[0] + bowl(x, best.controls) for x in xs]), atol=0.03)
    assert best.failures == simulator.failures > 30


def test_a_simulator_that_dies_leaves_the_best_point(method):
    simulator = eo.Simulator(lambda x, u: bowl(x, u) if simulator.evaluations < 28 else 1 / 0)
    best = bowl_run.run(simulator, **method)
    assert best.status == eo.Status.TOO_MANY_FAILURES
    assert_allclose(best.value, np.mean([bowl(x, best.controls) for x in XS]))
    assert best.value < best.history.value[0] and best.evaluations < 60
    with pytest.raises(eo.EvaluationError, match=r"All 4 .* ZeroDivisionError"):
        bowl_run.run(simulator, **method)


def test_a_killed_run_resumes_and_repeats_nothing(tmp_path):
    with start_python(bowl_run.__file__, tmp_path / "run.npz") as process:
        assert process.wait() == -signal.SIGKILL, process.stdout.read()
    unbroken = bowl_run.run(eo.Simulator(bowl))
    simulator = eo.Simulator(bowl)
    resumed = bowl_run.run(simulator, checkpoint=tmp_path / "run.npz")
    assert simulator.evaluations == unbroken.evaluations - 29
    assert_array_equal(resumed.history.controls, unbroken.history.controls)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 50}, "budget was 100 and is now 50"),
        ({"xs": XS[::-1]}, "realisations was"),
        ({"xs": XS[:3]}, "realisations was"),
        ({"key": 6}, "key was"),
    ],
)
def test_another_runs_checkpoint_is_left_alone(tmp_path, changes, message):
    simulator, path = eo.Simulator(bowl), shutil.copyfile(SAMPLE, tmp_path / "run.npz")
    with pytest.raises(ValueError, match=message):
        bowl_run.run(simulator, checkpoint=path, **changes)
    assert simulator.evaluations == 0
    assert path.read_bytes() == SAMPLE.read_bytes()
