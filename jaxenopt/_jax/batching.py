"""An operation that sees its whole batch, however many `vmap`s made it.

`vmap` only notes a level on it. How the batch is run is left to its `Route`, once the program is
compiled and the sizes and the device are known. Derivatives come from the program for one item.
`jax.custom_batching` would trace the batch again at every level, and has no reverse mode.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxenopt._jax.frozen import Frozen
from jaxenopt._jax.jaxprs import as_function
from jaxenopt._jax.sharding import replicated, types_of, varying, varying_axes
from jaxenopt._types import PyTree

Flat = Callable[..., Sequence[Array]]
Tree = TypeVar("Tree")

# Gives a CPU the programs of a GPU, to test them. Compiled programs do not notice a change.
AS_ON_A_GPU = False
_VECTOR = 16  # Items. A block of whole vectors has no slow remainder in its loops.
_STEPS_A_LAUNCH = 4


class Level(NamedTuple):
    """One `vmap`. It adds a leading axis to the arguments that it maps, and to every result."""

    size: int
    mapped: tuple[bool, ...]
    mesh_axis: tuple[str, ...] | None = None  # If that axis is explicitly sharded.
    name: str | None = None  # Its `axis_name`.


class Target(NamedTuple):
    """What the program is being compiled for."""

    cpu: bool
    devices: int

    @property
    def has_cache(self) -> bool:
        """Whether small blocks pay. A loop over them would undo a split between devices."""
        return self.cpu and self.devices == 1


def has_cpu_shape(platform: str) -> bool:
    """Whether programs are to have small blocks, and loops that end as soon as they can.

    A GPU wants everything at once, and would have to ask the host whether a loop has ended.
    """
    return platform == "cpu" and not AS_ON_A_GPU


def iterated(
    step: Callable[[Tree], Tree],
    start: Tree,
    unfinished: Callable[[Tree], Array],
    most: int,
    cpu: bool,
) -> Tree:
    """Up to `most` steps of an iteration that leaves finished items as they are."""
    if not cpu:
        return lax.fori_loop(0, most, lambda _, state: step(state), start, unroll=_STEPS_A_LAUNCH)
    return lax.while_loop(
        lambda state: (state[0] < most) & unfinished(state[1]).any(),
        lambda state: (state[0] + 1, step(state[1])),
        (np.int32(0), start),
    )[1]


class Route(abc.ABC):
    """A way to run a batch. It is hashable, and equal routes do the same."""

    shards = False  # Whether `expand` copes with an explicitly sharded level.
    bounded = False  # Whether the while loops of `one` are known to be short.

    @abc.abstractmethod
    def expand(
        self, one: Jaxpr, levels: tuple[Level, ...], target: Target, *arguments: Array
    ) -> Sequence[Array]:
        """Run the batch. It gives the same as `over_levels(as_function(one), levels)`."""

    def guarded(self, derivative: Flat) -> Flat:
        """A program that differentiates `one`, adjusted so that this route can batch it."""
        return derivative


class FlatRoute(Route):
    """A route that wants one batch axis on every argument. The first argument is the costly one."""

    shards = bounded = True

    @abc.abstractmethod
    def run(self, target: Target, *arguments: Array) -> Sequence[Array]:
        """The results for one device's batch."""

    def expand(
        self, one: Jaxpr, levels: tuple[Level, ...], target: Target, *arguments: Array
    ) -> Sequence[Array]:
        if not any(level.mapped[0] for level in levels):  # Then `vmap` shares the work on it.
            return over_levels(as_function(one), levels)(*arguments)
        whole = over_levels(lambda *each: each, levels)(*arguments)

        def on_one_device(target: Target, *arrays: Array) -> list[Array]:
            sizes = arrays[0].shape[: len(levels)]
            flat = (a.reshape(math.prod(sizes), *a.shape[len(sizes) :]) for a in arrays)
            return [a.reshape(*sizes, *a.shape[1:]) for a in self.run(target, *flat)]

        if not any(level.mesh_axis for level in levels):
            return on_one_device(target, *whole)
        spec = PartitionSpec(*(level.mesh_axis for level in levels))
        split = jax.typeof(arguments[0]).sharding.update(spec=spec)
        with jax.sharding.use_abstract_mesh(split.mesh):
            local = functools.partial(on_one_device, target._replace(devices=1))
            local = jax.shard_map(local, in_specs=spec, out_specs=spec, check_vma=False)
            return local(*jax.sharding.reshard(whole, split))


