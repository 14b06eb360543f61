"""Moves the centre, and judges each move by the models that follow it."""

import numpy as np

from jaxenopt.optimisation.surrogate import lattice, trust_region
from jaxenopt.optimisation.surrogate.exploration import Exploration
from jaxenopt.optimisation.surrogate.hidden_constraints import HiddenConstraints
from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.scoring import measures_at
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import (
    FIRST_RADIUS,
    State,
    hidden_constraints_of,
)
from jaxenopt.optimisation.surrogate.trust_region import best_within

_CLEARANCE = 0.3  # Of the radius: how far inside a hidden constraint a point is scored.
# Standard deviations inside the constraints: before a score, and the last if none has passed.
CAUTIOUS, LAST_CHANCE = 1.5, 4.0
_POLISHED = 3  # Of the whole points, the best ones have their continuous controls optimised again.
_CLEAR_RISE = 5  # Standard deviations of the noise, by which a rise all round shows a bowl.
# Before any gain, this share of the loss's changes stands in for it, or the tolerance would be 0.
_GAIN_STAND_IN = 0.1
# Convergence is judged over so many radii, and at least this share of the ranges, lest a small
# trust region pass for a minimum. It must hold for so many steps running.
_LONG_STEP, _LEAST_LONG_STEP, _QUIET_STEPS = 4, 0.05, 3


def _merit(state: State, posterior: Posterior, point: np.ndarray) -> float:
    """The ℓ₁ penalty function."""
    measures = posterior(point)[0]
    return float(measures[0] + state.penalty_weights @ np.maximum(measures[1:], 0))


def judge_last_step(
    setup: Setup, state: State, posterior: Posterior, exploration: Exploration | None, spread: float
) -> None:
    """Resize the trust region, and put the centre back if the step now seems to have lost.

    A step back from beyond a hidden constraint is meant to lose, and stands.
    """
    if exploration is None:  # Only the last corrections remain.
        state.radius /= 2
        return
    here = _merit(state, posterior, state.centre)
    rises = exploration.values[:, 0] - posterior.outputs(state.centre)[exploration.indices, 0]
    size, noise = np.abs(rises).max() or 1, posterior.models[0].noise(state.centre)
    # Scaled by their size, huge rises do not overflow.
    curved = (rises / size).mean() > max((rises / size).std(), _CLEAR_RISE * noise / size)
    length = state.step_length * bool((state.centre != state.origin).any())
    gain = _merit(state, posterior, state.origin) - here
    if state.steps and (state.predicted_reduction > 0 or not length):
        ratio = gain / state.predicted_reduction if state.predicted_reduction > 0 else 0.5
        trust_region.update_radius(setup, state, ratio, length, spread if curved else None)
    if gain < 0 and (state.predicted_reduction >= 0 or exploration.hidden.enclose(state.origin)):
        state.centre = state.origin
    if _merit(state, posterior, state.best) < _merit(state, posterior, state.centre):
        state.centre = state.best


def come_back(state: State, space: Space, hidden: HiddenConstraints) -> None:
    """Go back to the best point, if the centre is over a step beyond a hidden constraint."""
    lengths = hidden.steepness(space.basis) * np.sqrt(space.size)
    beyond = (hidden.normals @ state.centre - hidden.offsets) / np.maximum(lengths, 1e-300)
    if (beyond > state.radius).any() and hidden.enclose(state.best):
        state.centre, state.fineness = state.best, 1.0
        state.radius = float(np.clip(beyond.max(), state.radius, max(FIRST_RADIUS, state.radius)))


def _best_whole(
    setup: Setup,
    state: State,
    posterior: Posterior,
    space: Space,
    hidden: HiddenConstraints,
    relaxed: np.ndarray,
    margins: np.ndarray,
    caution: float,
    random: np.random.Generator,
) -> np.ndarray:
    """The best point with whole integers that is found about the best `relaxed` one.

    A whole point may lie exactly on a limit, so it gets the benefit of the models' uncertainty.
    """
    ranges = space.ranges * ~setup.task.integer
    benefit = 0 if caution == LAST_CHANCE else CAUTIOUS * posterior.stds(relaxed)[1:]

    def rank(point: np.ndarray) -> tuple[bool, bool, float]:
        excesses = posterior(point)[0][1:] - state.slacks - benefit
        return not hidden.enclose(point), (excesses > 0).any(), _merit(state, posterior, point)

    def polished(point: np.ndarray) -> np.ndarray:
        rest = Space(setup.task, point, ranges, setup.shape)
        if not rest.size:
            return point
        return best_within(posterior, rest, hidden, point, state.radius, margins)

    found = list(lattice.candidates(setup, state.centre, relaxed, random))
    if ranges.any():
        found.sort(key=lambda point: _merit(state, posterior, point))
        return min(map(polished, [state.centre, *found[:_POLISHED]]), key=rank)
    return min([state.centre, *found], key=rank)


