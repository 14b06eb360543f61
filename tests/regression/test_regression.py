import jax
import numpy as np
import pytest
from helpers import central_difference, tikhonov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.regression import moments

seeds = st.integers(0, 2**32 - 1)
shapes = st.sampled_from([(3, 5), (5, 3), (4, 4)])
pinv = jax.jit(eo.pinv)


@given(seeds, shapes, st.integers(1, 3), st.sampled_from([0, 0.01, 2]), st.integers(-100, 100))
def test_pinv_is_its_equation_at_any_rank_and_scale(seed, shape, rank, reg, exponent):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    found = pinv(matrix * 10.0**exponent, reg=float(reg)) * 10.0**exponent
    assert_allclose(found, tikhonov(matrix, reg), rtol=1e-7, atol=1e-9)


def test_truncation():
    matrix = np.random.default_rng(0).normal(size=(4, 6)) * np.array([[1], [1], [0.01], [0.001]])
    assert_allclose(eo.pinv(matrix, truncate=0.1), np.linalg.pinv(matrix, rcond=0.1), atol=1e-12)
    with pytest.raises(ValueError, match="from 0 to 1"):
        eo.pinv(matrix, truncate=2)


@given(seeds, shapes, st.sampled_from([0.0, 0.3]))
def test_the_derivative_of_pinv(seed, shape, reg):
    matrix, direction = np.random.default_rng(seed).normal(size=(2, *shape))
    _, found = jax.jvp(lambda m: pinv(m, reg=reg), (matrix,), (direction,))
    expected = central_difference(lambda m: tikhonov(m, reg), matrix, direction, 1e-7)
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_the_derivative_at_repeated_singular_values():
    matrix = np.hstack([np.eye(3), -np.eye(3)])
    direction = np.random.default_rng(0).normal(size=(3, 6))
    _, found = jax.jvp(pinv, (matrix,), (direction,))
    assert_allclose(found, central_difference(np.linalg.pinv, matrix, direction), atol=1e-8)


def test_the_three_cross_covariances():
    rng = np.random.default_rng(0)
    f, us, mean = rng.normal(size=7), rng.normal(size=(7, 2)), np.array([0.1, -0.2])
    assert_allclose(eo.cross_covariance(f, us), np.cov(f, us.T)[0, 1:])
    assert_allclose(eo.cross_covariance(f, us, mean=mean), f @ (us - mean) / 7)
    assert_allclose(eo.cross_covariance(f, us, mean=mean, baseline=3), (f - 3) @ (us - mean) / 7)


def test_the_variances_of_the_centring_appendix():
    """For f = αu + β and a known mean: (η² C + 2 α² C²) / N with η = αμ + β."""
    alpha, beta, mu, variance, n = 2.0, 3.0, 1.5, 0.25, 10
    us = mu + variance**0.5 * np.random.default_rng(0).normal(size=(100_000, n, 1))
    found = jax.vmap(lambda u: eo.cross_covariance(alpha * u[:, 0] + beta, u, mean=[mu]))(us)
    expected = ((alpha * mu + beta) ** 2 * variance + 2 * (alpha * variance) ** 2) / n
    assert_allclose(found.var(), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("d", "squared"), [(1, False), (2, True), (5, False), (5, True), (12, False)]
)
@pytest.mark.parametrize("cpu", [True, False])
def test_the_small_solver_equals_lapack(d, squared, cpu):
    rng, regs = np.random.default_rng(d), np.array([0.001, 0.1, 5])
    designs = rng.normal(size=(40, d, 14)) * (np.arange(14) <= np.arange(40)[:, None, None])
    designs[1], designs[2], designs[3] = np.eye(d, 14), 1e-30 * designs[2], 1e30 * designs[3]
    for rank in range(1, d + 1):  # Orthogonal members repeat the largest eigenvalue.
        designs[3 + rank] = np.linalg.qr(rng.normal(size=(d, d)))[0][:, :rank] @ np.eye(rank, 14)
    grams, cross = designs @ designs.swapaxes(1, 2), designs @ rng.normal(size=14)

    @jax.jit
    def solve(grams, cross):
        factors = moments.factorise(grams, cpu)
        return moments.solve(factors, moments.pivots(factors, regs, squared), cross)

    found = np.asarray(solve(np.moveaxis(grams, 0, -1), cross.T))
    for reg, solutions in zip(regs, found, strict=True):
        for gram, right, solution in zip(grams, cross, solutions.T, strict=True):
            damped = gram + reg**2 * np.linalg.norm(gram, 2) * np.eye(d)
            expected = tikhonov(gram, reg) @ right if squared else np.linalg.solve(damped, right)
            assert_allclose(solution, expected, atol=1e-8 * np.abs(expected).max())
    assert not solve(0 * np.moveaxis(grams, 0, -1), 0 * cross.T).any()
