"""Makes a user's function of one pair fit to be batched: safe, and quick.

A sum over a few controls is spelled out, with the operations that lead to it, as a formula in
single numbers. Under `vmap`, XLA then runs one loop along the batch and stores nothing on the way.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from jaxenopt._jax.frozen import trace, transformed
from jaxenopt._jax.jaxprs import ELEMENTWISE, all_equations, bind, interpreted, is_transparent
from jaxenopt._jax.lapack import with_loops

Result = TypeVar("Result")

_FEW_TERMS = 16
_MOST_OPERATIONS = 400  # In single numbers. Beyond that, compiling would cost more than is saved.


class _Value(NamedTuple):
    array: Array
    entry: Callable[[int], Array]  # Of a vector.


def _opaque(array: Array) -> _Value:
    return _Value(array, functools.cache(lambda k: lax.index_in_dim(array, k, keepdims=False)))


def _terms(equation: JaxprEqn) -> int:
    """How many terms it adds up, if it is a short sum or inner product of vectors. Otherwise 0."""
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return 0
    result, operands = equation.outvars[0].aval, [atom.aval for atom in equation.invars]
    plain = all(
        a.ndim == 1 and a.dtype == result.dtype and not any(a.sharding.spec) for a in operands
    )
    # Half precision is summed in float32, and a product of vectors may be a batch.
    if not plain or result.ndim or result.dtype.itemsize < 4:
        return 0
    return operands[0].size if operands[0].size <= _FEW_TERMS else 0


def _entries(equation: JaxprEqn, operands: Sequence[_Value]) -> Callable[[int], Array] | None:
    """A formula for each entry of the result, if it is a vector that has a simple one."""
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    if name == "slice" and len(shapes[0]) == 1:
        (start,), (stride,) = equation.params["start_indices"], equation.params["strides"] or (1,)
        return lambda k: operands[0].entry(start + k * stride)
    if name == "broadcast_in_dim" and not shapes[0]:
        return lambda _: operands[0].array
    if name not in ELEMENTWISE or equation.outvars[0].aval.ndim != 1:
        return None
    if any(value is not None for key, value in equation.params.items() if "sharding" in key):
        return None

    def entry(k: int) -> Array:
        given = zip(operands, shapes, strict=True)
        return bind(equation, *(v.entry(k % s[0]) if s else v.array for v, s in given))[0]

    return functools.cache(entry)


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    if equation.primitive.name == "jit":
        return _run(equation.params["jaxpr"], operands)
    if count := _terms(equation):
        terms = (
            functools.reduce(operator.mul, (v.entry(k) for v in operands)) for k in range(count)
        )
        return [_opaque(functools.reduce(operator.add, terms))]
    results = list(map(_opaque, bind(equation, *(v.array for v in operands))))
    entry = _entries(equation, operands)
    return [results[0]._replace(entry=entry)] if entry else results


def _run(program: Jaxpr, values: Sequence[_Value]) -> list[_Value]:
    return interpreted(program, values, _apply, _opaque)


def _spelled_out(program: Jaxpr, arguments: list[Array]) -> tuple[Jaxpr, list[Array]]:
    equations = list(all_equations(program))
    longest = max(map(_terms, equations), default=0)
    if not 0 < longest * len(equations) <= _MOST_OPERATIONS or not is_transparent(program):
        return program, arguments
    with jax.numpy_dtype_promotion("standard"):
        spelled, _, arguments = trace(
            lambda: [v.array for v in _run(program, list(map(_opaque, arguments)))]
        )
    return dce_jaxpr(spelled, [True] * len(spelled.outvars), instantiate=True)[0], arguments


def batchable(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, in a form that runs well under `vmap`."""
    return transformed(function, lambda *traced: with_loops(*_spelled_out(*traced)))
