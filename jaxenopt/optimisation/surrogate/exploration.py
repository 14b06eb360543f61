"""A round of perturbed simulations, and what it shows of the simulator."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxenopt.optimisation.surrogate import lattice, trust_region
from jaxenopt.optimisation.surrogate.hidden_constraints import HiddenConstraints
from jaxenopt.optimisation.surrogate.kernels import metric_of_moves
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import (
    Rounds,
    State,
    hidden_constraints_of,
    rows_of,
    simulate,
)
from jaxenopt.optimisation.task.task import RECENCY
from jaxenopt.status import Status

_PROBES = 0.3  # The share of the points beyond a hidden constraint that stay there.
_SHORT_OF_A_POLE = 0.75  # The share of the way to a bound, if a model has a pole near the bounds.
# What is left of a point's distance beyond a hidden constraint, if it stays and if it is reflected.
_PROBE_DEPTH, _REFLECTION = 0.4, -0.7
# The test for noise moves by so many rounding errors, and by at least this share of the spread.
_NUDGE_ROUNDINGS, _LEAST_NUDGE = 300, 1e-7
_NOISE_FACTOR = 300  # A smooth loss would not change by so many times what its slope explains.
_PRIOR_FAILURES, _PRIOR_RUNS = 0.3, 5  # Pseudo-counts, so that one early failure is no surprise.
_SIGNIFICANCE = 0.02  # Of the binomial test that a round's failures are due to chance.
_CRASHED_SHARE = 0.6  # A round with a smaller share of failures still shows where to go.
# Bad luck must not end a run. That takes so many simulations in poor rounds, or so many such
# rounds and then one with no success.
_POOR_RUNS, _POOR_ROUNDS = 8, 6
# Above the first share of unchanged values the spread is widened. Below the second its floor fades.
_MOSTLY_UNCHANGED, _SELDOM_UNCHANGED, _FLOOR_DECAY = 0.5, 0.1, 0.9


class Exploration(NamedTuple):
    """The round's successful simulations."""

    indices: np.ndarray
    points: np.ndarray
    values: np.ndarray
    hidden: HiddenConstraints
    informative: bool  # If not, the next round should be tried before any step.


def _perturbed(
    setup: Setup,
    state: State,
    space: Space,
    random: np.random.Generator,
    count: int,
    spread: float,
) -> np.ndarray:
    """So many points near the centre. A few pass a hidden constraint, to test it."""
    hidden = hidden_constraints_of(state)
    moves = spread * space.perturbations(random, count)
    if state.metrics.size:
        moves = moves @ metric_of_moves(state.metrics[0], space.basis / space.units[:, None])
    for normal, room in zip(
        hidden.normals, hidden.offsets - hidden.normals @ state.centre, strict=True
    ):
        across = normal @ space.basis
        if length := np.linalg.norm(across):
            excess = np.maximum(moves @ across - max(room, 0), 0) / length
            kept = np.where(random.random(count) < _PROBES, _PROBE_DEPTH, _REFLECTION)
            moves -= ((1 - kept) * excess)[:, None] * across / length
    share = _SHORT_OF_A_POLE if state.gaps.any() else 1.0
    points = np.tile(state.centre, (count, 1))
    for factor in (1, -1, 2, -2):  # A move may come to nothing in a corner, or by rounding.
        if (stuck := (points == state.centre).all(1)).any():
            moved = space.moved(state.centre, factor * moves[stuck], share)
            points[stuck] = lattice.made_whole(setup, state.centre, moved, random)
    return points


def _twin(state: State, indices: np.ndarray) -> int | None:
    """The row that is to test for noise, by running a pair again with next to no change."""
    rows = np.flatnonzero(np.isfinite(state.best_values[indices, 0]))
    return None if state.noise_tested or not len(rows) or len(indices) < 3 else int(rows[0])


def _test_noise(
    state: State, indices: np.ndarray, values: np.ndarray, twin: int, nudge: float
) -> None:
    changes = np.abs(values - state.best_values[indices])
    others = np.delete(changes, twin, 0)
    others = others[np.isfinite(others[:, 0])]
    if np.isfinite(changes[twin, 0]) and len(others):
        state.noise_tested = True
        state.noisy = bool((changes[twin] > _NOISE_FACTOR * nudge * others.max(0)).any())


