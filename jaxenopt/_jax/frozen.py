"""A function as a value: what it computes now, whatever later happens to the data that it read.

A Python function cannot be a cache's key, since its globals and closure may change. Its trace can.
Two traces are equal only if every operation, type and constant in them is.
"""

import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping

import jax
import numpy as np
from jax import Array
from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import wrap_init
from jax.interpreters.partial_eval import trace_to_jaxpr_dynamic
from jax.tree_util import PyTreeDef

from jaxenopt._checks import has_64_bits, is_traced
from jaxenopt._jax.jaxprs import as_function, inlined, is_program, rewritten, with_inputs
from jaxenopt._jax.keys import is_key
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

    def __init__(self) -> None:
        self.arrays = 0  # An array's contents can change, so a program with any is read anew.

    def program(self, program: Jaxpr) -> Hashable:
        if (known := _known.get(program)) is not None:
            return known
        arrays = self.arrays
        body = getattr(program, "jaxpr", program)
        inputs = [*body.constvars, *body.invars]
        numbers = {variable: (0, i) for i, variable in enumerate(inputs)}

        def operand(atom: Var | Literal) -> Hashable:
            if not isinstance(atom, Literal):
                return numbers[atom]
            return atom.aval, self.array(atom.val) if atom.aval.shape else _contents(atom.val)

        steps = []
        for equation in body.eqns:
            results = (variable.aval for variable in equation.outvars)
            steps.append((*map(operand, equation.invars), self.operation(equation), *results))
            numbers |= {variable: (len(steps), i) for i, variable in enumerate(equation.outvars)}
        constants = tuple(map(self.array, getattr(program, "consts", ())))
        types = tuple(variable.aval for variable in inputs)
        found = types, constants, tuple(steps), tuple(map(operand, body.outvars))
        if self.arrays == arrays:
            _known[program] = found
        return found

    def operation(self, equation: JaxprEqn) -> Hashable:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            parameters = {"body": parameters["call_jaxpr"]}
        return equation.primitive, equation.ctx, self.parameter(parameters)

    def array(self, value: Array | np.ndarray) -> Hashable:
        self.arrays += 1
        return _contents(value)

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
            return _contents(np.asarray(value))  # 0.0 and −0.0 differ.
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
