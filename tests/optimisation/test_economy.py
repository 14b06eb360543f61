"""No simulation is wasted, no result is unconfirmed, and a run too large is refused."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo

XS = np.array([[0.2, 0.0], [0.4, -0.6], [0.9, 0.0], [0.1, -0.2]])
BOX = {"lower": -1, "upper": 1}


def bowl(x, u):
    return ((u - x) ** 2).sum()


def test_whole_points_are_tried_once_also_across_a_resume(tmp_path):
    simulator = eo.Simulator(lambda x, u: (u[0] - x) ** 2 + (u[1] - 1.3) ** 2)
    options = {"lower": 0, "upper": 3, "integrality": True, "checkpoint": tmp_path / "run.npz"}
    for budget in 20, 500:
        best = eo.minimize(simulator, [1.0, 2.5], [0, 0], budget=budget, **options)
    assert best.simulations.duplicated(["realisation", "u[0]", "u[1]"]).sum() == 1
    assert best.status == eo.Status.CONVERGED and best.evaluations <= 2 * 16 + 1
    assert_allclose([*best.controls, best.value], [2, 1, 0.625 + 0.09])


def test_a_tolerance_ends_a_run_whatever_its_limits():
    best = eo.minimize(bowl, XS, np.zeros(2), steps=10**9, tolerance=1e-2, **BOX)
    assert best.status == eo.Status.CONVERGED and len(best.history.value) == best.steps + 1 < 200
    assert bowl(XS.mean(0), best.controls) < 3e-2 * bowl(XS.mean(0), np.zeros(2))


def test_a_round_fills_the_pool_and_another_pool_resumes(tmp_path):
    def run(workers, **options):
        with ThreadPoolExecutor(workers) as pool:
            simulator = eo.Simulator(bowl, executor=pool)
            path = tmp_path / "run.npz"
            return eo.minimize(simulator, XS, [0, 0], budget=120, checkpoint=path, **BOX, **options)

    first = run(12, callback=lambda best: best.evaluations > 40).simulations
    assert set(first.query("purpose == 'explore'").groupby("round").size()) == {12}
    assert_allclose(run(5).controls, XS.mean(0), atol=0.01)


def table_of(loss, points):
    return pd.DataFrame(
        {"realisation": m, "u[0]": u, "value": loss(x, [u])}
        for u in points
        for m, x in enumerate([0.2, 0.6])
    )


def parabola(x, u):
    return (u[0] - x) ** 2


@pytest.mark.parametrize("budget", [6, 30])
@pytest.mark.parametrize("points", [[-0.9], [0.0], [0.0, -0.9]])
def test_a_table_of_another_model_is_left_out(budget, points):
    table = table_of(lambda x, u: u[0] - 5, points)
    values = []
    options = {"budget": budget, "earlier": table, "callback": values.append, **BOX}
    with pytest.warns(RuntimeWarning, match="not from this simulator"):
        best = eo.minimize(eo.Simulator(parabola), [0.2, 0.6], [0.0], **options)
    for result in *values, best:
        assert_allclose(result.value, 0.04 + parabola(0.4, result.controls))
        assert_allclose(result.outputs["value"], result.value)
    assert best.evaluations <= budget and best.value <= (0.2 if budget == 6 else 0.041) + 1e-9


@pytest.mark.filterwarnings("ignore:earlier= is not")
@pytest.mark.parametrize("budget", [6, 12])
@pytest.mark.parametrize("crashes", [False, True])
def test_a_tables_best_point_must_run_and_meet_the_constraints(budget, crashes):
    def loss(x, u):
        return {"value": np.nan if crashes and u[0] > 0.2 else parabola(x, u), "use": u[0]}

    options = {"objective": "value", "constraints": eo.OutputConstraint("use", upper=0.1), **BOX}
    table = table_of(parabola, [0, 0.4]).assign(use=0)
    best = eo.minimize(eo.Simulator(loss), [0.2, 0.6], [0], budget=budget, earlier=table, **options)
    assert best.feasible and best.controls[0] < 0.1001 and not best.missing
    assert_allclose(best.value, 0.04 + parabola(0.4, best.controls))


def test_a_rounded_or_noisy_table_is_kept():
    random = np.random.default_rng(0)
    for noise in 0, 0.05:

        def loss(x, u, noise=noise):
            return parabola(x, u) + noise * random.normal()

        table = table_of(loss, np.linspace(-0.77, 1, 9)).round({"value": 3})
        with warnings.catch_warnings(action="error"):
            best = eo.minimize(eo.Simulator(loss), [0.2, 0.6], [0], budget=16, earlier=table, **BOX)
        own = best.simulations.query("purpose == 'score'")
        there = own[own["u[0]"] == best.controls[0]].groupby("realisation").value.mean()
        assert_allclose([best.value, len(there)], [there.mean(), 2])


def test_an_own_estimator_sees_the_users_problem():
    def profit(x, u):
        return 7 - bowl(x, u / np.array([1.0, 100]))

    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),), baseline=True)
    def exact(e, pairs, values):
        at_mean = jax.vmap(jax.value_and_grad(profit, 1), (0, None))(e.xs, e.mean)
        errors = values[0][0] - jax.vmap(profit, (0, 1))(e.xs, pairs[0].controls)
        errors = jnp.append(errors, e.baseline[0] - at_mean[0])
        return at_mean[1].mean(0)[None] + abs(errors).sum()

    start = np.array([0.5, 30])
    truth = 2 * (XS.mean(0) - start / [1, 100]) / [1, 100]
    best = eo.maximize(profit, XS, start, estimator=exact, steps=1)
    assert_allclose(best.history.gradient[1], truth, atol=1e-10)


def test_an_own_regression_is_damped_alike_in_any_units():
    own = eo.define_estimator(lambda e: (eo.Pairs(e.controls),))(
        lambda e, pairs, values: e.regress(values[0], pairs[0].controls)
    )
    slope = np.array([3.0, -2e-4])
    options = {"std": [1.0, 1e4], "reg": 0.1, "size": 4, "estimator": own}
    problem = eo.ScipyAdapter(eo.Simulator(lambda u: slope @ u), None, [5, 5], **options)
    assert_allclose(problem.jac([5, 5]), slope / (1 + 0.1**2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": np.broadcast_to(0.0, 10**9)}, "up to 10,000,000 controls"),
        ({"xs": range(10**9)}, "up to 10,000,000 realisations"),
        ({"size": 10**9}, "GiB of memory"),
        ({"size": 10**9, "loss": eo.Simulator(bowl)}, "GiB of memory"),
        ({"steps": 10**9}, "GiB of memory"),
        ({"steps": 10**6, "size": 10**4}, "evaluations"),
        ({"start": np.zeros(10**5), "adapt": "cma"}, "at most 20,000"),
    ],
)
def test_a_run_too_large_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        eo.minimize(**{"loss": bowl, "xs": [0.0, 1.0], "start": np.zeros(2)} | options)
