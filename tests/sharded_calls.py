"""Run on two devices by test_batching.py: each sharded call gives what one device does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from helpers import smooth_loss
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxenopt as eo

RANDOM = np.random.default_rng(0)
XS, US, GROUPS = (RANDOM.normal(size=(80, 8, *shape)) for shape in ((2,), (3,), (3, 3)))
US[5, :, 2] = US[5, :, 1]  # One ensemble takes the careful route.


def mesh(kind):
    return jax.make_mesh((2,), ("i",), (kind,))


def split(devices, *arrays):
    return jax.device_put(arrays, NamedSharding(devices, P("i")))


def over_seeds(function, *arrays, automatic=False):
    batched = jax.vmap(function)
    expected = jax.jit(batched)(*arrays)
    mapped = jax.shard_map(batched, mesh=mesh(AxisType.Auto), in_specs=P("i"), out_specs=P("i"))
    found = [jax.jit(mapped)(*arrays)]
    if automatic:
        found.append(jax.jit(batched)(*split(mesh(AxisType.Auto), *arrays)))
    with jax.set_mesh(mesh(AxisType.Explicit)):
        found.append(jax.jit(batched)(*split(mesh(AxisType.Explicit), *arrays)))
    if automatic:  # With no mesh set, too.
        found.append(jax.jit(batched)(*split(mesh(AxisType.Explicit), *arrays)))
    for result in found:
        assert_allclose(result, expected, rtol=1e-8, atol=1e-10)
        assert len(result.sharding.device_set) == 2


def over_members(function, *arrays, every_way=False):
    expected, sharded = jax.jit(function)(*arrays), split(mesh(AxisType.Explicit), *arrays)
    with jax.set_mesh(mesh(AxisType.Explicit)):
        found = [jax.jit(function)(*sharded), *([function(*sharded)] if every_way else [])]
    if every_way:
        found.append(jax.jit(function)(*sharded))
    for result in found:
        assert_allclose(result, expected, rtol=1e-8, atol=1e-10)


def descend(xs, start, **options):
    return eo.minimize(smooth_loss, xs, start, lower=-9, upper=9, steps=3, **options).controls


def main():
    jax.config.update("jax_enable_x64", True)
    over_seeds(functools.partial(eo.stosag, smooth_loss), XS, US, automatic=True)
    over_seeds(lambda *a: eo.estimate(eo.plain, smooth_loss, *a, reg=0.1).gradient, XS, US)
    over_seeds(jax.grad(lambda *a: eo.paired(smooth_loss, *a).sum()), XS, US)
    over_seeds(lambda key: descend(XS[0], jnp.zeros(3), key=key), eo.seed_keys(0, 80))
    over_seeds(functools.partial(eo.kernel_stosag, smooth_loss), XS[:4], US[:4])
    over_members(functools.partial(eo.stosag, smooth_loss), XS[0], US[0], every_way=True)
    over_members(functools.partial(eo.plain, smooth_loss), XS[0], US[0])
    over_members(functools.partial(eo.average_lls, smooth_loss), XS[0], GROUPS[0])
    over_members(
        lambda xs, weights: descend(xs, np.zeros(3), weights=weights), XS[0], np.arange(8.0)
    )
    keys, problem = eo.seed_keys(0, 8), eo.problems.hermite(2)
    estimates = functools.partial(eo.estimates, problem=problem, estimator="stosag", size=6)
    assert_allclose(estimates(*split(mesh(AxisType.Explicit), keys)), estimates(keys), rtol=1e-8)
    smooth = jax.jit(jax.vmap(functools.partial(eo.blurred(jnp.max, size=9), 0)))
    assert_allclose(smooth(*split(mesh(AxisType.Explicit), US[0])), smooth(US[0]))
    print("all agree")


if __name__ == "__main__":
    main()
