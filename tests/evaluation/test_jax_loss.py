"""A user's loss means what it means under plain jit and vmap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import tikhonov
from numpy.testing import assert_allclose

import jaxenopt as eo

UNCERTAIN, CONTROLS = eo.Gaussian([0.0, 0.3], std=0.5), eo.Gaussian([0.5, -0.2], std=0.3)
SMALL = {"estimators": "stosag", "sizes": 4, "regs": 0.0, "seeds": 64}

# Each piece makes a function from (x, y) to a vector like y, around another such function.


def scan(inner, c):
    def step(x, y, weight):
        return y + weight * inner(x, y), y.sum()

    def run(x, y):
        last, sums = jax.lax.scan(functools.partial(step, x), y, c * x, reverse=c > 1)
        return last + sums / 9

    return run


def while_loop(inner, c):
    def run(x, y):
        def step(carry):
            return carry[0] + 0.6 + jnp.abs(jnp.sin(carry[1][0])), jnp.tanh(inner(x, carry[1]))

        return y + jax.lax.while_loop(lambda carry: carry[0] < c + x[0], step, (0.0, y))[1]

    return run


def cond(inner, c):
    def run(x, y):
        jax.lax.cond(y[0] > 0, lambda _: None, lambda _: None, y)  # As a diffrax solve has.
        branches = functools.partial(inner, x), jnp.cos, lambda y: c * y[::-1]
        return jax.lax.switch(jnp.argmax(jnp.append(x, y[0])), branches, y)

    return run


def callback(inner, c):
    def run(x, y):
        # A callback's thread may lack 64 bits, and a derivative, so it only gives a whole number.
        count, given = jax.ShapeDtypeStruct(y.shape, np.int32), (y > 0).astype(np.int32)
        method = "sequential" if c > 1.2 else "expand_dims"
        steps = jax.pure_callback(lambda k: np.asarray(k) + 1, count, given, vmap_method=method)
        return inner(x, y) * steps.astype(y.dtype)

    return run


def keys(inner, c):
    def run(x, y):
        key = jax.random.fold_in(jax.random.key(int(9 * c)), (x[0] > 0).astype(np.uint32))
        return inner(x, jax.random.permutation(key, y)) + jax.random.normal(key, (2,)) * y

    return run


def custom_jvp(inner, c):
    rounded = jax.custom_jvp(lambda y: jnp.round(9 * y) / 9)
    rounded.defjvp(lambda primals, tangents: (rounded(*primals), c * tangents[0]))
    return lambda x, y: inner(x, y) + rounded(y)


def custom_vjp(inner, c):
    """Only reverse mode gets through it, and only forward mode through a while loop."""
    same = jax.custom_vjp(jnp.sin)
    same.defvjp(lambda y: (same(y), y), lambda y, cotangent: (c * y * cotangent,))
    return lambda x, y: same(inner(x, y))


def custom_vmap(inner, c):
    """A branch that no pair takes, behind a test of the whole batch, as in Equinox's error_if."""
    anywhere = jax.custom_batching.custom_vmap(lambda flag: flag.any())
    anywhere.def_vmap(lambda size, mapped, flag: (anywhere(flag), False))

    def alarm(y):
        given = jax.lax.stop_gradient(y)
        return y + jax.pure_callback(_ring, jax.typeof(y), given, vmap_method="broadcast_all")

    def run(x, y):
        due = anywhere(jax.lax.stop_gradient(y[0]) > 1e6)
        return jax.lax.cond(due, alarm, lambda y: y, inner(x, y))

    return run


def _ring(y):
    ALARMS.append(y)
    return np.asarray(y)


def jit(inner, c):
    return jax.jit(jax.checkpoint(inner) if c > 1 else inner)


ALARMS = []
PIECES = scan, while_loop, cond, callback, keys, custom_jvp, custom_vjp, custom_vmap, jit


def random_loss(seed):
    """Three pieces, one in another. The seeds take turns in which is outermost."""
    rng, outer = np.random.default_rng(seed), PIECES[seed % len(PIECES)]
    pieces = [*rng.choice([p for p in PIECES if p is not outer], 2, replace=False), outer]
    function = lambda x, y: jnp.sin(x + y) * y.sum()  # noqa: E731
    for piece in pieces:
        function = piece(function, float(rng.uniform(0.5, 1.5)))
    return lambda x, u: function(x, u) @ jnp.array([1.0, -2.0]), pieces


@pytest.mark.parametrize("seed", range(len(PIECES)))
@pytest.mark.usefixtures("_any_truth")
def test_a_random_loss_is_what_plain_vmap_makes_of_it(seed):
    loss, pieces = random_loss(seed)
    problem = eo.Problem(loss, uncertain=UNCERTAIN, controls=CONTROLS, truth=[0, 0])
    xs, us = jax.vmap(lambda key: problem.draw(key, 4))(eo.seed_keys(0, 64))

    def plainly(function):
        return np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(xs, us))

    changes = plainly(lambda x, u: loss(x, u) - loss(x, jnp.asarray(CONTROLS.mean)))
    inverses = [tikhonov(members.T, 0.1) for members in np.asarray(us) - CONTROLS.mean]
    expected = {"stosag": np.einsum("sn,snd->sd", changes, inverses)}
    if while_loop not in pieces or custom_vjp not in pieces:
        derivative = jax.jacfwd if while_loop in pieces else jax.jacrev
        expected["average_gradient"] = plainly(derivative(loss, 1)).mean(1)

    def both(xs, us):
        return [getattr(eo, name)(loss, xs, us, reg=0.1, mean=CONTROLS.mean) for name in expected]

    gradients, close = list(expected.values()), {"rtol": 1e-9, "atol": 1e-9, "err_msg": str(pieces)}
    assert_allclose(both(xs[0], us[0]), [each[0] for each in gradients], **close)
    assert_allclose(jax.jit(jax.vmap(both))(xs, us), gradients, **close)
    errors = eo.study(problem, **SMALL | {"estimators": list(expected), "regs": 0.1})
    assert_allclose(errors["bias"][0, :, 0, 0], np.mean(gradients, 1), **close)
    assert_allclose(errors["rmse"][0, :, 0, 0] ** 2, np.mean(np.square(gradients), 1), **close)
    jax.effects_barrier()
    assert not ALARMS


