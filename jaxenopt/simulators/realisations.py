"""A simulator's realisations, which can be anything: arrays, indices, file names, objects."""

import contextlib
import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.controls.trees import as_arrays
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.evaluation.realisations import (
    aligned_mean,
    columns_of,
    count_realisations,
    in_one_order,
    is_numeric,
    mean_model,
    one_like,
)


def _is_sequence(xs: PyTree) -> bool:
    """Whether each item is a realisation. A tuple of arrays is a pytree, as for a JAX loss."""
    if isinstance(xs, tuple) and xs and not hasattr(xs, "_fields"):
        return not all(getattr(item, "ndim", 0) for item in xs)
    return isinstance(xs, Sequence) and not isinstance(xs, tuple)


def _on_host(tree: PyTree) -> PyTree:
    """NumPy arrays, but for random keys, which NumPy cannot hold."""
    return (
        tree if is_traced(tree) else jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), tree)
    )


def _stacked(*rows: PyTree) -> PyTree:
    return jax.numpy.stack(rows) if is_key(rows[0]) else np.stack(rows)


def _is_rich(item: PyTree) -> bool:
    plain = type(item) in (list, tuple, range, np.ndarray, int, float, bool, complex)
    return not (plain or isinstance(item, np.generic | jax.Array))


def _in_one_layout(items: list[PyTree]) -> list[PyTree]:
    """Tables with the same columns get them in one order, so that they can be averaged."""
    if not all(is_pandas(item) and item.ndim == 2 for item in items):
        return items
    first = items[0].columns if items else None
    same = all(item.columns.is_unique and set(item.columns) == set(first) for item in items)  # type: ignore[arg-type]
    return (
        [item if item.columns.equals(first) else item[first] for item in items] if same else items
    )


def _like(item: PyTree, numbers: PyTree) -> PyTree:
    """The numbers with the item's names, in a form that also serves where an array would."""
    if not (is_pandas(item) or hasattr(item, "_fields")):
        return numbers
    from jaxenopt.controls.labelled import named_like

    return named_like(item, numbers)


class Realisations:
    """M realisations, held as arrays if they can be, or else as a list of the user's objects."""

    def __init__(self, xs: PyTree, x_mean: PyTree = None) -> None:
        if isinstance(xs, str | bytes | os.PathLike):
            raise TypeError(f"xs must hold M realisations, but is the one name {xs!r}. Use a list.")
        self.absent = xs is None
        xs, self.labels = in_one_order(xs)
        x_mean = aligned_mean(xs, x_mean)
        self.columns = columns_of(xs)
        self._frame = xs.copy() if self.columns else None
        self.arrays: PyTree = None
        self.items: list[PyTree] = [None]
        self._rich = False  # Whether the items are more than the numbers in them, as tables are.
        if _is_sequence(xs):
            self.items = xs = _in_one_layout(list(xs))
            with contextlib.suppress(TypeError, ValueError):
                stacked = jax.numpy.asarray(xs) if is_traced(xs) else np.asarray(xs)
                self.arrays = stacked if is_numeric(stacked) else None
            self._rich = self.arrays is not None and not is_traced(xs) and any(map(_is_rich, xs))
        elif xs is not None:
            self.arrays = _on_host(as_arrays(xs))
        if not self.items:
            raise ValueError("xs is empty. Give at least one realisation, or None.")
        self.count = len(self.items) if self.arrays is None else count_realisations(self.arrays)
        self.numbers = self.arrays if self.arrays is not None and is_numeric(self.arrays) else None
        if x_mean is not None and self.numbers is not None:
            like = one_like(self.arrays, x_mean)
            x_mean = jax.tree.map(lambda x: x[()], _on_host(like)) if is_numeric(like) else x_mean
        self._x_mean = x_mean
        self.weights: PyTree = None  # Of the mean model.

    def mean_model(self) -> PyTree:
        """x̄, or an error if there is none."""
        if self.absent:
            return None
        source = np.array(["no number"]) if self.numbers is None else self.numbers
        return mean_model(source, self._x_mean, self.weights)

    def one(self, index: int) -> PyTree:
        """A realisation. Arrays are copied, so that a simulator may write to them."""
        if index == MEAN_MODEL:
            found = self.mean_model()
            found = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, found)
            return _like(self.items[0], found) if self._rich else self._named(found)
        if self._frame is not None:
            from jaxenopt.controls.labelled import Row

            return Row.of(self._frame, index)
        if self.arrays is None:
            return self.items[index]
        if self._rich:
            return _like(self.items[index], self.items[index])
        return self._named(jax.tree.map(lambda x: x[index : index + 1].copy()[0], self.arrays))

    def many(self, indices: np.ndarray) -> PyTree:
        """Realisations for a batched simulator: stacked if they are arrays, or else a list."""
        if self._frame is not None and (indices != MEAN_MODEL).all():
            return self._named(self.arrays[indices])
        listed = [self.one(index) for index in indices]
        if self.arrays is None:
            return listed
        if self._rich:
            from jaxenopt.controls.labelled import stack

            first = self.items[0]
            axes = first.axes if is_pandas(first) else [getattr(first, "_fields", ())]
            return stack(np.array(listed), tuple(filter(None, map(tuple, axes))))
        return self._named(jax.tree.map(_stacked, *listed))

    def _named(self, x: PyTree) -> PyTree:
        if not self.columns or not isinstance(x, np.ndarray):
            return x
        from jaxenopt.controls.labelled import labelled

        return labelled(x, (self.columns,))

    def names(self) -> list[str | int] | None:
        """What the user calls each realisation: its label, or itself if it is a name."""
        flat = isinstance(self.arrays, np.ndarray) and self.arrays.ndim == 1
        items = self.arrays.tolist() if flat else self.items
        if self.labels and self.labels != tuple(range(self.count)):
            return [label if isinstance(label, int) else str(label) for label in self.labels]
        return (
            list(map(str, items)) if all(isinstance(x, str | os.PathLike) for x in items) else None
        )

    @property
    def are_shared(self) -> bool:
        """Whether the simulator gets the user's own objects, and not copies."""
        return self.arrays is None or self._rich or self.numbers is None

    def content(self) -> PyTree:
        """All that tells these realisations from others, whichever container held them."""
        if self.arrays is None or self._rich:
            return self.items
        return self.arrays if self.columns is None else (self.columns, self.arrays)
