"""Monotone maps of the values and of the controls, under which a loss is easier to model.

The evidence of the data chooses among them, and the identity is always a candidate. See Snelson,
Rasmussen and Ghahramani, Warped Gaussian processes, 2004.
"""

from typing import NamedTuple

import numpy as np

from jaxenopt.optimisation.surrogate.setup import Setup

WARP_COST = 2.0  # In log evidence, which a warp must gain over the identity.
GAPS = np.inf, 0.05, 0.002  # How far beyond a bound a pole may lie, as a share of the range.
_KNEES = 9  # Candidates for each kind of anchor.
_LARGEST_EXPONENT = 200  # So that warping back, and squaring the result, cannot overflow.


class ValueWarp(NamedTuple):
    """z = c log(1 + (y − a) / c): linear up to the knee c above the anchor a, then logarithmic."""

    anchors: np.ndarray  # Of each realisation.
    knee: float  # Infinite for the identity.
    log_jacobian: float  # Of the data that it was made for, less `WARP_COST`.

    def __call__(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        if np.isinf(self.knee):
            return values
        return self.knee * np.log1p((values - self.anchors[indices]) / self.knee)

    def inverse(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each realisation's z, its y and dy/dz."""
        if np.isinf(self.knee):
            return warped, np.ones(len(warped))
        exponent = np.minimum(warped / self.knee, _LARGEST_EXPONENT)
        return self.anchors + self.knee * np.expm1(exponent), np.exp(exponent)


def value_warps(indices: np.ndarray, values: np.ndarray, count: int) -> list[ValueWarp]:
    """The identity, then logarithms with knees that span the data.

    One anchor for all suits realisations that differ by a factor. Each one's own least value suits
    those that differ by an offset. Either way, a realisation's level takes one term of the
    Jacobian: the mean one, or that of its anchor, which is zero.
    """
    runs, least = np.bincount(indices, minlength=count), np.full(count, np.inf)
    np.minimum.at(least, indices, values)
    shared = np.full(count, values.min()), 1 - 1 / runs[indices]
    own = np.where(runs > 0, least, values.min()), np.ones(len(values))
    found = [ValueWarp(np.zeros(count), np.inf, 0.0)]
    for anchors, terms in (shared, own):
        heights = values - anchors[indices]
        if len(above := heights[heights > 0]) > 3:
            for knee in np.geomspace(0.4 * np.quantile(above, 0.1), 3 * above.max(), _KNEES):
                jacobian = -np.log1p(heights / knee) @ terms
                found.append(ValueWarp(anchors, knee, jacobian - WARP_COST))
    return found


class ControlWarp:
    """t = (R/4) log[(u − lower + εR) / (upper − u + εR)], for a range R and a gap ε.

    It stretches the controls near their bounds, where a cost such as 1/u changes fastest. Its
    slope is about one half way between them. An open side adds a constant slope instead.
    """

    def __init__(self, setup: Setup, centre: np.ndarray, gap: float) -> None:
        """t is zero at the `centre`."""
        self._centre, self._is_identity = centre, bool(np.isinf(gap))
        width, guess = np.asarray(setup.scales.width), np.asarray(setup.scales.guess)
        self._range = np.where(np.isfinite(width), width, guess)
        bounds = np.array(setup.task.bounds, float)
        self._closed = (width > 0) & (np.isfinite(width) | (np.abs(bounds - setup.start) <= guess))
        self._gaps = np.where(self._closed, (0 if self._is_identity else gap) * self._range, 1)
        self._room = np.where(self._closed, np.abs(bounds - centre), 0) + self._gaps

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t and dt/du, for `(..., d)` points."""
        moves = points - self._centre
        if self._is_identity:
            return moves, np.ones(len(self._centre))
        warped, slopes = np.zeros(moves.shape), np.zeros(moves.shape)
        sides = zip((1, -1), self._closed, self._room, self._gaps, strict=True)
        for sign, closed, room, gaps in sides:
            inwards = np.maximum(sign * moves, gaps - room)  # Earlier points may be out of bounds.
            warped += np.where(closed, sign * self._range / 4 * np.log1p(inwards / room), moves / 2)
            slopes += np.where(closed, self._range / 4 / (room + inwards), 1 / 2)
        return warped, slopes
