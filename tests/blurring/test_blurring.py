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


def test_each_point_meets_the_plane_of_the_others():
    points = []

    def f(u):
        points.append(u)
        return np.abs(u).sum()

    start = jnp.array([0.2, -0.1])
    value, slope = jax.value_and_grad(eo.blurred(eo.Simulator(f), std=0.4, size=9), 1)(KEY, start)
    assert len(points) == 9
    terms = np.c_[np.ones(9), (np.array(points) - np.array(start)) / 0.4]
    values, found = np.abs(points).sum(1), []
    for n, own in enumerate(terms):
        plane = np.linalg.lstsq(np.delete(terms, n, 0), np.delete(values, n))[0]
        found.append(plane + (values[n] - plane @ own) * own)
    assert_allclose([value, *0.4 * slope], np.mean(found, 0))
    damped = jax.grad(eo.blurred(eo.Simulator(f), std=0.4, size=9, reg=0.3), 1)(KEY, start)
    expected = eo.ensemble_gradient(lambda u: jnp.abs(u).sum(), np.array(points[9:]), reg=0.3)
    assert_allclose(damped, expected)


def assert_unbiased(estimates, exact):
    estimates = np.asarray(estimates).reshape(len(estimates), -1)
    errors = estimates.std(0) / len(estimates) ** 0.5
    exact = np.ravel(exact)
    assert (abs(estimates.mean(0) - exact) < 4 * errors).all()
    assert np.linalg.norm(errors) < 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("size", "sampling"),
    [(2, "random"), (11, "random"), (40, "random"), (6, "mirrored"), (7, "sobol")],
)
def test_the_value_and_its_derivatives_have_no_bias(size, sampling):
    point = np.r_[np.linspace(-0.4, 0.3, 10), 0.12]

    def both(function):
        value, slopes = jax.value_and_grad(function)(point)
        return jnp.append(slopes, value)

    def one(key):
        options = {"size": size, "sampling": sampling}
        return both(lambda p: eo.blurred(eo.problems.rastrigin, std=p[-1], **options)(key, p[:-1]))

    found = jax.jit(jax.vmap(one))(eo.seed_keys(0, 200_000 // size))
    assert_unbiased(found, both(lambda p: eo.problems.blurred_rastrigin(p[:-1], std=p[-1])))


def test_a_covariance_has_first_and_second_derivatives():
    """The mean of a step along w is Φ(w·u / √(wᵀ C w))."""
    w, point = np.array([1.0, -2.0]), np.array([0.3, -0.2, 0.4])

    def cov(p):
        return np.array([[1.0, 0], [0, 0.5]]) + p[2] * np.array([[1.0, 1], [1, 0]])

    def value(p, key):
        return eo.blurred(lambda u: u @ w > 0, cov=cov(p), size=20)(key, p[:2])

    def exact(p):
        return jax.scipy.stats.norm.cdf(w @ p[:2] / (w @ cov(p) @ w) ** 0.5)

    for derivative in jax.grad, jax.hessian:
        found = jax.jit(jax.vmap(derivative(value), (None, 0)))(point, eo.seed_keys(0, 30_000))
        assert_unbiased(found, derivative(exact)(point))


def test_a_singular_covariance_gives_the_gradient_within_its_span():
    smooth = eo.blurred(lambda u: u @ np.array([1.0, 3.0]), cov=np.ones((2, 2)), size=12)
    assert_allclose(jax.grad(smooth, 1)(KEY, np.zeros(2)), [2, 2])


def test_a_smooth_covariances_length_has_a_derivative_in_float32():
    """The mean of u₀u₁ is their covariance."""
    jax.config.update("jax_enable_x64", False)

    def cov(length):
        return eo.smooth_covariance(np.zeros(2), std=1, length=length)

    def value(length):
        return eo.blurred(jnp.prod, cov=cov(length), size=4096, sampling="sobol")(KEY, jnp.zeros(2))

    assert_allclose(jax.grad(value)(1.0), jax.grad(lambda n: cov(n)[0, 1])(1.0), rtol=0.02)


def test_keywords_and_auxiliary_outputs_pass_as_in_grad():
    def f(u, *, scale):
        return scale * u["a"], {"twice": 2 * u["a"], "count": 3}

    smooth = eo.blurred(f, cov={"a": 0.25}, has_aux=True)
    slope, aux = jax.grad(smooth, 1, has_aux=True)(KEY, {"a": 2.0}, scale=5.0)
    assert_allclose(slope["a"], 5)
    assert aux == {"twice": 4, "count": 3}
    with pytest.raises(TypeError, match="must return a pair"):
        eo.blurred(jnp.sum, has_aux=True)(KEY, 1.0)
    with pytest.raises(TypeError, match="not both"):
        eo.blurred(jnp.sum, std=1, cov=1)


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
    with pytest.raises(ValueError, match="size=9 or more"):
        jax.eval_shape(jax.hessian(eo.blurred(jnp.sin, size=8, sampling="sobol"), 1), KEY, 0.0)
    with pytest.raises(ValueError, match="Rounding"):
        eo.blurred(jnp.sum, std=1e-6)(KEY, np.float32([1e3]))
    with pytest.raises(eo.EvaluationError, match="of 50 evaluations failed"):
        eo.blurred(jnp.log)(KEY, 0.0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert eo.blurred(eo.Simulator(lambda u: 1 / int(u > 0)))(KEY, 0.0) == 1


def test_second_derivatives_are_exact_for_a_quadratic():
    a, u, std = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1.0, -0.5]), np.array([0.3, 0.1])

    def value(u, std):
        return eo.blurred(lambda u: u @ a @ u / 2, std=std, size=18)(KEY, u)

    (by_u, mixed), (_, by_std) = jax.jit(jax.hessian(value, (0, 1)))(u, std)
    assert_allclose([by_u, mixed, by_std], [a, 0 * a, np.diag(np.diag(a))], atol=1e-9)


@pytest.mark.parametrize(
    ("size", "sampling", "entries"),
    [(4, "random", 2), (12, "random", 2), (12, "mirrored", 2), (2**14, "sobol", 4)],
)
def test_second_derivatives_are_those_of_blurred_rastrigin(size, sampling, entries):
    """The sizes fit a constant, a plane and a quadratic. The first two entries are u."""
    point = np.array([0.1, -0.35, 0.08, 0.2])

    def value(point, key):
        smooth = eo.blurred(eo.problems.rastrigin, std=point[2:], size=size, sampling=sampling)
        return smooth(key, point[:2])

    keys, block = eo.seed_keys(0, 2**18 // size), np.s_[:entries, :entries]
    found = jax.jit(jax.vmap(jax.hessian(value), (None, 0)))(point, keys).mean(0)
    exact = jax.jit(jax.hessian(lambda p: eo.problems.blurred_rastrigin(p[:2], std=p[2:])))(point)
    assert_allclose(found[block], exact[block], atol=0.06 * np.abs(exact[block]).max())


def test_a_gradient_through_a_loop_of_gradient_steps():
    smooth = eo.blurred(lambda u: u**2, std=0.5, size=10, sampling="mirrored")

    def descend(start):
        def step(u, key):
            return u - 0.1 * jax.grad(smooth, 1)(key, u), None

        return jax.lax.scan(step, start, eo.seed_keys(0, 3))[0]

    def total(u):
        return jax.lax.map(lambda key: smooth(key, u), eo.seed_keys(0, 3)).sum()

    assert_allclose(jax.jit(jax.grad(descend))(1.0), 0.8**3)
    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.0), 6)


def test_reverse_over_reverse_reaches_a_simulator_and_the_other_arguments():
    smooth = eo.blurred(eo.Simulator(lambda u: 3 * u**2), std=0.5, size=12)
    assert_allclose(jax.jit(jax.grad(jax.grad(smooth, 1), 1))(KEY, 0.7), 6)
    scaled = eo.blurred(lambda u, c: c * u**2, std=0.5, size=12)
    assert_allclose(jax.jit(jax.grad(jax.grad(jax.grad(scaled, 2), 1), 1))(KEY, 0.7, 3.0), 2)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: lambda v: jax.lax.map(f, v[None])[0]])
def test_a_third_derivative_is_refused(derivative, wrap):
    for value in (
        lambda u: eo.blurred(jnp.sin, size=9)(KEY, u),
        lambda std: eo.blurred(jnp.sin, std=std, size=9)(KEY, 0.3),
    ):
        with pytest.raises(NotImplementedError, match="a third was asked for"):
            jax.eval_shape(derivative(derivative(derivative(wrap(value)))), jnp.float64(0.5))
