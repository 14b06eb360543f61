import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ensemble, smooth_loss
from numpy.testing import assert_allclose

import jaxenopt as eo
from benchmarks.estimators.kernel_stosag import coverage
from jaxenopt._jax.jaxprs import widest
from jaxenopt.regression.gaussian_process import by_features, by_kernels

HERMITE = eo.problems.hermite([3, 5])


def test_both_forms_of_the_process_equal_the_textbook():
    rng = np.random.default_rng(0)
    bases, y, variances = rng.normal(size=(2, 3, 9)), rng.normal(size=(9, 1)), np.array([0.5, 3.0])
    targets = rng.normal(size=(2, 3, 1))
    kernels, crosses = bases.swapaxes(1, 2) @ bases, bases.swapaxes(1, 2) @ targets
    priors = (targets**2).sum((1, 2))
    k, c = np.tensordot(variances, kernels, 1) + np.eye(9), np.tensordot(variances, crosses, 1)
    influence = np.linalg.solve(k, c)
    held_out = y[0] - k[0, 1:] @ np.linalg.solve(k[1:, 1:], y[1:])
    for process in (
        by_features(list(bases), list(targets), y),
        by_kernels(kernels, crosses, priors, y),
    ):
        found = process(jnp.asarray(variances), residuals=True)
        assert_allclose(found.half_log_det, np.linalg.slogdet(k)[1] / 2)
        assert_allclose(found.misfit, (y.T @ np.linalg.solve(k, y))[0])
        assert_allclose(found.mean, y.T @ influence)
        assert_allclose(found.variance, variances @ priors - (c.T @ influence)[0])
        assert_allclose(found.influence, influence)
        assert_allclose(found.held_out[0], held_out)


def test_it_beats_stosag_and_the_mean_model():
    names = ["stosag", "fragile", "kernel_stosag"]
    rmse = eo.best_reg(eo.study(HERMITE, estimators=names, sizes=[10, 100], seeds=400))["rmse"]
    ratios = rmse.sel(estimator=names[2]) / rmse.sel(estimator=names[:2]).min("estimator")
    assert (ratios.values < [1.05, 0.6]).all()


@pytest.mark.parametrize("size", [20, 1000])
def test_its_intervals_cover(size):
    with jax.numpy_dtype_promotion("standard"):
        assert_allclose(coverage(HERMITE, size, 200)[0], 0.94, atol=0.04)


def test_its_cost_and_skipping_the_mean_model():
    xs, us = ensemble(eo.stosag, n=30)

    def linear(x, u):
        return x[0] ** 2 + u @ np.array([1.0, 2, 3])

    result = eo.estimate(eo.kernel_stosag, linear, xs, us)
    assert_allclose(result.gradient, [1, 2, 3])
    assert result.evaluations == 30 + 30 + 2 * 3 + 1
    result = eo.estimate(eo.kernel_stosag, linear, xs, us, mean_model=False)
    assert_allclose(result.gradient, [1, 2, 3], rtol=1e-3)
    assert result.evaluations == 30 + 30


def test_features_stand_in_for_realisations_that_are_indices():
    xs, us = ensemble(eo.stosag, n=30)
    run = functools.partial(eo.kernel_stosag, us=us, mean_model=False)

    def by_index(index, u):
        return smooth_loss(jnp.asarray(xs)[index], u)

    expected = run(smooth_loss, xs)
    assert_allclose(run(by_index, np.arange(30), features=xs), expected)
    assert_allclose(run(by_index, np.arange(30), features=lambda i: jnp.asarray(xs)[i]), expected)
    with pytest.raises(ValueError, match="M = 30 rows"):
        run(by_index, np.arange(30), features=xs[:5])


def test_the_units_of_controls_and_parameters_do_not_matter():
    (xs, us), units = ensemble(eo.stosag), np.array([1e-4, 1, 1e5])
    found = eo.kernel_stosag(
        lambda x, u: smooth_loss(x / units[:2], u / units), xs * units[:2], us * units
    )
    assert_allclose(found * units, eo.kernel_stosag(smooth_loss, xs, us))


def test_integers_inform_it_as_floats_do_and_indices_and_keys_do_not():
    xs, us = ensemble(eo.stosag, n=30)
    counts = np.round(3 * xs).astype(int)

    def run(**others):
        def loss(x, u):
            return smooth_loss(x["counts"].astype(float), u)

        return eo.kernel_stosag(loss, {"counts": counts} | others, us, mean_model=False)

    expected = eo.kernel_stosag(smooth_loss, counts.astype(float), us, mean_model=False)
    keys = eo.seed_keys(0, 30)
    assert_allclose(run(index=np.arange(30), key=keys, old=jax.random.key_data(keys)), expected)
    assert not np.allclose(run(flag=xs[:, 0] > 0), expected)


def test_its_memory_is_linear_in_d_or_it_refuses():
    xs, us = (jax.ShapeDtypeStruct((10, d), float) for d in (2, 100_000))

    def run(xs, us, **options):
        return eo.kernel_stosag(lambda x, u: x[0] * (u**2).sum(), xs, us, **options)

    with pytest.raises(ValueError, match=r"149\.0 GiB\. Pass mean_model=False"):
        jax.eval_shape(run, xs, us)
    program = jax.make_jaxpr(functools.partial(run, mean_model=False))(xs, us)
    assert widest(program.eqns) <= 100 * 100_000
