"""An operation that sees its whole batch, however many `vmap`s made it.

`vmap` only notes a level on it. How the batch is run is left to its `Route`, once the program is
compiled and the sizes and the device are known. Derivatives come from the program for one item.
`jax.custom_batching` would trace the batch again at every level, and has no reverse mode.

The guard on batched LAPACK calls is one such route, and guards the derivatives of them all.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, mapped_aval, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxenopt._checks import has_64_bits, is_traced
from jaxenopt._jax.jaxprs import all_equations, as_function, rewritten, with_inputs
from jaxenopt._jax.programs import Frozen, evaluated, trace
from jaxenopt._jax.sharding import replicated, types_of, varying, varying_axes
from jaxenopt._types import PyTree

Flat = Callable[..., Sequence[Array]]
Tree = TypeVar("Tree")

# Gives a CPU the programs of a GPU, to test them. Compiled programs do not notice a change.
AS_ON_A_GPU = False
CAN_HANG = jaxlib.version.__version_info__ < (0, 11, 1)  # See `one_matrix_at_a_time`.
_FACTORISATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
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


def prompt_effort(cpu: bool) -> int:
    """How many numbers one call may handle: about a second's worth, so that progress shows."""
    return 2**32 if cpu else 2**40


def in_blocks(function: Callable[..., Tree], arrays: Sequence[Array], most: int) -> Tree:
    """A function of a batch, run on blocks of at most `most` items, one after another."""
    size = len(arrays[0])
    if size <= most:
        return function(*arrays)
    lanes = _VECTOR if most >= _VECTOR else 1
    count = math.ceil(size / (most // lanes * lanes))
    if lanes == 1:  # A few more blocks may overlap less.
        count = min(range(count, count + 4), key=lambda count: -size % count)
    return first_blocks(function, arrays, count, math.ceil(size / (count * lanes)) * lanes)


def first_blocks(
    function: Callable[..., Tree],
    arrays: Sequence[Array],
    count: Array | int,
    block: int,
    axis: int = 0,
) -> Tree:
    """A function of a batch, run on its first `count` blocks. The other results are zero.

    JAX moves a last block that would stick out, so that it overlaps the one before.
    """
    function = jax.jit(function)  # So that it is traced once.
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)

    def of_block(start: Array | int) -> Tree:
        return function(*(cut(array, start, block, axis) for array in arrays))

    def blank(part: ShapedArray) -> Array:
        shape = list(part.shape)
        shape[axis] = arrays[0].shape[axis]
        return varying(lax.full(shape, 0, part.dtype), varying_axes(part))

    def fill(index: Array, results: Tree) -> Tree:
        start = index * block
        return jax.tree.map(lambda a, b: put(a, b, start, axis), results, of_block(start))

    return lax.fori_loop(0, count, fill, jax.tree.map(blank, types_of(lambda: of_block(0))))


def _over_levels(function: Flat, levels: Sequence[Level]) -> Flat:
    for level in reversed(levels):
        axes = tuple(0 if mapped else None for mapped in level.mapped)
        function = jax.vmap(function, axes)
    return function


class Batch(NamedTuple):
    """The operation's parameters: one item's program, and its `vmap`s, the first outermost."""

    one: Jaxpr
    route: "Route"
    levels: tuple[Level, ...] = ()

    def bind(self, *arguments: Array) -> list[Array]:
        return batchwise_p.bind(*arguments, **self._asdict())

    def vmapped(self, *arguments: Array) -> Sequence[Array]:
        """The results, under a plain `vmap` for each level."""
        return _over_levels(as_function(self.one), self.levels)(*arguments)

    def with_changed(self, arguments: Sequence[Array], some: dict[int, Array]) -> Sequence[Array]:
        """As `vmapped`, with the arguments at some places replaced."""
        return self.vmapped(*(dict(enumerate(arguments)) | some).values())

    def sharding(self, like: Array) -> NamedSharding:
        """How the levels are split over this array's mesh."""
        spec = PartitionSpec(*(level.mesh_axis for level in self.levels))
        return jax.typeof(like).sharding.update(spec=spec)


class Route(abc.ABC):
    """A way to run a batch. It is hashable, and equal routes do the same."""

    flat = False

    @abc.abstractmethod
    def expand(self, batch: Batch, target: Target, *arguments: Array) -> Sequence[Array]:
        """Run the batch. It gives the same as `batch.vmapped`."""


@dataclass(frozen=True)
class FlatRoute(Route):
    """`function(*static, *arguments)`, whose batch is run with one axis on every argument.

    The first argument is the costly one, and the function's while loops must be short. It is traced
    again for an explicitly sharded batch, since a program is tied to the mesh of its trace.
    """

    function: Callable[..., PyTree]
    static: tuple = ()
    flat = True

    def one(self, *arguments: Array) -> PyTree:
        return self.function(*self.static, *arguments)

    def __call__(self, *arguments: Array) -> PyTree:
        return batchwise(self.one, self, *arguments)

    def run(self, target: Target, *arguments: Array) -> PyTree:
        """The results for one device's batch. A CPU finishes each item while it is in the cache."""
        if target.cpu or AS_ON_A_GPU:  # It is still LAPACK that runs then.
            return lax.map(lambda item: self.one(*item), arguments)
        return jax.vmap(self.one)(*arguments)

    def expand(self, batch: Batch, target: Target, *arguments: Array) -> Sequence[Array]:
        levels = batch.levels
        if not any(level.mapped[0] for level in levels):  # Then `vmap` shares the work on it.
            return batch.vmapped(*arguments)
        whole = _over_levels(lambda *each: each, levels)(*arguments)

        def on_one_device(target: Target, *arrays: Array) -> list[Array]:
            sizes = arrays[0].shape[: len(levels)]
            flat = (lax.collapse(array, 0, len(levels)) for array in arrays)
            results = jax.tree.leaves(self.run(target, *flat))
            return [array.reshape(*sizes, *array.shape[1:]) for array in results]

        if not any(level.mesh_axis for level in levels):
            return on_one_device(target, *whole)
        split = batch.sharding(arguments[0])
        with jax.sharding.use_abstract_mesh(split.mesh):
            local = functools.partial(on_one_device, target._replace(devices=1))
            local = jax.shard_map(local, in_specs=split.spec, out_specs=split.spec, check_vma=False)
            return local(*jax.sharding.reshard(whole, split))


def batchwise(function: Callable[..., Tree], route: Route, *arguments: Array) -> Tree:
    """`function(*arguments)`. Under `vmap` the route runs it, unless more than its results matter.

    That is so if it has effects, or names values for a checkpoint.
    """
    one, results, constants = trace(function, *arguments)
    if one.effects or any(equation.primitive.name == "name" for equation in all_equations(one)):
        return evaluated(one, results, constants, *arguments)
    return results.unflatten(Batch(one, route).bind(*constants, *arguments))


def _types(
    *_: ShapedArray, one: Jaxpr, route: Route, levels: tuple[Level, ...]
) -> Sequence[object]:
    types = [result.aval for result in one.outvars]
    for level in reversed(levels):
        types = [unmapped_aval(level.size, 0, each, level.mesh_axis) for each in types]
    return types


@functools.partial(jax.jit, static_argnames=("one", "route", "levels"))
def _alone(*arguments: Array, one: Frozen, route: Route, levels: tuple[Level, ...]) -> list[Array]:
    return Batch(one.program, route, levels).bind(*arguments)


def _outside_jit(*arguments: Array, one: Jaxpr, **rest: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _alone(*arguments, one=Frozen(one, jax.tree.structure(None)), **rest)


def _lowered(
    cpu: bool, context: mlir.LoweringRuleContext, *operands: object, **parameters: Any
) -> Sequence[object]:
    batch = Batch(**parameters)
    expand: Flat = batch.vmapped
    if batch.levels and all(level.size for level in batch.levels):
        devices = getattr(context.module_context.axis_context, "num_devices", 1)
        target = Target(cpu and not AS_ON_A_GPU, devices)
        expand = functools.partial(batch.route.expand, batch, target)
    # It may have been traced with 64 bits, inside a program that is compiled without them.
    with jax.enable_x64(has_64_bits() or any(a.dtype == np.float64 for a in context.avals_in)):
        return mlir.lower_fun(expand)(context, *operands)


def _over_sharded_level(batch: Batch, *arguments: Array) -> Sequence[Array]:
    """A plain `vmap`, if JAX can tell how each step is sharded. Otherwise each device runs all."""
    try:
        return batch.vmapped(*arguments)
    except Exception as error:
        if type(error).__name__ != "ShardingTypeError":  # JAX does not export the class.
            raise
    whole = tuple(level._replace(mesh_axis=None) for level in batch.levels)
    results = batch._replace(levels=whole).bind(*replicated(arguments))
    return jax.sharding.reshard(results, batch.sharding(arguments[whole[0].mapped.index(True)]))


def _batched(
    axis: object, arguments: Sequence[Array], axes: Sequence[int | None], **parameters: Any
) -> tuple[Sequence[Array], list[int | None]]:
    batch = Batch(**parameters)
    count = len(batch.one.outvars)
    mapped = tuple(a is not None for a in axes)
    if not any(mapped):
        return batch.bind(*arguments), [None] * count
    name = axis.name if isinstance(axis.name, str) else None
    level = Level(axis.size, mapped, axis.explicit_mesh_axis, name)
    batch = batch._replace(levels=(level, *batch.levels))
    fronted = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arguments, axes, strict=True)
    ]
    run = _over_sharded_level if level.mesh_axis and not batch.route.flat else Batch.bind
    return run(batch, *fronted), [0] * count


