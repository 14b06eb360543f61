import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxenopt as eo

KEY = jax.random.key(0)


def test_a_step_function_gets_the_gaussians_derivatives():
    def value(u, std, height):
        return eo.blurred(
            lambda u, h: jnp.where(u > 0, h, 0), std=std, size=2**14, sampling="sobol"
        )(KEY, u, height)

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1, 2)))(0.3, 0.5, 2.0)
    share, density = stats.norm.cdf(0.6), stats.norm.pdf(0.6)
    assert_allclose([found, *slopes], [2 * share, 4 * density, -2.4 * density, share], rtol=0.01)


def test_the_gradient_is_the_ensemble_gradient_of_the_same_points():
    points = []

    def f(u):
        points.append(u)
        return np.abs(u).sum()

    smooth = eo.blurred(eo.Simulator(f), std=0.4, size=9)
    value, slope = jax.value_and_grad(smooth, 1)(KEY, jnp.array([0.2, -0.1]))
    assert len(points) == 9
    assert_allclose(value, np.abs(points).sum(1).mean())
    assert_allclose(slope, eo.ensemble_gradient(lambda u: jnp.abs(u).sum(), np.array(points)))


def test_the_value_is_unbiased_for_few_members():
    smooth = eo.blurred(lambda u: jnp.stack([u["a"] ** 2, u["b"].sum()]), std=2.0, size=3)
    values = jax.jit(jax.vmap(smooth, (0, None)))(
        eo.seed_keys(0, 20_000), {"a": 1.0, "b": np.ones(2)}
    )
    assert_allclose(values.mean(0), [5, 2], rtol=0.02)


def test_training_through_a_threshold():
    data, smooth = (
        np.linspace(0, 1, 101),
        eo.blurred(lambda t: jnp.mean(data > t, dtype=float), std=0.05),
    )
    optimizer = optax.sgd(0.2)

    def step(carried, key):
        slope = jax.grad(lambda t: (smooth(key, t) - 0.25) ** 2)(carried[0])
        update, state = optimizer.update(slope, carried[1])
        return (carried[0] + update, state), None

    (threshold, _), _ = jax.lax.scan(step, (0.2, optimizer.init(0.2)), eo.seed_keys(0, 50))
    assert_allclose(threshold, 0.75, atol=0.01)


def test_trouble_is_never_quiet():
    with pytest.raises(ValueError, match="negative"):
        eo.blurred(jnp.sum, std=-1)
    with pytest.raises(ValueError, match="Rounding"):
        eo.blurred(jnp.sum, std=1e-6)(KEY, np.float32([1e3]))
    with pytest.raises(eo.EvaluationError, match="of 50 evaluations failed"):
        eo.blurred(jnp.log)(KEY, 0.0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert eo.blurred(eo.Simulator(lambda u: 1 / int(u > 0)))(KEY, 0.0) == 1
