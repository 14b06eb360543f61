"""One factorisation of a large Gram matrix serves every λ."""

import functools
import re

import jax
import numpy as np
import pytest
from helpers import tikhonov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.regression.gram import damped_solutions

ROWS, REGS = 40, np.array([1e-3, 0.1, 5])
SPECTRA = {
    "equal": np.ones(ROWS),
    "half repeated": np.append(np.ones(20), np.linspace(0, 0.9, 20)),
    "crowded at the top": 1 - np.logspace(-15, -1, ROWS),
    "falling to nothing": np.logspace(0, -20, ROWS),
    "of rank one": np.eye(ROWS)[0],
}
solved = jax.jit(damped_solutions, static_argnums=(3, 4))


@pytest.mark.parametrize("cpu", [True, False])
@pytest.mark.parametrize("power", [1, 2])
@given(st.integers(0, 99), st.sampled_from(list(SPECTRA)), st.sampled_from([1e-60, 1.0, 1e60]))
def test_it_equals_the_filter_on_known_eigenvalues(cpu, power, seed, name, scale):
    rng, values = np.random.default_rng(seed), SPECTRA[name]
    vectors = np.linalg.qr(rng.normal(size=(ROWS, ROWS)))[0] if seed else np.eye(ROWS)
    right = rng.normal(size=(3, ROWS))
    found = solved(scale * vectors * values @ vectors.T, scale * right, REGS, power, cpu)
    gains = values ** (power - 1) / (values**power + REGS[:, None] ** 2 * values.max() ** power)
    expected = gains[:, None] * (right @ vectors) @ vectors.T
    assert_allclose(found.solutions, expected, atol=1e-8 * abs(expected).max())
    assert_allclose(np.array(found[1:]) / scale, [values.max(), values.min()], atol=1e-13)


@pytest.mark.parametrize(("n", "d"), [(36, 90), (90, 36)])
def test_a_batch_is_not_spoilt_by_its_awkward_ensembles(n, d):
    rng = np.random.default_rng(0)
    us, slope = rng.normal(size=(9, n, d)), rng.normal(size=d)
    us[1], us[2, 0, 0], us[3] = 1, np.nan, us[3, np.arange(n) % 5]
    estimate = functools.partial(eo.ensemble_gradient, lambda u: u @ slope, reg=0.01)
    found = np.asarray(jax.jit(jax.vmap(estimate))(us))
    assert not found[1].any() and np.isnan(found[2]).all()
    for seed in (0, 3, 4):
        steps = us[seed] - us[seed].mean(0)
        assert_allclose(found[seed], steps @ slope @ tikhonov(steps.T, 0.01), atol=1e-9)


def test_a_hundred_thousand_controls_form_no_d_by_d_matrix():
    d, size = 10**5, 6
    problem = eo.Problem(
        lambda u: u.sum(), controls=eo.Gaussian(np.zeros(d), std=1), truth=np.ones(d)
    )
    errors = eo.study(problem, estimators="paired", sizes=size, regs=0.01, seeds=2)
    each = eo.estimates(eo.seed_keys(0, 2), problem, "paired", size=size, reg=0.01)
    assert_allclose(errors["bias"].squeeze(), each.mean(0) - 1, atol=1e-9)
    batch = jax.vmap(functools.partial(eo.ensemble_gradient, problem.loss, reg=0.1))
    text = jax.jit(batch).lower(jax.ShapeDtypeStruct((9, 40, d), float)).as_text()
    assert f"x{d}x" in text and not re.search(rf"{d}x(\d+x)*{d}", text)
