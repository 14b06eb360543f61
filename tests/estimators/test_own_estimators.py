"""The tools for writing an estimator: solving, weights, keys, and several levels."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import central_difference, ensemble, smooth_loss, tikhonov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo

XS, US = ensemble(eo.stosag, n=8)
VALUES = np.sin(XS.sum(1)[:, None] + US).sum(1) + XS[:, 0] * (US**2).sum(1)
PROBLEM = eo.problems.rosenbrock(3)
on_members = eo.define_estimator(lambda e: (eo.Pairs(e.controls),))


def weighted(weights, center=True):
    return on_members(
        lambda e, p, v: e.regress(v[0], p[0].controls, weights=weights, center=center)
    )


@on_members
def tapered(e, pairs, values):
    return e.solve(e.regress(values[0], pairs[0].controls)) * jnp.array([[1.0, 0.5, 0.0]])


@on_members
def noise(e, pairs, values):
    return jax.random.normal(e.key, (1, len(e.controls)), jnp.float32).astype(values[0].dtype)


@pytest.mark.parametrize("options", [{"reg": 0.3}, {"truncate": 0.8}, {"precondition": "cross"}])
def test_solve_honours_the_callers_options(options):
    expected = np.asarray(eo.paired(smooth_loss, XS, US, **options)) * [1, 0.5, 0]
    assert_allclose(tapered(smooth_loss, XS, US, **options), expected)


def test_solve_meets_each_reg_of_a_study():
    errors = eo.study(PROBLEM, estimators=[tapered, "paired"], sizes=8, regs=[0, 0.1, 1], seeds=20)
    assert_allclose(*errors["rmse"].sel(control=0).squeeze())


@pytest.mark.parametrize(
    "change",
    [
        *(lambda f: f + f, lambda f: 2 * f, lambda f: f / 2, lambda f: -f, lambda f: f - f),
        *(lambda f: np.ones(3) * f, lambda f: jnp.ones(3) * f, lambda f: sum([f, f])),
    ],
)
def test_arithmetic_on_a_regression_names_the_remedy(change):
    with pytest.raises(TypeError, match=r"e\.solve\(e\.regress"):
        on_members(lambda e, p, v: change(e.regress(v[0], p[0].controls)))(smooth_loss, XS, US)


@given(st.integers(0, 999), st.sampled_from([0.0, 0.2]), st.booleans())
def test_weights_give_weighted_least_squares(seed, reg, center):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=8) * (rng.permutation(8) >= seed % 7)
    us, values = (a - center * np.average(a, 0, weights) for a in (US, VALUES))
    expected = (values * weights**0.5) @ tikhonov(us.T * weights**0.5, reg)
    found = weighted(1e6 * weights, center)(smooth_loss, XS, US, reg=reg)
    assert_allclose(found, expected, atol=1e-10)


def test_weights_in_a_batch_in_the_cross_form_and_beside_failures():
    weights = np.arange(1.0, 9)
    estimator, failing = weighted(weights), np.where(np.arange(8)[:, None] == 2, np.nan, XS)
    batch = jax.vmap(estimator, (None, None, 0))(smooth_loss, XS, np.stack([US] * 9))
    assert_allclose(batch[4], estimator(smooth_loss, XS, US))
    cross = np.cov(VALUES, US.T, aweights=weights)[0, 1:]
    assert_allclose(estimator(smooth_loss, XS, US, precondition="cross"), cross)
    without = weighted(weights * (np.arange(8) != 2))(smooth_loss, XS, US)
    assert_allclose(eo.estimate(estimator, smooth_loss, failing, US).gradient, without)
    errors = eo.study(PROBLEM, estimators={"own": estimator}, sizes=8, regs=0.1, seeds=20)
    each = eo.estimates(eo.seed_keys(0, 20), PROBLEM, estimator, size=8, reg=0.1)
    assert_allclose(errors["bias"].squeeze(), each.mean(0) - PROBLEM.truth)


def test_weights_have_derivatives_and_bad_ones_are_refused():
    def first(weights):
        return weighted(weights)(smooth_loss, XS, US)[0]

    point, direction = np.arange(1.0, 9), np.cos(np.arange(8))
    slope = central_difference(first, point, direction)
    assert_allclose(jax.grad(first)(point) @ direction, slope, rtol=1e-6)
    assert np.isnan(jax.jit(first)(-point))
    for weights, message in ((-point, "negative"), (point[1:], "each of the 8 members")):
        with pytest.raises(ValueError, match=message):
            first(weights)
    with pytest.raises(eo.EvaluationError):
        first(0 * point)


def test_each_seed_and_size_has_its_own_key_however_the_study_is_cut():
    def function(loss, xs, us, key):
        return noise(loss, xs, us, key=key)

    alike = {"halves": noise, "function": function, "bound": functools.partial(noise, reg=0.1)}
    errors = eo.study(PROBLEM, estimators=alike, sizes=[4, 5], regs=0, seeds=200, chunk_size=48)
    for size in (4, 5):
        each = np.asarray(eo.estimates(eo.seed_keys(0, 200), PROBLEM, noise, size=size))
        assert_allclose(each.std(), 1, atol=0.1)
        found = errors["bias"].sel(size=size).squeeze() + PROBLEM.truth
        assert_allclose(found, [each.mean(0)] * 3, atol=1e-6)
    assert abs(errors["bias"].diff("size")).min() > 1e-4


def test_the_key_of_a_direct_call_and_of_a_step():
    expected = jax.random.normal(jax.random.key(3), (3,), jnp.float32)
    assert_allclose(noise(smooth_loss, XS, US, key=3), expected, rtol=1e-6)
    batch = jax.vmap(noise, (None, None, 0))(smooth_loss, XS, np.stack([US, US[::-1], US]))
    assert (batch[0] == batch[2]).all() and (batch[0] != batch[1]).all()
    run = eo.minimize(smooth_loss, XS, np.zeros(3), steps=3, estimator=noise, std=1.0)
    assert len(np.unique(run.history.gradient[1:])) == 9


def test_a_key_of_the_users_own_stands():
    @jax.tree_util.register_dataclass
    @dataclass
    class Own:
        key: float = 2.0

    with pytest.raises(ValueError, match="duplicate parameter name: 'key'"):
        eo.define_estimator(lambda e: (eo.Pairs(e.controls),), settings=Own())(lambda *_: None)

    def constant(loss, xs, us, key=2.0):
        return jnp.full(3, key)

    assert_allclose(eo.estimates(eo.seed_keys(0, 2), PROBLEM, constant, size=4), 2)


@pytest.mark.parametrize("wrap", [lambda f: f, eo.Simulator])
def test_a_run_shows_an_estimator_the_losses_themselves(wrap):
    seen = []

    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),), baseline=True)
    def relative(e, pairs, values):
        jax.debug.callback(seen.append, e.baseline)
        return e.regress(jnp.log(values[0] / e.paired_baseline), pairs[0].controls)

    loss, limits = wrap(lambda x, u: x * (1 + (u[0] - 1) ** 2)), {"lower": -2, "upper": 2}
    best = eo.minimize(loss, [1.0, 2, 3, 4], [0.0], size=4, steps=20, estimator=relative, **limits)
    jax.effects_barrier()
    assert_allclose(np.sort(seen[0][0]), [2, 4, 6, 8])
    assert_allclose(best.controls, 1, atol=0.05)


def test_a_smooth_covariance_has_derivatives():
    def total(numbers):
        std, length, times = numbers[0], numbers[1], numbers[2:]
        start = {"rates": np.zeros((3, 2)), "depth": 0.0}
        return eo.smooth_covariance(start, std=std, length=length, times=times).sum()

    point, direction = np.array([0.5, 1.5, 0, 1, 3]), np.cos(np.arange(5))
    slope = central_difference(total, point, direction)
    assert_allclose(jax.jit(jax.grad(total))(point) @ direction, slope, rtol=1e-6)
    assert np.isnan(jax.jit(total)(-point))


def cheap(x, u):
    return ((1.5 + x) * u**2).sum()


def costly(x, u):
    return ((1 + x) * u**2 + u).sum()


def test_multilevel_has_no_bias_for_the_costly_loss():
    uncertain, controls = eo.Gaussian([0.0, 0.0], std=0.5), eo.Gaussian([1.0, -2.0], std=0.1)

    def one(key):
        keys = jax.random.split(key, (2, 2))
        xs = [uncertain.sample(k, n, center=False) for k, n in zip(keys[0], (60, 6), strict=True)]
        us = [controls.sample(k, n) for k, n in zip(keys[1], (60, 6), strict=True)]
        return eo.multilevel([cheap, costly], xs, us), eo.stosag(costly, xs[1], us[1])

    found, alone = map(np.asarray, jax.jit(jax.vmap(one))(eo.seed_keys(0, 4000)))
    assert (np.abs(found.mean(0) - [3, -3]) < 4 * found.std(0) / 4000**0.5).all()
    assert (found.std(0) < 0.4 * alone.std(0)).all()


@pytest.mark.parametrize("estimator", ["decorrelated", lambda *given: eo.decorrelated(*given)])
def test_multilevel_is_the_sum_of_its_levels_on_any_kind_of_loss(estimator):
    losses = [cheap, lambda x, u: 0.9 * costly(x, u), costly]
    xs, us = zip(*(ensemble(eo.stosag, n, 2, seed=n) for n in (9, 6, 5)), strict=True)
    parts = [cheap, lambda *a: losses[1](*a) - cheap(*a), lambda *a: 0.1 * costly(*a)]
    expected = sum(map(eo.decorrelated, parts, xs, us))
    for given_ in (losses, [*losses[:2], eo.Simulator(costly)], list(map(eo.Simulator, losses))):
        assert_allclose(eo.multilevel(given_, xs, us, estimator=estimator), expected)


def test_multilevel_matches_named_controls():
    losses = [lambda u: u["a"] + u["b"], lambda u: 2 * u["a"] + 5 * u["b"]]
    us = [dict(zip(names, US.T[:2], strict=True)) for names in ("ab", "ba")]
    assert eo.multilevel(losses, None, us) == pytest.approx({"a": 2, "b": 5})
    assert_allclose(eo.multilevel(losses, None, list(map(pandas.DataFrame, us))), [2, 5])


@pytest.mark.parametrize(
    ("xs", "us", "message"),
    [([XS], [US, US], "list of 2 ensembles"), ([XS, XS], [US, US[:, :2]], "different controls")],
)
def test_multilevel_refuses_mistakes_before_any_simulation(xs, us, message):
    simulator = eo.Simulator(smooth_loss)
    with pytest.raises(ValueError, match=message):
        eo.multilevel([simulator, simulator], xs, us)
    assert simulator.evaluations == 0


def test_reading_settings_that_were_not_given_names_the_remedy():
    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),))
    def scaled(e, pairs, values):
        return e.settings.factor * e.solve(e.regress(values[0], pairs[0].controls))

    with pytest.raises(AttributeError, match="define_estimator is given settings="):
        scaled(lambda x, u: u[0], [1.0], [[0.0], [1.0]])
