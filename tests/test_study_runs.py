"""Optimisers compared over many seeds."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from helpers import DATA
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main


def bowl(x, u):
    return ((u - x) ** 2).sum()


UNCERTAIN = eo.Gaussian([1.0, -1.0], std=0.5)
PROBLEM = eo.Problem(bowl, uncertain=UNCERTAIN, controls=UNCERTAIN)
METHODS = {"stosag": {"estimator": "stosag"}, "model": {"method": "surrogate"}}
SETTING = {"realisations": 4, "budget": 62, "lower": -3, "upper": 3}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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


def test_workers_get_the_settings_that_change_the_draws():
    def sampler(key, size):
        return jax.random.normal(key, (size, 2))

    problem = eo.Problem(eo.Simulator(bowl), uncertain=sampler, controls=UNCERTAIN)
    options = {"methods": {"model": {}}, "seeds": 2, "fresh": 4, **SETTING, "budget": 16}
    with jax.threefry_partitionable(False), ThreadPoolExecutor(1) as pool:
        here, there = (
            eo.study_runs(problem, np.zeros(2), executor=e, **options) for e in (None, pool)
        )
    xarray.testing.assert_allclose(here["controls"], there["controls"])
    unkeyed = dataclasses.replace(problem, uncertain=lambda key, size: np.ones((size, 2)))
    with pytest.raises(ValueError, match="from its key"):
        eo.study_runs(unkeyed, np.zeros(2), **options)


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


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infeasible_point_ranks_behind_every_feasible_one(sign):
    loss = eo.Simulator(lambda x, u: {"cost": sign * (x + u[0]), "size": u[0]})
    found = eo.study_runs(
        eo.Problem(loss, uncertain=np.arange(4.0), controls=UNCERTAIN),
        [0.5],
        methods={"small": {"upper": 1}, "large": {"upper": 10}},
        objective="cost",
        constraints=eo.OutputConstraint("size", lower=5),
        maximize=sign < 0,
        **{"realisations": 2, "budget": 24, "seeds": 2, "lower": 0},
    )
    assert found["feasible"].values.tolist() == [[False] * 2, [True] * 2]
    infeasible = found["controls"].squeeze() < 5 - 1e-5
    for score in ("value", "fresh_value"):
        assert ((found[score] == sign * np.inf) == infeasible).all()
    means, differences = eo.plots.compared_runs(found, reference="large").axes
    small, large = (sign * line.get_ydata() for line in means.lines)
    assert ((small > large) == ~infeasible[1].all("seed")).all() and (small >= large).all()
    assert eo.compare(found, "small", "large")["difference"] == differences.lines[0].get_ydata()[-1]
    with pytest.raises(ValueError, match="nothing to rank"):
        eo.compare(found.isel(evaluations=0), "small", "large")


@pytest.mark.parametrize("sign", [1, -1])
def test_failing_on_the_hard_realisations_does_not_help(sign, monkeypatch):
    monkeypatch.setattr("jaxenopt.run_studies._MOST_LOSSES", 200)  # Two seeds at a time.

    def loss(x, u):  # 50 and 100 are hard, and NaN fails everywhere.
        return np.nan if x == 50 and u[0] > 1 else sign * (x - u[0])

    xs = np.array([0.0, 1.0, 50.0, 100.0, np.nan])
    with pytest.warns(RuntimeWarning, match="evaluations that failed"):
        found = eo.study_runs(
            eo.Problem(eo.Simulator(loss), uncertain=xs.tolist(), controls=UNCERTAIN),
            [0.0],
            methods={"safe": {"upper": 1}, "bold": {"upper": 1.2}},
            maximize=sign < 0,
            **{"realisations": 2, "budget": 16, "seeds": 3, "lower": 0, "min_success": 0},
        )
    u = found["controls"].squeeze()
    assert (u > 1).any() and (found["failures"] == 1 + (u > 1)).all()
    for seed, key in enumerate(eo.seed_keys(0, 3)):
        fresh = xs[np.asarray(jax.random.permutation(jax.random.fold_in(key, 0), 5))[2:]]
        at = u.values[:, seed, :, None]
        losses = np.where((fresh == 50) & (at > 1), np.nanmax(fresh) + at.max(), fresh - at)
        assert_allclose(sign * found["fresh_value"][:, seed], np.nanmean(losses, -1))


def test_runs_are_saved_loaded_and_drawn_like_a_study(runs, tmp_path, capsys):
    eo.save_study(eo.load_study(DATA / "study_v1"), tmp_path)
    eo.save_study(runs, tmp_path, overwrite=True)
    assert eo.load_study(tmp_path).equals(runs)
    assert eo.compare(tmp_path, *METHODS).equals(eo.compare(runs, *METHODS))
    table = np.loadtxt(tmp_path / "runs.csv", delimiter=",", skiprows=1, usecols=4)
    assert_allclose(table, runs["fresh_value"].values.ravel())
    assert main(["plot", str(tmp_path)]) == 0
    assert f"{runs['fresh_value'][0, :, -1].mean():.6f}" in capsys.readouterr().out
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"study.nc", "runs.csv", "runs.pdf", "runs.png"}


def test_the_sample_of_runs_opens_whole():
    """The methods minimise u + x where u ≥ 5, and `small` is bounded by 1."""
    saved = eo.load_study(DATA / "runs_v4")
    assert set(saved) == {"value", "fresh_value", "controls", "failures"} | {
        "spent",
        "status",
        "feasible",
    }
    assert saved["feasible"].dtype == bool and np.isinf(saved["value"][0]).all()
    assert eo.compare(saved, "small", "large")["difference"] > 0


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
        (
            {"constraints": eo.OutputConstraint(0, upper=1), "methods": {"a": {"constraints": []}}},
            "would replace those",
        ),
        ({"seeds": 10**7}, "at most 1,000,000"),
        ({"realisations": 5}, "too few for 5"),
    ],
)
def test_mistakes_come_before_any_simulation(changes, message):
    problem = eo.Problem(eo.Simulator(bowl), uncertain=np.eye(5, 2), controls=UNCERTAIN)
    with pytest.raises((TypeError, ValueError), match=message):
        eo.study_runs(problem, np.zeros(2), **{"methods": METHODS, **SETTING, **changes})
    assert problem.loss.evaluations == 0
