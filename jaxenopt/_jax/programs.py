"""Keeps compiled programs by their traces, so that a repeated call is quick and never out of date.

A Python function cannot be a cache's key, since its globals and closure may change. Its trace can.
Two traces are equal only if every operation, type and constant in them is.

Only the library's own functions are recognised by name. Whatever may run a user's code is traced
at every call, and recognised by its trace. Both go through `jax.jit`, whose own key covers
shapes, types, devices and JAX's configuration.
"""

import functools
import hashlib
import re
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack
from typing import TypeVar

import cachetools
import jax
import numpy as np
from jax import Array
from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import wrap_init
from jax.interpreters.partial_eval import dce_jaxpr, trace_to_jaxpr_dynamic
from jax.tree_util import PyTreeDef

from jaxenopt._checks import has_64_bits, is_key, is_traced, is_tracing
from jaxenopt._jax.jaxprs import as_function, inlined, is_program, rewritten, with_inputs, work
from jaxenopt._types import PyTree

# These hold their derivative rules as fresh closures. A frozen program is never differentiated.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_known: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def _contents(value: Array | np.ndarray) -> Hashable:
    if is_traced(value):  # Left in a closure-converted program, which is passed its real value.
        return jax.typeof(value)
    if isinstance(value, Array) and is_key(value):
        return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()


class _Reader:
    """Turns a program into nested tuples."""

    def __init__(self, contents: Callable[[Array | np.ndarray], Hashable] = _contents) -> None:
        self.contents = contents
        self.arrays = 0  # An array's contents can change, so a program with any is read anew.

    def program(self, program: Jaxpr) -> Hashable:
        remembers = self.contents is _contents
        if remembers and (known := _known.get(program)) is not None:
            return known
        arrays = self.arrays
        body = getattr(program, "jaxpr", program)
        inputs = [*body.constvars, *body.invars]
        numbers = {variable: (0, i) for i, variable in enumerate(inputs)}

        def operand(atom: Var | Literal) -> Hashable:
            if not isinstance(atom, Literal):
                return numbers[atom]
            return atom.aval, self.array(atom.val) if atom.aval.shape else self.contents(atom.val)

        steps = []
        for equation in body.eqns:
            results = (variable.aval for variable in equation.outvars)
            steps.append((*map(operand, equation.invars), self.operation(equation), *results))
            numbers |= {variable: (len(steps), i) for i, variable in enumerate(equation.outvars)}
        constants = tuple(map(self.array, getattr(program, "consts", ())))
        types = tuple(variable.aval for variable in inputs)
        found = types, constants, tuple(steps), tuple(map(operand, body.outvars))
        if remembers and self.arrays == arrays:
            _known[program] = found
        return found

    def operation(self, equation: JaxprEqn) -> Hashable:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            parameters = {"body": parameters["call_jaxpr"]}
        return equation.primitive, equation.ctx, self.parameter(parameters)

    def array(self, value: Array | np.ndarray) -> Hashable:
        self.arrays += 1
        return self.contents(value)

    def parameter(self, value: object) -> Hashable:
        if is_program(value):
            return self.program(value)
        if isinstance(value, tuple | list):
            return type(value), *map(self.parameter, value)
        if isinstance(value, Mapping):
            return tuple((name, self.parameter(entry)) for name, entry in value.items())
        if isinstance(value, np.ndarray | Array):
            return self.array(value)
        if isinstance(value, float | complex | np.generic):
            return self.contents(np.asarray(value))  # 0.0 and −0.0 differ.
        try:
            hash(value)
        except TypeError:
            return object()  # It cannot be proved the same as anything.
        return type(value), value  # As JAX's own cache of single operations compares them.


def copied(constant: object) -> object:
    """An array that its owner cannot overwrite."""
    if is_traced(constant):
        return constant
    if isinstance(constant, Array):
        return jax.device_put(constant, may_alias=False)
    return np.array(constant)