def _unnoticed(state: State, rows: np.ndarray) -> float:
    """The share of these rows of memory whose realisation gave the very same values elsewhere."""
    _, indices, points, values = state.memory
    same = (indices[rows, None] == indices) & (values[rows, None] == values).all(2)
    repeats = [(points[own] != points[row]).any() for row, own in zip(rows, same, strict=True)]
    differing = (indices[rows, None] == indices) & ~same & np.isfinite(values[:, 0])
    state.responded |= bool(differing.any())
    return float(np.mean(repeats))


def _count_failures(
    setup: Setup, state: State, values: np.ndarray, hidden: HiddenConstraints
) -> bool:
    """End the run if too many fail. Return whether more failed than chance explains."""
    count, least = len(values), setup.task.min_success
    bad, failed = np.isnan(values[:, 0]), np.isnan(state.memory.values[-count:, 0])
    by_chance, known = bad & ~hidden.explained[-count:], state.known[state.memory.indices[-count:]]
    expected = (state.chance[1] + _PRIOR_FAILURES) / (state.chance[0] + _PRIOR_RUNS)
    surprise = special.bdtrc((bad & known).sum() - 1, known.sum(), expected) < _SIGNIFICANCE
    state.chance = state.chance + np.array([known.sum(), (by_chance & known).sum()])
    state.recent = RECENCY**count * state.recent + [count, count - (failed & by_chance).sum()]
    state.lean_rounds = (state.lean_rounds + 1) * bool(1 - failed.mean() < least)
    too_few = state.recent[1] < least * state.recent[0] and state.lean_rounds * count >= _POOR_RUNS
    if (too_few and state.lean_rounds > 1) or (failed.all() and state.lean_rounds > _POOR_ROUNDS):
        state.status = Status.TOO_MANY_FAILURES
    return bool(bad.all() or (surprise and (bad & known).sum() > _CRASHED_SHARE * known.sum()))


def explore(
    setup: Setup, state: State, random: np.random.Generator, count: int, spread: float
) -> Rounds[Exploration]:
    """Run realisations in turn, each at a point of its own. Those with least in memory go first."""
    order, space = random.permutation(setup.active), trust_region.space_at(setup, state, spread)
    runs = np.bincount(state.memory.indices, minlength=setup.task.count)
    indices = np.resize(order[np.argsort(runs[order], kind="stable")], count)
    points = _perturbed(setup, state, space, random, count, spread)
    nudge = max(_LEAST_NUDGE, _NUDGE_ROUNDINGS * float(np.finfo(setup.task.controls.dtype).eps))
    if (twin := _twin(state, indices)) is not None:
        move = np.linalg.lstsq(space.basis, points[twin] - state.best)[0]
        near = space.moved(state.best, nudge * move[None])[0]
        points[twin] = state.best if setup.task.integer.any() else near
    values = yield from simulate(setup, state, "explore", indices, points)
    count, planned = len(values), points
    indices, points = state.memory.indices[-count:], state.memory.points[-count:]
    if planned.shape != points.shape or not np.allclose(planned, points, 0, 1e-3 * space.units):
        twin = None  # The round was begun by another release.
    state.unscored += count
    hidden, sound = hidden_constraints_of(state), np.isfinite(values[:, 0])
    crashed = _count_failures(setup, state, values, hidden)
    if twin is not None:
        _test_noise(state, indices, values, twin, nudge)
        sound[twin], twin_id = False, state.memory.ids[twin - count]
    if crashed or not sound.any():
        trust_region.retreat(setup, state)
    else:
        share = _unnoticed(state, len(state.memory.ids) - count + np.flatnonzero(sound))
        if share > _MOSTLY_UNCHANGED:
            trust_region.widen_spread(setup, state, spread)
        elif share < _SELDOM_UNCHANGED:
            state.least_spread *= _FLOOR_DECAY
    if twin is not None and not state.noisy:
        # It repeats another, so it would tell the model nothing but to prefer a nugget of zero.
        state.memory = rows_of(state.memory, state.memory.ids != twin_id)
    informative = sound.any() and not crashed and state.responded and state.status == Status.OK
    return Exploration(indices[sound], points[sound], values[sound], hidden, bool(informative))
