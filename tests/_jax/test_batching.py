"""Estimates under vmap: the fast route, its guards, blocks, sharding and devices."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from awkward_ensembles import anomalies, awkward_batch, batched_paired
from helpers import (
    ROOT,
    central_difference,
    ensemble,
    run_python,
    smooth_loss,
    start_python,
    tikhonov,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt._jax.batching import CAN_HANG
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.estimators.definition import Ensemble
from jaxenopt.regression.gram import Form, Regressions, fast_route

seeds = st.integers(0, 2**32 - 1)
# Few controls, fewer members than controls, and both beyond the vectorised solver.
SHAPES = [(12, 2), (40, 5), (5, 9), (45, 18), (18, 30)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@given(seeds, st.sampled_from([0.0, 1e-7, 0.01, 0.3]))
def test_a_batch_gives_what_each_ensemble_does_alone(shape, seed, reg):
    values, us = awkward_batch(np.random.default_rng(seed), *shape)
    values[14, 1] = np.nan
    batched, alone = batched_paired()
    found, statuses = map(np.asarray, batched(values, us, reg))
    for row in range(18):
        expected, status = alone(values[row], us[row], reg)
        assert statuses[row] == status, row
        tolerance = {3: 1e-9, 4: 1e-6}.get(row, 1e-10)  # The SVD loses its condition number.
        assert_allclose(
            found[row], expected, rtol=0, atol=tolerance * np.abs(expected).max(), err_msg=row
        )
    expected = values[-1] @ tikhonov((us[-1] - us[-1].mean(0)).T, reg)
    assert_allclose(found[-1], expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_an_awkward_ensemble_leaves_its_neighbours_bit_for_bit(shape):
    values, us = awkward_batch(np.random.default_rng(0), *shape)
    tame = np.concatenate([us[14:28], us[14:]])
    for reg in (0.0, 0.1):
        assert_array_equal(*(batched_paired()[0](values, u, reg)[0][14:] for u in (us, tame)))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_only_awkward_ensembles_are_sent_on_the_careful_route(shape):
    values, us = awkward_batch(np.random.default_rng(0), *shape)
    design = (us - us.mean(1, keepdims=True)).mT
    blank, rank = np.zeros((48, 1)), np.full(48, shape[0] - 1, np.int32)
    given = Regressions(design, values[:, None], blank, blank[:, 0], np.abs(us).max(1), rank)
    trusted = jax.jit(fast_route, static_argnums=(1, 2))(given, Form(1, True, False, True), True)[2]
    assert trusted[14:].all() and trusted[0] and trusted[5]
    assert not trusted[np.array([2, 3, 4, 7, 10, 11, 12, 13])].any()


def test_float32_keeps_its_accuracy_at_any_scale():
    rng = np.random.default_rng(0)
    us = np.array([anomalies(rng, 20, 4, np.logspace(0, -k, 4)) for k in np.linspace(0, 3, 60)])
    us, slope = np.float32(us * 10.0 ** rng.integers(-12, 12, (60, 1, 1))), np.arange(1.0, 5)
    for level in (1e-20, 1, 1e20):
        values = np.float32(level * us @ slope)
        batched, alone = batched_paired()
        results = (
            batched(values, us, 0.0)[0],
            [alone(*one, 0.0)[0] for one in zip(values, us, strict=True)],
        )
        ours, svds = (np.abs(np.array(found) / level - slope).max(1) for found in results)
        # A Gram matrix may magnify a hundredfold the few roundings of its own sums.
        two_digits = 100 * 3 * np.finfo(np.float32).eps * slope.max()
        assert ours[:10].max() < 2e-5
        assert (ours < np.maximum(10 * np.maximum.accumulate(svds), two_digits)).all()


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "ensemble_gradient"])
def test_every_estimator_in_blocks_equals_a_loop(name):
    estimator = BUILT_IN[name]
    xs, us = map(np.stack, zip(*(ensemble(estimator, seed=seed) for seed in range(7)), strict=True))
    one = functools.partial(estimator, smooth_loss, reg=0.05)
    rows = np.arange(1001) % 7  # No block divides it.
    looped = np.array([one(*pair) for pair in zip(xs, us, strict=True)])
    assert_allclose(jax.jit(jax.vmap(one))(xs[rows], us[rows]), looped[rows], rtol=1e-8)


def test_nested_vmaps_over_different_arguments():
    rng, regs = np.random.default_rng(0), np.array([0.0, 0.1, 2.0])
    xs, us = rng.normal(size=(4, 6, 2)), rng.normal(size=(2, 900, 6, 3))

    def one(xs, us, reg):
        return eo.stosag(smooth_loss, xs, us, reg=reg)

    nested = one
    for axes in ((None, None, 0), (None, 0, None), (None, 0, None), (0, None, None)):
        nested = jax.vmap(nested, axes)
    found = jax.jit(nested)(xs, us, regs)
    assert found.shape == (4, 2, 900, 3, 3)
    for i, j, k, r in [(0, 0, 0, 0), (3, 1, 899, 2), (2, 0, 517, 1), (1, 1, 3, 0)]:
        assert_allclose(found[i, j, k, r], one(xs[i], us[j, k], regs[r]), rtol=1e-9)


def test_a_sweep_of_the_reg_evaluates_the_loss_once():
    calls = []

    def loss(x, u):
        count = jax.pure_callback(
            lambda u: calls.append(u.size) or u, jax.typeof(u[0]), u[0], vmap_method="expand_dims"
        )
        return x + count

    sweep = jax.jit(
        jax.vmap(lambda reg: eo.paired(loss, np.zeros(9), np.arange(9.0)[:, None], reg=reg))
    )
    regs = np.linspace(0, 1, 5000)
    assert_allclose(sweep(regs)[:, 0], 1 / (1 + regs**2))
    assert sum(calls) == 9


def test_derivatives_through_a_batch_both_ways_and_twice():
    rng = np.random.default_rng(0)
    xs, us, direction = rng.normal(size=(40, 6, 2)), *rng.normal(size=(2, 40, 6, 3))
    batched = jax.jit(jax.vmap(functools.partial(eo.stosag, smooth_loss, reg=0.1)))

    def score(us):
        return (batched(xs, us) ** 2).sum()

    expected, slope = central_difference(score, us, direction), jax.jit(jax.grad(score))
    assert_allclose(jax.jvp(score, (us,), (direction,))[1], expected, rtol=1e-6)
    assert_allclose((slope(us) * direction).sum(), expected, rtol=1e-6)
    bend = jax.jit(jax.grad(lambda us: (slope(us) * direction).sum()))(us)
    assert_allclose(bend, central_difference(slope, us, direction), rtol=1e-4, atol=1e-5)


def test_a_batch_of_descents_equals_single_ones():
    def descend(key):
        def loss(x, u):
            return jnp.where(u[0] > 0.5, jnp.nan, smooth_loss(x, u))

        options = {"lower": -1, "upper": 1, "budget": 90, "backtracks": 1, "subsample": 3}
        run = eo.minimize(loss, ensemble(eo.stosag)[0], jnp.full(3, 0.45), key=key, **options)
        return run.history.controls, run.evaluations, run.failures, run.status

    keys = eo.seed_keys(0, 40)
    found, alone = jax.jit(jax.vmap(descend))(keys), jax.jit(descend)
    assert found[2].any()
    for row in range(0, 40, 7):
        for batch, single in zip(found, alone(keys[row]), strict=True):
            assert_allclose(batch[row], single, atol=1e-9)


def factorising_loss(x, u):
    matrix = (2 + x[0] ** 2) * jnp.eye(5) + u[0] / 100
    return jnp.linalg.solve(matrix, jnp.ones(5)).sum() + jnp.linalg.det(matrix)


def turned(e):
    return (eo.Pairs(jnp.linalg.solve(e.anomalies @ e.controls.T, e.controls)),)


@eo.define_estimator(turned)
def own_algebra(e, pairs, values):
    return e.regress(values[0] * jnp.linalg.norm(e.anomalies, 2), pairs[0].controls)


def halves_as_in_a_study(xs, us):
    e = Ensemble(us.T, us[0], len(xs))
    fit = own_algebra.combined(e, own_algebra.first_half(e), (xs.T[:1],)).gradient
    assert fit.centred is True and type(fit.power) is int
    return fit.design, fit.responses, e.anomalies


BATCHED_CALLS = {
    "halves": halves_as_in_a_study,
    "estimator": lambda xs, us: eo.kernel_stosag(factorising_loss, xs, us),
    "slopes": lambda xs, us: eo.average_gradient(factorising_loss, xs, us),
    "derivative": jax.grad(lambda xs, us: eo.plain(factorising_loss, xs, us).sum(), 1),
    "minimize": lambda xs, us: eo.minimize(factorising_loss, xs, us[0], steps=1, adapt="cma").value,
    "blurred": lambda xs, us: eo.blurred(lambda u: factorising_loss(xs[0], u), size=9)(0, us[0]),
    "pinv": lambda xs, us: eo.pinv(us),
}


@pytest.mark.skipif(not CAN_HANG, reason="This jaxlib can run batched factorisations.")
@pytest.mark.parametrize("name", BATCHED_CALLS)
def test_no_factorisation_is_batched_where_that_can_hang(name):
    text = jax.jit(jax.vmap(BATCHED_CALLS[name])).lower(*np.ones((2, 9, 6, 3))).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)f64>", text)
    assert operands and {shape.count("x") for shape in operands} == {2}


def test_two_estimates_of_a_factorising_loss_run_side_by_side():
    script = """
