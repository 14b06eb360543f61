"""A round of perturbed simulations: their spread, and what they show of the simulator.

The spread follows the trust region's radius. Both are shares of the controls' ranges, which are
corrected here too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxenopt.optimisation.record.record import Simulated
from jaxenopt.optimisation.surrogate.gaussian_process import metric_of_moves
from jaxenopt.optimisation.surrogate.hidden_constraints import HiddenConstraints
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import (
    FIRST_RADIUS,
    FIRST_SPREAD,
    Rounds,
    State,
    rows_of,
    succeeded,
)
from jaxenopt.optimisation.task.bounds import BOLD_WIDENING, NARROWING, WIDENING
from jaxenopt.optimisation.task.task import recently
from jaxenopt.status import Status

# Lengths, as shares of the controls' ranges.
_MOST_SPREAD = 0.12
_WIDEST_SPREAD = 0.5  # For a simulator that notices nothing less.
_FROZEN = 1e-4  # Moves shorter than this only polish the continuous controls.
FINEST = 1e-9  # Keeps the lengths from reaching zero, from which they could not grow.
_LEAST_INTEGER_MOVE = 0.5  # In the control's own units. A shorter move would be rounded away.
# The spread is this share of the radius at the end of a run, and so much more at its start.
_LATE_SPREAD = 0.5
_EARLY_EXTRA = 0.4
# It also tapers as this power of the share that is left, down to this share, to refine the end.
_TAPER_POWER = 0.4
_TAPER_END = 0.1
# It stays so many rounding errors wide, up to this share of the range.
_ROUNDINGS = 16
_MOST_FOR_ROUNDING = 0.1
# Above the first share of unchanged values it is widened. Below the second its floor fades.
_MOSTLY_UNCHANGED = 0.5
_SELDOM_UNCHANGED = 0.1
_FLOOR_DECAY = 0.9
_AFTER_CRASHES = 0.4  # A factor on all lengths.
_LATER_NARROWING = 30  # If narrowing the ranges once was not enough.
_ROOMY = 100  # Ranges of so many times the distance travelled are not what cramps a run.

# A whole point that has been tried is drawn again, each time so much farther, up to so often.
_FARTHER = 1.35
_MOST_DRAWS = 10

_NO_MOVE = 1e-4  # Of the spread. A linear constraint turns a move back only up to rounding.
_SHORT_OF_A_POLE = 0.75  # The share of the way to a bound, if a model has a pole near the bounds.
_PROBES = 0.3  # The share of the points beyond a hidden constraint that stay there.
# What is left of a point's distance beyond a hidden constraint, if it stays and if it is reflected.
_PROBE_DEPTH = 0.4
_REFLECTION = -0.7

# The test for noise moves by so many rounding errors, and by at least this share of the spread.
_NUDGE_ROUNDINGS = 300
_LEAST_NUDGE = 1e-7
_NOISE_FACTOR = 300  # A smooth loss would not change by so many times what its slope explains.

# Pseudo-counts of runs and of failures, so that one early failure is no surprise.
_PRIOR_COUNTS = 5, 0.3
_SIGNIFICANCE = 0.02  # Of the binomial test that a round's failures are due to chance.
_CRASHED_SHARE = 0.6  # A round with a smaller share of failures still shows where to go.
# Bad luck must not end a run. That takes so many simulations in poor rounds, or so many such
# rounds and then one with no success.
_POOR_RUNS = 8
_POOR_ROUNDS = 6


class Plan(NamedTuple):
    """The pairs of a round."""

    indices: np.ndarray
    points: np.ndarray
    twin: int | None  # The pair that tests for noise, by running another with next to no change.


def space_at(state: State, length: float) -> Space:
    """The coordinates for moves of about this length from the centre.

    They are shorter where a model stretches the controls, and long enough to change an integer.
    """
    setup = state.setup
    stretch = setup.warp.about(state.centre, state.gaps.max(initial=0), 1)(state.centre)[1]
    least = (setup.task.integer & (state.ranges > 0)) * _LEAST_INTEGER_MOVE / max(length, _FROZEN)
    return setup.space_with(np.maximum(state.ranges / np.maximum(stretch, 1), least))


def sampling_radius(state: State, left: float) -> float:
    """The size of the perturbations, when this share of the run is left.

    The floor keeps the model's view wide early on, across small ripples.
    """
    floor = FIRST_SPREAD * left * state.fineness
    usual = np.clip((_LATE_SPREAD + _EARLY_EXTRA * left) * state.radius, floor, _MOST_SPREAD)
    usual *= max(left, _TAPER_END) ** _TAPER_POWER
    rounding = _ROUNDINGS * state.setup.eps * abs(state.centre) / state.units
    resolved = min(rounding[state.ranges > 0].max(initial=0), _MOST_FOR_ROUNDING)
    return max(usual, state.least_spread, resolved)


def widen_ranges(state: State, factor: float) -> bool:
    """Widen them as far as the bounds allow, and say whether any grew."""
    before = state.ranges
    state.ranges = state.setup.scales.widened(np, before, factor)
    return (state.ranges > before).any()


def widen_spread(state: State, unnoticed: float) -> None:
    """Widen the perturbations, after ones of this size have changed nothing."""
    state.least_spread = min(WIDENING * unnoticed, _WIDEST_SPREAD)
    travelled = abs(state.best - state.setup.start)
    cramped = unnoticed >= _WIDEST_SPREAD / 2 and (state.ranges < _ROOMY * travelled).any()
    factor = WIDENING if state.gained else BOLD_WIDENING
    if (cramped or not state.gained) and widen_ranges(state, factor):
        state.least_spread = unnoticed
    elif unnoticed >= _WIDEST_SPREAD and not state.responded:
        state.status = Status.NO_RESPONSE
    state.radius = max(state.radius, state.least_spread)


def narrow(state: State) -> None:
    """Begin again at the best point, since the ranges are far too wide for the way to go."""
    factor = _LATER_NARROWING if state.narrowings else NARROWING
    state.ranges = state.setup.scales.narrowed(np, state.ranges, factor)
    state.narrowings += 1
    state.centre = state.origin = state.best
    state.radius = FIRST_RADIUS
    state.fineness = 1.0
    state.predicted_reduction = 0.0
    near = (abs(state.memory.points - state.best) <= state.ranges).all(1)
    state.memory = rows_of(state.memory, near)
    state.offsets = state.gaps = state.metrics = np.zeros(0)
    state.noise_tested = state.noisy


def _retreat(state: State) -> None:
    """After a round that mostly failed: undo the last step, and look nearer by."""
    if (state.centre == state.origin).all():
        state.origin = state.best
        if not state.gained and state.setup.scales.is_implausible(state.ranges).any():
            narrow(state)
            return
    state.undo_step(_AFTER_CRASHES)
    state.fineness = max(_AFTER_CRASHES * state.fineness, FINEST)
    state.least_spread *= _AFTER_CRASHES


def _perturbed(
    state: State, space: Space, random: np.random.Generator, count: int, spread: float
) -> np.ndarray:
    """So many points near the centre. A few pass a hidden constraint, to test it."""
    centre = state.centre
    hidden = state.hidden_constraints()
    moves = spread * space.perturbations(random, count)
    if state.metrics.size:
        moves @= metric_of_moves(state.metrics[0], space.basis / space.units[:, None])
    for across, room in zip(hidden.normals @ space.basis, hidden.room(centre), strict=True):
        if length := np.linalg.norm(across):
            excess = np.maximum(moves @ across - max(room, 0), 0) / length
            kept = np.where(random.random(count) < _PROBES, _PROBE_DEPTH, _REFLECTION)
            moves -= np.outer((1 - kept) * excess, across / length)
    share = _SHORT_OF_A_POLE if state.gaps.any() else 1.0
    points = np.tile(centre, (count, 1))
    for factor in 1, -1, 2, -2:  # A move may come to nothing in a corner, or by rounding.
        stuck = (abs(points - centre) <= _NO_MOVE * spread * space.units).all(1)
        if stuck.any():
            moved = space.moved(centre, factor * moves[stuck], share)
            points[stuck] = state.setup.space.made_whole(centre, moved, random)
    return points


def _nudge(state: State) -> float:
    return max(_LEAST_NUDGE, _NUDGE_ROUNDINGS * state.setup.eps)


def _test_noise(state: State, new: Simulated, twin: int) -> None:
    """Compare the change in the pair that was only nudged with that in the others."""
    changes = abs(new.values - state.best_values[new.indices])
    others = succeeded(changes)
    if others[twin] and others.sum() > 1:
        others[twin] = False
        state.noise_tested = True
        state.noisy = any(changes[twin] > _NOISE_FACTOR * _nudge(state) * changes[others].max(0))


def _unnoticed(state: State, new: Simulated) -> float:
    """The share of these simulations whose realisation gave the very same values elsewhere."""
    places: dict[tuple[float, ...], set[bytes]] = {}  # Of each (realisation, *values).
    _, indices, points, values = rows_of(state.memory, succeeded(state.memory.values))
    for index, point, row in zip(indices, points, values, strict=True):
        places.setdefault((index, *row), set()).add(point.tobytes())
    state.responded |= len(places) > len(set(indices))
    pairs = zip(new.indices, new.values, strict=True)
    return sum(len(places[index, *row]) > 1 for index, row in pairs) / len(new.ids)


def _count_failures(state: State, new: Simulated, hidden: HiddenConstraints) -> bool:
    """End the run if too many fail. Return whether more failed than chance explains."""
    count = len(new.ids)
    task = state.setup.task
    failed = ~succeeded(state.memory.values[-count:])
    bad = ~succeeded(new.values)  # Penalties too.
    by_chance = bad & ~hidden.explained[-count:]
    known = state.known[new.indices]
    tried = known.sum()
    lost = bad[known].sum()
    runs, failures = state.chance + _PRIOR_COUNTS
    surprise = special.bdtrc(lost - 1, tried, failures / runs) < _SIGNIFICANCE
    state.chance += [tried, by_chance[known].sum()]
    state.recent = recently(state.recent, np.array([count, count - by_chance[failed].sum()]))
    state.lean_rounds = state.lean_rounds + 1 if task.too_few(count, (~failed).sum()) else 0
    too_few = task.too_few(*state.recent) and state.lean_rounds * count >= _POOR_RUNS
    if (too_few and state.lean_rounds > 1) or (failed.all() and state.lean_rounds > _POOR_ROUNDS):
        state.status = Status.TOO_MANY_FAILURES
    return all(bad) or (surprise and lost > _CRASHED_SHARE * tried)


def plan(state: State, random: np.random.Generator, count: int, spread: float) -> Plan | None:
    """Realisations in turn, each at a point of its own. Those with least in memory go first.

    Unless there is noise, no whole point meets a realisation twice, so none may be left.
    """
    setup = state.setup
    space = space_at(state, spread)
    order = random.permutation(np.flatnonzero(setup.active))
    runs = np.bincount(state.memory.indices, minlength=setup.count)
    order = order[np.argsort(runs[order], kind="stable")]
    indices = np.resize(order, count)
    points = _perturbed(state, space, random, count, spread)

    repeatable = succeeded(state.best_values[indices])
    twin = None
    if not state.noise_tested and repeatable.any() and count > 2:
        twin = int(repeatable.argmax())
        move = np.linalg.lstsq(space.basis, points[twin] - state.best)[0]
        near = space.moved(state.best, _nudge(state) * move[None])[0]
        points[twin] = state.best if state.tried else near
    if state.noisy or not state.tried:
        return Plan(indices, points, twin)

    taken = set()
    stale = np.arange(count) != twin
    for draws in range(_MOST_DRAWS):
        if draws and stale.any():
            points[stale] = _perturbed(state, space, random, stale.sum(), spread * _FARTHER**draws)
        for row in np.flatnonzero(stale):
            for pair in ((index, *points[row]) for index in (indices[row], *order)):
                if pair not in state.tried and pair not in taken:
                    taken.add(pair)
                    indices[row] = pair[0]
                    stale[row] = False
                    break
    return Plan(indices[~stale], points[~stale], twin and sum(~stale[:twin])) if taken else None


def explore(
    state: State, planned: Plan, spread: float
) -> Rounds[tuple[Simulated, HiddenConstraints] | None]:
    """The round's successes and where the simulator fails, unless they are too poor to step by."""
    indices, points, twin = planned
    units = space_at(state, spread).units
    new = yield from state.simulate("explore", indices, points)
    state.unscored += len(new.ids)
    hidden = state.hidden_constraints()
    crashed = _count_failures(state, new, hidden)
    sound = succeeded(new.values)
    # A resumed round may have other pairs, and so no twin.
    if len(sound) != len(points) or not np.allclose(points, new.points, 0, 1e-3 * units):
        twin = None
    if twin is not None:
        _test_noise(state, new, twin)
        sound[twin] = False
    successes = rows_of(new, sound)
    informative = sound.any() and not crashed
    if informative:
        share = _unnoticed(state, successes)
        if share > _MOSTLY_UNCHANGED:
            widen_spread(state, spread)
        elif share < _SELDOM_UNCHANGED:
            state.least_spread *= _FLOOR_DECAY
    else:
        _retreat(state)
    if twin is not None and not state.noisy:
        # It repeats another, so it would tell the model nothing but to prefer a nugget of zero.
        state.memory = rows_of(state.memory, state.memory.ids != new.ids[twin])
    if informative and state.responded and state.status == Status.OK:
        return successes, hidden
    return None
