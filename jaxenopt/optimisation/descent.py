"""The default way to turn gradients into steps, and the defaults that go with it.

It knows nothing of the loss's scale or the controls' units. benchmarks/defaults.py tries it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Lengths are shares of a control's range.
SPREAD, FIRST_STEP = 0.05, 0.15
REG = 0.05
_MOMENTUM, _MEMORY, _EVENNESS = 0.5, 0.8, 0.5
_GROWTH, _DECLINE, _MOST_GAIN = 1.1, 0.7, 2.0
_STEP_DECAY, _SPREAD_DECAY = 1.0, 0.5
_NORMALISE = 1.0


class Descent(NamedTuple):
    """Running means of the normalised gradient and of its square, and the step's factor."""

    momentum: Array
    squares: Array
    gain: Array


def _normalised(vector: Array) -> Array:
    """Scaled to a root mean square of one. Dividing by the largest first avoids overflow."""
    largest = jnp.abs(vector).max()
    vector = jnp.where(largest > 0, vector / jnp.where(largest > 0, largest, 1), 0)
    return vector / jnp.sqrt(jnp.where(largest > 0, (vector**2).mean(), 1))


def start_descent(controls: Array) -> Descent:
    """The state before the first step."""
    zeros = jnp.zeros_like(controls)
    return Descent(zeros, zeros, jnp.asarray(1 / _GROWTH, controls.dtype))


def spread_factor(progress: Array) -> Array:
    """What the default spread has shrunk to, when this share of the run is over."""
    return (1 - 0.99 * progress) ** _SPREAD_DECAY


def descend(
    state: Descent, gradient: Array, movable: Array, improved: Array, progress: Array
) -> tuple[Array, Descent]:
    """The step and the next state, with the gradient and the step in units of the ranges.

    `movable` is false for a control that the gradient presses against its bound.
    """
    direction = _normalised(jnp.where(movable, gradient, 0))
    momentum = jnp.where(movable, _MOMENTUM * state.momentum + direction, 0)
    squares = _MEMORY * state.squares + direction**2
    # Like Adam, but by halves: a weak control's gradient is mostly the others' noise.
    evened = momentum / (squares + 0.05 * squares.mean() + 1e-12) ** (_EVENNESS / 2)
    gain = jnp.minimum(
        state.gain * jnp.where(improved, _GROWTH, _DECLINE).astype(state.gain.dtype), _MOST_GAIN
    )
    length = FIRST_STEP * gain * (1 - progress) ** _STEP_DECAY
    return -length * _normalised(evened), Descent(momentum, squares, gain)
