"""Optimisers compared over many seeds."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxenopt as eo


def bowl(x, u):
    return ((u - x) ** 2).sum()


UNCERTAIN = eo.Gaussian([1.0, -1.0], std=0.5)
PROBLEM = eo.Problem(bowl, uncertain=UNCERTAIN, controls=UNCERTAIN)
METHODS = {"stosag": {"estimator": "stosag"}, "model": {"method": "surrogate"}}
SETTING = {"realisations": 4, "budget": 62, "lower": -3, "upper": 3}


@pytest.fixture(scope="module")
def runs():
    with jax.enable_x64(True):
        return eo.study_runs(PROBLEM, np.zeros(2), methods=METHODS, seeds=5, fresh=4000, **SETTING)


@pytest.mark.parametrize("method", METHODS)
def test_each_run_is_that_of_minimize_on_the_seeds_ensemble(runs, method):
    key, path = eo.seed_keys(0, 5)[3], {}
    xs = np.asarray(PROBLEM.draw_realisations(jax.random.fold_in(key, 0), 4, float))
    options = {"key": jax.random.fold_in(key, 1), "budget": 62, "lower": -3, "upper": 3}
    best = eo.minimize(
        bowl,
        xs,
        np.zeros(2),
        callback=lambda so_far: path.update({so_far.evaluations: so_far.controls}),
        **options | METHODS[method],
    )
    run = runs.sel({"method": method, "seed": 3})
    assert list(run["evaluations"]) == [*range(4, 62, 4), 62]
    expected = np.array([path[max(n for n in path if n <= e)] for e in run["evaluations"]])
    assert_allclose(run["controls"], expected, atol=1e-9)
    assert_allclose(run["value"], ((expected[:, None] - xs) ** 2).sum(-1).mean(1))
    assert_allclose(run["value"][-1], best.value)
    assert (run["spent"], run["status"]) == (best.evaluations, best.status.name)


def test_fresh_values_are_the_true_objective_and_own_ones_flatter(runs):
    exact = ((runs["controls"] - UNCERTAIN.mean) ** 2).sum("control") + 0.5
    assert_allclose(runs["fresh_value"], exact, rtol=0.05)
    assert (runs["value"] - runs["fresh_value"]).isel(evaluations=-1).mean() < 0
    assert_allclose(*runs["value"].isel(evaluations=0))


def test_compare_and_the_figure_pair_the_seeds(runs):
    changes = -runs["fresh_value"].diff("method").squeeze().values
    for part, column in ((runs, -1), (runs.sel(evaluations=20), 4)):
        found = eo.compare(part, "stosag", "model")
        assert_allclose(found["difference"], changes[:, column].mean())
        assert_allclose(found["difference_se"], changes[:, column].std(ddof=1) / 5**0.5)
    line = eo.plots.compared_runs(runs, reference="model").axes[1].lines[0]
    assert_allclose(line.get_ydata(), changes.mean(0))
    with pytest.raises(ValueError, match="no method 'cma'"):
        eo.compare(runs, "stosag", "cma")


def test_a_simulator_on_an_executor_gives_the_same(runs):
    box = dataclasses.replace(PROBLEM, loss=eo.Simulator(bowl))
    with ThreadPoolExecutor(2) as pool:
        found = eo.study_runs(
            box, np.zeros(2), methods=METHODS, seeds=2, fresh=3, executor=pool, **SETTING
        )
    xarray.testing.assert_allclose(found["value"], runs["value"].isel(seed=[0, 1]), rtol=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, eo.Simulator])
def test_a_fixed_ensemble_is_split_and_scores_follow_the_objective(wrap):
    loss, xs = wrap(lambda x, u: {"gain": x - u["a"] ** 2, "other": x}), 2.0 ** np.arange(5)
    found = eo.study_runs(
        eo.Problem(loss, uncertain=xs, controls=UNCERTAIN),
        {"a": 1.0},
        methods={"enopt": {"method": "enopt"}},
        objective="gain",
        maximize=True,
        **SETTING | {"realisations": 2, "budget": 30, "seeds": 3},
    ).squeeze()
    total = 2 * found["value"] + 3 * found["fresh_value"] + 5 * found["controls"] ** 2
    assert_allclose(total, 31)
    assert found["control"] == "a" and (abs(found["controls"][:, -1]) < 1).all()


def test_trouble_is_reported():
    problem = dataclasses.replace(PROBLEM, loss=lambda x, u: bowl(x, u) + jax.numpy.log(x[0] - 1.5))
    with pytest.warns(RuntimeWarning, match=r"runs of enopt ended with .* evaluations that failed"):
        eo.study_runs(problem, np.zeros(2), methods={"enopt": {}}, seeds=4, **SETTING)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["stosag"]}, "give each name its options"),
        ({"methods": METHODS | {"third": {"estimator": "stosog"}}}, "Unknown estimator"),
        ({"methods": {"own": {"budget": 9}}}, "budget= of its own"),
        ({"realisations": 5}, "too few for 5"),
    ],
)
def test_mistakes_come_before_any_simulation(changes, message):
    problem = eo.Problem(eo.Simulator(bowl), uncertain=np.eye(5, 2), controls=UNCERTAIN)
    with pytest.raises((TypeError, ValueError), match=message):
        eo.study_runs(problem, np.zeros(2), **{"methods": METHODS, **SETTING, **changes})
    assert problem.loss.evaluations == 0