def move(
    setup: Setup,
    state: State,
    posterior: Posterior,
    space: Space,
    hidden: HiddenConstraints,
    caution: float,
    random: np.random.Generator,
) -> None:
    """Step from the centre, staying `caution` standard deviations inside the constraints.

    Any caution also keeps it clear of the hidden constraints, since its end is about to be scored.
    """
    origin, margins = state.centre, np.zeros(len(state.penalty_weights))
    if caution:
        across = hidden.steepness(space.basis)
        hidden = hidden._replace(offsets=hidden.offsets - _CLEARANCE * state.radius * across)
    # An excess should cost more than the objective can gain by it.
    slopes = np.linalg.norm(posterior(origin)[1] @ space.basis, axis=1)
    state.penalty_weights = 2 * slopes[0] / np.where(slopes[1:] > 0, slopes[1:], np.inf)
    point = best_within(posterior, space, hidden, origin, state.radius, margins)
    if caution and len(margins):
        margins = caution * np.hypot(posterior.stds(point), posterior.noise_stds(point))[1:]
        margins = _within_bands(setup, margins)
        point = best_within(posterior, space, hidden, origin, state.radius, margins)
    if setup.task.integer.any():
        point = _best_whole(setup, state, posterior, space, hidden, point, margins, caution, random)
    measures = posterior(point)[0] - posterior(origin)[0]
    eased = np.maximum(posterior(origin)[0][1:], 0) - np.maximum(posterior(point)[0][1:], 0)
    if measures[0] > 0 and (eased > 0).any():
        state.penalty_weights = np.maximum(
            state.penalty_weights, 2 * measures[0] / np.where(eased > 0, eased, np.inf)
        )
    state.origin, state.centre, state.step_length = origin, point, space.length(point - origin)
    state.predicted_reduction = _merit(state, posterior, origin) - _merit(state, posterior, point)


def _within_bands(setup: Setup, margins: np.ndarray) -> np.ndarray:
    """The margins, cut to half the way between an output's two limits."""
    bands = [
        abs(constraint.sides[1].bound - constraint.sides[0].bound) if both else np.inf
        for constraint in setup.task.constraints
        for both in [len(constraint.sides) == 2] * len(constraint.sides)
    ]
    return np.minimum(margins, np.array(bands) / 2)


def _absolute_tolerance(setup: Setup, state: State, posterior: Posterior) -> float:
    """The tolerance, in the units of the objective."""
    first = measures_at(setup, state, posterior, setup.start, state.first_values)[0]
    gain = max(
        abs(first - posterior(state.centre)[0][0]),
        _GAIN_STAND_IN * state.response * (not state.gained),
    )
    return float((setup.task.tolerance or 0) * gain)


def has_converged(
    setup: Setup, state: State, posterior: Posterior, space: Space, random: np.random.Generator
) -> bool:
    """Whether, several steps running, even a much longer step has promised too little gain."""
    if setup.task.tolerance is None or not state.steps:
        return False
    wide = max(_LONG_STEP * state.radius, _LEAST_LONG_STEP)
    margins = np.zeros(len(state.penalty_weights))
    hidden = hidden_constraints_of(state)
    hoped = best_within(posterior, space, hidden, state.centre, wide, margins)
    if setup.task.integer.any():
        hoped = _best_whole(setup, state, posterior, space, hidden, hoped, margins, 0, random)
    expected = abs(_merit(state, posterior, state.centre) - _merit(state, posterior, hoped))
    quiet = expected <= _absolute_tolerance(setup, state, posterior)
    state.quiet_steps = (state.quiet_steps + 1) * bool(quiet)
    return state.quiet_steps >= _QUIET_STEPS


def is_as_predicted(setup: Setup, state: State, posterior: Posterior) -> bool:
    """Whether the best point's simulations bear out the models' view of the centre."""
    state.quiet_steps = 0
    shortfall = state.best_measures[0] - posterior(state.origin)[0][0]
    return bool(
        shortfall
        <= _absolute_tolerance(setup, state, posterior) + 2 * posterior.noise_stds(state.best)[0]
    )
