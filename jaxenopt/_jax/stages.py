"""Cuts a function into stages, around calls that are compiled apart or are not JAX at all.

The function is traced with `apart` in place of each such call, under any number of `vmap`s. What
lies between the calls becomes programs that know nothing of them but the types of their results.
The host runs those in turn, and hands each call's whole batch to a `Server`.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxenopt._jax.batching import Level, Route, Target, batchwise
from jaxenopt._jax.frozen import Frozen, copied, trace
from jaxenopt._jax.jaxprs import as_function, shape_of, type_of, with_inputs
from jaxenopt._types import PyTree

# Of the trace that identifies a function, the function, and the types of its arguments.
Compiler = Callable[[Frozen, Callable[..., PyTree], Sequence[PyTree]], Callable[..., PyTree]]
# By a `vmap`'s `axis_name`: how many of its items are served. The others repeat their results.
Live = Mapping[str, int]


class Call(NamedTuple):
    """A function that a stage leaves to a server, and the types of one item's arguments."""

    name: Hashable
    types: tuple[ShapeDtypeStruct, ...]


class Server(Protocol):
    """Runs a function on a batch."""

    @property
    def capacity(self) -> int:
        """The most items that it takes at once."""

    def __call__(self, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        """The results, in rows, for arguments that lead with a batch of this shape."""


@dataclass(frozen=True)
class _Apart(Route):
    call: Call

    def expand(
        self, one: Jaxpr, levels: tuple[Level, ...], target: Target, *arguments: Array
    ) -> Sequence[Array]:
        raise TypeError(f"{self.call.name} was left apart inside a loop or a jit.")


def apart(name: Hashable, result: ShapeDtypeStruct, *arguments: Array) -> Array:
    """Stands for the result of the named function, inside a function that is to be `Staged`."""
    types = tuple(ShapeDtypeStruct(each.shape, each.dtype) for each in arguments)
    blank = trace(lambda *_: jax.lax.full(result.shape, 0, result.dtype), *types)[0]
    return batchwise(blank, _Apart(Call(name, types)), *arguments)[0]


def aligned_empty(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """An array that XLA can read on a CPU without a copy."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 64)


def _is_apart(equation: JaxprEqn) -> bool:
    return isinstance(equation.params.get("route"), _Apart)


def _variables(atoms: Iterable[object]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _is_view(equation: JaxprEqn) -> bool:
    """Whether NumPy can do it without touching the numbers."""
    names = "broadcast_in_dim", "slice", "squeeze", "stored", "transpose"
    return equation.primitive.name in names and isinstance(equation.invars[0], Var)


def _viewed(array: np.ndarray, equation: JaxprEqn) -> np.ndarray:
    name, given, shape = equation.primitive.name, equation.params, shape_of(equation.outvars[0])
    if name == "transpose":
        return array.transpose(given["permutation"])
    if name == "slice":
        steps = given["strides"] or [1] * array.ndim
        return array[*map(slice, given["start_indices"], given["limit_indices"], steps), ...]
    if name == "broadcast_in_dim":
        kept = given["broadcast_dimensions"]
        places = (slice(None) if axis in kept else None for axis in range(len(shape)))
        return np.broadcast_to(array[*places, ...], shape)
    return array.reshape(shape)


class _View(NamedTuple):
    """Where an array lies within another. It is worked out once, on an array with no numbers."""

    source: Var
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, source: Var, view: Callable[[np.ndarray], np.ndarray]) -> "_View":
        whole = np.empty(source.aval.shape, source.aval.dtype)
        part = view(whole)
        return cls(source, part.ctypes.data - whole.ctypes.data, part.shape, part.strides)

    def within(self, arrays: Mapping[Var, PyTree]) -> np.ndarray:
        whole = np.ascontiguousarray(arrays[self.source])
        return np.ndarray(self.shape, whole.dtype, whole, self.offset, self.strides)


class _Batch(NamedTuple):
    """A call's results and arguments. They lead with its `vmap`s, in the order of their memory."""

    call: Call
    axes: list[str | None]
    views: list[_View]
    results: dict[Var, _View]  # In each order that the trace puts their axes in.

    def serve(self, server: Server, live: Live, arrays: dict[Var, PyTree]) -> None:
        """Put the results among the arrays."""
        source, rank = self.views[0].source, len(self.axes)
        arrays[source] = aligned_empty(source.aval.shape, source.aval.dtype)
        arrays.update({variable: view.within(arrays) for variable, view in self.results.items()})
        whole = self.views[0].within(arrays)
        served = tuple(slice(live.get(name or "")) for name in self.axes)
        results, *arguments = (view.within(arrays)[served] for view in self.views)
        for piece in _pieces(results.shape[:rank], server.capacity):
            part = results[piece]
            batch = server(part.shape[:rank], *(argument[piece] for argument in arguments))
            part[...] = batch.reshape(part.shape)
        for axis, (count, size) in enumerate(zip(results.shape, whole.shape, strict=True)):
            if count < size:
                rows = whole.swapaxes(0, axis)
                rows[count:] = rows[np.arange(count, size) % count]


def _pieces(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Indices that cut a batch of this shape into even parts of at most so many items."""
    inner = math.prod(shape[1:])
    if inner > most:
        rows = (slice(row, row + 1) for row in range(shape[0]))
        return ((row, *rest) for row in rows for rest in _pieces(shape[1:], most))
    step = math.ceil(shape[0] / math.ceil(shape[0] / (most // inner)))
    return ((slice(start, start + step),) for start in range(0, shape[0], step))


class _Stage(NamedTuple):
    """A program, and then the calls that wait for its results."""

    program: Frozen | None  # None if they need nothing new.
    inputs: list[Var]
    outputs: list[Var]
    batches: list[_Batch]


class Staged:
    """A function as it is now, for arguments like these, with its own copy of every array."""

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        self._program, self.structure, constants = trace(function, *arguments)
        self.constants = jax.device_put(list(map(copied, constants)))
        self.inputs, self.outputs = self._program.invars, self._program.outvars
        self.results = self.structure.unflatten(map(type_of, self.outputs))
        self._makers = {v: equation for equation in self._program.eqns for v in equation.outvars}
        self._reordered = {
            equation.invars[0]: equation
            for equation in self._program.eqns
            if equation.primitive.name in ("transpose", "stored") and _is_view(equation)
        }
        self.stages = self._cut()

    def _needed(self, wanted: Iterable[object], known: set[Var], last: bool) -> list[JaxprEqn]:
        """The equations that lead from the known to the wanted. The last stage has the effects."""
        missing, found = set(_variables(wanted)) - known, []
        for equation in reversed(self._program.eqns):
            if not missing.isdisjoint(equation.outvars) or (last and equation.effects):
                missing |= set(_variables(equation.invars)) - known
                found.append(equation)
        return found[::-1]

    def _rounds(self) -> list[list[JaxprEqn]]:
        """The calls that are needed, in rounds, each of which waits only for those before it."""
        depths: dict[Var, int] = {}
        rounds: dict[int, list[JaxprEqn]] = {}
        for equation in self._needed(self.outputs, set(), True):
            before = (depths.get(variable, 0) for variable in _variables(equation.invars))
            depth = max(before, default=0) + _is_apart(equation)
            depths |= dict.fromkeys(equation.outvars, depth)
            if _is_apart(equation):
                rounds.setdefault(depth, []).append(equation)
        return [rounds[depth] for depth in sorted(rounds)]

    def _views_to(self, variable: Var) -> tuple[Var, list[JaxprEqn]]:
        """The array that it is a view of, in its first stored form if it has one, and the steps."""
        steps: list[JaxprEqn] = []
        found = None
        while variable in self._makers and _is_view(maker := self._makers[variable]):
            if maker.primitive.name == "stored":
                found = variable, steps
            variable, steps = _variables(maker.invars)[0], [maker, *steps]
        return found or (variable, steps)

    def _batch(self, call: JaxprEqn) -> _Batch:
        """Its results are laid out in the order that the trace goes on to put them in."""
        levels, last = call.params["levels"], call.outvars[0]
        orders = {last: np.arange(last.aval.ndim)}
        while (step := self._reordered.get(last)) is not None:
            order, last = orders[last], step.outvars[0]
            orders[last] = order[list(step.params.get("permutation", range(len(order))))]
        results = {
            variable: _View.of(last, methodcaller("transpose", np.argsort(orders[last])[order]))
            for variable, order in orders.items()
        }

        def argument(place: int, variable: Var) -> _View:
            source, steps = self._views_to(variable)

            def view(array: np.ndarray) -> np.ndarray:
                for step in steps:
                    array = _viewed(array, step)
                array = array[
                    *(slice(None) if each.mapped[place] else None for each in levels), ...
                ]
                return np.broadcast_to(array, (*sizes, *array.shape[len(levels) :]))

            return _View.of(source, view)

        sizes = [level.size for level in levels]
        views = [results[call.outvars[0]], *map(argument, range(len(call.invars)), call.invars)]
        axes = sorted(range(len(levels)), key=lambda axis: -sum(v.strides[axis] for v in views))

        def in_order(numbers: tuple[int, ...]) -> tuple[int, ...]:
            return *(numbers[axis] for axis in axes), *numbers[len(axes) :]

        views = [v._replace(shape=in_order(v.shape), strides=in_order(v.strides)) for v in views]
        return _Batch(
            call.params["route"].call, [levels[axis].name for axis in axes], views, results
        )

    def _cut(self) -> list[_Stage]:
        """Each stage computes no more than its calls need, so that little is passed between."""
        known, read, parts = set(self.inputs), set[Var](), []
        for calls in [*self._rounds(), []]:
            batches = list(map(self._batch, calls))
            sources = [view.source for batch in batches for view in batch.views[1:]]
            wanted = set(sources if calls else _variables(self.outputs))
            equations = self._needed(wanted, known, not calls)
            used = (v for equation in equations for v in _variables(equation.invars))
            inputs = list(dict.fromkeys(variable for variable in used if variable in known))
            made = (variable for equation in equations for variable in equation.outvars)
            # A later stage takes a view again for nothing, where it would be copied to be passed.
            kept = [v for v in made if v in wanted or self._views_to(v)[0] is v]
            parts.append((equations, inputs, kept, batches))
            read.update(wanted, inputs)
            known.update(kept, *(batch.results for batch in batches))
        stages = []
        for equations, inputs, kept, batches in parts:
            outputs = [variable for variable in kept if variable in read]
            program = with_inputs(self._program, inputs, eqns=equations, outvars=outputs)
            frozen = Frozen(program, jax.tree.structure(outputs)) if equations else None
            stages.append(_Stage(frozen, inputs, outputs, batches))
        return stages


class Prepared:
    """A staged function, compiled and served."""

    def __init__(
        self, staged: Staged, compiler: Compiler, server: Callable[[Call], Server]
    ) -> None:
        self.programs = {
            program: compiler(program, as_function(program.program), list(map(type_of, inputs)))
            for program, inputs, _, _ in staged.stages
            if program
        }
        calls = (batch.call for stage in staged.stages for batch in stage.batches)
        self._staged, self._servers = staged, {call: server(call) for call in calls}

    def __call__(self, live: Live, *arguments: PyTree) -> PyTree:
        staged = self._staged
        arrays = dict(
            zip(staged.inputs, [*staged.constants, *jax.tree.leaves(arguments)], strict=True)
        )
        for program, inputs, outputs, batches in staged.stages:
            if program:
                results = self.programs[program](*map(arrays.get, inputs))
                arrays.update(zip(outputs, results, strict=True))
            for batch in batches:
                batch.serve(self._servers[batch.call], live, arrays)
        found = (arrays[v] if isinstance(v, Var) else np.asarray(v.val) for v in staged.outputs)
        return staged.structure.unflatten(found)