def test_a_loss_may_sum_over_a_named_vmap():
    def gradient(xs, us):
        return eo.stosag(lambda x, u: u[0] * jax.lax.psum(x, "seeds"), xs, us)

    us = np.random.default_rng(0).normal(size=(9000, 2, 1))
    assert_allclose(jax.jit(jax.vmap(gradient, axis_name="seeds"))(np.ones((9000, 2)), us), 9000)


SLOPES = {
    "normal": lambda: jax.random.normal(jax.random.key(0), (2,)),
    "randint": lambda: jax.random.randint(jax.random.PRNGKey(1), (2,), 1, 99).astype(float),
    "hash": lambda: (jnp.arange(7, 9) * 1103515245 % 1000).astype(float),
}


@pytest.mark.parametrize("name", SLOPES)
def test_our_64_bits_do_not_change_a_losss_constants(name):
    def loss(x, u):
        return x[0] + SLOPES[name]() @ u

    assert not np.allclose(SLOPES[name](), jax.enable_x64(False)(SLOPES[name])(), rtol=0.01)
    with jax.enable_x64(False):
        slope, problem = SLOPES[name](), eo.Problem(loss, uncertain=UNCERTAIN, controls=CONTROLS)
        errors = eo.study(problem, truth_draws=1024, **SMALL)
        assert_allclose(errors["truth"][0], slope, rtol=1e-5)
        assert errors["rmse"].max() < 1e-4 * np.abs(slope).max()
        xs, us = np.random.default_rng(0).normal(size=(2, 4, 2))
        simulator = eo.Simulator(lambda x, u: loss(*map(jnp.asarray, (x, u))))
        assert_allclose(eo.stosag(simulator, xs, us), slope, rtol=1e-4)
        assert_allclose(eo.ScipyAdapter(loss, xs, us[0]).fun(us[0]), loss(xs.mean(0), us[0]), 1e-5)


def test_nor_a_samplers_constants_or_a_truths():
    @functools.partial(jax.jit, static_argnums=1)
    def field(key, size):
        return SLOPES["normal"]()[None] + 1e-6 * jax.random.normal(key, (size, 2))

    with jax.enable_x64(False):
        slope = SLOPES["normal"]()
        of_x = eo.Problem(jnp.dot, uncertain=field, controls=CONTROLS, truth=slope)
        closed = eo.Problem(
            lambda u: SLOPES["normal"]() @ u, controls=CONTROLS, truth=lambda _: SLOPES["normal"]()
        )
        for problem in (of_x, closed):
            assert eo.study(problem, **SMALL)["rmse"].max() < 1e-3


@pytest.mark.usefixtures("_any_truth")
def test_a_samplers_own_draws_keep_their_64_bits_and_a_checkpoint_notices_other_bits(tmp_path):
    def run(loss, x64, **options):
        def sampler(key, size):
            return jax.random.normal(key, (size, 2))

        problem = eo.Problem(loss, uncertain=sampler, controls=CONTROLS, truth=[0, 0])
        with jax.enable_x64(x64):
            return eo.study(problem, **SMALL | options)["rmse"].values

    def rough(x, u):
        return (x + SLOPES["normal"]()) @ u

    assert_allclose(run(jnp.dot, False), run(jnp.dot, True), rtol=1e-12)
    run(rough, True, seeds=32, checkpoint=tmp_path / "file")
    with pytest.raises(ValueError, match="the loss changed"):
        run(rough, False, checkpoint=tmp_path / "file")
    assert_allclose(run(rough, True, checkpoint=tmp_path / "file"), run(rough, True))


def bowl(x, u):
    return ((u - x) ** 2).sum()


@pytest.mark.parametrize("way", ["jax", "steps", "enopt", "surrogate", "scipy"])
def test_debug_nans_finds_none_of_ours(way):
    task, bounds = ([1.0, 3.0], [0.0]), {"lower": -5, "upper": 5}
    with jax.debug_nans(True):
        if way == "jax":
            value = eo.minimize(bowl, *task, steps=2, tolerance=1e-3, **bounds).value
        elif way == "steps":
            method = eo.enopt(bowl, task[0], **bounds)
            value = method.step(0, method.init(task[1]))[0].best_value
        elif way == "scipy":
            value = eo.ScipyAdapter(bowl, *task, **bounds).minimize().fun
        else:
            value = eo.minimize(eo.Simulator(bowl), *task, steps=2, method=way, **bounds).value
    assert 1 - 1e-9 <= value < 5


@pytest.mark.parametrize("estimator", [eo.stosag, eo.plain])
def test_debug_nans_still_finds_the_users(estimator):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        estimator(lambda x, u: jnp.log(x) * u[0], [1.0, -1.0], [[0.0], [1.0]])
