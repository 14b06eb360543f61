"""The values that each control may take, and how far it is likely to have to move."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, labels_of

SPREAD = 0.05  # The first perturbations, as a share of a control's range.
_NO_BOUND = 1e15  # People write such numbers for infinity.
_FARTHEST = 1e9  # The factor by which a guess may be wrong.
_IMPLAUSIBLE = 300  # Bounds that are so many times the guess may be no more than a formality.
_ROUNDINGS = 3e4  # The least range, in rounding errors. The last perturbations are 1/2000 of it.
# Factors that correct a guessed scale. They are large, since it may be wrong by orders of ten.
WIDENING = 3
BOLD_WIDENING = 10
NARROWING = 8


def _refuse(broken: Array | np.ndarray, message: str, *vectors: PyTree) -> None:
    """Raise for the first control where `broken` holds, if that is known yet."""
    if not is_traced(broken) and broken.any():
        index = int(broken.argmax())
        raise ValueError(message.format(*(vector[index] for vector in vectors), i=index))


def integer_mask(controls: Controls, given: PyTree) -> np.ndarray:
    """Which controls take only whole numbers, from flags like the start, or from SciPy's list."""
    if given is None:
        return np.zeros(controls.size, bool)
    if isinstance(given, Mapping) and isinstance(controls.given, Mapping):
        given = dict.fromkeys(controls.given, False) | dict(given)
    try:
        flags = np.asarray(controls.broadcast("integrality", given, absent=0.0))
    except ValueError:
        is_listed = isinstance(given, list | tuple | np.ndarray) and len(given) == controls.size
        if not is_listed or any(map(np.ndim, given)):
            raise ValueError(
                "integrality must be one number or match start, or hold a flag for each of the "
                f"{controls.size} controls, but it is {given!r:.80}."
            ) from None
        flags = controls.unambiguous("integrality", np.asarray(given))
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality takes True or False for each control, not {given!r:.80}.")
    return flags.astype(bool)


def check_whole(controls: Controls, start: Array, integer: np.ndarray) -> None:
    """Refuse a start that has a fraction in an integer control."""
    message = "{} is an integer, but starts at {:.10g}. Start at a whole number."
    _refuse(integer & (start != np.round(start)), message, controls.flat_labels, start)


def _rounded_up(bound: Array, dtype: np.dtype) -> np.ndarray:
    """The bound in `dtype`, never below the one given."""
    with np.errstate(over="ignore"):
        cast = bound.astype(dtype)
    return np.where(cast < bound, np.nextafter(cast, np.asarray(np.inf, dtype)), cast)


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
        if not controls.is_named:
            upper = aligned("upper", upper, *labels_of(lower))
        low = controls.broadcast("lower", lower, absent=-np.inf)
        high = controls.broadcast("upper", upper, absent=np.inf)
        dtype = controls.dtype
        if is_traced(low, high):
            return cls(low.astype(dtype), high.astype(dtype))
        message = "Control {i} has a bound of NaN. For an open side, give None or ±inf."
        _refuse(np.isnan(low) | np.isnan(high), message)
        message = "Control {i} has a lower bound of {:g} and an upper of {:g}. Make lower ≤ upper."
        _refuse(low > high, message, low, high)
        inner = _rounded_up(low, dtype), -_rounded_up(-high, dtype)
        return cls(*np.where(inner[0] <= inner[1], inner, low.astype(dtype)))

    def whole(self, controls: Controls, integer: np.ndarray) -> "Bounds":
        """With those of integer controls moved in to whole numbers."""
        lower, upper = np.where(integer, (np.ceil(self.lower) + 0.0, np.floor(self.upper)), self)
        message = "{} is an integer, but there is none from {:g} to {:g}. Widen its bounds."
        _refuse(lower > upper, message, controls.flat_labels, *self)
        return Bounds(lower, upper)

    def project(self, points: Array) -> Array:
        """The feasible points nearest to these `(..., d)` ones. Every evaluation passes here."""
        return jnp.clip(points, *(jnp.broadcast_to(bound, points.shape) for bound in self))

    def check_start(self, start: Array) -> Array:
        """Whether the start is inside, up to rounding. If it is known not to be, this raises."""
        slack = 2 * float(jnp.finfo(start.dtype).eps) * abs(start)
        inside = (self.lower - slack <= start) & (start <= self.upper + slack)
        message = "Control {i} starts at {:g}, outside its bounds [{:g}, {:g}]. Start inside them."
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
        half = upper / 2 - lower / 2
        bounded = half < _NO_BOUND / 2
        if spread is None:
            room = xp.minimum(start - lower, upper - start)
            near = room < xp.where(bounded, 1, _NO_BOUND / 2)
            guess = 2 * xp.maximum(xp.abs(start), xp.where(near, room, 1))
            guess = xp.where(guess > 0, guess, 2)
        else:
            guess = spread / SPREAD
        real = bounded | (half < _IMPLAUSIBLE * guess)
        width = xp.where(real, upper, xp.inf) - xp.where(real, lower, 0)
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
