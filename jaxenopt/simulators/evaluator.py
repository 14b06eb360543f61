"""Carries pairs from JAX to a simulator, in batches, and its values back."""

import copy
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Number
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import is_key, is_traced, on_device
from jaxenopt._types import PyTree, Unflatten
from jaxenopt.controls.labels import labelled, labels_of
from jaxenopt.controls.trees import as_arrays
from jaxenopt.evaluation.evaluator import (
    Evaluator,
    aligned_mean,
    count_realisations,
    in_one_order,
    is_numeric,
    mean_model,
    one_like,
)
from jaxenopt.evaluation.outputs import VALUE, Name, Needs, Outputs, column_name, every_output
from jaxenopt.evaluation.pairs import MEAN_MODEL, Pairs
from jaxenopt.status import EvaluationError


def _is_sequence(xs: PyTree) -> bool:
    """Whether each item is a realisation. A tuple of arrays is a pytree, as for a JAX loss."""
    if isinstance(xs, tuple) and xs and not hasattr(xs, "_fields"):
        return not all(getattr(item, "ndim", 0) for item in xs)
    return isinstance(xs, Sequence) and not isinstance(xs, tuple)


def _on_host(tree: PyTree) -> PyTree:
    """NumPy arrays, but for random keys, which NumPy cannot hold."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


def _is_plain(item: object) -> bool:
    """Whether it is no more than its numbers, unlike a table or a named tuple."""
    is_container = type(item) in (list, tuple, range, np.ndarray)
    return is_container or isinstance(item, Number | np.bool_ | jax.Array)


def _as_array(items: list[PyTree]) -> jax.Array | np.ndarray | None:
    """The items stacked, if they are numbers of one shape, and any tables have the same columns."""
    with suppress(TypeError, ValueError):
        stacked = jnp.asarray(items) if is_traced(items) else np.asarray(items)
        if is_numeric(stacked) and len({labels_of(item)[1:] for item in items}) == 1:
            return stacked
    return None


class Realisations:
    """M realisations: their arrays, if they have any, and the user's own objects in a list."""

    def __init__(self, xs: PyTree, x_mean: PyTree = None) -> None:
        if isinstance(xs, str | bytes | os.PathLike):
            raise TypeError(f"xs must hold M realisations, but is the one name {xs!r}. Use a list.")
        self.absent = xs is None
        xs, self.labels = in_one_order([None] if xs is None else xs)
        x_mean = aligned_mean(xs, x_mean)
        self.axes = labels_of(xs)[1:]  # The labels of a realisation's numbers.
        self.columns = self.axes[0] if self.axes else None  # If they came as one DataFrame.
        self._frame = None
        self._items: list[PyTree] = []  # Unless the arrays say all.
        if self.axes:  # A row of objects keeps whole numbers whole.
            self._frame = xs.astype(object) if xs.dtypes.nunique() > 1 else xs.copy()
        if not _is_sequence(xs):
            self.arrays = _on_host(as_arrays(xs))
        elif not xs:
            raise ValueError("xs is empty. Give at least one realisation, or None.")
        else:
            self.arrays = _as_array(list(xs))
            if self.arrays is None or not (is_traced(xs) or all(map(_is_plain, xs))):
                self._items = list(xs)
                self.axes = (xs[0]._fields,) if hasattr(xs[0], "_fields") else labels_of(xs[0])
        self.count = len(self._items) or count_realisations(self.arrays)
        self.numbers = self.arrays if is_numeric(self.arrays) else None
        if x_mean is not None and self.numbers is not None:
            like = one_like(self.arrays, x_mean)
            x_mean = jax.tree.map(lambda x: x[()], _on_host(like)) if is_numeric(like) else x_mean
        self._x_mean = x_mean
        self.weights: jax.Array | None = None  # Of the mean model.

    def mean_model(self) -> PyTree:
        """x̄, or an error if there is none."""
        if self.absent:
            return None
        source = np.array(["no number"]) if self.numbers is None else self.numbers
        return mean_model(source, self._x_mean, self.weights)

    def one(self, index: int) -> PyTree:
        """A realisation. Numbers are copied, so that a simulator may write to them."""
        if index == MEAN_MODEL:
            mean = self.mean_model()
            if self.arrays is not None and self._items and hasattr(self._items[0], "_fields"):
                return self._items[0]._make(mean)
            return self._named(
                jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, mean)
            )
        if self._frame is not None:
            return self._frame.iloc[index].copy()
        if self._items:
            return self._items[index] if self.arrays is None else copy.copy(self._items[index])
        return self._named(jax.tree.map(lambda x: x[index : index + 1].copy()[0], self.arrays))

    def many(self, indices: np.ndarray) -> PyTree:
        """Realisations for a batched simulator: stacked if they are arrays, or else a list."""
        if self.arrays is None:
            return list(map(self.one, indices))
        arrays = self.arrays
        if MEAN_MODEL in indices:  # It has calls of its own, and −1 picks it from a stack of one.
            arrays = jax.tree.map(lambda x: x[None], _on_host(self.mean_model()))
        return self._named(jax.tree.map(lambda x: x[indices], arrays))

    def _named(self, x: PyTree) -> PyTree:
        if isinstance(x, np.ndarray) and self.arrays is not None:
            return labelled(x, self.axes)
        return x

    def names(self) -> list[str | int] | None:
        """What the user calls each realisation: its label, or itself if it is a name."""
        if self.labels and self.labels != tuple(range(self.count)):
            return [label if isinstance(label, int) else str(label) for label in self.labels]
        items = self.arrays if isinstance(self.arrays, np.ndarray) else self._items or [None]
        are_names = all(isinstance(x, str | os.PathLike) for x in items)
        return list(map(str, items)) if are_names else None

    @property
    def are_shared(self) -> bool:
        """Whether the simulator gets the user's own objects, and not copies."""
        return self.numbers is None

    def content(self) -> PyTree:
        """All that tells these realisations from others, whichever container held them."""
        return self._items or (self.arrays if self._frame is None else (*self.axes, self.arrays))


