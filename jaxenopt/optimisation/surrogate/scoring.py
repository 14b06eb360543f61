"""Rounds that run every realisation at one point, and the best point that they have shown."""

import numpy as np

from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.state import Rounds, State, succeeded
from jaxenopt.optimisation.task.task import slacks_of

_MOSTLY = 0.7  # If a round has more failures than this by chance, a point with gaps may be best.
_MOST_REPEATS = 2
_CLEARLY = 2 * np.sqrt(2)  # Standard errors of one value, for a difference between two.


def _gaps(state: State, values: np.ndarray) -> np.ndarray:
    """The realisations that count and can succeed, but have no value."""
    return ~succeeded(values) & state.known & state.setup.active


def measures_at(
    state: State, posterior: Posterior | None, point: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The measures of a point's `(M, outputs)` values. The models fill the gaps."""
    known = succeeded(values)
    if posterior and _gaps(state, values).any():
        expected = posterior.outputs(point)
        expected += (values - expected)[known].sum(0) / max(known.sum(), 1)
        values = np.where(known[:, None], values, expected)
        known = state.known
    setup = state.setup
    return np.array([m.of_known(values[:, m.column], setup.weights, known) for m in setup.measures])


def first_measures(state: State, posterior: Posterior | None) -> np.ndarray:
    """The measures of the start."""
    return measures_at(state, posterior, state.setup.start, state.first_values)


def rank(state: State, values: np.ndarray, measures: np.ndarray) -> tuple[bool, float, float]:
    """A sort key for points: by feasibility, then by constraint violation, then by objective.

    Only simulations of every realisation that has a weight show the constraints to hold.
    """
    setup = state.setup
    shown = not setup.task.constraints or succeeded(values)[setup.active].all()
    feasible = shown and (measures[1:] <= state.slacks).all()
    sizes = np.abs([measure.bound for measure in setup.measures[1:]]) + state.slacks
    excess = np.maximum(measures[1:] - state.slacks, 0) / np.where(sizes, sizes, 1)
    return not feasible, excess.sum(), measures[0]


def is_feasible(state: State) -> bool:
    """Whether the best point has been shown to meet the constraints."""
    return not rank(state, state.best_values, state.best_measures)[0]


def begin_with(state: State, values: np.ndarray) -> bool:
    """Take these as the start's values, and say whether any that counts is known."""
    state.first_values = values
    state.best_values = values.copy()
    state.known = succeeded(values)
    if not state.known[state.setup.active].any():
        state.best_measures = np.nan * state.best_measures
        return False
    state.best_measures = first_measures(state, None)
    state.slacks = slacks_of(state.setup.task, values[state.known])
    return True


def consider(
    state: State, posterior: Posterior | None, point: np.ndarray, values: np.ndarray, runs: int = 1
) -> bool:
    """Make this the best point if it beats the last, and say whether it did.

    Under noise the later point wins unless it is clearly worse, so that luck does not choose.
    """
    measures = measures_at(state, posterior, point, values)
    margin = _CLEARLY * posterior.noise_stds(point)[0] if posterior and state.noisy else 0.0
    *standing, value = rank(state, values, measures)
    if (*standing, value - margin) >= rank(state, state.best_values, state.best_measures):
        return False
    first = rank(state, state.first_values, first_measures(state, posterior))
    state.gained = (*standing, value + margin) < first
    state.best = point
    state.best_values = values
    state.best_measures = measures
    state.best_runs = runs
    return True


def refresh_best(state: State, posterior: Posterior) -> None:
    """Fill the best point's gaps from the latest models, and find its value's standard error."""
    state.best_measures = measures_at(state, posterior, state.best, state.best_values)
    objective, _, slopes = next(posterior.terms(state.best))
    gaps = _gaps(state, state.best_values)
    noise = state.noisy * objective.noise * np.linalg.norm(slopes * ~gaps) / state.best_runs**0.5
    state.standard_error = float(np.hypot(noise, objective.std(slopes * gaps)))


def score(state: State, posterior: Posterior, runs: int, spare: float) -> Rounds[bool]:
    """Run every realisation at the centre, and say whether that is now the best point.

    Up to `spare` more simulations may go to repeating failures. One that fails again is put down to
    the point. One that nothing explains, and that cannot be repeated, is put down to chance.
    """
    setup = state.setup
    point = state.centre
    indices = np.tile(np.arange(setup.count), runs) if state.noisy else state.lacking_at(point)
    if indices.size:
        new = yield from state.simulate("score", indices, point)
        point = state.centre = new.points[-1]  # A resumed round may differ by rounding.
    state.unscored = 0
    most_gaps = max((1 - setup.task.min_success) * setup.count, 1)
    usual = state.failure_rate * setup.active.sum() > _MOSTLY
    for repeats in range(_MOST_REPEATS + 1):
        values = state.values_at(point)
        gaps = np.flatnonzero(_gaps(state, values))
        if not gaps.size:
            break
        there = state.rows_at(point)
        barred = state.hidden_constraints().explained[there].any()
        if barred or not succeeded(values)[setup.active].any() or gaps.size > most_gaps:
            return False
        if state.tried:  # A whole point may have been scored before.
            repeats = np.isin(state.memory.indices[there], gaps).sum() // gaps.size - 1
        if repeats >= _MOST_REPEATS or gaps.size > spare or (usual and not setup.task.constraints):
            if repeats and not usual:
                return False
            break
        spare -= gaps.size
        yield from state.simulate("repeat", gaps, point)
    return consider(state, posterior, point, values, runs)
