"""How the trust region, the spread and the controls' ranges grow and shrink."""

import numpy as np

from jaxenopt.optimisation.surrogate.memory import rows_of
from jaxenopt.optimisation.surrogate.rounds import units_of
from jaxenopt.optimisation.surrogate.setup import FIRST_SPREAD, Setup
from jaxenopt.optimisation.surrogate.state import FIRST_RADIUS, State
from jaxenopt.status import Status

_LEAST_RADIUS, _MOST_RADIUS, _MOST_SPREAD = 0.06, 0.3, 0.12
_WIDEST_SPREAD = 0.5  # For a simulator that notices nothing less.
_FINEST = 1e-9


def spread(setup: Setup, state: State, left: float) -> float:
    """The size of the perturbations, when this share of the run is left.

    It follows the radius. The floor keeps the model's view wide early on, across small ripples.
    """
    floor = FIRST_SPREAD * left * state.fineness
    usual = np.clip((0.5 + 0.4 * left) * state.radius, floor, _MOST_SPREAD) * max(left, 0.1) ** 0.25
    rounding = 16 * np.finfo(setup.task.controls.dtype).eps * np.abs(state.centre) / units_of(state)
    return float(max(usual, state.least_spread, min(rounding[state.ranges > 0].max(), 0.1)))


def update(setup: Setup, state: State, ratio: float, length: float, curved: float | None) -> None:
    """After a step of this length, which gained `ratio` times what the model promised.

    `curved` is the spread, if at that spread the loss rises in all directions from the centre.
    """
    reached = length > 0.7 * state.radius
    if ratio < 0:
        state.radius *= 0.5
    elif not reached:
        state.radius *= 0.8
    else:
        if abs(ratio - 1) < 0.03 or (ratio > 0.5 and state.radius >= _MOST_RADIUS):
            _widen_ranges(setup, state, 10 if abs(ratio - 1) < 0.1 else 3)
        growth = 1.8 if ratio > 0.7 else 1.4
        state.radius, state.fineness = state.radius * growth, min(state.fineness * growth, 1)
    if curved and not reached and length < 0.15 * curved:
        factor = float(np.clip(10 * length / curved, 0.25, 0.6))
        state.radius, state.fineness = state.radius * factor**0.5, state.fineness * factor
    state.fineness = max(state.fineness, _FINEST)
    least = max(_LEAST_RADIUS * state.fineness, state.least_spread)
    state.radius = float(np.clip(state.radius, least, max(_MOST_RADIUS, least)))


def _widen_ranges(setup: Setup, state: State, factor: float) -> bool:
    before, state.ranges = state.ranges, setup.scales.widened(np, state.ranges, factor)
    return bool((state.ranges > before).any())


def widen_spread(setup: Setup, state: State, unnoticed: float) -> None:
    """After perturbations of this size have changed nothing."""
    state.least_spread = min(3 * unnoticed, _WIDEST_SPREAD)
    travelled = np.abs(state.best - setup.start)
    cramped = unnoticed >= _WIDEST_SPREAD / 2 and (state.ranges < 100 * travelled).any()
    if (cramped or not state.gained) and _widen_ranges(setup, state, 3 if state.gained else 10):
        state.least_spread = unnoticed
    elif unnoticed >= _WIDEST_SPREAD and not state.responded:
        state.status = Status.NO_RESPONSE
    state.radius = max(state.radius, state.least_spread)


def narrow(setup: Setup, state: State) -> None:
    """Begin again at the best point, since the ranges are far too wide for the way to go."""
    factor = 30 if state.narrowings else 8
    state.ranges = setup.scales.narrowed(np, state.ranges, factor)
    state.narrowings += 1
    state.centre = state.origin = state.best
    state.radius, state.fineness, state.promised = FIRST_RADIUS, 1.0, 0.0
    near = (np.abs(state.memory.points - state.best) <= state.ranges).all(1)
    state.memory = rows_of(state.memory, near)
    state.tuning = state.stretches = np.zeros(0)
    state.noise_tested = state.noisy


def retreat(setup: Setup, state: State) -> None:
    """After a round that mostly failed: undo the last step, and look nearer by."""
    if (state.centre == state.origin).all():
        state.origin = state.best
        if not state.gained and setup.scales.is_implausible(state.ranges).any():
            return narrow(setup, state)
    state.centre, state.promised = state.origin, 0.0
    state.radius, state.fineness = 0.4 * state.radius, max(0.4 * state.fineness, _FINEST)
    state.least_spread *= 0.4
    return None
