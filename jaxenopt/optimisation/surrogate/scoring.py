"""Rounds that run every realisation at one point, and the best point that they have shown."""

import numpy as np

from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.state import (
    Rounds,
    State,
    hidden_constraints_of,
    simulate,
    values_at,
)

_MOSTLY = 0.7  # If a round has more failures than this by chance, a point with gaps may be best.
_MOST_REPEATS = 2
_CLEARLY = 2 * np.sqrt(2)  # Standard errors of one value, for a difference between two.


def _gaps(setup: Setup, state: State, values: np.ndarray) -> np.ndarray:
    """The realisations that count and can succeed, but have no value."""
    return np.isnan(values[:, 0]) & state.known & (setup.weights > 0)


def measures_at(
    setup: Setup, state: State, posterior: Posterior | None, point: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The measures of a point's values. The models fill the gaps."""
    measured = np.isfinite(values[:, 0])
    if posterior is None or not _gaps(setup, state, values).any():
        return setup.measured(values, measured)
    expected = posterior.outputs(point)
    expected += (values - expected)[measured].sum(0) / max(measured.sum(), 1)
    return setup.measured(np.where(measured[:, None], values, expected), state.known)


def is_feasible(setup: Setup, state: State, values: np.ndarray, measures: np.ndarray) -> bool:
    """Whether simulations of every realisation that has a weight show the constraints to hold."""
    shown = not setup.task.constraints or np.isfinite(values[setup.active]).all()
    return bool(shown and (measures[1:] <= state.slacks).all())


def _rank(
    setup: Setup, state: State, values: np.ndarray, measures: np.ndarray
) -> tuple[float, ...]:
    """A sort key for points: by feasibility, then by constraint violation, then by objective."""
    sizes = np.abs([measure.bound for measure in setup.measures[1:]]) + state.slacks
    excess = np.maximum(measures[1:] - state.slacks, 0) / np.where(sizes > 0, sizes, 1)
    return not is_feasible(setup, state, values, measures), excess.sum(), measures[0]


def consider(
    setup: Setup,
    state: State,
    posterior: Posterior | None,
    point: np.ndarray,
    values: np.ndarray,
    runs: int = 1,
) -> bool:
    """Make this the best point if it beats the last, and say whether it did.

    Under noise the later point wins unless it is clearly worse, so that luck does not choose.
    """
    measures = measures_at(setup, state, posterior, point, values)
    noise = posterior.noise_stds(point)[0] if posterior and state.noisy else 0.0
    *standing, value = _rank(setup, state, values, measures)
    old = _rank(setup, state, state.best_values, state.best_measures)
    if (*standing, value - _CLEARLY * noise) >= old:
        return False
    first = measures_at(setup, state, posterior, setup.start, state.first_values)
    state.gained = (*standing, value + _CLEARLY * noise) < _rank(
        setup, state, state.first_values, first
    )
    state.best, state.best_values, state.best_measures = point, values, measures
    state.best_runs = runs
    return True


def refresh_best(setup: Setup, state: State, posterior: Posterior) -> None:
    """Fill the best point's gaps from the latest models, and find its value's standard error."""
    state.best_measures = measures_at(setup, state, posterior, state.best, state.best_values)
    model, slopes = posterior.models[0], posterior.slopes(state.best)[0]
    gaps = _gaps(setup, state, state.best_values)
    noise = (
        state.noisy
        * model.noise(state.best)
        * np.linalg.norm(slopes * ~gaps)
        / np.sqrt(state.best_runs)
    )
    state.standard_error = float(np.hypot(noise, model.std(slopes * gaps, state.best)))


def score(
    setup: Setup, state: State, posterior: Posterior, runs: int, spare: float
) -> Rounds[bool]:
    """Run every realisation at the centre, and say whether that is now the best point.

    Up to `spare` more simulations may go to repeating failures. One that fails again is put down to
    the point. One that nothing explains, and that cannot be repeated, is put down to chance.
    """
    point, everyone = state.centre, np.arange(setup.task.count)
    yield from simulate(setup, state, "score", np.tile(everyone, runs), point)
    point = state.centre = state.memory.points[-1]  # A resumed round may differ by rounding.
    state.unscored = 0
    for repeats in range(_MOST_REPEATS + 1):
        values = values_at(state, point)
        gaps = _gaps(setup, state, values)
        if not gaps.any():
            break
        barred = (
            hidden_constraints_of(state).explained & (state.memory.points == point).all(1)
        ).any()
        most = 1 - setup.task.min_success
        if barred or np.isnan(values[setup.active]).all() or gaps.sum() > max(most * len(gaps), 1):
            return False
        usual = state.failure_rate * len(setup.active) > _MOSTLY
        if repeats == _MOST_REPEATS or gaps.sum() > spare or (usual and not setup.task.constraints):
            if repeats and not usual:
                return False
            break
        spare -= gaps.sum()
        yield from simulate(setup, state, "repeat", everyone[gaps], point)
    return consider(setup, state, posterior, point, values, runs)
