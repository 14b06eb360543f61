"""The estimators against the authors' numbers, closed forms and their equations in NumPy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, ensemble, smooth_loss, tikhonov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo

CASES = json.loads((DATA / "estimates.json").read_text())["cases"]
RNG = np.random.default_rng


def values_of(xs, us):
    return np.array([smooth_loss(x, u) for x, u in zip(xs, us, strict=True)])


@pytest.mark.parametrize("case", CASES)
def test_reference_estimates(case):
    loss = eo.problems.hermite(case["order"]).loss
    for name, expected in case["expected"].items():
        estimator = getattr(eo, name)
        us = np.stack([case["us"], case["vs"]], 1) if estimator.groups else case["us"]
        found = estimator(loss, case["xs"], us, reg=case["reg"])
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7, err_msg=name)


@given(st.integers(0, 2**32 - 1))
def test_the_linear_example(seed):
    rng = RNG(seed)
    a, b = rng.normal(size=(2, 3)), rng.normal(size=(2, 4))
    problem, xs, us = eo.problems.bilinear(a, b), rng.normal(size=(6, 3)), rng.normal(size=(6, 4))
    assert_allclose(eo.stosag(problem.loss, xs[:5], us[:5]), b.sum(0), atol=1e-9)
    assert_allclose(eo.decorrelated(problem.loss, xs, us), b.sum(0), atol=1e-9)
    error = a.sum(0) @ xs.T @ np.linalg.pinv((us - us.mean(0)).T)
    assert_allclose(eo.paired(problem.loss, xs, us) - b.sum(0), error, atol=1e-9)


@pytest.mark.parametrize(
    ("spreads", "slopes"),
    [((1, 1, 0.01), (1, 2, 3)), ((1, 1e-6), (1, 2)), ((1e9, 1e-9), (1e-9, 1e9))],
)
def test_no_control_is_dropped(spreads, slopes):
    slopes = np.array(slopes, float)
    us = RNG(0).normal(size=(8, len(spreads))) * spreads
    assert_allclose(eo.ensemble_gradient(lambda u: u @ slopes, us), slopes, rtol=1e-8)
    found = eo.stosag(lambda x, u: x + u @ slopes, RNG(1).normal(size=8), us)
    assert_allclose(found, slopes, rtol=1e-8)


def test_members_cycle_through_the_realisations_and_mean_moves_only_the_baseline():
    xs, us = ensemble(eo.stosag)
    xs, mean = xs[:3], np.array([0.1, 0.2, 0.3])
    met, inverse = np.tile(xs, (2, 1)), tikhonov((us - us.mean(0)).T, 0.1)
    baseline = values_of(met, [mean] * 6)
    result = eo.estimate(eo.stosag, smooth_loss, xs, us, mean=mean, reg=0.1)
    assert_allclose(result.gradient, (values_of(met, us) - baseline) @ inverse)
    assert_allclose(result.baseline, baseline[:3])
    assert (result.evaluations, result.failures, result.status) == (9, 0, eo.Status.OK)
    expected = (values_of(met, us) - values_of(met, 2 * mean - us)) / 2 @ inverse
    assert_allclose(eo.mirrored(smooth_loss, xs, us, mean=mean, reg=0.1), expected)


@pytest.mark.parametrize("estimator", [eo.stosag, eo.decorrelated])
def test_a_known_baseline_is_not_evaluated_again(estimator):
    xs, us = ensemble(estimator)
    first = eo.estimate(estimator, smooth_loss, xs, us)
    again = eo.estimate(estimator, smooth_loss, xs, us, baseline=first.baseline, mean=us.mean(0))
    assert (first.evaluations, again.evaluations) == (12, 6)
    assert_allclose(again.gradient, first.gradient)


@pytest.mark.parametrize("estimator", [eo.mirrored, eo.two_sided])
def test_two_sides_approximate_the_baseline(estimator):
    xs, us = ensemble(eo.stosag)
    us = np.stack([us, 1 - us], 1) if estimator.groups else us
    found = eo.estimate(estimator, lambda x, u: x[0] + x[1] * u.sum(), xs, us, mean=0.5).baseline
    assert_allclose(found, xs[:, 0] + 1.5 * xs[:, 1])


def test_unequal_groups():
    xs, us = ensemble(eo.hybrid, n=4)
    mask = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]], bool)
    groups = [u[kept] for u, kept in zip(us, mask, strict=True)]
    values = [values_of([x] * len(u), u) for x, u in zip(xs, groups, strict=True)]
    joint = [np.cov(f, u.T) for f, u in zip(values, groups, strict=True)]
    cross, own = np.mean([c[0, 1:] for c in joint], 0), np.mean([c[1:, 1:] for c in joint], 0)
    each = [f @ tikhonov((u - u.mean(0)).T, 0.1) for f, u in zip(values, groups, strict=True)]
    us[~mask] = np.nan

    def run(estimator, **options):
        return estimator(smooth_loss, xs, us, mask=mask, **options)

    assert_allclose(run(eo.generalized_stosag), cross @ np.linalg.inv(own))
    assert_allclose(run(eo.hybrid, reg=0.1), cross @ tikhonov(np.cov(np.vstack(groups).T), 0.1))
    assert_allclose(run(eo.average_lls, reg=0.1), np.mean(each, 0))
    corrected = np.mean(np.array(each) * 3 / (mask.sum(1)[:, None] - 1), 0)
    assert_allclose(run(eo.average_lls, reg=0.1, rank_correction=True), corrected)
    assert_allclose(run(eo.generalized_stosag, precondition="cross"), cross)
    assert eo.estimate(eo.hybrid, smooth_loss, xs, us, mask=mask).evaluations == 10


def test_groups_of_two_are_two_sided():
    arguments = smooth_loss, *ensemble(eo.two_sided)
    assert_allclose(eo.generalized_stosag(*arguments, reg=0.3), eo.two_sided(*arguments, reg=0.3))


@pytest.mark.parametrize("name", ["plain", "fragile", "paired", "stosag", "mirrored"])
def test_the_cross_form_is_the_gradient_times_the_sample_covariance(name):
    estimator = getattr(eo, name)
    xs, us = ensemble(estimator)
    expected = np.asarray(estimator(smooth_loss, xs, us)) @ np.cov(us.T)
    assert_allclose(estimator(smooth_loss, xs, us, precondition="cross"), expected)


def test_plain_in_blocks_equals_the_full_table():
    xs, us = RNG(0).normal(size=301), RNG(1).normal(size=(200, 2))
    table = np.sin(xs[:, None] * us[:, 0] + us[:, 1]).mean(0)
    found = eo.plain(lambda x, u: jnp.sin(x * u[0] + u[1]), xs, us)
    assert_allclose(found, table @ np.linalg.pinv((us - us.mean(0)).T))


def test_simplex_gradient():
    us, point = RNG(0).normal(size=(5, 3)), np.array([0.3, 0.2, 0.1])
    expected = np.linalg.lstsq(us - point, np.sin(us).sum(1) - np.sin(point).sum())[0]
    assert_allclose(eo.simplex_gradient(lambda u: jnp.sin(u).sum(), us, mean=point), expected)


def test_realisations_may_be_indices():
    table, us = jnp.array([1.0, 2.0, 6.0]), RNG(0).normal(size=(6, 1))

    def loss(index, u):
        return table[index] * u[0]

    assert_allclose(eo.plain(loss, np.arange(3), us), [3])
    assert_allclose(eo.fragile(loss, np.arange(3), us, x_mean=1), [2])
    with pytest.raises(TypeError, match="x_mean="):
        eo.fragile(loss, np.arange(3), us)


def test_trouble_comes_back_as_a_status():
    xs, us = ensemble(eo.stosag)
    status = jax.jit(lambda us, reg: eo.estimate(eo.stosag, smooth_loss, xs, us, reg=reg).status)
    assert int(status(us, 0.1)) == eo.Status.OK
    assert int(status(us, -0.1)) == eo.Status.INVALID_INPUT
    assert int(status(0 * us + 0.1, 0.0)) == eo.Status.NO_SPREAD
    assert int(status(us * [1, 1, 0], 0.0)) == eo.Status.RANK_DEFICIENT
    with pytest.raises(eo.EvaluationError, match="Widen the spread"):
        eo.stosag(smooth_loss, xs, 0 * us + 0.1)
    with pytest.raises(ValueError, match="Unknown estimator 'stosog'"):
        eo.estimate("stosog", smooth_loss, xs, us)


def test_the_cost_of_a_plain_function_is_counted():
    def forward(loss, xs, us):
        steps = us.mean(0)[None] + 1e-6 * jnp.eye(3)
        return (jax.vmap(loss, (None, 0))(xs[0], steps) - loss(xs[0], us.mean(0))) / 1e-6

    result = eo.estimate(forward, lambda x, u: 2 * u.sum(), *ensemble(eo.stosag))
    assert_allclose(result.gradient, [2, 2, 2], rtol=1e-6)
    assert result.evaluations == 4


@pytest.mark.parametrize(("estimator", "order"), [(eo.paired, 1), (eo.stosag, 3)], ids=repr)
def test_the_orders_of_the_cross_forms_errors(estimator, order):
    xs, steps = np.random.default_rng(0).normal(size=(2, 6, 2))

    def error(spread):
        us = spread * (steps - steps.mean(0))
        found = estimator(lambda x, u: x[0] + jnp.exp(u).sum(), xs, us, precondition="cross")
        return np.linalg.norm(found - np.cov(us.T) @ np.ones(2))

    assert_allclose(error(1e-2) / error(1e-3), 10**order, rtol=0.05)
