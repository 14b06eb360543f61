"""What a loss returns, which is a number, a vector or a dict, as named columns."""

import math
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxenopt._types import PyTree
from jaxenopt.controls.labels import is_pandas

Name: TypeAlias = str | int  # A dict's key, or a position in a vector.
VALUE = "value"  # The name of a loss's only number.


class Outputs(NamedTuple):
    """The outputs of some simulations."""

    names: tuple[Name, ...]
    values: PyTree  # `(simulations, names)`, or `(names,)` for one. In NumPy, or traced.

    def columns(self, names: tuple[Name, ...]) -> np.ndarray:
        """The values under these names, with NaN for one that is absent."""
        if names == self.names:
            return self.values
        padded = np.pad(self.values, ((0, 0), (0, 1)), constant_values=np.nan)
        return padded[:, [self.names.index(n) if n in self.names else -1 for n in names]]


Selection: TypeAlias = Callable[[Outputs], PyTree]  # From all outputs to those that are wanted.
Needs: TypeAlias = Callable[[tuple[Name, ...]], tuple[Name, ...]]  # Of the outputs that came.


class BadResult(ValueError):
    """A result that is not made of real numbers in the right shape."""


def column_name(name: Name) -> str:
    """An output's name in a table."""
    return name if isinstance(name, str) else f"output[{name}]"


def _items(result: PyTree, rows: int | None) -> list[tuple[object, PyTree]] | None:
    """A result's named parts, if it has any."""
    if isinstance(result, Mapping):
        return list(result.items())
    if is_pandas(result) and result.ndim == 1 + (rows is not None):
        return [(label, np.asarray(part)) for label, part in result.items()]
    if hasattr(result, "_fields"):
        return list(zip(result._fields, result, strict=True))
    if rows and isinstance(result, list) and all(isinstance(row, Mapping) for row in result):
        keys = dict.fromkeys(key for row in result for key in row)
        return [(key, [row.get(key) for row in result]) for key in keys]
    return None


def _numbers(result: PyTree, xp: ModuleType, may_lack: bool) -> PyTree:
    if may_lack and (result is None or isinstance(result, list)):
        result = np.nan if result is None else [np.nan if v is None else v for v in result]
    try:
        array = xp.asarray(result)
        if array.dtype.kind in "biuf" or array.dtype.name == "bfloat16":
            return array
    except (TypeError, ValueError):
        if xp is not np:
            raise
    raise BadResult(f"It returned {result!r:.60}, which is not a real number.")


def _blocks(
    result: PyTree, name: Name | None, rows: int | None, xp: ModuleType
) -> Iterator[tuple[list[Name], PyTree]]:
    if items := _items(result, rows):
        for key, part in items:
            own = key if isinstance(key, int) else str(key)
            yield from _blocks(part, own if name is None else f"{name}.{own}", rows, xp)
        return
    array, lead = _numbers(result, xp, name is not None), () if rows is None else (rows,)
    shape = array.shape[len(lead) :]
    count, rows_fit = math.prod(shape), array.shape[: len(lead)] == lead or array.size == rows == 1
    if not rows_fit or not count or (name is None and count != max(shape, default=1)):
        expected = "a number, a vector or a dict" if rows is None else f"{rows} rows, one a pair"
        raise BadResult(f"It returned shape {array.shape}, and not {expected}.")
    names: list[Name]
    if name is None:
        names = [VALUE] if count == 1 and len(shape) != 1 else list(range(count))
    elif count == 1:
        names = [name]
    else:
        names = [f"{name}[{','.join(map(str, entry))}]" for entry in np.ndindex(shape)]
    yield names, array.reshape(*lead, count)


def outputs_of(result: PyTree, rows: int | None = None) -> Outputs:
    """A simulator's result for one pair, or for this many rows at once."""
    names, parts = zip(*_blocks(result, None, rows, np), strict=True)
    values = np.concatenate([part.astype(np.float64) for part in parts], -1)
    return Outputs(tuple(name for group in names for name in group), np.atleast_2d(values))


def traced_outputs(result: PyTree, dtype: np.dtype) -> Outputs:
    """A JAX loss's result for one pair."""
    names, parts = zip(*_blocks(result, None, None, jnp), strict=True)
    values = jnp.concatenate([part.astype(dtype) for part in parts])
    return Outputs(tuple(name for group in names for name in group), values)
