"""Studies at equal cost, and of estimators that state their errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.cli.main import main

PROBLEM = eo.problems.rosenbrock(3)
AUTO = functools.partial(eo.stosag, reg="auto")
NAMES = ["paired", "plain", "two_sided", "kernel_stosag"]


@pytest.fixture(scope="module")
def errors():
    return eo.study(PROBLEM, estimators=NAMES, budgets=[9, 17], regs=[0.1, 1], seeds=100)


def test_each_estimator_gets_the_largest_size_that_it_can_pay_for(errors):
    assert errors["size"].values.tolist() == [[9, 17], [3, 4], [4, 8], [0, 5]]
    assert errors.evaluations.values.tolist() == [[9, 17], [9, 16], [8, 16], [0, 17]]
    assert errors.rmse.sel(estimator="kernel_stosag", budget=9).isnull().all()
    assert not errors.failures.any()


@pytest.mark.parametrize(("name", "budget"), [("paired", 9), ("plain", 17), ("two_sided", 9)])
def test_a_budget_gives_the_errors_of_its_size(errors, name, budget):
    own = errors.sel(estimator=name, budget=budget, reg=0.1, objective="rosenbrock")
    found = eo.estimates(eo.seed_keys(0, 100), PROBLEM, name, size=int(own["size"]), reg=0.1)
    assert_allclose(
        own.rmse, np.sqrt(((np.asarray(found) - PROBLEM.truth) ** 2).mean(0)), rtol=1e-6
    )


def test_results_follow_the_budgets(errors, tmp_path):
    best = eo.best_reg(errors)
    gap = eo.compare(errors, "paired", "two_sided").difference
    assert gap.dims == ("objective", "budget")
    assert_allclose(gap, best.rmse.sel(estimator="paired") - best.rmse.sel(estimator="two_sided"))
    assert best["size"].sel(estimator="plain", budget=17) == 4
    eo.save_study(errors, tmp_path)
    eo.save_study(errors.sel(budget=17), tmp_path / "one")
    assert eo.load_study(tmp_path).identical(errors)
    table = pd.read_csv(tmp_path / "errors.csv").query("estimator == 'plain' and reg == 1")
    assert table[["budget", "size"]].values.tolist() == [[9, 3], [17, 4]]
    axes = eo.plots.study_errors(errors).axes[0]
    assert "Budget" in axes.get_xlabel() and axes.lines[0].get_xdata().tolist() == [9, 17]
    with pytest.raises(ValueError, match="Give it budgets="):
        eo.plots.study_errors(errors.isel(budget=0, drop=True), against="budget")


def test_a_simulator_runs_no_more_than_the_budgets_pay_for(capsys):
    simulator = eo.Simulator(lambda x, u: x * u[0] + u[1])
    controls = eo.Gaussian([0.0, 0.0], std=0.1)
    box = eo.Problem(simulator, uncertain=[1.0, 2.0, 3.0], controls=controls, truth=[2.0, 1.0])
    options = {"estimators": ["stosag", "plain", "two_sided"], "budgets": [31], "realisations": 3}
    found = eo.study(box, seeds=40, **options)
    assert found["size"].values.ravel().tolist() == [27, 10, 15]
    assert 40 * 60 < simulator.evaluations < 40 * 3 * 31 + 300


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgets": [10], "sizes": [5]}, "not both"),
        ({"budgets": [10], "estimators": ["kernel_stosag"]}, "kernel_stosag cannot pay"),
        ({"regs": ["auto"]}, "functools.partial"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        eo.study(PROBLEM, **options)


def test_covered_is_the_share_of_the_public_intervals_that_hold_the_truth(tmp_path):
    guided = functools.partial(AUTO, prior=eo.guided_covariance(PROBLEM.truth))
    named = {"auto": guided, "stosag": "stosag", "exact": "average_gradient"}
    options = {"estimators": named, "sizes": [6], "regs": [0.1, 2], "checkpoint": tmp_path / "c"}
    eo.study(PROBLEM, seeds=100, **options)
    errors = eo.study(PROBLEM, seeds=200, **options).squeeze()

    def shares(estimator):
        def one(key):
            found = eo.estimate(estimator, PROBLEM.loss, *PROBLEM.draw(key, 6))
            return jnp.abs(found.gradient - PROBLEM.truth) <= 1.96 * found.standard_error

        return np.mean(jax.jit(jax.vmap(one))(eo.seed_keys(0, 200)), 0, dtype=float)

    assert_allclose(errors.covered.sel(estimator="auto"), [shares(guided)] * 2)
    expected = shares(functools.partial(eo.stosag, reg=2.0))
    assert_allclose(errors.covered.sel(estimator="stosag", reg=2), expected)
    assert errors.covered.sel(estimator="exact").isnull().all()
    assert eo.best_reg(errors).rmse_reg.sel(estimator="auto").isnull()
    with pytest.raises(ValueError, match="coverage was True"):
        eo.study(PROBLEM, seeds=200, coverage=False, **options)
    named["auto"] = AUTO
    with pytest.raises(ValueError, match="the estimator auto changed"):
        eo.study(PROBLEM, seeds=200, **options)


def test_covered_follows_a_truth_that_is_refined():
    simulator = eo.Simulator(lambda x, u: x[:, 0] * u[:, 0] + u[:, 1], batched=True)
    controls = eo.Gaussian([0.0, 0.0], std=0.1)
    box = eo.Problem(simulator, uncertain=eo.Gaussian([1.0], std=0.5), controls=controls)
    options = {"estimators": [AUTO], "budgets": [16], "regs": [0], "seeds": 200}
    refined = eo.study(box, **options)
    again = eo.study(box, truth_draws=refined.truth_draws, **options)
    assert_allclose(refined.covered, again.covered, atol=0.011)
    assert 0.8 < refined.covered.min() < 1


def test_a_study_matches_a_prior_by_name_and_sees_it_change():
    controls = eo.Gaussian({"b": 0.0, "a": 0.0}, std=0.1)
    problem = eo.Problem(lambda u: u["a"] + 2 * u["b"], controls=controls, truth={"a": 1, "b": 2})
    for prior, bias in ({"b": 1.0, "a": 0.0}, [-1, 0]), ({"b": 0.0, "a": 1.0}, [0, -2]):
        estimator = functools.partial(eo.stosag, prior=prior)
        options = {"sizes": [4], "regs": [0], "seeds": 10, "sampling": "whitened"}
        errors = eo.study(problem, estimators=[estimator], **options)
        assert_allclose(errors.bias.squeeze(), bias, atol=1e-9)


def test_the_command_takes_budgets_and_auto(tmp_path, capsys):
    words = "study channels:3,1 --budgets 8 --estimators StoSAG:auto --seeds 20 --no-cache --out"
    main([*words.split(), str(tmp_path), "--truth-draws", "2000"])
    assert "cost 8" in capsys.readouterr().out
    errors = eo.load_study(tmp_path)
    assert errors["size"].sel(estimator="stosag:auto").item() == 4 and "covered" in errors
