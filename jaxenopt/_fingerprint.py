"""A few numbers by which any value is known again, in another process or on another machine.

Computed numbers differ in their last digits between machines. So a digest holds each to 7 digits,
and integers exactly, and a few weighted sums hold the rest to about 11.
"""

import dataclasses
import datetime
import enum
import hashlib
import numbers
import os
import re
import uuid
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxenopt._checks import is_key
from jaxenopt._types import Json, PyTree

_WEIGHTS = np.cos(np.outer(np.arange(1, 1022) ** 1.5, np.arange(1, 4)))
_WHOLE = 2**24  # From here on, 7 digits do not tell integers apart.
_DEEPEST = 40
_MACHINE_DIFFERENCE = 1e-5  # Relative. It allows for float32 arithmetic on another processor.
# Their objects differ in every process, and define nothing.
_PLUMBING = {"logging", "threading", "_thread", "concurrent", "multiprocessing", "tempfile"}
_BY_REPR = (datetime.date, datetime.time, datetime.timedelta, uuid.UUID, numbers.Number, re.Pattern)


def _insides(value: PyTree) -> PyTree:
    """What defines a function, or an object that has no attributes to show for it."""
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_consts
    return np.asarray(value) if hasattr(value, "__array__") else value.__reduce_ex__(4)[1:3]


class _Reader:
    def __init__(self, reads_code: bool = False) -> None:
        self._reads_code = reads_code
        self.digest = hashlib.sha256()
        self.sums = np.zeros(3)
        self.variance = 0.0  # Of the sums, between machines.
        self.arrays = 0
        self.private: list[object] = []
        self._above: list[int] = []
        self._seen: dict[int, tuple[int, object]] = {}

    def note(self, *facts: object) -> None:
        self.digest.update(ascii(facts).encode())

    def numbers(self, array: np.ndarray) -> None:
        flat = array.astype(float).ravel()
        finite = np.where(np.isfinite(flat), flat, 0) + 0.0
        mantissas, exponents = np.frexp(finite)
        mantissas, carried = np.frexp(mantissas.astype("<f4"))
        kinds = np.isnan(flat) + 2 * np.isposinf(flat) + 3 * np.isneginf(flat)
        self.note(array.shape)
        for part, dtype in (mantissas, "<f4"), (exponents + carried, "<i2"), (kinds, "i1"):
            self.digest.update(part.astype(dtype))
        if array.dtype.kind in "iu":
            self.digest.update(array.ravel()[np.abs(flat) >= _WHOLE].astype("<i8"))
        if largest := np.abs(finite).max(initial=0):
            scaled = np.append(finite / largest, np.log(largest))
            rows = np.pad(scaled, (0, -len(scaled) % len(_WEIGHTS))).reshape(-1, len(_WEIGHTS))
            self.arrays += 1
            folded = np.cos(np.arange(len(rows)) + self.arrays) @ rows
            self.sums += folded @ _WEIGHTS
            narrow = array.dtype.kind not in "biu" and array.dtype.itemsize < 8
            self.variance += len(scaled) * (1e-6 if narrow else 1e-12) ** 2

    def array(self, array: np.ndarray) -> None:
        if isinstance(array, np.ma.MaskedArray):
            self.read([np.ma.getmaskarray(array), array.compressed()])
        elif array.dtype.kind == "c":
            self.read([array.real, array.imag])
        elif array.dtype.kind in "biuf" or array.dtype.name == "bfloat16":
            self.numbers(np.asarray(array))
        else:
            self.read(array.astype(str).tolist() if array.dtype.kind in "mM" else array.tolist())

    def read(self, value: PyTree) -> None:
        if id(value) in self._above:
            self.note("above", self._above.index(id(value)))
        elif len(self._above) <= _DEEPEST:
            self._above.append(id(value))
            self._read(value)
            self._above.pop()

    def _read(self, value: PyTree) -> None:
        kind = type(value)
        if isinstance(value, enum.Enum):
            self.note(kind.__name__, value.name)
        elif isinstance(value, str | os.PathLike):
            self.note(str(os.fspath(value)))
        elif value is None or isinstance(value, bytes | bytearray | range):
            self.note(value)
        elif isinstance(value, jax.Array):
            self.array(np.asarray(jax.random.key_data(value) if is_key(value) else value))
        elif isinstance(value, int) and abs(value) >= 2**63:
            self.note(hex(value))
        elif isinstance(value, np.ndarray | np.generic | int | float | complex):
            self.array(np.asanyarray(value))
        elif hasattr(kind, "iloc"):  # A Series or a DataFrame.
            parts = [part for _, part in value.items()] if value.ndim == 2 else [value]
            self.read([[axis.tolist() for axis in value.axes], [p.to_numpy() for p in parts]])
        elif isinstance(value, _BY_REPR) or kind.__name__ == "NAType":
            self.note(repr(value))
        elif isinstance(value, Mapping):
            self.note("mapping")
            self.read(sorted(value.items(), key=lambda item: digest(item[0])))
        elif isinstance(value, Set):
            self.note(sorted(map(digest, value)))
        elif isinstance(value, Sequence):
            self.note(len(value), getattr(value, "_fields", ()))
            for item in value:
                self.read(item)
        elif kind.__module__.startswith("xarray.") and hasattr(value, "to_dict"):
            self.read(value.to_dict(data="array"))
        elif kind.__module__.startswith("pandas.") and hasattr(value, "tolist"):
            self.read(value.tolist())
        else:
            self._read_object(value)

    def _read_object(self, value: PyTree) -> None:
        kind = type(value)
        self.note(getattr(value, "__qualname__", kind.__name__))
        if kind.__module__.partition(".")[0] in _PLUMBING:
            return
        if not (dataclasses.is_dataclass(value) and kind.__dataclass_params__.frozen):
            if id(value) in self._seen:  # Objects that all know each other have countless paths.
                self.note("seen", self._seen[id(value)][0])
                return
            self._seen[id(value)] = len(self._seen), value
        is_code = hasattr(value, "__qualname__") or isinstance(value, ModuleType)
        in_sight = isinstance(value, SimpleNamespace) or kind.__new__ is object.__new__
        if is_code or not in_sight:  # A class written in C keeps its own state.
            with suppress(Exception):  # Not all will tell, and each fails in its own way.
                (self.read if self._reads_code else self.private.append)(_insides(value))
        if is_code:
            return
        slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
        state = {name: getattr(value, name) for name in slots if hasattr(value, name)}
        state |= getattr(value, "__dict__", {})
        state.pop("__weakref__", None)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        counts = {field.name: field.compare for field in fields}
        public = {n: v for n, v in state.items() if counts.get(n, not n.startswith("_"))}
        self.private += [state[n] for n in sorted(state) if n not in public and n not in counts]
        self.read(public)


