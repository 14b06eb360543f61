"""A function that is cut into stages gives what it gives whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxenopt._cpu import stored
from jaxenopt._jax import stages
from jaxenopt._jax.programs import TracedOnce, trace
from jaxenopt._jax.stages import Call, Prepared, Staged, apart


def inner(x, u):
    return jnp.stack([x * u.sum(), jnp.sin(u[0])])


def left_apart(x, u):
    return apart("inner", jax.ShapeDtypeStruct((2,), u.dtype), x, u)


def jitted(_, function, __):
    return jax.jit(function)


class InNumpy:
    def __init__(self, capacity):
        self.capacity, self.batches = capacity, []

    def __call__(self, shape, x, u):
        self.batches.append(x.size)
        return np.stack([x * u.sum(-1), np.sin(u[..., 0])], -1).reshape(-1, 2)


def two_rounds(function, xs, us):
    """Its arguments are broadcast, sliced and transposed, and one call is of no use."""

    def of_seed(us):
        at = jax.vmap(function, (0, 1), 1)
        first = stored(at(xs, stored(us)[:, ::2]))
        at(xs, 5 * us[:, ::2])
        crossed = jax.vmap(jax.vmap(function, (None, 1)), (0, None))(first[0], us * first[1, 0])
        return first.T, crossed.mean(0)

    return jax.vmap(of_seed, 0, -1, axis_name="seeds")(us)


@given(st.sampled_from([1, 3, 40]), st.integers(1, 40), st.sampled_from([1, 5, 17, 1000]))
def test_only_live_items_are_served_and_the_results_are_the_same(seeds, live, capacity):
    rng, live = np.random.default_rng(live), min(live, seeds)
    xs, us = rng.normal(size=3), rng.normal(size=(seeds, 4, 6))
    staged, numpy = Staged(lambda *a: two_rounds(left_apart, *a), xs, us), InNumpy(capacity)
    found = Prepared(staged, jitted, lambda call: numpy)({"seeds": live}, xs, us)
    for part, expected in zip(found, two_rounds(inner, xs, us[:live]), strict=True):
        assert_allclose(part[..., :live], expected, atol=1e-12)
    assert sum(numpy.batches) == live * (3 + 3 * 6) and max(numpy.batches) <= capacity


@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.parametrize("count", [1, 9, 20])
def test_a_blocks_spare_places_hold_no_made_up_numbers(d, count, monkeypatch):
    seen, us = [], np.random.default_rng(0).uniform(1, 2, (count, d))

    def noting(x, u):
        jax.debug.callback(seen.append, u.min())
        return inner(x, u)

    monkeypatch.setattr(stages, "_MOST", 8)
    types = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((d,), float)
    found = stages.InBlocks(noting, Call("inner", types), jitted, True)((count,), us[:, 0], us)
    jax.effects_barrier()
    assert_allclose(found, jax.vmap(inner)(us[:, 0], us))
    assert len(seen) == -(-count // 8) * 8 and min(seen) >= 1


def test_a_function_is_traced_once_and_its_jits_data_come_out():
    data, runs = np.arange(3.0), []

    def function(u):
        runs.append(u.dtype)
        inside = jax.jit(lambda v: jax.jit(lambda w: w * data)(v).sum())
        return {"value": inside(u) + inside(2 * u)}

    once = TracedOnce(function)
    assert once(np.ones(3))["value"] == jax.vmap(once)(np.ones((2, 3)))["value"][1] == 9
    assert_allclose(jax.grad(lambda u: once(u)["value"])(np.ones(3)), 3 * data)
    assert len(runs) == 1
    assert_allclose(trace(once, np.ones(3))[2][0], data)
