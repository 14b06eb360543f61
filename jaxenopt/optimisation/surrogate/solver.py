"""The surrogate method's `init`, `step` and `terminate`.

A step explores around the centre, fits the models to all that is in memory, and moves to the best
point that they predict within the trust region. Now and then it scores that point.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.method import Recall
from jaxenopt.optimisation.surrogate import scoring, search, trust_region
from jaxenopt.optimisation.surrogate.exploration import Exploration, explore
from jaxenopt.optimisation.surrogate.posterior import Posterior, fit
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.sizes import SCORE_EVERY, memory_size
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import (
    Rounds,
    State,
    hidden_constraints_of,
    joined,
    screened,
    trimmed,
    units_of,
    values_at,
)
from jaxenopt.optimisation.task.measures import slacks_of
from jaxenopt.optimisation.task.task import ENOUGH_STEPS
from jaxenopt.status import Status

_NOISY_RUNS = 8  # A noisy last score averages so many simulations, if a tenth of the budget pays.
_REPEAT_MARGIN = 1.5  # On the failures that are expected, in the reserve for running them again.
_LAST_ROUND = 1.5  # With under so many rounds left, one round takes all, so that none is tiny.
_MOST_EARLIER = 2000  # Fully simulated points that are tried as a start, to bound the time.
_AT_START = 1e-5  # A point within this share of the ranges is the test for noise.
# Noise hides the controls' effect at this share of the values' scatter, among so many simulations.
_DROWNED, _ENOUGH_FOR_NOISE = 0.8, 15
_ALL_ROSE = 4  # So many perturbations, all worse than the start, suggest that they go too far.


class Allowance(NamedTuple):
    """What the limits leave a step."""

    explored: int  # Its perturbed simulations.
    closing: int  # At the end of the run, the rounds of scoring to come, with its own. Before, 0.
    runs: int  # Of each realisation, in a closing score.
    left: float  # The share of the run.
    spare: float  # The simulations that are left after its exploration, besides those reserved.


def allowance(setup: Setup, state: State) -> Allowance:
    task, count, closing = setup.task, setup.task.count, setup.closing_rounds
    budget, steps = task.budget or math.inf, task.steps or math.inf
    runs = max(int(min(budget / 10, _NOISY_RUNS) / count), 1) if state.noisy else 1
    repeats = math.ceil(_REPEAT_MARGIN * state.failure_rate * count * closing)
    reserve = min(count * (closing - 1 + runs) + repeats, max(budget // 3, count))
    spare, size = budget - state.evaluations - reserve, setup.round_size(state.evaluations)
    left = min(spare / (budget - count - reserve) if task.budget else 1, 1 - state.steps / steps)
    if spare < _LAST_ROUND * size:
        size = int(spare) if spare > 1 else 0
        closing = int(min(closing, max((budget - state.evaluations - size) // (count * runs), 1)))
    else:
        closing = int(steps - state.steps) if steps - state.steps <= closing else 0
    return Allowance(size, closing, runs, max(left, 0), spare - size)


def can_go_on(setup: Setup, state: State) -> bool:
    """Whether the limits allow another step."""
    budget, steps = setup.task.budget or math.inf, setup.task.steps or math.inf
    return budget - state.evaluations >= setup.task.count and state.steps < steps


def init(setup: Setup, recall: Recall, space: Space) -> Rounds[State]:
    """Score the start, as far as earlier simulations have not."""
    task, start, nothing = setup.task, setup.start, np.zeros(0)
    earlier = recall(np.arange(setup.earlier.size))
    there = (earlier.points == start).all(1) & np.isfinite(earlier.values[:, 0])
    there &= not setup.earlier.ambiguous
    lacking = np.setdiff1d(np.arange(task.count), earlier.indices[there])
    columns = np.repeat(start[:, None].astype(task.controls.dtype), len(lacking), 1)
    new = yield "start", host_pairs(columns, lacking)
    earlier = recall(earlier.ids)
    failures = int(np.isnan(new.values[:, 0]).sum())
    state = State(
        memory=joined(earlier, new),
        centre=start,
        origin=start,
        ranges=setup.scales.first,
        penalty_weights=np.zeros(len(setup.measures) - 1),
        best=start,
        best_values=nothing,
        best_measures=np.full(len(setup.measures), np.nan),
        first_values=nothing,
        slacks=np.zeros(len(setup.measures) - 1),
        known=np.zeros(task.count, bool),
        recent=np.array([task.count, task.count - failures], float),
        chance=np.array([task.count - failures, 0]),
        evaluations=len(lacking),
        failures=failures,
    )
    state.first_values, state.best_values = values_at(state, start), values_at(state, start)
    state.known = np.isfinite(state.first_values[:, 0])
    if not state.known[setup.active].any():
        state.status = Status.FAILED
        return state
    state.best_measures = setup.measured(state.first_values, state.known)
    state.slacks = slacks_of(task, state.first_values[state.known])
    if state.recent[1] < task.min_success * state.recent[0]:
        state.status = Status.TOO_MANY_FAILURES
    elif not space.size:
        state.status = Status.NO_SPREAD
    elif len(earlier.ids):
        _take_up(setup, state, space)
    return state


def _take_up(setup: Setup, state: State, space: Space) -> None:
    """Begin at the best feasible point that earlier simulations have run on every realisation."""
    points, runs = np.unique(state.memory.points, axis=0, return_counts=True)
    for point in points[runs >= setup.task.count][-_MOST_EARLIER:]:
        whole = (point == np.round(point))[setup.task.integer].all()
        if whole and space.holds(point) and np.isfinite(values := values_at(state, point)).all():
            scoring.consider(setup, state, None, point, values)
    state.centre = state.origin = state.best
    room = memory_size(setup.task)
    state.memory = trimmed(state.memory, room, 0, state.centre, units_of(state))
    state.known[state.memory.indices[np.isfinite(state.memory.values[:, 0])]] = True


def step(setup: Setup, state: State, random: np.random.Generator) -> Rounds[Posterior | None]:
    """Explore, fit, move and perhaps score. It returns the models, if it came to fitting them."""
    allowed, exploration = allowance(setup, state), None
    spread = trust_region.sampling_radius(setup, state, allowed.left)
    if allowed.explored:
        exploration = yield from explore(setup, state, random, allowed.explored, spread)
        if not exploration.informative:
            return None
    elif not state.responded:
        return None
    posterior = fit(setup, state)
    scoring.refresh_best(setup, state, posterior)
    too_wide = exploration is not None and _learn_from(setup, state, posterior, exploration, spread)
    search.judge_last_step(setup, state, posterior, exploration, spread)

    count, space = setup.task.count, trust_region.space_at(setup, state, state.radius)
    due = state.unscored >= SCORE_EVERY * count and allowed.spare >= (SCORE_EVERY - 1) * count
    converged = search.has_converged(setup, state, posterior, space, random)
    early = (due or too_wide or converged) and allowed.spare >= setup.task.count
    hidden = exploration.hidden if exploration else hidden_constraints_of(state)
    search.come_back(state, space, hidden)
    caution = _caution(setup, state, allowed, early)
    search.move(setup, state, posterior, space, hidden, caution, random)
    if not (early or allowed.closing):
        return posterior

    improved = False
    if state.noisy or (state.centre != state.best).any():
        left = (setup.task.budget or math.inf) - state.evaluations
        last = allowed.closing == 1 or converged
        runs = max(int(min(allowed.runs if last else 1, left // setup.task.count)), 1)
        spare = left - setup.task.count * (runs + (max(allowed.closing, 1) - 1))
        improved = yield from scoring.score(setup, state, posterior, runs, spare)
        scoring.refresh_best(setup, state, posterior)
    feasible = scoring.is_feasible(setup, state, state.best_values, state.best_measures)
    if converged and feasible and search.is_as_predicted(setup, state, posterior):
        state.status = Status.CONVERGED
    elif too_wide and not improved and not allowed.closing:
        trust_region.narrow(setup, state)
    elif not improved and np.isnan(values_at(state, state.centre)[state.known]).any():
        state.centre, state.predicted_reduction, state.radius = state.origin, 0.0, state.radius / 2
    return posterior


def _learn_from(
    setup: Setup, state: State, posterior: Posterior, exploration: Exploration, spread: float
) -> bool:
    """Update the state from a round, and return whether the ranges may be far too wide."""
    _, indices, points, _ = state.memory
    rises = (screened(state.memory) - state.first_values[indices])[:, 0]
    rises = rises[(np.abs(points - setup.start) > _AT_START * state.ranges).any(1)]
    rises, model = rises[np.isfinite(rises)], posterior.models[0]
    noise = model.noise(state.centre)
    if setup.task.count == 1 and state.noise_tested and not state.noisy:
        for point, values in zip(exploration.points, exploration.values, strict=True):
            scoring.consider(setup, state, posterior, point, values[None])
    if state.gained or len(rises) < 2:
        return False
    if (state.centre == setup.start).all():
        state.response = float(np.abs(rises).mean())
    if state.noisy and noise > _DROWNED * model.scale and len(state.memory.ids) > _ENOUGH_FOR_NOISE:
        trust_region.widen_spread(setup, state, spread)
        return False
    roomy = (state.ranges > setup.scales.least).any() and not state.least_spread
    return bool(roomy and len(rises) >= _ALL_ROSE and rises.min() > 3 * state.noisy * noise)


def _caution(setup: Setup, state: State, allowed: Allowance, early: bool) -> float:
    """How many standard deviations a step should stay inside the constraints."""
    if allowed.closing != 1:
        return search.CAUTIOUS if allowed.closing or early else 0.0
    has_fallback = scoring.is_feasible(setup, state, state.best_values, state.best_measures)
    return search.CAUTIOUS if has_fallback else search.LAST_CHANCE


def terminate(setup: Setup, state: State, idle: bool) -> None:
    """Count the step, and end the run if it was the last. An `idle` step ran nothing."""
    state.steps += 1
    if state.status != Status.OK or (can_go_on(setup, state) and not idle):
        return
    feasible = scoring.is_feasible(setup, state, state.best_values, state.best_measures)
    if not state.responded and state.recent[1] >= 0.5 * state.recent[0]:
        state.status = Status.NO_RESPONSE
    elif not state.gained and feasible and state.steps >= ENOUGH_STEPS:
        state.status = Status.NO_PROGRESS
    else:
        state.status = Status.STEPS_DONE if state.steps == setup.task.steps else Status.BUDGET_SPENT
