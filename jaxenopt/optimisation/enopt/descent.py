"""The default way to turn gradients into steps, and the defaults that go with it.

It knows nothing of the loss's scale or the controls' units. benchmarks/methods.py tries it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FIRST_STEP = 0.08  # A share of a control's range.
REG = 0.1
_MOMENTUM = 0.2
# A short first step that grows keeps the first, noisiest gradient from choosing the basin.
_GROWTH, _DECLINE = 1.3, 0.5
# Under a noisy gradient even tiny steps fail half the time, so the step needs a floor.
_LEAST_GAIN, _MOST_GAIN = 0.3, 3.0


class Descent(NamedTuple):
    """The running mean of the normalised gradient, and the factor on the step."""

    momentum: Array
    gain: Array


def _normalised(vector: Array) -> Array:
    """Scaled to a root mean square of one. Dividing by the largest first avoids overflow."""
    largest = jnp.abs(vector).max()
    vector = jnp.where(largest > 0, vector / jnp.where(largest > 0, largest, 1), 0)
    return vector / jnp.sqrt(jnp.where(largest > 0, (vector**2).mean(), 1))


def start_descent(controls: Array) -> Descent:
    """The state before the first step."""
    return Descent(jnp.zeros_like(controls), jnp.asarray(1 / _GROWTH, controls.dtype))


def is_at_full_stride(state: Descent) -> Array:
    """Whether the steps can grow no more."""
    return state.gain >= _MOST_GAIN


def spread_factor(progress: Array) -> Array:
    """What the default spread has shrunk to, when this share of the run is over."""
    return 1 - 0.99 * progress


def descend(
    state: Descent, gradient: Array, movable: Array, improved: Array, progress: Array
) -> tuple[Array, Descent]:
    """The step and the next state, with the gradient and the step in units of the ranges.

    `movable` is false for a control that the gradient presses against its bound.
    """
    direction = _normalised(jnp.where(movable, gradient, 0))
    earlier = jnp.where(state.momentum.any(), state.momentum, direction)
    momentum = jnp.where(movable, _MOMENTUM * earlier + (1 - _MOMENTUM) * direction, 0)
    gain = jnp.where(improved, _GROWTH * state.gain, _DECLINE * state.gain)
    gain = jnp.clip(gain, _LEAST_GAIN * (1 - progress) ** 2, _MOST_GAIN)
    return -_FIRST_STEP * gain * (1 - progress) ** 0.6 * momentum, Descent(momentum, gain)
