"""A simulator's realisations, which can be anything: arrays, indices, file names, objects."""

import contextlib
import hashlib
import os
from collections.abc import Sequence

import jax
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree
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
        self._items: list[PyTree] = [None]
        if _is_sequence(xs):
            self._items = list(xs)
            with contextlib.suppress(TypeError, ValueError):
                stacked = jax.numpy.asarray(xs) if is_traced(xs) else np.asarray(xs)
                self.arrays = stacked if is_numeric(stacked) else None
        elif xs is not None:
            self.arrays = _on_host(as_arrays(xs))
        if not self._items:
            raise ValueError("xs is empty. Give at least one realisation, or None.")
        self.count = len(self._items) if self.arrays is None else count_realisations(self.arrays)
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
            return self._named(found)
        if self._frame is not None:
            from jaxenopt.controls.labelled import Row

            return Row.of(self._frame, index)
        if self.arrays is None:
            return self._items[index]
        return self._named(jax.tree.map(lambda x: x[index : index + 1].copy()[0], self.arrays))

    def many(self, indices: np.ndarray) -> PyTree:
        """Realisations for a batched simulator: stacked if they are arrays, or else a list."""
        if self._frame is not None and (indices != MEAN_MODEL).all():
            return self._named(self.arrays[indices])
        listed = [self.one(index) for index in indices]
        if self.arrays is None:
            return listed
        return self._named(jax.tree.map(_stacked, *listed))

    def _named(self, x: PyTree) -> PyTree:
        if not self.columns or not isinstance(x, np.ndarray):
            return x
        from jaxenopt.controls.labelled import labelled

        return labelled(x, (self.columns,))

    def names(self) -> list[str | int] | None:
        """What the user calls each realisation: its label, or itself if it is a name."""
        flat = isinstance(self.arrays, np.ndarray) and self.arrays.ndim == 1
        items = self.arrays.tolist() if flat else self._items
        if self.labels and self.labels != tuple(range(self.count)):
            return [label if isinstance(label, int) else str(label) for label in self.labels]
        return (
            list(map(str, items)) if all(isinstance(x, str | os.PathLike) for x in items) else None
        )

    def digest_of_text(self) -> str:
        """A name for what `digest` passes over: a table's column names and text."""
        cells = self.arrays.ravel() if isinstance(self.arrays, np.ndarray) else ()
        objects = len(cells) and self.arrays.dtype == object
        kept = [c for c in cells if isinstance(c, str | int | float)] if objects else []
        return hashlib.sha256(str((self.columns, kept)).encode()).hexdigest()[:16]

    def digest(self) -> str:
        """A name for the numbers and names in the realisations. Of other objects, only the type."""
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(self._items if self.arrays is None else self.arrays):
            if is_key(leaf) and self.arrays is not None:
                digest.update(np.asarray(jax.random.key_data(leaf), "<u4").tobytes())
            elif isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf":
                digest.update(np.asarray(leaf, "<f4").tobytes())  # Last digits vary with machines.
            elif isinstance(leaf, np.ndarray) and leaf.dtype.kind in "SU":
                digest.update(str(leaf.tolist()).encode())
            else:
                named = isinstance(leaf, str | bytes | int | float | os.PathLike)
                digest.update((str(leaf) if named else type(leaf).__name__).encode())
        return digest.hexdigest()[:16]
