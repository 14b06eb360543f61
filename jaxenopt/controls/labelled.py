"""The forms in which labelled numbers reach a simulator. Importing this imports pandas.

Each answers to names as pandas does, and to positions as an array does, so a function may be
written for either.
"""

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

    def __array_wrap__(self, array: np.ndarray, *_: object) -> PyTree:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[PyTree, ...]:
        return _stack, (np.asarray(self), self.labels)


def _stack(array: np.ndarray, labels: tuple[Labels, ...]) -> Stack:
    stack = array.view(Stack)
    stack.labels = labels
    return stack


def labelled(array: np.ndarray, labels: tuple[Labels, ...]) -> PyTree:
    """The array with these labels on its last axes."""
    if array.ndim > len(labels):
        return _stack(array, labels)
    return (Row if array.ndim == 1 else Table)(array, *map(list, labels), copy=True)
