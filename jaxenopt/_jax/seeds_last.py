"""A `vmap` that keeps the batch on the last axis of every array.

XLA vectorises only the innermost loop. `jax.vmap` puts the batch first, which leaves that loop to a
few controls or members. This also stores each result that XLA would compute again and again.
"""

import collections
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from jaxenopt._jax.barrier import stored_in_order
from jaxenopt._jax.jaxprs import ELEMENTWISE, bind, inner_programs, interpreted, numbers_in

_VIEWS = {"broadcast_in_dim", "concatenate", "pad", "reshape", "slice", "squeeze", "transpose"}
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": operator.add,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_WASTE = 64  # Additions a seed that a loop of its own is worth.
_FEW_TERMS = 8
_OWN_LOOP = 0.01  # The cost of a result that XLA all but always stores, but may fuse if not told.


class _Value(NamedTuple):
    array: Array
    mapped: bool
    cost: float = 0  # Of computing one of its numbers from what is in memory.


def _uses(program: Jaxpr) -> dict[Var, float]:
    """How many times each number of a variable is read."""
    uses: dict[Var, float] = collections.defaultdict(float)
    for result in program.outvars:
        if isinstance(result, Var):
            uses[result] += 1
    for equation in reversed([step for step in program.eqns if step.outvars]):
        name, result = equation.primitive.name, equation.outvars[0]
        for atom in {atom for atom in equation.invars if isinstance(atom, Var)}:
            share = numbers_in(result) / max(numbers_in(atom), 1)
            if name in _VIEWS:
                uses[atom] += uses[result] * (share if len(equation.invars) == 1 else 1)
            else:
                uses[atom] += share if name in ELEMENTWISE else 1
    return uses


