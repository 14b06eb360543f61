"""A simulator's realisations, which can be anything: arrays, indices, file names, objects."""

import copy
import os
from collections.abc import Sequence
from contextlib import suppress
from numbers import Number

import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_key, is_traced
from jaxenopt._types import PyTree
from jaxenopt.controls.labels import labelled, labels_of
from jaxenopt.controls.trees import as_arrays
from jaxenopt.evaluation.evaluator import (
    aligned_mean,
    count_realisations,
    in_one_order,
    is_numeric,
    mean_model,
    one_like,
)
from jaxenopt.evaluation.pairs import MEAN_MODEL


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
    return jnp.stack(rows) if is_key(rows[0]) else np.stack(rows)


def _is_plain(item: object) -> bool:
    """Whether it is no more than its numbers, unlike a table or a named tuple."""
    return type(item) in (list, tuple, range, np.ndarray) or isinstance(
        item, Number | np.bool_ | jax.Array
    )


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
        if MEAN_MODEL in indices:  # It has calls of its own.
            return self._named(jax.tree.map(_stacked, *[self.mean_model()] * len(indices)))
        return self._named(jax.tree.map(lambda x: x[indices], self.arrays))

    def _named(self, x: PyTree) -> PyTree:
        return (
            labelled(x, self.axes) if isinstance(x, np.ndarray) and self.arrays is not None else x
        )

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