class Batch(NamedTuple):
    """Pairs on the host, with what turns them into a function's arguments."""

    xs: Realisations
    indices: np.ndarray
    points: np.ndarray  # `(n, d)`
    unflatten: Unflatten | None = None
    ids: np.ndarray | None = None  # In a run's record.
    needs: Needs = every_output  # Those without which a simulation has failed.


class Finished(NamedTuple):
    """Pairs that have ended."""

    rows: np.ndarray  # Their positions in the batch.
    outputs: Outputs | None
    errors: list[str | None]
    seconds: float = np.nan  # For each.
    attempts: int = 1
    lost: bool = False  # Whether it was the executor that failed, so that they never ran out.
    crashed: bool = False  # Whether they were lost with a worker.
    killed: bool = False  # Whether a signal from outside ended them, as a queue's does.


def faults(outputs: Outputs, needs: Needs) -> list[str | None]:
    """For each row of outputs, why it is a failure, if it is one."""
    finite = np.isfinite(outputs.values)
    needed = needs(outputs)
    lacking = ~np.isfinite(outputs.columns(needed))
    errors: list[str | None] = [None] * len(finite)
    texts = {(row, name): text for row, name, text in outputs.texts}
    for row in np.flatnonzero(lacking.any(1) | ~finite.any(1)).tolist():
        name = needed[lacking[row].argmax()] if lacking[row].any() else None
        if name not in outputs.names and not finite[row].any():
            name = outputs.names[0]
        if name not in outputs.names:
            errors[row] = f"It returned no output {name!r}."
        elif (row, name) in texts:
            text = f"{texts[row, name]!r:.60} for {column_name(name)}"
            errors[row] = f"It returned {text}, which is not a real number."
        else:
            where = f" for {column_name(name)}" if name != VALUE and finite[row].any() else ""
            errors[row] = f"It returned {outputs.values[row, outputs.names.index(name)]}{where}."
    return errors


def summary(error: str) -> str:
    """A whole error without its traceback."""
    return re.split(r"\n\n[ +]*(?:Exception Group )?Traceback \(most recent call last\)", error)[0]


@jax.custom_jvp
def _opaque(operands: PyTree) -> PyTree:
    return operands


@_opaque.defjvp
def _refuse_derivative(*_: PyTree) -> PyTree:
    raise TypeError("A Simulator has no derivative. Use an estimator, or eo.blurred.")


def _as_words(array: Array) -> Array:
    """A callback's thread may have x64 off and round 64-bit numbers, so they travel as halves."""
    wide = array.dtype.itemsize == 8
    return jax.lax.bitcast_convert_type(array, jnp.uint32) if wide else array


def _from_words(words: PyTree, dtype: np.dtype) -> np.ndarray:
    words = np.ascontiguousarray(words)
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words


