"""Monotone maps of the values and of the controls, under which a loss is easier to model.

The evidence of the data chooses among them, and the identity is always a candidate. See Snelson,
Rasmussen and Ghahramani, Warped Gaussian processes, 2004.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxenopt.optimisation.task.bounds import Scales

WARP_COST = 2.0  # In log evidence, which a warp must gain over the identity.
GAPS = np.inf, 0.05, 0.002  # How far beyond a bound a pole may lie, as a share of the range.
_KNEES = 9  # Candidates for each kind of anchor.
_LARGEST_EXPONENT = 200  # So that warping back, and squaring the result, cannot overflow.
_INWARDS = np.array([[1], [-1]])  # From the lower and from the upper bound.
# From `(..., d)` points to their offsets from a centre, in like units, and the slopes of those.
Coordinates = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class ValueWarp(NamedTuple):
    """z = c log(1 + (y − a) / c): linear up to the knee c above the anchor a, then logarithmic."""

    anchors: np.ndarray  # Of each realisation.
    knee: float  # Infinite for the identity.
    warped: np.ndarray  # The data that it was made for.
    log_jacobian: float  # Of those, less `WARP_COST`.

    def inverse(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each realisation's z, its y and dy/dz."""
        if self.knee == np.inf:
            return warped, np.ones(len(warped))
        exponent = np.minimum(warped / self.knee, _LARGEST_EXPONENT)
        return self.anchors + self.knee * np.expm1(exponent), np.exp(exponent)


def value_warps(indices: np.ndarray, values: np.ndarray, count: int) -> list[ValueWarp]:
    """The identity, then logarithms with knees that span the data.

    One anchor for all suits realisations that differ by a factor. Each one's own least value suits
    those that differ by an offset. Either way, a realisation's level takes one term of the
    Jacobian: the mean one, or that of its anchor, which is zero.
    """
    shared = np.full(count, values.min())
    own = shared.copy()
    own[indices] = np.inf
    np.minimum.at(own, indices, values)
    found = [ValueWarp(shared, np.inf, values, 0.0)]
    for anchors, terms in (shared, 1 - 1 / np.bincount(indices)[indices]), (own, 1):
        heights = values - anchors[indices]
        above = heights[heights > 0]
        if len(above) > 3:
            for knee in np.geomspace(0.4 * np.quantile(above, 0.1), 3 * above.max(), _KNEES):
                logs = np.log1p(heights / knee)
                jacobian = -(logs * terms).sum()
                found.append(ValueWarp(anchors, knee, knee * logs, jacobian - WARP_COST))
    return found


class ControlWarp:
    """t = (R/4) log[(u − lower + εR) / (upper − u + εR)], for a range R and a gap ε.

    It stretches the controls near their bounds, where a cost such as 1/u changes fastest. Its
    slope is about one half way between them. An open side adds a constant slope instead.
    """

    def __init__(self, bounds: np.ndarray, start: np.ndarray, scales: Scales) -> None:
        self._bounds = bounds
        boxed = np.isfinite(scales.width)
        self._range = np.asarray(np.where(boxed, scales.width, scales.guess))
        self._closed = (self._range > 0) & (boxed | (abs(bounds - start) <= scales.guess))

    def about(self, centre: np.ndarray, gap: int, units: np.ndarray | float) -> Coordinates:
        """t / units, with t zero at the centre. `gap` is a position in `GAPS`."""
        if not gap:
            return lambda points: ((points - centre) / units, np.ones(len(centre)) / units)
        gaps = np.where(self._closed, GAPS[gap] * self._range, 1)
        rooms = np.where(self._closed, abs(self._bounds - centre), 0) + gaps

        def coordinates(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moves = (points - centre)[..., None, :]  # Each bound adds a term, along this axis.
            inwards = np.maximum(_INWARDS * moves, gaps - rooms)  # Earlier points may lie outside.
            logs = _INWARDS * self._range / 4 * np.log1p(inwards / rooms)
            warped = np.where(self._closed, logs, moves / 2)
            slopes = np.where(self._closed, self._range / 4 / (rooms + inwards), 1 / 2)
            return warped.sum(-2) / units, slopes.sum(-2) / units

        return coordinates
