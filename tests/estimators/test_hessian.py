import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import tikhonov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.estimators import hessian

A = np.array([[2.0, 0.5, -1], [0.5, 1, 0], [-1, 0, -3]])


def quadratic(x, u):
    return (u - x) @ A @ (u - x) / 2


@given(st.integers(0, 10**6))
def test_it_is_exact_for_a_quadratic_with_just_enough_members_in_any_units(seed):
    rng = np.random.default_rng(seed)
    (xs, us), units = rng.normal(size=(2, 6, 3)), 10.0 ** rng.integers(-5, 6, 3)
    found = eo.ensemble_hessian(lambda x, u: quadratic(x, u / units), xs, us * units, mean=0.0)
    assert_allclose(found * np.outer(units, units), A, atol=1e-7)


def test_members_on_one_ellipse_suffice():
    angles = np.arange(3) * 2 * np.pi / 3
    us = np.stack([np.cos(angles), np.sin(angles)], 1)
    assert_allclose(eo.ensemble_hessian(lambda u: u @ A[:2, :2] @ u / 2, None, us), A[:2, :2])


@pytest.mark.parametrize("point", [[0.1, -0.35], [0.3, 0.1]])
def test_it_tends_to_that_of_blurred_rastrigin(point):
    std = np.array([0.08, 0.2])
    us = eo.Gaussian(point, std=std).sample(0, 2**17, sampling="sobol")
    exact = jax.jit(jax.hessian(lambda u: eo.problems.blurred_rastrigin(u, std=std)))(us.mean(0))
    found = eo.ensemble_hessian(eo.problems.rastrigin, None, us)
    assert_allclose(found, exact, atol=0.01 * np.abs(exact).max())


@pytest.mark.parametrize("most", [2**22, 0], ids=["by entries", "by members"])
def test_too_few_members_give_the_regularised_fit(most, monkeypatch):
    monkeypatch.setattr(hessian, "_MOST_FEATURES", most)
    xs, us = np.random.default_rng(0).normal(size=(2, 3 + bool(most), 3))
    spreads = np.sqrt((us**2).mean(0))
    points = np.vstack([np.zeros(3), us])
    products = np.einsum("ni,nj->ijn", points / spreads, points / spreads).reshape(9, -1)
    bends = np.einsum("ni,ij,nj->n", points, A, points)
    for reg in (0.0, 0.3):
        fitted = bends @ tikhonov(products - products.mean(1, keepdims=True), reg)
        found = eo.ensemble_hessian(quadratic, xs, us, reg=reg, mean=0.0)
        assert_allclose(found, fitted.reshape(3, 3) / np.outer(spreads, spreads), atol=1e-9)


def test_objectives_pytrees_and_transformations():
    xs, us = np.random.default_rng(0).normal(size=(2, 8, 3))

    def total(scale):
        def loss(x, u):
            return jnp.array([1.0, scale]) * quadratic(x, jnp.append(u["a"], u["b"]))

        return eo.ensemble_hessian(loss, xs[:4], {"a": us[:, :2], "b": us[:, 2]})

    found, slope = jax.jit(lambda: jax.jvp(total, (2.0,), (1.0,)))()
    assert_allclose([found, slope], [[A, 2 * A], [0 * A, A]], atol=1e-10)


def test_a_simulators_failures_are_left_out_and_a_known_baseline_is_not_run():
    xs, us = np.random.default_rng(0).normal(size=(2, 12, 3))
    simulator = eo.Simulator(lambda x, u: np.nan if u[0] == us[3, 0] else quadratic(x, u))
    known = [quadratic(x, np.zeros(3)) for x in xs]
    with pytest.warns(RuntimeWarning, match="1 of 24 simulations failed"):
        found = eo.ensemble_hessian(simulator, xs, us, mean=0.0, baseline=known)
    assert_allclose(found, A, atol=1e-10)
    with pytest.raises(eo.EvaluationError, match="No Hessian"):
        eo.ensemble_hessian(lambda x, u: jnp.log(u[0]), xs, us)
