"""Moves the centre, and judges each move by the models that follow it."""

import numpy as np

from jaxenopt.optimisation.surrogate import radius
from jaxenopt.optimisation.surrogate.crashes import Walls
from jaxenopt.optimisation.surrogate.exploration import Exploration
from jaxenopt.optimisation.surrogate.forecast import Forecast
from jaxenopt.optimisation.surrogate.rounds import units_of, walls_of
from jaxenopt.optimisation.surrogate.scoring import measures_at
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import FIRST_RADIUS, State
from jaxenopt.optimisation.surrogate.trust_region import best_within

_CLEARANCE = 0.3  # Of the radius.


def _merit(state: State, forecast: Forecast, point: np.ndarray) -> float:
    """The ℓ₁ penalty function."""
    measures = forecast(point)[0]
    return float(measures[0] + state.prices @ np.maximum(measures[1:], 0))


def judge_last_step(
    setup: Setup, state: State, forecast: Forecast, exploration: Exploration | None, spread: float
) -> None:
    """Resize the trust region, and put the centre back if the step now seems to have lost.

    A step back from beyond a wall is meant to lose, and stands.
    """
    if exploration is None:  # Only the last corrections remain.
        state.radius /= 2
        return
    here = _merit(state, forecast, state.centre)
    rises = exploration.values[:, 0] - forecast.outputs(state.centre)[exploration.indices, 0]
    curved = rises.mean() > max(rises.std(), 5 * forecast.models[0].noise)
    length = np.sqrt(
        (((state.centre - state.origin) / units_of(state))[state.ranges > 0] ** 2).mean()
    )
    gain = _merit(state, forecast, state.origin) - here
    if state.steps and (state.promised > 0 or not length):
        ratio = gain / state.promised if state.promised > 0 else 0.5
        radius.update(setup, state, ratio, length, spread if curved else None)
    if gain < 0 and (state.promised >= 0 or exploration.walls.enclose(state.origin)):
        state.centre = state.origin
    if _merit(state, forecast, state.best) < _merit(state, forecast, state.centre):
        state.centre = state.best


def come_back(state: State, space: Space, walls: Walls) -> None:
    """If a newly found wall is more than a step behind the centre, go back to the best point."""
    lengths = walls.steepness(space.basis) * np.sqrt(space.size)
    beyond = (walls.normals @ state.centre - walls.offsets) / np.maximum(lengths, 1e-300)
    if (beyond > state.radius).any() and walls.enclose(state.best):
        state.centre, state.fineness = state.best, 1.0
        state.radius = float(np.clip(beyond.max(), state.radius, max(FIRST_RADIUS, state.radius)))


def _prudent(
    state: State, forecast: Forecast, space: Space, walls: Walls, point: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step, and its radius, shortened for as long as it adds more doubt than gain."""
    origin, margins, reach = state.centre, np.zeros(len(state.prices)), state.radius

    def feared(point: np.ndarray) -> float:
        return _merit(state, forecast, point) + forecast.doubts(point, origin)[0]

    for _ in range(3):
        length = np.linalg.norm(np.linalg.lstsq(space.basis, point - origin)[0])
        shorter = 0.6 * float(np.float32(length / np.sqrt(space.size)))
        nearer = best_within(forecast, space, walls, origin, shorter, margins) if shorter else point
        if feared(nearer) >= feared(point):
            break
        point, reach = nearer, shorter
    return point, reach


def move(
    setup: Setup, state: State, forecast: Forecast, space: Space, walls: Walls, caution: float
) -> None:
    """Step from the centre, staying `caution` standard deviations inside the constraints.

    Any caution also shortens a doubtful step and keeps it clear of the walls, since its end is
    about to be scored.
    """
    origin, margins = state.centre, np.zeros(len(state.prices))
    if caution:
        across = walls.steepness(space.basis)
        walls = walls._replace(offsets=walls.offsets - _CLEARANCE * state.radius * across)
    point = best_within(forecast, space, walls, origin, state.radius, margins)
    reach = state.radius
    if caution and walls.enclose(origin):
        point, reach = _prudent(state, forecast, space, walls, point)
    if caution and len(margins):
        margins = caution * np.hypot(forecast.doubts(point), forecast.scatter(point))[1:]
        point = best_within(forecast, space, walls, origin, reach, _fitting(setup, margins))
    # An excess should cost more than the objective can gain by it.
    slopes = np.linalg.norm(forecast(origin)[1] @ space.basis, axis=1)
    state.prices = 2 * slopes[0] / np.where(slopes[1:] > 0, slopes[1:], np.inf)
    measures = forecast(point)[0] - forecast(origin)[0]
    eased = np.maximum(forecast(origin)[0][1:], 0) - np.maximum(forecast(point)[0][1:], 0)
    if measures[0] > 0 and (eased > 0).any():
        state.prices = np.maximum(
            state.prices, 2 * measures[0] / np.where(eased > 0, eased, np.inf)
        )
    state.origin, state.centre = origin, point
    state.promised = _merit(state, forecast, origin) - _merit(state, forecast, point)


def _fitting(setup: Setup, margins: np.ndarray) -> np.ndarray:
    """The margins, cut to half the way between an output's two limits."""
    bands = [
        abs(constraint.sides[1].bound - constraint.sides[0].bound) if both else np.inf
        for constraint in setup.task.constraints
        for both in [len(constraint.sides) == 2] * len(constraint.sides)
    ]
    return np.minimum(margins, np.array(bands) / 2)


def _worth_having(setup: Setup, state: State, forecast: Forecast) -> float:
    """The tolerance, in the units of the objective."""
    first = measures_at(setup, state, forecast, setup.start, state.first_values)[0]
    gain = max(abs(first - forecast(state.centre)[0][0]), 0.1 * state.response * (not state.gained))
    return float((setup.task.tolerance or 0) * gain)


def has_converged(setup: Setup, state: State, forecast: Forecast, space: Space) -> bool:
    """Whether, three steps running, even a much longer step has promised too little."""
    if setup.task.tolerance is None or not state.steps:
        return False
    wide, margins = max(4 * state.radius, 0.05), np.zeros(len(state.prices))
    hoped = best_within(forecast, space, walls_of(state), state.centre, wide, margins)
    expected = abs(_merit(state, forecast, state.centre) - _merit(state, forecast, hoped))
    quiet = expected <= _worth_having(setup, state, forecast)
    state.quiet_steps = (state.quiet_steps + 1) * bool(quiet)
    return state.quiet_steps >= 3


def is_as_promised(setup: Setup, state: State, forecast: Forecast) -> bool:
    """Whether the best point's simulations bear out the models' view of the centre."""
    state.quiet_steps = 0
    shortfall = state.best_measures[0] - forecast(state.origin)[0][0]
    return bool(
        shortfall <= _worth_having(setup, state, forecast) + 2 * forecast.scatter(state.best)[0]
    )
