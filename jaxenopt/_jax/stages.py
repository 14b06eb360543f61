"""Cuts a function into stages, around calls that are compiled apart or are not JAX at all.

The function is traced with `apart` in place of each such call, under any number of `vmap`s. What
lies between the calls becomes programs that know nothing of them but the types of their results.
The host runs those in turn, and hands each call's whole batch to a `Server`.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Protocol

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.extend.core import JaxprEqn, Var

from jaxenopt._jax.batching import Route, batchwise, first_blocks
from jaxenopt._jax.jaxprs import as_function, numbers_in, type_of, widest, with_inputs
from jaxenopt._jax.programs import Frozen, copied, trace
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

    def expand(self, *_: object) -> NoReturn:
        raise TypeError(f"{self.call.name} was left apart inside a loop or a jit.")


def apart(name: Hashable, result: ShapeDtypeStruct, *arguments: Array) -> Array:
    """Stands for the result of the named function, inside a function that is to be `Staged`."""
    types = tuple(ShapeDtypeStruct(each.shape, each.dtype) for each in arguments)
    route = _Apart(Call(name, types))
    return batchwise(lambda *_: jax.lax.full(result.shape, 0, result.dtype), route, *arguments)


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
    shape = equation.outvars[0].aval.shape
    match equation.params:
        case {"permutation": order}:
            return array.transpose(order)
        case {"start_indices": starts, "limit_indices": stops, "strides": steps}:
            return array[*map(slice, starts, stops, steps or [1] * array.ndim), ...]
        case {"broadcast_dimensions": kept}:
            return _broadcast(array, [axis in kept for axis in range(len(shape))], shape)
    return array.reshape(shape)


def _broadcast(array: np.ndarray, present: list[bool], shape: tuple[int, ...]) -> np.ndarray:
    """The array in this shape, of whose leading axes it has those that are `present`."""
    return np.broadcast_to(array[*(slice(None) if each else None for each in present), ...], shape)


def _blank(variable: Var) -> np.ndarray:
    return np.empty(variable.aval.shape, variable.aval.dtype)


class _View(NamedTuple):
    """Where an array lies within another."""

    source: Var
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, source: Var, part: np.ndarray) -> "_View":
        """From a view of the source's `_blank`."""
        whole = part if part.base is None else part.base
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
        source = self.views[0].source
        rank = len(self.axes)
        arrays[source] = aligned_empty(source.aval.shape, source.aval.dtype)
        arrays.update({variable: view.within(arrays) for variable, view in self.results.items()})
        whole = self.views[0].within(arrays)
        served = tuple(slice(live.get(name)) for name in self.axes)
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
        self.inputs = self._program.invars
        self.outputs = self._program.outvars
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
        missing = set(_variables(wanted)) - known
        found = []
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
            variable = _variables(maker.invars)[0]
            steps = [maker, *steps]
        return found or (variable, steps)

    def _orders(self, variable: Var) -> dict[Var, np.ndarray]:
        """The variable in each order that the trace goes on to put it in, as views of the last."""
        step = self._reordered.get(variable)
        if step is None:
            return {variable: _blank(variable)}
        later = self._orders(step.outvars[0])
        order = step.params.get("permutation", range(variable.aval.ndim))
        return later | {variable: later[step.outvars[0]].transpose(np.argsort(order))}

    def _batch(self, call: JaxprEqn) -> _Batch:
        levels = call.params["levels"]
        orders = self._orders(call.outvars[0])
        last = next(iter(orders))
        parts = [(last, orders[call.outvars[0]])]
        for place, variable in enumerate(call.invars):
            source, steps = self._views_to(variable)
            array = functools.reduce(_viewed, steps, _blank(source))
            shape = *(level.size for level in levels), *call.params["one"].invars[place].aval.shape
            mapped = [level.mapped[place] for level in levels]
            parts.append((source, _broadcast(array, mapped, shape)))
        axes = sorted(range(len(levels)), key=lambda axis: -sum(a.strides[axis] for _, a in parts))
        return _Batch(
            call.params["route"].call,
            [levels[axis].name for axis in axes],
            [_View.of(source, np.moveaxis(a, axes, range(len(axes)))) for source, a in parts],
            {variable: _View.of(last, array) for variable, array in orders.items()},
        )

    def _cut(self) -> list[_Stage]:
        """Each stage computes no more than its calls need, so that little is passed between."""
        known = set(self.inputs)
        read: set[Var] = set()
        parts = []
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
        self._staged = staged
        self._servers = {call: server(call) for call in calls}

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


LONG_ROW = 16  # Numbers. A longer argument vectorises along itself, a shorter along the items.
_BLOCK = 2**19  # Numbers that go in and out of one call of the program.
_IN_FLIGHT = 2**15  # Numbers in the largest array of the items that a CPU runs at once.
_FEWEST, _MOST = 4, 512  # Such items.


class InBlocks:
    """A `Server` whose program takes blocks of a fixed shape, and is told how full they are.

    The function's data and floats are the program's arguments too, so new ones compile nothing.
    """

    def __init__(
        self, function: Callable[..., Array], call: Call, compiler: Compiler, cpu: bool
    ) -> None:
        program, results, constants = trace(function, *call.types, scalars=True)
        self._constants = jax.device_put(constants)
        self._types = call.types
        one = Frozen(program, results)
        sizes = [each.size for each in call.types]
        self._axis = 0 if max(sizes) > LONG_ROW else -1
        fitting = max(_BLOCK // (sum(sizes) + numbers_in(program.outvars[0])), 1)
        cached = min(max(_IN_FLIGHT // widest(program.eqns), _FEWEST), _MOST, fitting)
        self._step = 2 ** int(math.log2(cached if cpu else fitting))
        # An odd number, since rows as long as a power of two evict each other from the cache.
        self.capacity = (fitting // self._step | 1) * self._step

        def run(constants: list[Array], steps: Array, *blocks: Array) -> Array:
            def of_step(*items: Array) -> Array:
                found = jax.vmap(functools.partial(one, constants), self._axis, self._axis)(*items)
                # Fused with the update of the results, the function would not vectorise.
                return lax.optimization_barrier(found)

            return first_blocks(of_step, blocks, steps, self._step, self._axis)

        blocks = (ShapeDtypeStruct(self._shape(each), each.dtype) for each in call.types)
        self._program = compiler(one, run, [self._constants, np.int32(0), *blocks])

    def _shape(self, item: ShapeDtypeStruct) -> tuple[int, ...]:
        return (self.capacity, *item.shape) if self._axis == 0 else (*item.shape, self.capacity)

    def _rows(self, block: np.ndarray) -> np.ndarray:
        return block if self._axis == 0 else block.transpose(-1, *range(block.ndim - 1))

    def __call__(self, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        count = math.prod(shape)
        steps = math.ceil(count / self._step)
        blocks = [aligned_empty(self._shape(each), each.dtype) for each in self._types]
        for rows, argument in zip(map(self._rows, blocks), arguments, strict=True):
            rows[:count].reshape(argument.shape)[...] = argument
            rows[count : steps * self._step] = rows[0]  # Made-up numbers might trip the function.
        results = self._program(self._constants, np.int32(steps), *blocks)
        return self._rows(np.asarray(results))[:count]
