"""Makes XLA compute an array once. On a CPU it would compute it again inside each consumer."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import TypeVar

import jax
import jaxlib.version
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")

# These drop barriers before they fuse, unless a compiler option says otherwise.
_DROPS_BARRIERS = jaxlib.version.__version_info__ < (0, 11, 1)
_WORTH_A_KERNEL = 256  # Numbers. Fewer are sooner computed again than their own loop is compiled.
_lowering = threading.local()

stored_p = Primitive("stored")
stored_p.def_impl(lambda array, ordered: array)
stored_p.def_abstract_eval(lambda aval, ordered: aval)
ad.deflinear2(stored_p, lambda cotangent, _, ordered: [cotangent])


def _batched(_: object, arrays: list[Array], axes: list[int | None], ordered: bool) -> object:
    (array,), (axis,) = arrays, axes
    if ordered and axis:  # The last axis is to stay innermost.
        array, axis = jax.numpy.moveaxis(array, axis, 0), 0
    return stored_p.bind(array, ordered=ordered), axis


batching.fancy_primitive_batchers[stored_p] = _batched


@contextlib.contextmanager
def barriers_kept() -> Iterator[None]:
    """For lowering a program that is to be compiled with the options that keep barriers."""
    _lowering.kept = True
    try:
        yield
    finally:
        _lowering.kept = False


@jax.jit
def _same(array: Array) -> Array:
    return array


def _on_cpu(kept: bool, array: Array, ordered: bool) -> Array:
    if math.prod(array.shape) < _WORTH_A_KERNEL and not kept:
        return array
    if ordered and kept:
        array = with_layout_constraint(array, Layout(tuple(range(array.ndim))))
    if _DROPS_BARRIERS and not kept:  # Nothing is fused across a call.
        return set_xla_metadata(_same(array), inlineable="false")
    return jax.lax.optimization_barrier(array)


def _lower_for_cpu(context: mlir.LoweringRuleContext, value: object, ordered: bool) -> object:
    rule = functools.partial(_on_cpu, getattr(_lowering, "kept", False))
    return mlir.lower_fun(rule, multiple_results=False)(context, value, ordered=ordered)


mlir.register_lowering(stored_p, lambda _, value, ordered: [value])
mlir.register_lowering(stored_p, _lower_for_cpu, platform="cpu")


def stored(tree: Tree) -> Tree:
    """The same arrays, each computed once."""
    return jax.tree.map(functools.partial(_stored, False), tree)


def stored_in_order(array: Array) -> Array:
    """As `stored`, and in a study with the last axis innermost, which XLA may choose against."""
    return _stored(True, array)


def _stored(ordered: bool, array: Array) -> Array:
    numeric = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return stored_p.bind(array, ordered=ordered) if numeric else array
