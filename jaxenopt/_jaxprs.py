"""Reads and rewrites jaxprs, the programs that JAX traces functions into."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

Program = TypeVar("Program", Jaxpr, ClosedJaxpr)


def is_program(node: object) -> bool:
    """Whether it is a jaxpr, with or without the values of its constants."""
    return isinstance(node, Jaxpr | ClosedJaxpr)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a jit, a loop, a conditional or the like."""
    groups = (p if isinstance(p, tuple | list) else (p,) for p in equation.params.values())
    return [node for group in groups for node in group if is_program(node)]


def all_equations(program: Program) -> Iterator[JaxprEqn]:
    """The equations at every depth."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def numbers_in(variable: object) -> int:
    """The size of a jaxpr's variable."""
    return math.prod(getattr(getattr(variable, "aval", None), "shape", ()))


def widest(equations: Sequence[JaxprEqn]) -> int:
    """The size of the largest array that these equations compute."""
    own = [numbers_in(result) for equation in equations for result in equation.outvars]
    inner = [widest(p.eqns) for equation in equations for p in inner_programs(equation)]
    return max([1, *own, *inner])


def nested_bytes(program: Program) -> int:
    """The bytes of the constants that belong to inner programs."""
    inner = (p for equation in all_equations(program) for p in inner_programs(equation))
    return sum(constant.nbytes for p in inner for constant in getattr(p, "consts", ()))


def opened(program: ClosedJaxpr) -> Jaxpr:
    """The program with its constants as its first arguments."""
    return with_inputs(program.jaxpr, [*program.jaxpr.constvars, *program.jaxpr.invars])


def with_inputs(program: Jaxpr, inputs: Sequence[Var], **changes: Sequence[object]) -> Jaxpr:
    """The program with these arguments and no constants, and perhaps other `eqns` or `outvars`."""
    names = program.debug_info.with_unknown_names()
    return program.replace(constvars=[], invars=list(inputs), debug_info=names, **changes)


def as_function(program: Jaxpr) -> Callable[..., list[Array]]:
    """A function of the arguments of a program that has no constants."""
    return lambda *arguments: jax.core.eval_jaxpr(program, [], *arguments)


def rewritten(
    program: Program,
    equation: Callable[[JaxprEqn], JaxprEqn] = lambda same: same,
    constant: Callable[[object], object] = lambda same: same,
) -> Program:
    """The program with its equations and constants replaced, at every depth.

    It is the same object if nothing changes. What `equation` replaces is not looked into.
    """

    def with_bodies_rewritten(old: JaxprEqn) -> JaxprEqn:
        if (new := equation(old)) is not old or not inner_programs(old):
            return new
        parameters, structure = jax.tree.flatten(dict(old.params))
        changed = [rewritten(p, equation, constant) if is_program(p) else p for p in parameters]
        if _same(changed, parameters):
            return old
        return old.replace(params=jax.tree.unflatten(structure, changed))

    equations = list(map(with_bodies_rewritten, program.eqns))
    constants = list(map(constant, getattr(program, "consts", ())))
    if _same(equations, program.eqns) and _same(constants, getattr(program, "consts", ())):
        return program
    if Jaxpr is ClosedJaxpr:  # Newer JAX has one class for both.
        return program.replace(eqns=equations, consts=constants)
    if isinstance(program, Jaxpr):
        return program.replace(eqns=equations)
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), constants)


def _same(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def work(program: Program) -> float:
    """About how many numbers a run of the program handles. A while loop may have no end."""
    total = 0.0
    for equation in program.eqns:
        if equation.primitive.name == "while":
            return math.inf
        bodies = sum(map(work, inner_programs(equation)))
        repeats = max(equation.params["length"], 1) if equation.primitive.name == "scan" else 1
        total += repeats * bodies + max(
            map(numbers_in, [*equation.invars, *equation.outvars, None])
        )
    return total
