"""Reads pandas labels where they enter, and puts them back where numbers leave."""

import sys
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxenopt._types import PyTree

Labels: TypeAlias = tuple[Hashable, ...]


def is_pandas(value: object) -> bool:
    """Whether this is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    # Another thread may be half way through importing it.
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in ("Series", "DataFrame"))


def labels_of(value: PyTree) -> tuple[Labels, ...]:
    """The labels of each axis of a pandas object. Anything else has none."""
    return tuple(tuple(axis.tolist()) for axis in value.axes) if is_pandas(value) else ()


def labels_along(value: PyTree, axis: int = 0) -> Labels | None:
    """The labels of one axis, if there are any."""
    axes = labels_of(value)
    return axes[axis] if axes else None


def aligned(name: str, value: PyTree, *axes: Sequence[Hashable] | None) -> PyTree:
    """A pandas object with its leading axes in the order of these labels. Others pass as they are.

    An axis that pandas merely numbered 0, 1, … has no labels to honour, and goes by position. If
    it is one of a covariance's two, it has the other's labels.
    """
    found = labels_of(value)
    if len(found) == len(axes) == 2 and axes[0] is axes[1] and len(value) == len(found[1]):
        numbers = tuple(range(len(value)))
        if numbers in found and set(found[0]) != set(found[1]):
            found = (found[found[0] == numbers],) * 2
    for axis, (own, wanted) in enumerate(zip(found, axes, strict=False)):
        if wanted is None or own == tuple(wanted):
            continue
        places = {label: place for place, label in enumerate(own)}
        if len(places) == len(own) == len(wanted) and places.keys() == set(wanted):
            value = value.take([places[label] for label in wanted], axis=axis)
        elif tuple(range(len(own))) not in (own, tuple(wanted)):
            raise ValueError(
                f"{name} is labelled {list(own)!r:.120}, but must have the labels "
                f"{list(wanted)!r:.120}, each once. Correct them, or pass an array to go by "
                "position."
            )
    return value


class Stack(np.ndarray):
    """An array of Series or DataFrames, whose last axis answers to names.

    Pandas has no form for a stack of tables. And as DataFrames, a batch of realisations and one of
    controls would be aligned by label in arithmetic, which gives NaN that a sum then skips.
    """

    labels: tuple[Labels, ...] = ()  # Of the last axes.

    def __getitem__(self, key: PyTree) -> PyTree:
        array = np.asarray(self)
        if isinstance(key, str) and self.labels:
            if key not in self.labels[-1]:
                raise KeyError(key)
            return array[..., self.labels[-1].index(key)]
        if isinstance(key, int | np.integer | slice):
            return labelled(array[key], self.labels)
        return array[key]

    def __getattr__(self, name: str) -> PyTree:
        if not self.labels or name not in self.labels[-1]:
            raise AttributeError(name)
        return self[name]

    def __array_wrap__(self, array: np.ndarray, *_: object) -> PyTree:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[PyTree, ...]:
        return labelled, (np.asarray(self), self.labels)


def labelled(array: Array | np.ndarray, labels: tuple[Labels, ...]) -> PyTree:
    """The array with these labels on its last axes: a Series, a DataFrame or a `Stack`."""
    if not labels:
        return array
    array = np.asarray(array)
    if array.ndim > len(labels):
        stack = array.view(Stack)
        stack.labels = labels
        return stack
    import pandas

    kind = pandas.Series if array.ndim == 1 else pandas.DataFrame
    return kind(array, *map(list, labels), copy=True)


class _Entries(dict[Hashable, Array]):
    was_read = False  # By name.

    def __getitem__(self, name: Hashable) -> Array:
        self.was_read |= isinstance(name, str)
        return super().__getitem__(name)

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def entries(labels: Sequence[Hashable], array: Array) -> _Entries:
    """A JAX array's last axis, by name. A traced value cannot be a pandas object."""
    return _Entries({label: array[..., position] for position, label in enumerate(labels)})
