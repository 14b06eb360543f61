"""Keeps batched LAPACK calls from hanging a CPU.

jaxlib splits such a call over XLA's threads and waits for them, from one of those same threads.
With as many calls at once as there are cores, none can finish. A call on one matrix is never
split, so a program that runs beside others has its batches turned into loops.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

_FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


def _looped(equation: Any) -> Any:
    """The equation as a loop over its batch."""
    batch = equation.invars[0].aval.shape[:-2]

    def loop(*operands: Any) -> Any:
        flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in operands]
        results = jax.lax.map(lambda one: equation.primitive.bind(*one, **equation.params), flat)
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), results)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(loop))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewritten(node: Any) -> Any:
    """A program, or a parameter that may be one. It is the same object if nothing changes."""
    if not hasattr(node, "eqns"):
        return node
    inner = getattr(node, "jaxpr", node)
    equations = []
    for equation in inner.eqns:
        parameters, structure = jax.tree.flatten(dict(equation.params))
        changed = list(map(_rewritten, parameters))
        if equation.primitive.name in _FACTORISATIONS and equation.invars[0].aval.ndim > 2:
            equation = _looped(equation)
        elif any(new is not old for new, old in zip(changed, parameters, strict=True)):
            equation = equation.replace(params=jax.tree.unflatten(structure, changed))
        equations.append(equation)
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return node
    replaced = inner.replace(eqns=equations)
    return replaced if inner is node else node.replace(jaxpr=replaced)


def one_matrix_at_a_time(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """The same function of arguments like these, with no batched factorisation."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    looping = _rewritten(program)
    if looping is program:
        return function
    structure = jax.tree.structure(shapes)
    return lambda *given: jax.tree.unflatten(
        structure, jaxpr_as_fun(looping)(*jax.tree.leaves(given))
    )