class _Batch:
    """Runs programs on values, of which the mapped ones have a last axis of `size`."""

    def __init__(self, size: int) -> None:
        self.size = size

    def whole(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value with the batch's axis, and broadcast to `shape` besides."""
        array, rank = value.array, jnp.ndim(value.array) - value.mapped
        shape = jnp.shape(array)[:rank] if shape is None else shape
        axes = (*range(rank), *[len(shape)] * value.mapped)
        return lax.broadcast_in_dim(array, (*shape, self.size), axes)

    def run(self, program: Jaxpr | ClosedJaxpr, values: Sequence[_Value]) -> list[_Value]:
        uses = _uses(getattr(program, "jaxpr", program))

        def step(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
            results = []
            for variable, value in zip(
                equation.outvars, self.apply(equation, operands), strict=True
            ):
                waste = (uses[variable] - 1) * value.cost * numbers_in(variable)
                keep = value.mapped and waste > _WASTE and equation.primitive.name not in _VIEWS
                results.append(_Value(stored_in_order(value.array), True) if keep else value)
            return results

        return interpreted(program, values, step, lambda array: _Value(array, False))

    def apply(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, arrays = equation.primitive.name, [operand.array for operand in operands]
        if not any(operand.mapped for operand in operands):
            return [_Value(array, False) for array in bind(equation, *arrays)]
        if name in _CALLS:
            return self.run(inner_programs(equation)[0], operands)
        if name == "stored":
            return [_Value(stored_in_order(arrays[0]), True)] if operands[0].cost else operands
        if name == "cond" and operands[0].mapped:
            return self.cond(equation, operands)
        if name == "scan":
            return self.scan(equation, operands)
        cost = sum({id(o.array): o.cost for o in operands}.values())
        if name in ELEMENTWISE:
            shape = equation.outvars[0].aval.shape
            (result,) = bind(equation, *(self.whole(operand, shape) for operand in operands))
            return [
                _Value(
                    result, True, min(cost, 2 * max(o.cost for o in operands)) + ELEMENTWISE[name]
                )
            ]
        if (moved := self.rearranged(equation, operands)) is not None:
            return [_Value(moved, True, max(operand.cost for operand in operands))]
        if name in _REDUCTIONS:
            return [self.reduced(equation, operands[0])]
        axes = tuple(-1 if operand.mapped else None for operand in operands)
        results = jax.vmap(functools.partial(bind, equation), axes, -1)(*arrays)
        if name == "batchwise":
            cost = 0
        return [_Value(array, True, cost + 40 * name.startswith("random")) for array in results]

    def rearranged(self, equation: JaxprEqn, operands: list[_Value]) -> Array | None:
        """The operations for which `vmap` would move the batch to the front."""
        given, shape = equation.params, getattr(equation.outvars[0].aval, "shape", ())
        match equation.primitive.name:
            case "broadcast_in_dim":
                axes = (*given["broadcast_dimensions"], len(shape))
                return lax.broadcast_in_dim(operands[0].array, (*shape, self.size), axes)
            case "reshape" | "squeeze" if "new_sizes" not in given or not given["dimensions"]:
                return lax.reshape(operands[0].array, (*shape, self.size))
            case "transpose":
                return lax.transpose(operands[0].array, (*given["permutation"], len(shape)))
            case "concatenate":
                return lax.concatenate(list(map(self.whole, operands)), given["dimension"])
            case "stack":
                return jnp.stack(list(map(self.whole, operands)), given["axis"])
            case "gather" if not operands[1].mapped:
                axes = given["dimension_numbers"]
                whole_batch = {
                    "dimension_numbers": axes._replace(offset_dims=(*axes.offset_dims, len(shape))),
                    "slice_sizes": (*given["slice_sizes"], self.size),
                }
                arrays = (operand.array for operand in operands)
                return equation.primitive.bind(*arrays, **(given | whole_batch))
        return None

    def reduced(self, equation: JaxprEqn, operand: _Value) -> _Value:
        """A short reduction is spelled out, so that it joins its neighbours' loop."""
        axes, shape = equation.params["axes"], equation.invars[0].aval.shape
        short = len(axes) == 1 and 0 < shape[axes[0]] <= _FEW_TERMS
        if not short or operand.array.dtype.name in ("float16", "bfloat16"):
            parameters = dict.fromkeys(equation.params) | {"axes": axes}
            return _Value(equation.primitive.bind(operand.array, **parameters), True, _OWN_LOOP)
        count = shape[axes[0]]
        terms = (lax.index_in_dim(operand.array, k, axes[0], False) for k in range(count))
        result = functools.reduce(_REDUCTIONS[equation.primitive.name], terms)
        return _Value(result, True, count * (operand.cost + 1) - 1)

    def cond(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """Every branch runs, as under `vmap`."""
        index, *rest = operands
        branches = [self.run(branch, rest) for branch in equation.params["branches"]]

        def choose(variable: Var, *cases: _Value) -> _Value:
            arrays = [self.whole(value, variable.aval.shape) for value in (index, *cases)]
            result = arrays[1]
            for number, array in enumerate(arrays[2:], 1):
                result = jnp.where(arrays[0] == number, array, result)
            return _Value(result, True, index.cost + max(case.cost for case in cases) + 1)

        return list(map(choose, equation.outvars, *branches))

    def scan(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        given = equation.params
        if "ft_in" in given:  # Newer JAX.
            fixed, carried, _ = map(len, given["ft_in"].unpack())
        else:
            fixed, carried = given["num_consts"], given["num_carry"]
        constants = [value._replace(cost=0) for value in operands[:fixed]]
        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            values = [*constants, *(_Value(array, True) for array in carry)]
            values += [_Value(array, like.mapped) for array, like in zip(row, rows, strict=True)]
            results = list(map(self.whole, self.run(given["jaxpr"], values)))
            return results[:carried], results[carried:]

        options = {name: given[name] for name in ("length", "reverse", "unroll")}
        parts = lax.scan(body, list(map(self.whole, start)), [row.array for row in rows], **options)
        return [_Value(array, True) for part in parts for array in part]


def seeds_last(program: Jaxpr, mapped: Sequence[bool]) -> Callable[..., list[Array]]:
    """As `vmap` over the first axis of the mapped arguments, for a program with no effects.

    Derivative rules are dropped, so the result is not to be differentiated.
    """

    def batched(*arguments: Array) -> list[Array]:
        given = list(zip(arguments, mapped, strict=True))
        batch = _Batch(next(len(array) for array, is_mapped in given if is_mapped))
        values = [
            _Value(stored_in_order(jnp.moveaxis(array, 0, -1)) if is_mapped else array, is_mapped)
            for array, is_mapped in given
        ]
        with jax.numpy_dtype_promotion("standard"):
            results = batch.run(program, values)
        return [jnp.moveaxis(stored_in_order(batch.whole(value)), -1, 0) for value in results]

    return batched
