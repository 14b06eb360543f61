"""How far a control is likely to have to move, which sets a method's first steps."""

from types import ModuleType
from typing import NamedTuple

from jaxenopt._types import PyTree
from jaxenopt.optimisation.task.bounds import Bounds

SPREAD = 0.05  # The first perturbations, as a share of a control's range.
_NO_BOUND = 1e15  # People write such numbers for infinity.
_FARTHEST = 1e9  # The factor by which a guess may be wrong.
_IMPLAUSIBLE = 300  # Bounds that are so many times the guess may be no more than a formality.


class Scales(NamedTuple):
    """Some lengths for each control. The arrays are NumPy's or JAX's."""

    width: PyTree  # Between its bounds, or infinite.
    guess: PyTree  # From the spread that was given, or else from the size of the start.
    first: PyTree  # The range to begin with.
    least: PyTree  # In a smaller range, rounding would swallow the last perturbations.

    @classmethod
    def of(cls, xp: ModuleType, start: PyTree, bounds: Bounds, spread: PyTree = None) -> "Scales":
        lower, upper = map(xp.asarray, bounds)
        if spread is None:
            room = xp.minimum(start - lower, upper - start)
            near = room < xp.where(upper / 2 - lower / 2 < _NO_BOUND / 2, 1, _NO_BOUND / 2)
            guess = 2 * xp.maximum(xp.abs(start), xp.where(near, room, 1))
            guess = xp.where(guess > 0, guess, 2)
        else:
            guess = spread / SPREAD
        half = upper / 2 - lower / 2
        real = (half < _NO_BOUND / 2) | (half < _IMPLAUSIBLE * guess)
        width = xp.where(real, xp.where(real, upper, 0) - xp.where(real, lower, 0), xp.inf)
        least = xp.maximum(
            3e4 * float(xp.finfo(lower.dtype).eps) * xp.abs(start), guess / _FARTHEST
        )
        return cls(width, guess, xp.where(real, width, guess), least)

    def is_implausible(self, ranges: PyTree) -> PyTree:
        """Whether each range is out of all proportion to the guess."""
        return ranges > _IMPLAUSIBLE * self.guess

    def narrowed(self, xp: ModuleType, ranges: PyTree, factor: PyTree) -> PyTree:
        """The ranges to try once these have proved far too wide."""
        least = xp.minimum(ranges, self.least)
        return xp.where(self.is_implausible(ranges), self.guess, xp.maximum(ranges / factor, least))

    def widened(self, xp: ModuleType, ranges: PyTree, factor: PyTree) -> PyTree:
        """Wider ranges, as far as the bounds allow."""
        most = xp.minimum(self.width, _FARTHEST * self.guess)
        return xp.maximum(ranges, xp.minimum(ranges * factor, most))