import jax, jax.numpy as jnp, numpy as np, jaxenopt as eo
loss = lambda x, u: jnp.linalg.solve((2 + x[0] ** 2) * jnp.eye(40) + u[0] / 100, jnp.ones(40)).sum()
both = jax.jit(lambda xs, us: [eo.stosag(loss, xs, k * us, reg=0.1) for k in (1, 2)])
xs, us = np.random.default_rng(0).normal(size=(2, 100, 3)) / 10
print(all(np.isfinite(both(xs, us)).all() for _ in range(150)))
"""
    with start_python("-c", script) as process:
        try:
            assert process.communicate(timeout=120)[0].split()[-1] == "True"
        finally:
            process.kill()


def test_shard_map_and_sharded_inputs():
    assert "all agree" in run_python(ROOT / "tests" / "sharded_calls.py", JAX_NUM_CPU_DEVICES="2")


@pytest.mark.parametrize("adapt", ["cma", "gradient"])
def test_every_product_asks_for_full_precision(adapt):
    def everything(xs, us):
        run = eo.minimize(smooth_loss, xs, us[0], steps=1, adapt=adapt, precondition="once")
        return run.value, eo.kernel_stosag(smooth_loss, xs, us), eo.blurred(jnp.sum)(0, us[0])

    batched = jax.jit(jax.vmap(everything))
    module = jax.export.export(batched, platforms=["cuda"])(*np.ones((2, 9, 40, 3))).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("HIGHEST" in product for product in products)


def test_a_users_estimator_gets_full_precision_and_their_loss_does_not():
    def loss(x, u):
        return (jnp.ones((7, 3)) @ u).sum()

    def function(loss, xs, us):
        return jax.vmap(loss)(xs, us) @ us + eo.stosag(loss, xs, us)

    def everything(xs, us):
        found = [eo.estimate(own, loss, xs, us).gradient for own in (function, own_algebra)]
        return found, eo.blurred(functools.partial(loss, 0), size=4)(0, us[0])

    lowered = jax.jit(everything).trace(*np.ones((2, 6, 3))).lower(lowering_platforms=("cuda",))
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    kinds = {("7x3" in product, "HIGHEST" in product) for product in products}
    assert kinds == {(True, False), (False, True)}


def test_workers_on_one_node_claim_different_devices(tmp_path):
    script = f"""
import pathlib, time
from jaxenopt.studies.workers import claimed_device
print("device", claimed_device().id, flush=True)
while not pathlib.Path({str(tmp_path / "stop")!r}).exists():
    time.sleep(0.05)
"""
    variables = {"JAX_NUM_CPU_DEVICES": "2", "TMPDIR": str(tmp_path)}
    with (
        start_python("-c", script, **variables) as one,
        start_python("-c", script, **variables) as two,
    ):
        try:
            lines = [next(x for x in process.stdout if "device" in x) for process in (one, two)]
        finally:
            (tmp_path / "stop").touch()
    assert sorted(lines) == ["device 0\n", "device 1\n"]
