"""A run's checkpoint: every simulation that was asked for, with its value once it has one.

A run is a function of its settings and these values, so replaying them rebuilds its state. That
keeps the format apart from the optimiser's state, whatever that holds.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxenopt import _storage

_KIND, _VERSION = "jaxenopt run checkpoint", 1
_QUICK_SAVE = 0.05  # Seconds. Slower saves are spaced, so that they take a tenth of the time.


class Journal:
    """Simulations by their number: realisation, controls, value, and whether they have finished."""

    def __init__(
        self, settings: dict[str, Any], path: _storage.PathLike | None, overwrite: bool
    ) -> None:
        self._settings, self._path = settings, None if path is None else Path(path)
        self.indices, self.points = np.zeros(0, np.int32), np.zeros((0, len(settings["start"])))
        self.values, self.finished = np.zeros(0), np.zeros(0, bool)
        self.first_error: str | None = None
        self._quiet_until = 0.0
        if self._path is not None:
            _storage.prepare_folder(self._path.parent)
            if self._path.exists() and not overwrite:
                self._load(self._path)

    def _load(self, path: Path) -> None:
        header, arrays = _storage.load(path, _KIND, _VERSION)
        try:
            _storage.check_same(path, header["settings"], self._settings)
            self.first_error = header["first_error"]
            self.indices, self.points = arrays["realisation"], arrays["controls"]
            self.values, self.finished = arrays["value"], arrays["finished"]
        except KeyError as error:
            raise _storage.damaged(path, _KIND, f"it lacks {error}") from None

    def enter(
        self, first: int, indices: np.ndarray, points: np.ndarray, ranges: np.ndarray
    ) -> None:
        """Add a round that starts at this number, or check it against the one on record."""
        if first == len(self.indices):
            self.indices = np.concatenate([self.indices, indices])
            self.points = np.concatenate([self.points, points])
            self.values = np.concatenate([self.values, np.full(len(indices), np.nan)])
            self.finished = np.concatenate([self.finished, np.zeros(len(indices), bool)])
            return
        rows = slice(first, first + len(indices))
        rounding = 1e-4 * ranges + 8 * np.finfo(points.dtype).eps * np.abs(points)
        same = np.array_equal(self.indices[rows], indices)
        if not same or (np.abs(self.points[rows] - points) > rounding).any():
            difference = f"from simulation {first} on, this run asks for other points"
            raise _storage.made_otherwise(self._path or Path(), difference)

    def record(self, numbers: np.ndarray, values: np.ndarray, error: str | None) -> None:
        """Keep finished simulations."""
        self.values[numbers], self.finished[numbers] = values, True
        self.first_error = self.first_error or error
        if time.monotonic() >= self._quiet_until or self.finished.all():
            self.save()

    def save(self) -> None:
        """Write the file, if there is one."""
        if self._path is None:
            return
        started = time.monotonic()
        header = {"settings": self._settings, "first_error": self.first_error}
        arrays = {"realisation": self.indices, "controls": self.points}
        arrays |= {"value": self.values, "finished": self.finished}
        _storage.save(self._path, _KIND, _VERSION, header, arrays)
        took = time.monotonic() - started
        large = self.points.nbytes > 2**20 and took > _QUICK_SAVE
        self._quiet_until = started + 10 * took if large else 0.0