def fingerprint(value: PyTree) -> dict[str, Json]:
    """A value's digests. Private attributes and code go apart, since they may be mere caches.

    A dataclass's fields with `compare=False` are left out.
    """
    reader = _Reader()
    reader.read(value)
    private = _Reader(reads_code=True)
    private.read(reader.private)
    private.read(private.private[:])
    return {
        "digest": reader.digest.hexdigest()[:32],
        "sums": reader.sums.tolist(),
        "slack": 4 * reader.variance**0.5,
        "private": private.digest.hexdigest()[:32],
    }


def digest(value: PyTree) -> str:
    """A short name for a value. It holds floats to 7 digits, and all else exactly."""
    return fingerprint(value)["digest"]


def sketch(numbers: ArrayLike) -> Json:
    """A few numbers that stand for many among stored settings, and are compared to 5 digits."""
    flat = np.nan_to_num(np.ravel(numbers).astype(float), posinf=0, neginf=0)
    if len(flat) > 12:
        flat = np.cos(np.arange(4)[:, None] * np.arange(len(flat))) @ flat
    return {"≈": flat.tolist()}


def is_near(then: Json, now: Json) -> bool:
    """Whether two settings are equal, or are sketches that differ only as machines do."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() == now.keys() == {"≈"}:
        slack = _MACHINE_DIFFERENCE * np.abs(now["≈"]).max(initial=0)
        return len(then["≈"]) == len(now["≈"]) and np.allclose(then["≈"], now["≈"], 0, slack)
    return then == now


def is_same(then: Mapping[str, Json], now: Mapping[str, Json]) -> bool:
    """Whether two fingerprints agree in all that they could see."""
    gaps = np.abs(np.subtract(then["sums"], now["sums"]))
    return then["digest"] == now["digest"] and bool(
        (gaps <= max(then["slack"], now["slack"])).all()
    )
