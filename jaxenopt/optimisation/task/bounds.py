"""The box that the controls stay in, and how far each is likely to have to move within it."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, is_pandas

SPREAD = 0.05  # The first perturbations, as a share of a control's range.
_NO_BOUND = 1e15  # People write such numbers for infinity.
_FARTHEST = 1e9  # The factor by which a guess may be wrong.
_IMPLAUSIBLE = 300  # Bounds that are so many times the guess may be no more than a formality.
_ROUNDINGS = 3e4  # The least range, in rounding errors. The last perturbations are 1/2000 of it.
# Factors that correct a guessed scale. They are large, since it may be wrong by orders of ten.
WIDENING, BOLD_WIDENING, NARROWING = 3, 10, 8


def _refuse(broken: Array | np.ndarray, message: str, *vectors: Array) -> None:
    """Raise for the first control where `broken` holds, if that is known yet."""
    if not is_traced(broken) and broken.any():
        index = int(broken.argmax())
        raise ValueError(message.format(*(f"{v[index]:g}" for v in vectors), i=index))


def _rounded(bound: Array, dtype: np.dtype, inwards: float) -> np.ndarray:
    """The bound in `dtype`, never outside the one given."""
    with np.errstate(over="ignore"):
        cast = bound.astype(dtype)
    outside = cast < bound if inwards > 0 else cast > bound
    return np.where(outside, np.nextafter(cast, np.asarray(inwards, dtype)), cast)


class Bounds(NamedTuple):
    """A lower and an upper bound for each of the flattened controls."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, controls: Controls, lower: PyTree, upper: PyTree) -> "Bounds":
        """From scalars, or pytrees that match the controls. None is an open side."""
        for name, bound in (("lower", lower), ("upper", upper)):
            if hasattr(bound, "lb"):
                raise TypeError(f"{name} takes numbers. Pass lower=bounds.lb, upper=bounds.ub.")
        if is_pandas(lower) and not controls.is_named:
            upper = aligned("upper", upper, *lower.axes)
        low = controls.broadcast("lower", lower, absent=-np.inf)
        high = controls.broadcast("upper", upper, absent=np.inf)
        dtype, sides = controls.dtype, [low, high]
        if not is_traced(low, high):
            message = "Control {i} has a bound of NaN. For an open side, give None or ±inf."
            _refuse(np.isnan(low) | np.isnan(high), message)
            message = "Control {i} has a lower bound of {} and an upper of {}. Make lower ≤ upper."
            _refuse(~(low <= high), message, low, high)
            inner = _rounded(low, dtype, np.inf), _rounded(high, dtype, -np.inf)
            sides = [np.where(inner[0] <= inner[1], a, low.astype(dtype)) for a in inner]  # type: ignore[misc]
        return cls(*(side.astype(dtype) for side in sides))

    def project(self, points: Array) -> Array:
        """The feasible points nearest to these `(..., d)` ones. Every evaluation passes here."""
        return jnp.clip(points, *(jnp.broadcast_to(bound, points.shape) for bound in self))

    def check_start(self, start: Array) -> Array:
        """Whether the start is inside, up to rounding. If it is known not to be, this raises."""
        slack = 2 * float(jnp.finfo(start.dtype).eps) * abs(start)
        inside = (self.lower - slack <= start) & (start <= self.upper + slack)
        message = "Control {i} starts at {}, outside its bounds [{}, {}]. Start inside them."
        _refuse(~inside, message, start, *self)
        return inside.all()


class Scales(NamedTuple):
    """Typical lengths for each control. The arrays are NumPy's or JAX's."""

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
            _ROUNDINGS * float(xp.finfo(lower.dtype).eps) * xp.abs(start), guess / _FARTHEST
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
