"""Ways to make one objective of the realisations' losses, also when some of them failed.

A risk measure is a differentiable function of `(values, weights)`, where the weights sum to one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array, is_traced, non_negative_scalar
from jaxenopt._types import Numbers
from jaxenopt.regression.fit import root_or_zero

Risk = Callable[[Array, Array], Array]


def mean(values: Array, weights: Array) -> Array:
    """The weighted mean."""
    return (weights * values).sum()


def or_one(divisor: Array) -> Array:
    """The divisor where it is above zero, and one elsewhere."""
    return jnp.where(divisor > 0, divisor, 1)


def masked_mean(values: Array, kept: Array) -> Array:
    """The mean of the values that are kept, or zero if none is."""
    return values.sum(where=kept) / or_one(kept.sum(dtype=values.dtype))


def mean_std(multiple: Numbers = 1.0) -> Risk:
    """The mean plus a multiple of the standard deviation, whose divisor is M and not M − 1.

    Examples:
        >>> print(eo.mean_std(2.0)(jnp.array([1.0, 3.0]), jnp.array([0.5, 0.5])))
        4.0
    """
    factor = finite_array("multiple", multiple)

    def risk(values: Array, weights: Array) -> Array:
        centre = mean(values, weights)
        std = root_or_zero(mean((values - centre) ** 2, weights))
        return centre + jnp.asarray(factor, values.dtype) * std

    return risk


def cvar(level: Numbers = 0.9) -> Risk:
    """The conditional value at risk: the mean of the largest losses, a share of 1 − `level`.

    Examples:
        >>> print(eo.cvar(0.5)(jnp.array([1.0, 2.0, 3.0, 5.0]), jnp.full(4, 0.25)))
        4.0
    """
    share = non_negative_scalar("level", level)
    if not is_traced(share) and share >= 1:
        raise ValueError(f"level must be below 1, but got {level}. Use 0.9 for the worst tenth.")

    def risk(values: Array, weights: Array) -> Array:
        tail = jnp.asarray(1 - share, values.dtype)
        order = jnp.argsort(-values)
        ordered = weights[order]
        within_tail = jnp.clip(tail - (jnp.cumsum(ordered) - ordered), 0, ordered)
        return mean(values[order], within_tail / within_tail.sum())

    return risk


def is_built_in(risk: Risk) -> bool:
    """Whether it is one of the measures above, which a constant in the values only shifts."""
    return getattr(risk, "__module__", None) == __name__


def checked_risk(risk: Risk | None) -> Risk:
    """The measure given, or else the mean."""
    if risk is not None and not callable(risk):
        raise TypeError("risk must be eo.cvar(...), eo.mean_std(...) or a function of your own.")
    return risk or mean


class Scores(NamedTuple):
    """The realisations' losses at one point. All have shape `(M,)`."""

    values: Array  # Measured, or else estimated from earlier points.
    known: Array  # Whether the realisation has ever succeeded. If not, it has no weight.
    measured: Array  # Whether it succeeded at this very point.

    @classmethod
    def unknown(cls, shape: int | tuple[int, ...], dtype: np.dtype) -> "Scores":
        """The scores before any evaluation."""
        nobody = jnp.zeros(shape, bool)
        return cls(jnp.zeros(shape, dtype), nobody, nobody)

    @property
    def baseline(self) -> Array:
        """The values that were measured, with NaN for the others."""
        return jnp.where(self.measured, self.values, jnp.nan)

    def weights(self, weights: Array) -> Array:
        """The weights, shared among the known realisations."""
        weights = jnp.where(self.known, weights, 0)
        return weights / or_one(weights.sum())

    def updated(self, values: Array, ran: Array) -> "Scores":
        """The scores at a new point. A realisation with no value moves as the others did."""
        measured = ran & jnp.isfinite(values)
        drift = masked_mean(values - self.values, measured & self.known)
        estimates = jnp.where(self.known, self.values + drift, 0)
        return Scores(jnp.where(measured, values, estimates), self.known | measured, measured)

    def beaten_by(self, values: Array, ran: Array, risk: Risk, weights: Array) -> Array:
        """Whether the new values are better, on the realisations known here.

        A realisation that failed is taken to have worsened as much as any other did, and never to
        have improved. So no point looks better because its hard realisations failed.
        """
        new = self.updated(values, ran)
        common = new.measured & self.known
        worst = (new.values - self.values).max(where=common, initial=0)
        charged = jnp.where(ran & ~new.measured, self.values + worst, new.values)
        before, after = (risk(v, self.weights(weights)) for v in (self.values, charged))
        rounding = 4 * float(jnp.finfo(values.dtype).eps) * jnp.abs(before)
        return common.any() & (after < before - rounding)
