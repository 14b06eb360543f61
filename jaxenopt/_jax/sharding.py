"""What it takes to work under `jax.shard_map`, and on explicitly sharded arrays."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxenopt._checks import is_tracing
from jaxenopt._types import PyTree


def varying_axes(*trees: PyTree) -> frozenset[str]:
    """The mesh axes over which any leaf differs between the devices of a `shard_map`."""
    types = (getattr(leaf, "aval", leaf) for leaf in jax.tree.leaves(trees))
    manual = (getattr(each, "manual_axis_type", None) for each in types)
    return frozenset().union(*(each.varying for each in manual if each is not None))


def varying(tree: PyTree, axes: frozenset[str]) -> PyTree:
    """The values, typed as varying over these mesh axes, as loops and conditionals demand."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def types_of(function: Callable[[], PyTree]) -> PyTree:
    """The types of a function's results, with the mesh axes that each varies over."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), program.out_avals)


def typed_as_after(step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """A loop's first carry, typed as varying over the mesh axes that a step's results do."""
    if not _in_shard_map():
        return carry
    return varying(carry, varying_axes(types_of(lambda: step(carry))))


def either(condition: Array, chosen: Callable[[], PyTree], other: Callable[[], PyTree]) -> PyTree:
    """`jax.lax.cond`. Inside `shard_map`, where JAX cannot batch one, both branches run."""
    if not _in_shard_map():
        return jax.lax.cond(condition, chosen, other)
    return jax.tree.map(functools.partial(jnp.where, condition), chosen(), other())


def explicit_sharding(leaf: object) -> NamedSharding | None:
    """How the array's type says that it is split between devices, if it does."""
    if not isinstance(leaf, Array):
        return None
    typed = jax.typeof(leaf).sharding
    if not any(typed.spec):
        return None
    return typed if isinstance(leaf, jax.core.Tracer) else typed.update(mesh=leaf.sharding.mesh)


def on_their_mesh(*trees: PyTree) -> AbstractContextManager[object]:
    """Sets the mesh of explicitly sharded arguments, if the caller has set none.

    JAX needs it for any array that is made beside them.
    """
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array))
    split = next((a for a in arrays if jax.typeof(a).sharding.mesh.explicit_axes), None)
    if split is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    if is_tracing(trees):
        return jax.sharding.use_abstract_mesh(jax.typeof(split).sharding.mesh)
    return jax.set_mesh(split.sharding.mesh)


def replicated(tree: PyTree) -> PyTree:
    """The pytree, with every explicitly sharded array whole on each device."""

    def gather(leaf: Array) -> Array:
        split = explicit_sharding(leaf)
        return leaf if split is None else split_last_axis(leaf, split.update(spec=PartitionSpec()))

    sharded = any(map(explicit_sharding, jax.tree.leaves(tree)))
    return jax.tree.map(gather, tree) if sharded else tree  # Rebuilding it would sort its dicts.


def split_last_axis(array: Array, like: NamedSharding) -> Array:
    """The array with its last axis sharded as the first is in `like`."""
    spec = PartitionSpec(*[None] * (array.ndim - 1), *like.spec[:1])
    return jax.sharding.reshard(array, like.update(spec=spec))
