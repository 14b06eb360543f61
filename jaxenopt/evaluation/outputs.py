"""What a loss returns, which is a number, a vector or a dict, as named columns."""

import datetime
import enum
import math
import os
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxenopt._types import PyTree
from jaxenopt.controls.labels import labels_of
from jaxenopt.controls.trees import Flat

Name: TypeAlias = str | int  # A dict's key, or a position in a vector.
VALUE = "value"  # The name of a loss's only number.


class Outputs(NamedTuple):
    """The outputs of some simulations."""

    names: tuple[Name, ...]
    values: PyTree  # `(simulations, names)`, or `(names,)` for one. In NumPy, or traced.
    texts: tuple[tuple[int, Name, str], ...] = ()  # The row and name of each NaN that was text.

    @property
    def numeric(self) -> tuple[Name, ...]:
        """The names, less those that hold only text."""
        words = {name for _, name, _ in self.texts}
        return tuple(
            name
            for column, name in enumerate(self.names)
            if name not in words or not np.isnan(self.values[:, column]).all()
        )

    def rows(self, chosen: np.ndarray) -> "Outputs":
        """The outputs of the simulations where `chosen` is true."""
        places = np.cumsum(chosen) - 1
        texts = tuple((int(places[row]), *rest) for row, *rest in self.texts if chosen[row])
        return Outputs(self.names, self.values[chosen], texts)  # type: ignore[arg-type]

    def columns(self, names: tuple[Name, ...]) -> np.ndarray:
        """The values under these names, with NaN for one that is absent."""
        if names == self.names:
            return self.values
        padded = np.pad(self.values, ((0, 0), (0, 1)), constant_values=np.nan)
        return padded[:, [self.names.index(n) if n in self.names else -1 for n in names]]


Selection: TypeAlias = Callable[[Outputs], PyTree]  # From all outputs to those that are wanted.
Needs: TypeAlias = Callable[[Outputs], tuple[Name, ...]]  # Those without which it has failed.
_COLLECTION = (list, tuple, dict, set)
_TEXT = (str, bytes, os.PathLike, datetime.date, datetime.timedelta, enum.Enum)


def every_output(outputs: Outputs) -> tuple[Name, ...]:
    """The `Needs` of a caller who uses them all."""
    return outputs.names


class BadResult(ValueError):
    """A result that is not made of real numbers in the right shape."""


def column_name(name: Name) -> str:
    """An output's name in a table."""
    return name if isinstance(name, str) else f"output[{name}]"


def _items(result: PyTree, rows: int | None) -> list[tuple[object, PyTree]] | None:
    """A result's named parts, if it has any: a Series for one pair, or a DataFrame for several."""
    if isinstance(result, Mapping) or len(labels_of(result)) == 1 + (rows is not None):
        return list(result.items())
    if hasattr(result, "_fields"):
        return list(zip(result._fields, result, strict=True))
    if rows and isinstance(result, list) and all(isinstance(row, Mapping) for row in result):
        keys = dict.fromkeys(key for row in result for key in row)
        return [(key, [row.get(key) for row in result]) for key in keys]
    return None


def is_missing(value: object) -> bool:
    """Whether this is one of the ways to say that there is no value."""
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def _filled(result: PyTree) -> PyTree:
    """The result with NaN for whatever is missing. NumPy would read through a mask."""
    if is_missing(result):
        return np.nan
    if labels_of(result) or type(result).__module__.startswith("pandas."):
        result = np.asarray(result)
    if isinstance(result, np.ma.MaskedArray) and result.dtype.kind in "biuf":
        return np.ma.filled(result.astype(float), np.nan)
    if isinstance(result, np.ndarray) and result.dtype.kind in "OSU":
        return _filled(result.tolist())
    return list(map(_filled, result)) if isinstance(result, list | tuple) else result


def _as_text(value: PyTree) -> str | None:
    if isinstance(value, list) and any(_as_text(item) is not None for item in value):
        return ", ".join(_as_text(item) or str(item) for item in value)
    if not isinstance(value, _TEXT) or isinstance(value, int | float):
        return None
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _real(result: PyTree, xp: ModuleType) -> Flat:
    try:
        array = xp.asarray(result)
        if array.dtype.kind in "biuf" or array.dtype.name == "bfloat16":
            return array
    except (TypeError, ValueError):
        if xp is not np:
            raise
    raise BadResult(f"It returned {result!r:.60}, which is not a real number.")


def _parts(
    result: PyTree, rows: int | None, name: Name | None = None
) -> Iterator[tuple[Name | None, PyTree]]:
    """Each number or array in a nest of named parts, with its full name."""
    items = _items(result, rows)
    if not items:
        yield name, result
        return
    # A list of warnings is mostly empty.
    filled = [(k, p) for k, p in items if rows or not isinstance(p, _COLLECTION) or p]
    for key, part in filled or items:
        own = key if isinstance(key, int) else str(key)
        yield from _parts(part, rows, own if name is None else f"{name}.{own}")


def _entry_names(name: Name | None, shape: tuple[int, ...], rows: int | None) -> list[Name]:
    """The names of a part's entries. For several pairs, its shape must lead with their number."""
    fits = rows is None or shape[:1] == (rows,) or math.prod(shape) == rows == 1
    entries = shape if rows is None else shape[1:]
    count = math.prod(entries)
    if not fits or not count or (name is None and count != max(entries, default=1)):
        expected = "a number, a vector or a dict" if rows is None else f"{rows} rows, one a pair"
        raise BadResult(f"It returned shape {shape}, and not {expected}.")
    if name is None:
        return [VALUE] if count == 1 and len(entries) != 1 else list(range(count))
    if count == 1:
        return [name]
    return [f"{name}[{','.join(map(str, entry))}]" for entry in np.ndindex(entries)]


def outputs_of(result: PyTree, rows: int | None = None) -> Outputs:
    """A simulator's result for one pair, or for this many rows at once."""
    names: list[Name] = []
    columns = []
    texts = []
    for name, given in _parts(result, rows):
        part = None if result is None else _filled(given)
        if name is not None and _as_text(part) is not None:
            cells = part if rows and isinstance(part, list) else [part] * (rows or 1)
            for row, text in enumerate(map(_as_text, cells)):
                if text is not None:
                    texts.append((row, name, text))
                    cells[row] = np.nan
            part = cells if rows else cells[0]
        array = _real(part, np)
        names += _entry_names(name, array.shape, rows)
        columns.append(array.reshape(rows or 1, -1).astype(np.float64))
    return Outputs(tuple(names), np.hstack(columns), tuple(texts))


def traced_outputs(result: PyTree, dtype: np.dtype) -> Outputs:
    """A JAX loss's result for one pair."""
    names: list[Name] = []
    columns = []
    for name, part in _parts(result, None):
        array = _real(part, jnp)
        names += _entry_names(name, array.shape, None)
        columns.append(array.ravel().astype(dtype))
    return Outputs(tuple(names), jnp.concatenate(columns))