def _forward(
    primals: Sequence[Array], tangents: Sequence[Array], **parameters: Any
) -> tuple[Sequence[Array], Sequence[Array]]:
    live = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    function = functools.partial(Batch(**parameters).with_changed, primals)
    return one_matrix_at_a_time(jax.jvp)(function, [{i: primals[i] for i in live}], [live])


def _backward(
    cotangents: Sequence[Array], *arguments: Array, **parameters: Any
) -> list[Array | None]:
    """The transpose rule, for a program that is linear in some arguments."""
    linear = {i: given.aval for i, given in enumerate(arguments) if ad.is_undefined_primal(given)}
    function = functools.partial(Batch(**parameters).with_changed, arguments)
    transposed = one_matrix_at_a_time(jax.linear_transpose(function, linear))
    (found,) = transposed(list(map(ad.instantiate_zeros, cotangents)))
    return list(map(found.get, range(len(arguments))))


batchwise_p = Primitive("batchwise")
batchwise_p.multiple_results = True
# Newer JAX has operations that it expands before lowering. Those in `one` can wait for its own.
batchwise_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
batchwise_p.def_abstract_eval(_types)
batchwise_p.def_impl(_outside_jit)
mlir.register_lowering(batchwise_p, functools.partial(_lowered, False))
mlir.register_lowering(batchwise_p, functools.partial(_lowered, True), platform="cpu")
batching.fancy_primitive_batchers[batchwise_p] = _batched
ad.primitive_jvps[batchwise_p] = _forward
ad.primitive_transposes[batchwise_p] = _backward


