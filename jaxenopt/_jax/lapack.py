"""Keeps batched LAPACK calls from hanging a CPU, on jaxlib before 0.11.1.

Those versions split such a call over XLA's threads and wait for them, from one of those same
threads. With as many calls at once as there are cores, none can finish. A call on one matrix is
never split, so every batch of factorisations becomes a loop, under any later `vmap` too.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jaxlib.version
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, mapped_aval

from jaxenopt._jax import batching
from jaxenopt._jax.batching import Flat, FlatRoute, Level, Target, batchwise_p
from jaxenopt._jax.frozen import trace
from jaxenopt._jax.jaxprs import as_function, rewritten, with_inputs

Result = TypeVar("Result")

CAN_HANG = jaxlib.version.__version_info__ < (0, 11, 1)
_FACTORISATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


@dataclass(frozen=True)
class _Loop(FlatRoute):
    primitive: Primitive
    parameters: tuple[tuple[str, Hashable], ...]

    def run(self, target: Target, *matrices: Array) -> Sequence[Array]:
        def factorise(operands: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(self.primitive.bind(*operands, **dict(self.parameters)))

        looped = target.cpu or batching.AS_ON_A_GPU  # It is still LAPACK that runs then.
        return jax.lax.map(factorise, matrices) if looped else factorise(matrices)

    def guarded(self, derivative: Flat) -> Flat:
        return one_matrix_at_a_time(derivative)


def _looped(template: Jaxpr, equation: JaxprEqn) -> JaxprEqn:
    """A factorisation as an operation that loops over its batch. Anything else is left alone."""
    if equation.primitive.name not in _FACTORISATIONS:
        return equation
    # A tridiagonal system leads with its diagonals, and ends with a matrix.
    lead = equation.invars[-1 if equation.primitive.name == "tridiagonal_solve" else 0].aval
    batch = list(zip(lead.shape[:-2], lead.sharding.spec, strict=False))

    def single(variable: Var) -> Var:
        aval = variable.aval
        for size, _ in batch:
            aval = mapped_aval(size, 0, aval)
        return Var(aval)

    inputs, results = list(map(single, equation.invars)), list(map(single, equation.outvars))
    body = [equation.replace(invars=inputs, outvars=results)]
    parameters = {
        "one": with_inputs(template, inputs, eqns=body, outvars=results, effects=frozenset()),
        "route": _Loop(equation.primitive, tuple(equation.params.items())),
        "levels": tuple(
            Level(size, (True,) * len(inputs), (axis,) if isinstance(axis, str) else axis)
            for size, axis in batch
        ),
    }
    return equation.replace(primitive=batchwise_p, params=parameters)


def one_matrix_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, safe to batch. One that jit cannot trace is left as it is."""

    def guarded(*arguments: object, **options: object) -> Result:
        try:
            program, results, constants = trace(lambda: function(*arguments, **options))
        except (TypeError, IndexError):  # It may branch on values that only jit hides.
            return function(*arguments, **options)
        program = rewritten(program, functools.partial(_looped, program))
        return jax.tree.unflatten(results, as_function(program)(*constants))

    return guarded if CAN_HANG else function
