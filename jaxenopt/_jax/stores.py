"""Stores the arrays of a batch that XLA would handle badly, where the batch's axis comes first.

It reads a transposed array with strides again in every consumer. And it hands a long sum to a
library, along with the arithmetic before it, whose every operand must then be in memory.
"""

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxenopt._jax.barrier import stored
from jaxenopt._jax.jaxprs import bind, interpreted, numbers_in

_LARGE = 256  # Numbers in one item's array.


def _apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name = equation.primitive.name
    large = any(numbers_in(atom) > _LARGE for atom in equation.invars)
    if name == "jit":
        return with_stores(equation.params["jaxpr"], *operands)
    if large and name.startswith("reduce_"):
        return bind(equation, *stored(operands))
    if large and name == "transpose":  # A flat array has no other layout to keep.
        return [stored(a.ravel()).reshape(a.shape) for a in bind(equation, *operands)]
    return bind(equation, *operands)


def with_stores(program: Jaxpr | ClosedJaxpr, *arguments: Array) -> list[Array]:
    """The program's results."""
    return interpreted(program, arguments, _apply, lambda array: array)