def over_levels(function: Flat, levels: Sequence[Level]) -> Flat:
    """The function under a plain `vmap` for each level, the first outermost."""
    for level in reversed(levels):
        axes = tuple(0 if mapped else None for mapped in level.mapped)
        function = jax.vmap(function, axes)
    return function


def in_turn(function: Callable[..., Tree], cpu: bool) -> Callable[..., Tree]:
    """As `vmap`. A CPU finishes each item while it is in the cache, before it starts the next."""
    if not cpu:
        return jax.vmap(function)
    return lambda *batch: lax.map(lambda item: function(*item), batch)


def prompt_effort(cpu: bool) -> int:
    """How many numbers one call may handle: about a second's worth, so that progress shows."""
    return 2**32 if cpu else 2**40


def in_blocks(function: Callable[[PyTree], Tree], batch: PyTree, most: int) -> Tree:
    """A function of a batch, run on blocks of at most `most` items, one after another."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= most:
        return function(batch)
    lanes = _VECTOR if most >= _VECTOR else 1
    count = -(-size // (most // lanes * lanes))
    if lanes == 1:  # A few more blocks may overlap less.
        count = min(range(count, count + 4), key=lambda count: -size % count)
    block = -(-size // (count * lanes)) * lanes
    function = jax.jit(function)  # So that it is traced once.

    def of_block(start: Array | int) -> Tree:
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return function(jax.tree.map(lambda array: cut(array, start, block), batch))

    def blank(part: ShapedArray) -> Array:
        return varying(lax.full((size, *part.shape[1:]), 0, part.dtype), varying_axes(part))

    def fill(index: Array, results: Tree) -> Tree:
        """JAX moves a last block that would stick out, so that it overlaps the one before."""
        put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        start = index * block
        return jax.tree.map(lambda a, b: put(a, b, start, 0), results, of_block(start))

    return lax.fori_loop(0, count, fill, jax.tree.map(blank, types_of(lambda: of_block(0))))


batchwise_p = Primitive("batchwise")
batchwise_p.multiple_results = True
# Newer JAX has operations that it expands before lowering. Those in `one` can wait for its own.
batchwise_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def batchwise(one: Jaxpr, route: Route, *arguments: Array) -> list[Array]:
    """Run a program that has no effects. Under `vmap`, the route runs it."""
    return batchwise_p.bind(*arguments, one=one, route=route, levels=())


@batchwise_p.def_abstract_eval
def _types(
    *_: ShapedArray, one: Jaxpr, route: Route, levels: tuple[Level, ...]
) -> Sequence[object]:
    types = [result.aval for result in one.outvars]
    for level in reversed(levels):
        types = [unmapped_aval(level.size, 0, each, level.mesh_axis) for each in types]
    return types


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _alone(one: Frozen, route: Route, levels: tuple[Level, ...], *arguments: Array) -> list[Array]:
    return batchwise_p.bind(*arguments, one=one.program, route=route, levels=levels)


@batchwise_p.def_impl
def _outside_jit(
    *arguments: Array, one: Jaxpr, route: Route, levels: tuple[Level, ...]
) -> list[Array]:
    with jax.disable_jit(False):
        return _alone(Frozen(one, jax.tree.structure(None)), route, levels, *arguments)


def _lowered(
    cpu: bool, context: mlir.LoweringRuleContext, *operands: object, **rest: object
) -> Sequence[object]:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    target = Target(cpu and not AS_ON_A_GPU, devices)

    def expand(*given: Array, one: Jaxpr, route: Route, levels: tuple[Level, ...]) -> list[Array]:
        if not levels or not all(level.size for level in levels):
            return list(over_levels(as_function(one), levels)(*given))
        return list(route.expand(one, levels, target, *given))

    return mlir.lower_fun(expand, multiple_results=True)(context, *operands, **rest)


mlir.register_lowering(batchwise_p, functools.partial(_lowered, False))
mlir.register_lowering(batchwise_p, functools.partial(_lowered, True), platform="cpu")


def _over_sharded_level(
    one: Jaxpr, route: Route, levels: tuple[Level, ...], arguments: Sequence[Array]
) -> Sequence[Array]:
    """A plain `vmap`, if JAX can tell how each step is sharded. Otherwise each device runs all."""
    try:
        return over_levels(as_function(one), levels)(*arguments)
    except Exception as error:
        if type(error).__name__ != "ShardingTypeError":  # JAX does not export the class.
            raise
    whole = tuple(level._replace(mesh_axis=None) for level in levels)
    results = batchwise_p.bind(*replicated(arguments), one=one, route=route, levels=whole)
    spec = PartitionSpec(*(level.mesh_axis for level in levels))
    split = jax.typeof(arguments[levels[0].mapped.index(True)]).sharding.update(spec=spec)
    return jax.sharding.reshard(results, split)


def _batched(
    axis: object,
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    one: Jaxpr,
    route: Route,
    levels: tuple[Level, ...],
) -> tuple[Sequence[Array], list[int | None]]:
    name = axis.name if isinstance(axis.name, str) else None
    level = Level(axis.size, tuple(a is not None for a in axes), axis.explicit_mesh_axis, name)
    if not any(level.mapped):
        results = batchwise_p.bind(*arguments, one=one, route=route, levels=levels)
        return results, [None] * len(results)
    fronted = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arguments, axes, strict=True)
    ]
    if level.mesh_axis and not route.shards:
        results = _over_sharded_level(one, route, (level, *levels), fronted)
    else:
        results = batchwise_p.bind(*fronted, one=one, route=route, levels=(level, *levels))
    return results, [0] * len(results)


batching.fancy_primitive_batchers[batchwise_p] = _batched


def _with_some_replaced(function: Flat, arguments: Sequence[Array], places: Sequence[int]) -> Flat:
    def of_those(*given: Array) -> Sequence[Array]:
        new = dict(zip(places, given, strict=True))
        return function(*(new.get(place, old) for place, old in enumerate(arguments)))

    return of_those


def _forward(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    *,
    one: Jaxpr,
    route: Route,
    levels: tuple[Level, ...],
) -> tuple[Sequence[Array], list[Array | ad.Zero]]:
    live = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    function = _with_some_replaced(over_levels(as_function(one), levels), primals, live)
    results: PyTree
    results, slopes = route.guarded(
        lambda: jax.jvp(function, [primals[i] for i in live], [tangents[i] for i in live])
    )()
    zero = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [z if s.dtype == jax.float0 else s for s, z in zip(slopes, zero, strict=True)]


def _backward(
    cotangents: Sequence[Array],
    *arguments: Array,
    one: Jaxpr,
    route: Route,
    levels: tuple[Level, ...],
) -> list[Array | None]:
    """The transpose rule, for a program that is linear in some arguments."""
    linear = [place for place, given in enumerate(arguments) if ad.is_undefined_primal(given)]
    function = _with_some_replaced(over_levels(as_function(one), levels), arguments, linear)
    transposed = jax.linear_transpose(function, *(arguments[place].aval for place in linear))
    found = route.guarded(lambda: transposed(list(map(ad.instantiate_zeros, cotangents))))()
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(arguments))))


ad.primitive_jvps[batchwise_p] = _forward
ad.primitive_transposes[batchwise_p] = _backward
