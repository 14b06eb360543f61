"""How the default step and the spread of the perturbations change as a run goes.

The step knows nothing of the loss's scale or the controls' units. A root R of C_u is held as d
standard deviations, or as a d × d matrix if controls correlate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxenopt.optimisation.task.risk import masked_mean, or_one
from jaxenopt.regression.fit import root_or_zero
from jaxenopt.sampling.gaussian import symmetric_root

_FIRST_STEP = 0.08  # A share of a control's range.
_MOMENTUM = 0.2  # It averages out some of the gradient's noise, and still turns quickly.
_STEP_DECAY = 0.6  # The step ends at zero, as this power of the share of the run that is left.
_MOST_RATE = 0.25  # Of the covariance's natural gradient, whose estimate is noisy.
# A short first step that grows keeps the first, noisiest gradient from choosing the basin.
_GROWTH = 1.3
_DECLINE = 0.5
# Under a noisy gradient even tiny steps fail half the time, so the step needs a floor.
_LEAST_GAIN = 0.3
MOST_GAIN = 3.0


class Descent(NamedTuple):
    """The running mean of the normalised gradient, and the factor on the step."""

    momentum: Array
    gain: Array


def _normalised(vector: Array) -> Array:
    """Scaled to a root mean square of one. Dividing by the largest first avoids overflow."""
    vector /= or_one(abs(vector).max())
    return vector / jnp.sqrt(or_one((vector**2).mean()))


def start_descent(controls: Array) -> Descent:
    """The state before the first step."""
    return Descent(jnp.zeros_like(controls), jnp.asarray(1 / _GROWTH, controls.dtype))


def descend(
    state: Descent, gradient: Array, movable: Array, improved: Array, progress: Array
) -> tuple[Array, Descent]:
    """The step and the next state, with the gradient and the step in units of the ranges.

    `movable` is false for a control that the gradient presses against its bound.
    """
    direction = _normalised(jnp.where(movable, gradient, 0))
    earlier = jnp.where(state.momentum.any(), state.momentum, direction)
    momentum = jnp.where(movable, _MOMENTUM * earlier + (1 - _MOMENTUM) * direction, 0)
    gain = state.gain * jnp.where(improved, _GROWTH, _DECLINE)
    gain = jnp.clip(gain, _LEAST_GAIN * (1 - progress) ** 2, MOST_GAIN)
    return -_FIRST_STEP * gain * (1 - progress) ** _STEP_DECAY * momentum, Descent(momentum, gain)


def spreads(root: Array) -> Array:
    """Each control's standard deviation."""
    return root if root.ndim == 1 else root_or_zero((root**2).sum(1))


def scaled_rows(root: Array, factors: Array) -> Array:
    """The root with each control's spread multiplied."""
    factors = jnp.asarray(factors, root.dtype)
    return root * (factors if root.ndim == 1 else factors[:, None])


def correlate(root: Array, columns: Array, transpose: bool = False) -> Array:
    """R, or Rᵀ, times `(d, ...)` columns, in units of the spreads."""
    unit_root = scaled_rows(root, 1 / or_one(spreads(root)))
    if root.ndim == 1:
        return columns * unit_root.reshape(-1, *[1] * (columns.ndim - 1))
    return jnp.tensordot(unit_root.T if transpose else unit_root, columns, 1, precision="highest")


def _scatter(draws: Array, weights: Array) -> Array:
    """Σ wₙ εₙ εₙᵀ."""
    return jnp.matmul(draws * weights[None], draws.T, precision="highest")


def _cma(draws: Array, responses: Array, kept: Array) -> Array:
    """The rank-μ update: a step towards the covariance of the better half of the members."""
    d = len(draws)
    ranks = jnp.argsort(jnp.argsort(jnp.where(kept, responses, jnp.inf))).astype(draws.dtype) + 1
    count = jnp.maximum(kept.sum(dtype=draws.dtype), 2)
    weights = jnp.maximum(jnp.log((count + 1) / 2 / ranks), 0)
    weights /= weights.sum()
    effective = 1 / (weights**2).sum()
    rate = jnp.minimum(2 * effective / ((d + 2) ** 2 + effective), 0.5)
    return rate * (_scatter(draws, weights) - jnp.eye(d, dtype=draws.dtype))


def _natural_gradient(draws: Array, responses: Array, kept: Array) -> Array:
    """A step against R⁻¹ (C ∇_C E ℓ C) R⁻ᵀ = ½ E ℓ (εεᵀ − I), in units of the losses' scatter."""
    count = or_one(kept.sum(dtype=draws.dtype))
    responses = jnp.where(kept, responses - masked_mean(responses, kept), 0)
    weights = responses / or_one(root_or_zero((responses**2).sum() / count)) / count
    rate = jnp.minimum(count / ((len(draws) + 2) ** 2 + count), _MOST_RATE)
    change = -rate * _scatter(draws, weights)
    # A change of at most a half keeps the covariance positive definite.
    return change / jnp.maximum(2 * root_or_zero((change**2).sum()), 1)


ADAPTATIONS = {"cma": _cma, "gradient": _natural_gradient}


def adapted(root: Array, method: str, draws: Array, responses: Array) -> Array:
    """The next root, from `(d, n)` standard normal draws and the change in loss at each."""
    kept = jnp.isfinite(responses)
    change = jnp.where(kept.sum() > 1, ADAPTATIONS[method](draws, responses, kept), 0)
    growth = symmetric_root(jnp.eye(len(root), dtype=root.dtype) + change)
    return jnp.matmul(root, growth, precision="highest")