def _bound(primitive: Primitive, parameters: tuple, *operands: Array) -> PyTree:
    return primitive.bind(*operands, **dict(parameters))


def _looped(template: Jaxpr, equation: JaxprEqn) -> JaxprEqn:
    """A factorisation as an operation that loops over its batch. Anything else is left alone."""
    if equation.primitive.name not in _FACTORISATIONS:
        return equation
    # A tridiagonal system leads with its diagonals, and ends with a matrix.
    lead = equation.invars[-1 if equation.primitive.name == "tridiagonal_solve" else 0].aval
    levels = tuple(
        Level(size, (True,) * len(equation.invars), (axis,) if isinstance(axis, str) else axis)
        for size, axis in zip(lead.shape[:-2], lead.sharding.spec, strict=False)
    )

    def single(variable: Var) -> Var:
        aval = variable.aval
        for level in levels:
            aval = mapped_aval(level.size, 0, aval)
        return Var(aval)

    body = equation.replace(
        invars=list(map(single, equation.invars)), outvars=list(map(single, equation.outvars))
    )
    one = with_inputs(template, body.invars, eqns=[body], outvars=body.outvars, effects=frozenset())
    route = FlatRoute(_bound, (equation.primitive, tuple(equation.params.items())))
    return equation.replace(primitive=batchwise_p, params=Batch(one, route, levels)._asdict())


def one_matrix_at_a_time(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function, safe to batch. One that jit cannot trace is left as it is.

    Before 0.11.1, jaxlib splits a batched LAPACK call over XLA's threads and waits for them, from
    one of those same threads. With as many calls at once as there are cores, none can finish. A
    call on one matrix is never split, so every batch of factorisations becomes a loop, under any
    later `vmap` too.
    """

    def guarded(*arguments: object, **options: object) -> Tree:
        found: list[PyTree] = []

        def traced_leaves() -> list[Array]:  # The others, such as counts, stay what they are.
            leaves, structure = jax.tree.flatten(function(*arguments, **options))
            found.extend([structure, [None if is_traced(leaf) else leaf for leaf in leaves]])
            return list(filter(is_traced, leaves))

        try:
            program, results, constants = trace(traced_leaves)
        except (TypeError, IndexError):  # It may branch on values that only jit hides.
            return function(*arguments, **options)
        looped = rewritten(program, functools.partial(_looped, program))
        arrays = iter(evaluated(looped, results, constants))
        structure, leaves = found
        return structure.unflatten(next(arrays) if leaf is None else leaf for leaf in leaves)

    return guarded if CAN_HANG else function
