"""Stores the arrays of a batch that XLA would handle badly, where the batch's axis comes first.

It reads a transposed array with strides again in every consumer. And it hands a long sum to a
library, along with the arithmetic before it, whose every operand must then be in memory.
"""

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxenopt._jax.barrier import stored
from jaxenopt._jax.jaxprs import bind, numbers_in

_LARGE = 256  # Numbers in one item's array.


def with_stores(program: Jaxpr | ClosedJaxpr, *arguments: Array) -> list[Array]:
    """The program's results."""
    body = getattr(program, "jaxpr", program)
    values = *getattr(program, "consts", ()), *arguments
    known = dict(zip([*body.constvars, *body.invars], values, strict=True))

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        large = any(numbers_in(atom) > _LARGE for atom in equation.invars)
        if name == "jit":
            results = with_stores(equation.params["jaxpr"], *operands)
        elif large and name.startswith("reduce_"):
            results = bind(equation, *stored(operands))
        elif large and name == "transpose":  # A flat array has no other layout to keep.
            results = [stored(a.ravel()).reshape(a.shape) for a in bind(equation, *operands)]
        else:
            results = bind(equation, *operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))
