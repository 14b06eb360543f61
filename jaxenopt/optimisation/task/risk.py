"""Ways to make one objective of the realisations' losses.

A risk measure is a differentiable function of `(values, weights)`, where the weights sum to one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import finite_array, is_traced, non_negative_scalar
from jaxenopt._types import Numbers
from jaxenopt.regression.fit import root_or_zero

Risk = Callable[[Array, Array], Array]


def mean(values: Array, weights: Array) -> Array:
    """The weighted mean."""
    return (weights * values).sum()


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
        tail, order = jnp.asarray(1 - share, values.dtype), jnp.argsort(-values)
        ordered = weights[order]
        within_tail = jnp.clip(tail - (jnp.cumsum(ordered) - ordered), 0, ordered)
        return mean(values[order], within_tail / within_tail.sum())

    return risk


def checked_risk(risk: Risk | None) -> Risk:
    """The measure given, or else the mean."""
    if risk is not None and not callable(risk):
        raise TypeError("risk must be eo.cvar(...), eo.mean_std(...) or a function of your own.")
    return risk or mean