def _with_scalars_as_arguments(program: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    scalars = {}

    def lifted(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or atom.aval.dtype.kind != "f":
            return atom
        variable = Var(atom.aval)
        scalars[variable] = np.asarray(atom.val, atom.aval.dtype)
        return variable

    equations = [  # XLA makes products of a power only if it knows the exponent.
        step
        if step.primitive.name == "pow"
        else step.replace(invars=list(map(lifted, step.invars)))
        for step in program.eqns
    ]
    return with_inputs(program, [*scalars, *program.invars], eqns=equations), [*scalars.values()]


class Frozen:
    """A traced function, called as `frozen(constants, *arguments)`. It can be a cache's key."""

    def __init__(self, program: Jaxpr, results: PyTreeDef) -> None:
        reader = _Reader()
        self.key = reader.program(program), results
        self._hash = hash(self.key)
        self._results = results
        # JAX may go on reading the arrays inside a nested jit, which their owner may overwrite.
        self.program = rewritten(program, constant=copied) if reader.arrays else program

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.key == other.key

    def __call__(self, constants: list[Array], *arguments: PyTree) -> PyTree:
        return evaluated(self.program, self._results, constants, *arguments)


def trace(
    function: Callable[..., PyTree], *arguments: PyTree, scalars: bool = False
) -> tuple[Jaxpr, PyTreeDef, list[Array]]:
    """The function's program, the structure of its results, and the arrays that it closes over.

    Those are the program's first arguments. With `scalars`, so are the floats that it mentions.
    """
    leaves, given = jax.tree.flatten(arguments)
    returned: list[PyTreeDef] = []

    def flat(*arrays: Array) -> list[Array]:
        results, structure = jax.tree.flatten(function(*given.unflatten(arrays)))
        returned.append(structure)
        return results

    # It takes a third of `make_jaxpr`'s time.
    wrapped = wrap_init(flat, debug_info=DebugInfo("jaxenopt", "trace", None, None))
    program, _, constants = trace_to_jaxpr_dynamic(wrapped, list(map(jax.typeof, leaves)))
    program = with_inputs(program, [*program.constvars, *program.invars])
    floats: list[PyTree] = []
    if scalars and not program.effects:
        program, floats = _with_scalars_as_arguments(program)
    return program, returned[0], [*floats, *constants]


def evaluated(
    program: Jaxpr, results: PyTreeDef, constants: list[Array], *arguments: PyTree
) -> PyTree:
    """What a function that `trace` gave these three for returns."""
    return results.unflatten(as_function(program)(*constants, *jax.tree.leaves(arguments)))


def identity(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """A key for the function as it is now, with the contents of every array that it closes over."""
    program, results, constants = trace(function, *arguments)
    return _Reader().program(program), results, *map(_contents, constants)


def spelled_out(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[str, list[PyTree]]:
    """The function's whole trace as text, and its numbers. They are the same in any process."""
    program, _, numbers = trace(function, *arguments)
    text = repr(_Reader(numbers.append).program(program))  # type: ignore[arg-type]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text), numbers


def trace_digest(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """As `identity`, to be stored."""
    text, numbers = spelled_out(function, *arguments)
    return hashlib.sha256(repr([text, *map(_contents, numbers)]).encode()).hexdigest()[:32]


def ignores_last(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether no result depends on the last array among the arguments."""
    return not dce_jaxpr(trace(function, *arguments)[0], True)[1][-1]


class TracedOnce:
    """A function whose Python runs once for each type of its arguments.

    Unlike `jax.jit`, it leaves the arrays that it closes over to whoever traces it, also those of a
    jit inside it. So they can become a program's arguments.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._lock = threading.RLock()
        self._traces: dict[Hashable, tuple[Jaxpr, PyTreeDef, list[Array]]] = {}

    def __reduce__(self) -> tuple[type, tuple[Callable[..., PyTree]]]:
        return TracedOnce, (self._function,)

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, has_64_bits(), *map(jax.typeof, leaves)
        with self._lock:
            if key not in self._traces:
                program, results, constants = trace(self._function, *arguments)
                self._traces[key] = inlined(program), results, constants
        return evaluated(*self._traces[key], *leaves)


Kept = TypeVar("Kept")
Option = bool | int | str

_INHERITED = (
    "default_matmul_precision",
    "default_prng_impl",
    "high_dynamic_range_gumbel",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "random_seed_offset",
    "threefry_partitionable",
)
_EAGER_CALLS = 1000  # How often a small call outside jit is assumed to be made.
# Unoptimised code runs up to thirty times slower, and compiles up to four times as fast.
QUICK_OPTIONS: dict[str, Option] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_emitter_verification_level": 0,
}
# That pass takes minutes to tile a small batch's centring, and gains nothing on a large one's.
GPU_OPTIONS: dict[str, Option] = {"xla_disable_hlo_passes": "triton-softmax-rewriter"}
LITTLE_WORK = 1e8  # It takes about half a second, unoptimised.


# Bounded, since a notebook's process may meet any number of losses.
@cachetools.cached(cachetools.LRUCache(512), lambda key, _: key, condition=threading.Condition())
def once(key: Hashable, make: Callable[[], PyTree]) -> PyTree:
    """`make()`, from the process's cache. A thread that asks meanwhile waits for the first."""
    return make()


def memoised(function: Callable[..., Kept]) -> Callable[..., Kept]:
    """As `functools.cache`, but a thread waits for a result that another is making."""
    return cachetools.cached({}, condition=threading.Condition())(function)


def default_platform() -> str:
    """The kind of device that programs run on. `jax.default_device` can change it."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def options_for(work: float) -> dict[str, Option]:
    """The compiler's options for a program that will handle so many numbers in all its runs."""
    if default_platform() != "cpu":
        return GPU_OPTIONS
    return known_options(QUICK_OPTIONS) if work <= LITTLE_WORK else {}


def known_options(options: dict[str, Option]) -> dict[str, Option]:
    """The compiler options, less any that this version of XLA lacks."""
    return dict(_accepted(tuple(options.items())))


@functools.cache
def _accepted(options: tuple[tuple[str, Option], ...]) -> list[tuple[str, Option]]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError:
            each = options if len(options) > 1 else ()
            return [option for option in each if _accepted((option,))]
    return list(options)


def configuration() -> Hashable:
    """JAX's settings in this thread, for the key of a program that bypasses `jax.jit`'s cache."""
    return tuple((name, repr(value)) for name, value in jax.config.values.items())


def _entered(values: Mapping[str, object]) -> ExitStack:
    stack = ExitStack()
    for name, value in values.items():
        if getattr(jax.config, name) != value:  # Else a simulator could not change it for itself.
            stack.enter_context(jax.config._value_holders[name](value))  # type: ignore[operator]
    return stack


def callers_settings(x64: bool = False) -> Callable[[], ExitStack]:
    """Takes to another thread or process the JAX settings of this one that can change a result."""
    names = (f"jax_{name}" for name in (*_INHERITED, *["enable_x64"] * x64))
    return functools.partial(_entered, {name: getattr(jax.config, name) for name in names})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _staged(function: Callable[..., Kept], static: tuple[Hashable, ...], *rest: PyTree) -> Kept:
    return function(*static, *rest)


def call(function: Callable[..., Kept], static: tuple[Hashable, ...], *arguments: PyTree) -> Kept:
    """`function(*static, *arguments)` as one program. It must run none of a user's code."""
    if is_tracing(arguments):
        return _staged(function, static, *arguments)

    def make() -> Callable[..., Kept]:
        bound = functools.partial(function, *static)
        cost = _EAGER_CALLS * work(jax.make_jaxpr(bound)(*arguments))
        return jax.jit(bound, compiler_options=options_for(cost))

    leaves, structure = jax.tree.flatten(arguments)
    key = function, static, structure, default_platform(), *map(np.shape, leaves)
    return once(key, make)(*arguments)


def compiled(
    function: Callable[..., Kept], *arguments: PyTree, calls: float = 1, scalars: bool = False
) -> Callable[..., Kept]:
    """What the function computes now, compiled for so many calls with arguments like these.

    A new closure that computes the same gets the old program. The arrays that it closes over
    become arguments, so new data need no new program. With `scalars`, nor do new floats.
    """
    program, results, constants = trace(function, *arguments, scalars=scalars)
    if is_traced(arguments, constants) or is_tracing():
        return function
    frozen = Frozen(program, results)
    options = options_for(calls * work(program))

    def make() -> Callable[..., Kept]:
        return jax.jit(frozen.__call__, compiler_options=options)

    constants = [jax.device_put(c) if isinstance(c, np.ndarray) else c for c in constants]
    return functools.partial(once((frozen, *options), make), constants)


def run(function: Callable[..., Kept], *arguments: PyTree) -> Kept:
    """`function(*arguments)` as one program, for a function that may run a user's code."""
    if is_tracing(arguments):
        return function(*arguments)
    return compiled(function, *arguments, calls=_EAGER_CALLS, scalars=True)(*arguments)
