"""The forms in which labelled numbers reach a simulator. Importing this imports pandas.

Each answers to names as pandas does, and to positions as an array does, so a function may be
written for either.
"""

import functools
from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxenopt._types import PyTree
from jaxenopt.controls.labels import Labels


def _is_position(key: object, labels: pd.Index) -> bool:
    if isinstance(key, tuple):
        return not isinstance(labels, pd.MultiIndex)
    listed = isinstance(key, list | np.ndarray) and np.asarray(key).dtype.kind in "iu"
    return (listed or isinstance(key, int | np.integer)) and labels.dtype.kind not in "iu"


class _LikeAnArray:
    def __getattr__(self, name: str) -> PyTree:
        try:
            return super().__getattr__(name)  # type: ignore[misc]
        except AttributeError:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise
            return getattr(np.asarray(self), name)


class Row(_LikeAnArray, pd.Series):
    """A Series."""

    _metadata: ClassVar[list[str]] = [*pd.Series._metadata, "_whole"]
    _whole: dict[Hashable, int] | None = None  # What the row's one dtype has made floats of.

    @classmethod
    def of(cls, frame: pd.DataFrame, position: int) -> "Row":
        """A copy of the frame's row."""
        row = cls(frame.iloc[position], copy=True)
        whole = frame.iloc[position : position + 1].select_dtypes("integer")
        row._whole = {label: column.iloc[0] for label, column in whole.items()}
        return row

    def __getitem__(self, key: PyTree) -> PyTree:
        if _is_position(key, self.index):
            return self.to_numpy()[key]
        value = super().__getitem__(key)
        whole = (self._whole or {}).get(key) if isinstance(key, str) else None
        return whole if whole is not None and whole == value else value

    def __setitem__(self, key: PyTree, value: PyTree) -> None:
        if _is_position(key, self.index):
            self.iloc[key] = value
        else:
            super().__setitem__(key, value)


class Table(_LikeAnArray, pd.DataFrame):
    """A DataFrame."""

    def __getitem__(self, key: PyTree) -> PyTree:
        if _is_position(key, self.columns):
            return self.to_numpy()[key]
        return super().__getitem__(key)


class Stack(np.ndarray):
    """An array of rows or tables, whose last axis answers to names."""

    labels: tuple[Labels, ...] = ()  # Of the last axes.

    def __getitem__(self, key: PyTree) -> PyTree:
        array = np.asarray(self)
        if isinstance(key, str) and self.labels:
            if key not in self.labels[-1]:
                raise KeyError(key)
            return array[..., self.labels[-1].index(key)]
        if self.labels and isinstance(key, int | np.integer | slice):
            return labelled(array[key], self.labels)
        return array[key]

    def __getattr__(self, name: str) -> PyTree:
        if not self.labels or name not in self.labels[-1]:
            raise AttributeError(name)
        return self[name]

    def __array_wrap__(self, array: np.ndarray, *_: object) -> PyTree:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[PyTree, ...]:
        return stack, (np.asarray(self), self.labels)


def stack(array: np.ndarray, labels: tuple[Labels, ...]) -> Stack:
    """The array, whose last axes have these labels."""
    found = array.view(Stack)
    found.labels = labels
    return found


def labelled(array: np.ndarray, labels: tuple[Labels, ...]) -> PyTree:
    """The array with these labels on its last axes."""
    if array.ndim > len(labels):
        return stack(array, labels)
    return (Row if array.ndim == 1 else Table)(array, *map(list, labels), copy=True)


class _Arithmetic(_LikeAnArray, np.lib.mixins.NDArrayOperatorsMixin):
    """For a named tuple, which otherwise stays one."""

    __eq__, __ne__, __hash__ = tuple.__eq__, tuple.__ne__, tuple.__hash__  # type: ignore[assignment]

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: PyTree, **rest: PyTree
    ) -> PyTree:
        plain = (np.array(tuple(a)) if isinstance(a, _Arithmetic) else a for a in inputs)  # type: ignore[arg-type]
        return getattr(ufunc, method)(*plain, **rest)

    def __getitem__(self, key: PyTree) -> PyTree:
        return tuple.__getitem__(self, key) if isinstance(key, int) else np.array(tuple(self))[key]  # type: ignore[arg-type, call-overload]

    def __reduce__(self) -> tuple[PyTree, ...]:
        own = type(self).__bases__[1]._make(self)  # type: ignore[attr-defined]
        return named_like, (own, own)


def named_like(item: PyTree, numbers: PyTree) -> PyTree:
    """A copy of the numbers, as a table or a named tuple like the item."""
    if isinstance(item, pd.DataFrame | pd.Series):
        kind = Table if item.ndim == 2 else Row
        return kind(numbers, copy=True) if numbers is item else kind(numbers, *item.axes, copy=True)
    return _as_array_too(type(item))._make(numbers)  # type: ignore[arg-type]


@functools.lru_cache(32)
def _as_array_too(kind: type) -> PyTree:
    return type(kind.__name__, (_Arithmetic, kind), {})
