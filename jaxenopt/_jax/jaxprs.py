"""Reads and rewrites jaxprs, the programs that JAX traces functions into."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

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


def type_of(variable: Var | Literal) -> jax.ShapeDtypeStruct:
    """The type of a jaxpr's variable, to stand for it as an argument."""
    aval = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def numbers_in(variable: Var | Literal) -> int:
    """The size of a jaxpr's variable. A token counts as one."""
    return getattr(variable.aval, "size", 1)


def widest(equations: Sequence[JaxprEqn]) -> int:
    """The size of the largest array that these equations compute, but for what a scan stacks."""
    own = [
        numbers_in(v) for step in equations if step.primitive.name != "scan" for v in step.outvars
    ]
    inner = [widest(p.eqns) for equation in equations for p in inner_programs(equation)]
    return max([1, *own, *inner])


def nested_bytes(program: Program) -> int:
    """The bytes of the constants that belong to inner programs."""
    inner = (p for equation in all_equations(program) for p in inner_programs(equation))
    return sum(constant.nbytes for p in inner for constant in getattr(p, "consts", ()))


class _Inline(Primitive):
    """Stands in for a jit, and runs its body in the caller's trace."""

    multiple_results = True

    def bind(self, *arguments: Array, jaxpr: ClosedJaxpr, **_: object) -> list[Array]:  # type: ignore[override]
        return jax.core.eval_jaxpr(inlined(jaxpr.jaxpr), jaxpr.consts, *arguments)


def inlined(program: Jaxpr) -> Jaxpr:
    """A program to evaluate, which leaves the arrays inside its jits to whoever traces that."""

    def opened(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == "jit" and nested_bytes(program.replace(eqns=[equation])):
            return equation.replace(primitive=_Inline("inline"))
        return equation

    return program.replace(eqns=list(map(opened, program.eqns)))


def with_inputs(program: Jaxpr, inputs: Sequence[Var], **changes: object) -> Jaxpr:
    """The program with these arguments and no constants, and perhaps other `eqns` or `outvars`."""
    names = program.debug_info.with_unknown_names()
    return program.replace(constvars=[], invars=list(inputs), debug_info=names, **changes)


def as_function(program: Jaxpr) -> Callable[..., list[Array]]:
    """A function of the arguments of a program that has no constants."""
    return functools.partial(jax.core.eval_jaxpr, program, [])


def split(program: Jaxpr, fixed: int) -> tuple[Jaxpr, Jaxpr]:
    """The part that only the first `fixed` arguments reach, and the rest.

    The rest takes that part's results in place of those arguments.
    """
    reached = set(program.invars[fixed:])
    shared = []
    own = []
    for equation in program.eqns:
        if any(isinstance(v, Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            own.append(equation)
        else:
            shared.append(equation)
    read = [*(v for equation in own for v in equation.invars), *program.outvars]
    passed = list(dict.fromkeys(v for v in read if isinstance(v, Var) and v not in reached))
    return (
        with_inputs(program, program.invars[:fixed], eqns=shared, outvars=passed),
        with_inputs(program, [*passed, *program.invars[fixed:]], eqns=own),
    )


def rewritten(
    program: Program,
    equation: Callable[[JaxprEqn], JaxprEqn] = lambda same: same,
    constant: Callable[[object], object] | None = None,
) -> Program:
    """The program with its equations and constants replaced, at every depth.

    It is the same object if nothing changes. What `equation` replaces is not looked into.
    """

    def with_bodies_rewritten(old: JaxprEqn) -> JaxprEqn:
        new = equation(old)
        if new is not old or not inner_programs(old):
            return new
        parameters, structure = jax.tree.flatten(dict(old.params))
        changed = [rewritten(p, equation, constant) if is_program(p) else p for p in parameters]
        return old if changed == parameters else old.replace(params=structure.unflatten(changed))

    equations = list(map(with_bodies_rewritten, program.eqns))
    if equations != program.eqns:
        if isinstance(program, Jaxpr):  # In newer JAX, it holds its constants itself.
            program = program.replace(eqns=equations)
        else:
            program = ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)
    if constant and getattr(program, "consts", ()):
        return program.replace(consts=list(map(constant, program.consts)))
    return program


def work(program: Program, turns: float = math.inf, callback: float = 0) -> float:
    """About how many numbers a run of the program handles.

    A while loop is taken to make so many `turns`, but those of the library's solver are short. A
    call into Python counts as `callback` numbers.
    """
    total = 0.0
    equation: JaxprEqn
    for equation in program.eqns:
        name = equation.primitive.name
        parameters = equation.params
        inner = 1 if getattr(parameters.get("route"), "flat", False) else turns
        repeats: float = math.prod(level.size for level in parameters.get("levels", ()))
        if name in ("scan", "while"):
            repeats = max(parameters.get("length", turns), 1)
        bodies = sum(work(body, inner, callback) for body in inner_programs(equation))
        total += repeats * bodies if bodies else 0
        total += max(map(numbers_in, [*equation.invars, *equation.outvars]), default=1)
        total += callback if name.endswith("_callback") else 0
    return total


def effort(program: Program) -> float:
    """As `work`, with guesses for a while loop and a callback. It serves only to size batches."""
    return max(work(program, turns=16, callback=2**14), 1)