class SimulatorEvaluator(Evaluator):
    """Runs concrete pairs at once, and traced ones through a callback."""

    def __init__(
        self,
        simulate: Callable[[Batch, Callable[[Finished], object]], None],
        objectives: int | None,
        xs: Realisations,
        unflatten: Unflatten | None,
    ) -> None:
        self._simulate = simulate
        self._objectives = objectives
        self._unflatten = unflatten
        self.realisations = xs
        self.count = xs.count
        self.xs = np.zeros(1, np.float32) if xs.absent else xs.numbers
        self.scalar = objectives is None
        self.labels = xs.labels
        self.first_names: list[tuple[Name, ...]] = []  # Those that share it order outputs alike.

    def mean_model(self) -> PyTree:
        return self.realisations.mean_model()

    def check(self, pairs: Pairs) -> None:
        if pairs.wants == "slopes":
            raise TypeError(
                "average_gradient needs derivatives by autodiff, which a Simulator does not have. "
                "Use an estimator that regresses, such as stosag."
            )
        super().check(pairs)

    def value(self, x: PyTree, u: Array) -> Array:
        xs = None if self.realisations.absent else jax.tree.map(lambda a: jnp.asarray(a)[None], x)
        values = self.each(xs, u[None])[0]
        return values[0] if self.scalar else values

    def each(self, xs: PyTree, points: Array) -> Array:
        """The `(pairs, objectives)` values of these realisations, each at its own row of points."""
        held = self._holding(None if self.realisations.absent else xs)
        return self._listed(held, Pairs(points.T, indices=np.arange(len(points)) % held.count))

    def _holding(self, xs: PyTree) -> Realisations:
        """Other realisations, whose entries have the same names."""
        others = Realisations(xs)
        others.axes = self.realisations.axes
        return others

    def weigh(self, weights: Array) -> None:
        self.realisations.weights = weights

    def listed(self, pairs: Pairs) -> Array:
        return self._listed(self.realisations, pairs)

    def _listed(self, realisations: Realisations, pairs: Pairs) -> Array:
        xs = realisations.mean_model() if pairs.meet == "mean" else realisations.arrays
        active = True if pairs.active is None else pairs.active
        count = pairs.controls.shape[1]
        dtype = np.float64 if pairs.wide else pairs.controls.dtype
        if is_traced(pairs, xs):
            return self._call_back(realisations, pairs, jnp.broadcast_to(active, count), xs, dtype)
        indices = np.asarray(pairs.indices)
        points = np.asarray(pairs.controls).T
        values = self._run(realisations, indices, points, np.broadcast_to(active, count))
        return on_device(values.astype(dtype))

    def _run(
        self, xs: Realisations, indices: np.ndarray, points: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        needed = np.flatnonzero(active)
        ended: list[Finished] = []
        batch = Batch(xs, indices[needed], points[needed], self._unflatten, needs=self.needs)
        self._simulate(batch, ended.append)
        found = []
        if lost := next((each.errors[0] for each in ended if each.lost), None):
            raise EvaluationError(f"The executor failed, and not the simulator: {lost}")
        for rows, outputs, errors, *_ in ended:
            if self.first_error is None and any(errors):
                self.first_error = summary(next(filter(None, errors)))
            if (
                outputs
                and np.isfinite(outputs.values).any()
                and not (outputs.texts and all(errors))
            ):
                found.append((needed[rows], self._objectives_of(outputs)))
        values = np.full((len(indices), 1 if self.select else self._objectives or 1), np.nan)
        for rows, part in found:
            values[rows] = np.where(np.isfinite(part), part, np.nan)
        return values

    def _objectives_of(self, outputs: Outputs) -> np.ndarray:
        """The objectives, in the order of the first result."""
        if self.select is not None:
            return self.select(outputs).reshape(-1, 1)
        count = len(outputs.names)
        if self._objectives is None:
            self._objectives = count
            self.scalar = outputs.names == (VALUE,)
        self.first_names[:] = self.first_names or [outputs.names]
        self.names = self.names or self.first_names[0]
        if count != self._objectives or (count > 1 and set(outputs.names) != set(self.names)):
            raise ValueError(
                f"The simulator returned {count} objectives, where {self._objectives} were "
                "expected. Return the same ones each time, and under jit or vmap say how many "
                "with Simulator(fn, objectives=...)."
            )
        return outputs.columns(self.names) if count > 1 else outputs.values

    def _call_back(
        self, realisations: Realisations, pairs: Pairs, active: Array, xs: PyTree, dtype: DTypeLike
    ) -> Array:
        self._objectives = 1 if self.select else self._objectives or 1
        points = pairs.controls.T
        met = None  # Traced realisations travel with their pairs.
        if is_traced(xs) and pairs.meet == "mean":
            met = jax.tree.map(lambda x: jnp.stack([x] * len(points)), xs)
        elif is_traced(xs):
            met = jax.tree.map(lambda x: jnp.asarray(x)[pairs.indices], xs)
        operands = jnp.asarray(pairs.indices, jnp.int32), points, active, met
        dtypes = jax.tree.map(lambda array: array.dtype, operands)
        result = jax.eval_shape(_as_words, jnp.zeros((len(points), self._objectives), dtype))

        def on_host(words: PyTree) -> np.ndarray:
            arrays = jax.tree.map(_from_words, words, dtypes)
            lead = arrays[0].shape  # vmap adds axes, and all their pairs run as one batch.
            indices, points, active, met = jax.tree.map(
                lambda array: array.reshape(-1, *array.shape[len(lead) :]), arrays
            )
            if met is None:
                values = self._run(realisations, indices, points, active)
            else:
                values = self._run(self._holding(met), np.arange(len(points)), points, active)
            return values.astype(dtype).view(result.dtype).reshape(*lead, *result.shape[1:])

        words = jax.tree.map(_as_words, _opaque(operands))
        values = jax.pure_callback(on_host, result, words, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(values, dtype)
