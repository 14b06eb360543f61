"""What every estimator promises."""

import functools

import chex
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference, ensemble, smooth_loss
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.estimators.catalogue import BUILT_IN

NAMES = [name for name in BUILT_IN if name != "ensemble_gradient"]
every_estimator = pytest.mark.parametrize("estimator", [BUILT_IN[n] for n in NAMES], ids=NAMES)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_loss_that_ignores_the_controls_has_no_gradient(self):
        for name in NAMES:
            estimator = BUILT_IN[name]
            gradient = self.variant(functools.partial(estimator, lambda x, u: 7.0))
            assert_allclose(gradient(*ensemble(estimator)), np.zeros(3), atol=1e-12, err_msg=name)


@every_estimator
def test_jit_traces_once_and_vmap_equals_a_loop(estimator):
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def batched(xs, us, reg):
        return estimator(smooth_loss, xs, us, reg=reg)

    for first in (0, 2):
        draws = [ensemble(estimator, seed=seed) for seed in (first, first + 1)]
        regs = np.array([0.0, 0.2])
        looped = [estimator(smooth_loss, *a, reg=r) for a, r in zip(draws, regs, strict=True)]
        found = batched(*map(np.stack, zip(*draws, strict=True)), regs)
        chex.assert_shape(found, (2, 3))
        assert_allclose(found, looped, rtol=1e-8)


@every_estimator
def test_vector_loss_of_a_pytree_with_few_members(estimator):
    xs, us = ensemble(estimator, n=4, d=7)

    def both(x, u):
        x = jnp.stack([x["a"], x["b"][0]])
        return jnp.stack([smooth_loss(x, u), jnp.exp(x[1] * u).sum()])

    tree = {"a": xs[:, 0], "b": xs[:, 1:]}
    found = jax.jit(functools.partial(estimator, both))(tree, us)
    chex.assert_shape(found, (2, 7))
    assert_allclose(found[0], estimator(smooth_loss, xs, us), rtol=1e-8, atol=1e-10)
    assert_allclose(found[1], estimator(lambda x, u: jnp.exp(x[1] * u).sum(), xs, us), atol=1e-9)


@every_estimator
def test_float32_survives_an_offset(estimator):
    xs, us = (np.float32(a) for a in ensemble(estimator, n=4, d=7, spread=1))
    found = jax.jit(functools.partial(estimator, lambda x, u: smooth_loss(x, u) + 1e4))(xs, us)
    chex.assert_type(found, jnp.float32)
    expected = estimator(smooth_loss, np.float64(xs), np.float64(us))
    rounding = np.spacing(np.float32(1e4))
    assert_allclose(found, expected, atol=(100 if "kernel" in estimator.name else 4) * rounding)


@every_estimator
def test_scaling_the_loss_scales_the_gradient(estimator):
    xs, us = ensemble(estimator)
    scaled = jax.jit(lambda c: estimator(lambda x, u: c * smooth_loss(x, u), xs, us, reg=0.1) / c)
    for factor in (1e-12, 1e12):
        assert_allclose(scaled(factor), scaled(1.0), rtol=1e-8)


@every_estimator
def test_derivatives_agree_with_differences_and_stay_finite(estimator):
    xs, us = ensemble(estimator)
    point, unravel = jax.flatten_util.ravel_pytree((xs, us, 0.2, 1.3))

    @jax.jit
    @jax.value_and_grad
    def score(point):
        xs, us, reg, weight = unravel(point)
        gradient = estimator(lambda x, u: smooth_loss(x, weight * u), xs, us, reg=reg)
        return gradient @ jnp.arange(1.0, 4.0)

    parts = np.split(np.arange(len(point)), np.cumsum([xs.size, us.size, 1]))
    for part in parts:
        direction = np.zeros(len(point))
        direction[part] = np.random.default_rng(1).normal(size=len(part))
        expected = central_difference(lambda p: score(p)[0], point, direction)
        assert_allclose(score(point)[1] @ direction, expected, rtol=1e-5, atol=1e-6)

    repeated = np.vstack([np.eye(3), -np.eye(3)])
    for anomalies in (repeated, np.outer(np.arange(6.0) - 2.5, [1.0, 2.0, -1.0])):
        if us.ndim == 3:
            anomalies = anomalies[:, None] * np.linspace(-1, 1, us.shape[1])[:, None]
        for reg in (0.0, 0.2):
            awkward = jax.flatten_util.ravel_pytree((xs, anomalies, reg, 1.3))[0]
            assert np.isfinite(score(awkward)[1]).all()


@every_estimator
def test_it_lowers_for_cuda(estimator):
    function = jax.jit(lambda xs, us, reg: estimator(smooth_loss, xs, us, reg=reg))
    exported = jax.export.export(function, platforms=["cuda"])(*ensemble(estimator), 0.1)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].shape == (3,)


@every_estimator
def test_integers_and_lists_work_as_floats(estimator):
    xs, us = ensemble(estimator, spread=3)
    found = estimator(smooth_loss, xs, us.astype(int).tolist())
    assert_allclose(found, estimator(smooth_loss, xs, np.trunc(us)))


@every_estimator
def test_preconditioning_multiplies_by_the_covariance(estimator):
    xs, us = ensemble(estimator)
    cov = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    bare = np.asarray(estimator(smooth_loss, xs, us))
    for times, expected in (("once", bare @ cov), ("twice", bare @ cov @ cov)):
        assert_allclose(estimator(smooth_loss, xs, us, precondition=times, cov=cov), expected)


@every_estimator
def test_mistakes_are_refused_before_any_evaluation(estimator):
    def never(x, u):
        pytest.fail("The loss was evaluated.")

    xs, us = ensemble(estimator)
    with pytest.raises(ValueError, match="negative"):
        estimator(never, xs, us, reg=-0.1)
    with pytest.raises(ValueError, match=r"2 members|shape \(M, "):
        estimator(never, xs[:1], us[:1, :1])
    with pytest.raises(ValueError, match="NaN"):
        estimator(never, xs, us * np.nan)
    with pytest.raises(TypeError, match="no option 'lam'"):
        estimator(never, xs, us, lam=0.1)
    if estimator not in (eo.plain, eo.fragile):
        with pytest.raises(ValueError, match="M = 4"):
            estimator(never, xs[:4], us)


@every_estimator
def test_a_loss_that_is_nan_is_never_quiet(estimator):
    xs, us = ensemble(estimator)

    def broken(x, u):
        return jnp.sqrt(-1 - u @ u)

    with pytest.raises(eo.EvaluationError, match="failed"):
        estimator(broken, xs, us)
    result = jax.jit(functools.partial(eo.estimate, estimator, broken))(xs, us)
    assert int(result.status) == eo.Status.FAILED
    assert result.failures == result.evaluations
