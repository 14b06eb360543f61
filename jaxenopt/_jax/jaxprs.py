"""Reads and rewrites jaxprs, the programs that JAX traces functions into."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.extend
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval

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


def is_transparent(program: Program) -> bool:
    """Whether only its results matter. Effects rule that out, and so do named values."""
    return not program.effects and all(e.primitive.name != "name" for e in all_equations(program))


def shape_of(variable: object) -> tuple[int, ...]:
    """The shape of a jaxpr's variable."""
    return getattr(getattr(variable, "aval", None), "shape", ())


def type_of(variable: Var | Literal) -> jax.ShapeDtypeStruct:
    """The type of a jaxpr's variable, to stand for it as an argument."""
    aval = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def numbers_in(variable: object) -> int:
    """The size of a jaxpr's variable."""
    return math.prod(shape_of(variable))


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


def inlined(program: Jaxpr) -> tuple[Jaxpr, list[Array]]:
    """The program with the body of each jit that holds arrays, which become its first arguments."""
    equations: list[JaxprEqn] = []
    arrays: dict[Var, Array] = {}

    def splice(body: Jaxpr, arguments: Sequence[Var | Literal]) -> list[Var | Literal]:
        names = dict(zip([*body.constvars, *body.invars], arguments, strict=True))

        def renamed(atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
            return [names[atom] if isinstance(atom, Var) else atom for atom in atoms]

        for equation in body.eqns:
            inner, operands = equation.params.get("jaxpr", body), renamed(equation.invars)
            if equation.primitive.name == "jit" and (inner.consts or nested_bytes(inner)):
                own = [Var(variable.aval) for variable in inner.jaxpr.constvars]
                arrays.update(zip(own, inner.consts, strict=True))
                results = splice(inner.jaxpr, [*own, *operands])
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(body.outvars)

    results = splice(program, program.invars)
    inputs = [*arrays, *program.invars]
    return with_inputs(program, inputs, eqns=equations, outvars=results), list(arrays.values())


@functools.cache
def _no_names() -> object:
    return jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()


def traced_flat(
    function: Callable[..., list[Array]], arguments: Sequence[object]
) -> tuple[Jaxpr, list[Array]]:
    """The function's program, and the arrays that it closes over, which are its first arguments."""
    # It takes a third of `make_jaxpr`'s time.
    if hasattr(partial_eval, "trace_to_jaxpr_dynamic") and hasattr(jax.extend, "linear_util"):
        wrapped = jax.extend.linear_util.wrap_init(function, debug_info=_no_names())
        types = list(map(jax.typeof, arguments))
        program, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, types)
    else:
        closed = jax.make_jaxpr(function)(*arguments)
        program, constants = closed.jaxpr, closed.consts
    return with_inputs(program, [*program.constvars, *program.invars]), list(constants)


def with_inputs(program: Jaxpr, inputs: Sequence[Var], **changes: object) -> Jaxpr:
    """The program with these arguments and no constants, and perhaps other `eqns` or `outvars`."""
    names = program.debug_info.with_unknown_names()
    return program.replace(constvars=[], invars=list(inputs), debug_info=names, **changes)


def as_function(program: Jaxpr) -> Callable[..., list[Array]]:
    """A function of the arguments of a program that has no constants."""
    return lambda *arguments: jax.core.eval_jaxpr(program, [], *arguments)


def split(program: Jaxpr, fixed: int) -> tuple[Jaxpr, Jaxpr]:
    """The part that only the first `fixed` arguments reach, and the rest.

    The rest takes that part's results in place of those arguments.
    """
    given, reached = program.invars[:fixed], set(program.invars[fixed:])
    shared, own = [], []
    for equation in program.eqns:
        if any(isinstance(v, Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            own.append(equation)
        else:
            shared.append(equation)
    read = [*(v for equation in own for v in equation.invars), *program.outvars]
    passed = list(dict.fromkeys(v for v in read if isinstance(v, Var) and v not in reached))
    return (
        with_inputs(program, given, eqns=shared, outvars=passed),
        with_inputs(program, [*passed, *program.invars[fixed:]], eqns=own),
    )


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
        return program.replace(eqns=equations, consts=constants)  # type: ignore[call-arg]
    if isinstance(program, Jaxpr):
        return program.replace(eqns=equations)
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), constants)


def _same(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def work(program: Program, turns: float = math.inf, callback: float = 0) -> float:
    """About how many numbers a run of the program handles.

    A while loop is taken to make so many `turns`, but those of the library's solver are short. A
    call into Python counts as `callback` numbers.
    """
    total = 0.0
    equation: JaxprEqn
    for equation in program.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = 1 if getattr(parameters.get("route"), "bounded", False) else turns
        repeats: float = math.prod(level.size for level in parameters.get("levels", ()))
        if name in ("scan", "while"):
            repeats = max(parameters.get("length", turns), 1)
        bodies = sum(work(body, inner, callback) for body in inner_programs(equation))
        total += repeats * bodies if bodies else 0
        total += max(map(numbers_in, [*equation.invars, *equation.outvars, None]))
        total += callback if name.endswith("_callback") else 0
    return total


def effort(program: Program) -> float:
    """As `work`, with guesses for a while loop and a callback. It serves only to size batches."""
    return max(work(program, turns=16, callback=2**14), 1)
