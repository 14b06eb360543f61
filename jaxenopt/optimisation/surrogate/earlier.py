"""A start from earlier simulations. They guide the run, and only its own give its result."""

import warnings

import numpy as np

from jaxenopt.optimisation.surrogate import scoring
from jaxenopt.optimisation.surrogate.state import Rounds, State, means_by, rows_of, succeeded

# A table may differ from the simulator by these shares of a value and of the values' typical
# change, as rounding does, and by so many standard deviations of the noise.
_DIGITS = 1e-5
_OF_CHANGES = 0.05
_OF_NOISE = 8
_MOST_REPEATS = 4  # To measure that noise.


def _values_at(state: State, point: np.ndarray, earlier: bool = False) -> np.ndarray:
    """As `State.values_at`. Beside a wrong table, the simulator's would pass for penalties."""
    there = state.rows_at(point, earlier)
    return means_by(state.memory.indices[there], state.screened(there), state.setup.count)


def _most_promising(state: State) -> np.ndarray:
    """The start, or a better feasible point at which every realisation has succeeded."""
    setup = state.setup
    _, indices, points, _ = state.memory
    points, places, runs = np.unique(points, return_inverse=True, return_counts=True, axis=0)
    full = np.flatnonzero(runs >= setup.count)
    rows = runs[places] >= setup.count
    groups = np.searchsorted(full, places[rows]) * setup.count + indices[rows]
    means = means_by(groups, state.screened()[rows], len(full) * setup.count)
    ranked = [(scoring.rank(state, state.best_values, state.best_measures), -1)]
    for place, values in zip(full, means.reshape(-1, *state.best_values.shape), strict=True):
        if succeeded(values).all():
            measures = scoring.measures_at(state, None, points[place], values)
            ranked.append((scoring.rank(state, values, measures), int(place)))
    best = next(at for _, at in sorted(ranked) if at < 0 or setup.space.holds(points[at]))
    return setup.start if best < 0 else points[best]


def _probe(state: State) -> Rounds[None]:
    """Run again the feasible earlier simulation that is nearest to the start."""
    setup = state.setup
    ids, indices, points, _ = state.memory
    rows = np.flatnonzero((ids < setup.earlier.size) & succeeded(state.screened()))
    distances = np.linalg.norm((points[rows] - setup.start) / state.units, axis=1)
    for row in rows[np.argsort(distances)]:
        if setup.space.holds(points[row]):
            yield from state.request("repeat", indices[[row]], points[row])
            return


def _compared(state: State) -> tuple[np.ndarray, ...]:
    """The pairs that both the run and the table have: realisations, points and the two values."""
    own = rows_of(state.memory, state.memory.ids >= state.setup.earlier.size)
    points, places = np.unique(own.points, return_inverse=True, axis=0)
    told = np.array([_values_at(state, point, earlier=True) for point in points])
    told = told[places, own.indices]
    shared = succeeded(own.values) & succeeded(told)
    return own.indices[shared], own.points[shared], own.values[shared], told[shared]


def _is_contradicted(state: State, spare: float) -> Rounds[bool]:
    """Whether the table is not the simulator's. Up to `spare` simulations may tell noise apart."""
    indices, points, own, told = _compared(state)
    if not indices.size:
        return False
    errors = abs(own - told)
    levels = means_by(indices, own, state.setup.count)[state.memory.indices]
    changes = np.nanmedian(abs(state.memory.values - levels), axis=0)
    excess = np.maximum(errors - _DIGITS * abs(own) - _OF_CHANGES * changes, 0)
    if not excess.any():
        return False
    column = excess.any(0).argmax()
    row = excess[:, column].argmax()
    found = [own[row, column]]
    for _ in range(int(min(_MOST_REPEATS, spare))):
        new = yield from state.request("repeat", indices[[row]], points[row])
        found.extend(new.values[succeeded(new.values), column])
        if _OF_NOISE * np.std(found) > np.sqrt((excess[:, column] ** 2).mean()):
            return False
        if found[1:] == found[:1]:
            break
    sign = 1 if column else state.setup.task.objective.sign
    warnings.warn(
        f"earlier= is not from this simulator, so the run goes on without it. It gives "
        f"{sign * told[row, column]:.8g} for realisation {indices[row]} at a point where the "
        f"simulator gives {sign * own[row, column]:.8g}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return True


def take_up(state: State) -> Rounds[None]:
    """Score the best earlier point, and the start unless the table has it and proves right."""
    setup = state.setup
    everyone = np.arange(setup.count)

    def score_start() -> Rounds[bool]:
        """Run it, unless that is done, and say whether it has a value."""
        if not state.rows_at(setup.start).any():
            yield from state.request("start", everyone, setup.start)
        # An ambiguous table has its values only now.
        state.memory = state.memory._replace(values=state.recall(state.memory.ids).values)
        return scoring.begin_with(state, _values_at(state, setup.start))

    told = _values_at(state, setup.start, earlier=True)
    if succeeded(told).all() and not setup.earlier.ambiguous:
        scoring.begin_with(state, told)
    elif not (yield from score_start()):
        return
    point = _most_promising(state)
    if any(point != setup.start):
        yield from state.request("score", everyone, point)
    values = _values_at(state, point)
    is_rival = any(point != setup.start) and succeeded(values).all()
    if not is_rival and not (yield from score_start()):
        return

    spare = setup.budget - 2 * setup.count
    if spare > 2 and not _compared(state)[0].size:  # A step needs two.
        yield from _probe(state)
    size = len(state.memory.ids)
    contradicted = yield from _is_contradicted(state, spare)
    state.first_trusted = setup.earlier.size * contradicted
    # Beside repeats, which hardly differ, any other value would pass for a penalty.
    state.memory = rows_of(state.memory, slice(state.first_trusted, size))
    if contradicted and not (yield from score_start()):
        return
    if not state.rows_at(setup.start).any():  # Its values are the table's, so it cannot be best.
        state.best_measures += np.inf
    if is_rival:
        state.known[:] = True
        scoring.consider(state, None, point, values)
    state.centre = state.origin = state.best
    state.note_trusted()
    state.trim(0)
