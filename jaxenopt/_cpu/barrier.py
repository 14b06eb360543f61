"""Makes XLA compute an array once, and in an order that vectorises.

On a CPU it would compute the array again inside each consumer, and it vectorises only the
innermost loop. This is for our own arithmetic. What a user's function does is never marked.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator

import jax
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.lax import optimization_barrier

from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree

_WORTH_A_KERNEL = 256  # Numbers. Fewer are sooner computed again than their own loop is compiled.
_LANES = 32  # An innermost loop of this length vectorises well.
_lowering = threading.local()

stored_p = Primitive("stored")
stored_p.def_impl(lambda array: array)
stored_p.def_abstract_eval(lambda aval: aval)
ad.deflinear2(stored_p, lambda cotangent, _: [cotangent])


def _batched(_: object, arrays: list[Array], axes: list[int | None]) -> tuple[Array, int | None]:
    """A long batch goes innermost, unless the array's rows are long themselves."""
    (array,), (axis,) = arrays, axes
    if axis is None:
        return stored_p.bind(array), None
    shape = list(array.shape)
    last = shape.pop(axis) >= _LANES and (len(shape) < 2 or shape[-1] <= _LANES)
    place = array.ndim - 1 if last else 0
    return stored_p.bind(jax.numpy.moveaxis(array, axis, place)), place


batching.fancy_primitive_batchers[stored_p] = _batched


@contextlib.contextmanager
def in_a_study() -> Iterator[None]:
    """For lowering a program that runs long enough to store every array, however small."""
    _lowering.study = True
    try:
        yield
    finally:
        _lowering.study = False


def _on_cpu(study: bool, array: Array) -> Array:
    if not study and math.prod(array.shape) < _WORTH_A_KERNEL:
        return array
    # Nothing is fused across a layout, where jaxlib before 0.11.1 drops the barrier.
    return optimization_barrier(with_layout_constraint(array, Layout(tuple(range(array.ndim)))))


def _lower_for_cpu(context: mlir.LoweringRuleContext, value: object) -> object:
    rule = functools.partial(_on_cpu, getattr(_lowering, "study", False))
    return mlir.lower_fun(rule, multiple_results=False)(context, value)


mlir.register_lowering(stored_p, lambda _, value: [value])
mlir.register_lowering(stored_p, _lower_for_cpu, platform="cpu")


def stored(tree: PyTree) -> PyTree:
    """The same arrays, each computed once."""
    return jax.tree.map(lambda array: array if is_key(array) else stored_p.bind(array), tree)
