"""The trust region: the best point that the models predict within it, and how it is resized.

See Nocedal and Wright, Numerical Optimization, chapter 4. The perturbations' spread follows the
region's radius. Both are shares of the controls' ranges, which are corrected here too.
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy import optimize

from jaxenopt.optimisation.surrogate.hidden_constraints import HiddenConstraints
from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.setup import FIRST_SPREAD, Setup
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import FIRST_RADIUS, State, rows_of, units_of
from jaxenopt.optimisation.surrogate.warps import GAPS, ControlWarp
from jaxenopt.optimisation.task.bounds import BOLD_WIDENING, NARROWING, WIDENING
from jaxenopt.status import Status

# The subproblem, in units in which the ball's radius and every slope are about one.
_PENALTY = 30.0  # The price of a broken constraint. It must exceed the Lagrange multipliers.
_HIDDEN_SLOPE = 3  # A crash loses the whole point, so a hidden constraint outweighs another.
_MOST_EXCESS = 5  # More is out of the ball's reach anyway, and would only spoil SLSQP's scaling.
_GRID = 2**14  # Moves are rounded, so that the last digits of the outputs cannot change a run.
_ON_A_LIMIT = 1e-7  # Ten times SLSQP's tolerance.

# Lengths, as shares of the controls' ranges. The models say little beyond the largest.
_LEAST_RADIUS, _MOST_RADIUS, _MOST_SPREAD = 0.05, 0.3, 0.12
_WIDEST_SPREAD = 0.5  # For a simulator that notices nothing less.
_FROZEN = 1e-4  # Moves shorter than this only polish the continuous controls.
_FINEST = 1e-9  # Keeps the lengths from reaching zero, from which they could not grow.
_LEAST_INTEGER_MOVE = 0.5  # In the control's own units. A shorter move would be rounded away.

# The spread is this share of the radius at the end of a run, and so much more at its start.
_LATE_SPREAD, _EARLY_EXTRA = 0.5, 0.4
# It also tapers as this power of the share that is left, down to this share, to refine the end.
_TAPER_POWER, _TAPER_END = 0.4, 0.1
# It stays so many rounding errors wide, up to this share of the range.
_ROUNDINGS, _MOST_FOR_ROUNDING = 16, 0.1

# The radius follows the ratio of a step's gain to the predicted one, as in their Algorithm 4.1.
_FULL_LENGTH = 0.7  # A step of this share of the radius was limited by it.
_AFTER_LOSS, _AFTER_SHORT_STEP = 0.5, 0.8  # Factors on the radius, as are the next.
_AFTER_GAIN, _AFTER_GOOD_GAIN, _AFTER_CRASHES = 1.4, 1.8, 0.4
_FAIR_RATIO, _GOOD_RATIO = 0.5, 0.7
# A ratio so near to one means that the loss is linear at this scale, so the ranges are too narrow.
_LINEAR, _NEARLY_LINEAR = 0.03, 0.1
# A step below this share of the spread, inside a bowl, means that the minimum is near. The spread
# then closes in on so many steps' lengths, by a factor within these limits.
_NEAR_MINIMUM, _STEPS_IN_SPREAD, _CLOSING_IN = 0.15, 10, (0.25, 0.6)

_LATER_NARROWING = 30  # If narrowing the ranges once was not enough.
_ROOMY = 100  # Ranges of so many times the distance travelled are not what cramps a run.


def best_within(
    posterior: Posterior,
    space: Space,
    hidden: HiddenConstraints,
    origin: np.ndarray,
    radius: float,
    margins: np.ndarray,
) -> np.ndarray:
    """The point of least objective with each constraint below minus its margin.

    If the ball holds none, it is the point that breaks the constraints least. Each has a slack
    variable for that, as in Fletcher's Sℓ₁QP.
    """
    size, reach = space.size, radius * np.sqrt(space.size)
    basis = space.basis * reach
    base, slopes = posterior(origin)
    # Near a minimum the slope vanishes, so the change out to the ball's edge counts too.
    steepest = slopes @ basis
    lengths = np.linalg.norm(steepest, axis=1)
    edge = posterior(origin + basis @ np.cos(np.arange(size)) / np.sqrt(size))[0]
    sizes = np.maximum(lengths, np.abs(edge - base))
    sizes = np.where(sizes > 0, sizes, np.inf)
    shift = np.append(-base[0], margins + (margins > 0) * lengths[1:] * np.sqrt(size) / _GRID)
    barred = hidden.normals @ basis
    norms = np.maximum(np.linalg.norm(barred, axis=1), 1e-300)
    barred, to_planes = barred / norms[:, None], (hidden.offsets - hidden.normals @ origin) / norms
    near = space.room(origin) < reach
    rows, room = space.rows[near], space.room(origin)[near] / reach
    soft = len(margins) + len(barred)
    latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled objective and soft constraints, with their gradients."""
        if (name := x[:size].tobytes()) not in latest:
            values, gradients = posterior(origin + basis @ x[:size])
            values = np.append(
                (values + shift) / sizes, _HIDDEN_SLOPE * (barred @ x[:size] - to_planes)
            )
            latest.clear()
            latest[name] = (
                values,
                np.vstack([gradients @ basis / sizes[:, None], _HIDDEN_SLOPE * barred]),
            )
        return latest[name]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = scaled(x)
        return values[0] + _PENALTY * x[size:].sum(), np.append(gradients[0], [_PENALTY] * soft)

    def spare(x: np.ndarray) -> np.ndarray:
        move, slack = x[:size], x[size:]
        broken = scaled(x)[0][1:] - beyond_reach
        return np.concatenate([slack - broken, slack, room - rows @ move, [1 - move @ move]])

    def spare_slopes(x: np.ndarray) -> np.ndarray:
        of_move = np.vstack([-scaled(x)[1][1:], np.zeros((soft, size)), -rows, -2 * x[:size]])
        of_slack = np.vstack([np.eye(soft), np.eye(soft), np.zeros((len(rows) + 1, soft))])
        return np.hstack([of_move, of_slack])

    broken = scaled(np.zeros(size))[0][1:]
    beyond_reach = np.maximum(broken - _MOST_EXCESS, 0)
    start = np.append(np.zeros(size), np.maximum(broken - beyond_reach, 0))
    constraints = {"type": "ineq", "fun": spare, "jac": spare_slopes}
    iterates = [start]

    def stop_if_still(x: np.ndarray) -> None:
        """Rounding in the models can keep SLSQP from seeing that it has converged.

        Such a last step is mostly rounding, so it is not kept.
        """
        if np.abs(x - iterates[-1]).max() < 0.25 / _GRID:
            raise StopIteration
        iterates.append(x.copy())

    options = {"method": "SLSQP", "jac": True, "options": {"maxiter": 40, "ftol": 1e-8}}
    # Newer SciPy catches the callback's StopIteration, and returns the step that raised it.
    with warnings.catch_warnings(action="ignore"), suppress(StopIteration):
        found = optimize.minimize(
            objective, start, constraints=constraints, callback=stop_if_still, **options
        )
        stop_if_still(found.x)
    solution = move = np.nan_to_num(iterates[-1][:size])
    move = np.round(move / max(np.linalg.norm(move), 1) * _GRID) / _GRID
    # Rounding must not lift a control off its bound.
    pressed = room - rows @ solution < _ON_A_LIMIT
    move += rows[pressed].sum(0) * (1 / _GRID)
    return space.moved(origin, reach * move[None])[0] if move.any() else origin


def space_at(setup: Setup, state: State, length: float) -> Space:
    """The coordinates for moves of about this length from the centre.

    They are shorter where a model stretches the controls, and long enough to change an integer.
    """
    gap = GAPS[int(state.gaps.max(initial=0))]
    stretch = ControlWarp(setup, state.centre, gap)(state.centre)[1]
    least = (setup.task.integer & (state.ranges > 0)) * _LEAST_INTEGER_MOVE / max(length, _FROZEN)
    return setup.space(np.maximum(state.ranges / np.maximum(stretch, 1), least))


def sampling_radius(setup: Setup, state: State, left: float) -> float:
    """The size of the perturbations, when this share of the run is left.

    It follows the radius. The floor keeps the model's view wide early on, across small ripples.
    """
    floor = FIRST_SPREAD * left * state.fineness
    usual = np.clip((_LATE_SPREAD + _EARLY_EXTRA * left) * state.radius, floor, _MOST_SPREAD)
    usual = usual * max(left, _TAPER_END) ** _TAPER_POWER
    eps = np.finfo(setup.task.controls.dtype).eps
    rounding = _ROUNDINGS * eps * np.abs(state.centre) / units_of(state)
    resolved = min(rounding[state.ranges > 0].max(), _MOST_FOR_ROUNDING)
    return float(max(usual, state.least_spread, resolved))


def update_radius(
    setup: Setup, state: State, ratio: float, length: float, curved: float | None
) -> None:
    """Resize after a step of this length, which gained `ratio` times the prediction.

    `curved` is the spread, if at that spread the loss rises in all directions from the centre.
    """
    reached = length > _FULL_LENGTH * state.radius
    if ratio < 0:
        state.radius *= _AFTER_LOSS
    elif not reached:
        state.radius *= _AFTER_SHORT_STEP
    else:
        if abs(ratio - 1) < _LINEAR or (ratio > _FAIR_RATIO and state.radius >= _MOST_RADIUS):
            factor: float = BOLD_WIDENING if abs(ratio - 1) < _NEARLY_LINEAR else WIDENING
            _widen_ranges(setup, state, factor)
        growth = _AFTER_GOOD_GAIN if ratio > _GOOD_RATIO else _AFTER_GAIN
        state.radius, state.fineness = state.radius * growth, min(state.fineness * growth, 1)
    if curved and not reached and length < _NEAR_MINIMUM * curved:
        factor = float(np.clip(_STEPS_IN_SPREAD * length / curved, *_CLOSING_IN))
        state.radius, state.fineness = state.radius * factor**0.5, state.fineness * factor
    state.fineness = max(state.fineness, _FINEST)
    least = max(_LEAST_RADIUS * state.fineness, state.least_spread)
    state.radius = float(np.clip(state.radius, least, max(_MOST_RADIUS, least)))


def _widen_ranges(setup: Setup, state: State, factor: float) -> bool:
    before, state.ranges = state.ranges, setup.scales.widened(np, state.ranges, factor)
    return bool((state.ranges > before).any())


def widen_spread(setup: Setup, state: State, unnoticed: float) -> None:
    """Widen the perturbations, after ones of this size have changed nothing."""
    state.least_spread = min(WIDENING * unnoticed, _WIDEST_SPREAD)
    travelled = np.abs(state.best - setup.start)
    cramped = unnoticed >= _WIDEST_SPREAD / 2 and (state.ranges < _ROOMY * travelled).any()
    factor = WIDENING if state.gained else BOLD_WIDENING
    if (cramped or not state.gained) and _widen_ranges(setup, state, factor):
        state.least_spread = unnoticed
    elif unnoticed >= _WIDEST_SPREAD and not state.responded:
        state.status = Status.NO_RESPONSE
    state.radius = max(state.radius, state.least_spread)


def narrow(setup: Setup, state: State) -> None:
    """Begin again at the best point, since the ranges are far too wide for the way to go."""
    factor = _LATER_NARROWING if state.narrowings else NARROWING
    state.ranges = setup.scales.narrowed(np, state.ranges, factor)
    state.narrowings += 1
    state.centre = state.origin = state.best
    state.radius, state.fineness, state.predicted_reduction = FIRST_RADIUS, 1.0, 0.0
    near = (np.abs(state.memory.points - state.best) <= state.ranges).all(1)
    state.memory = rows_of(state.memory, near)
    state.offsets = state.gaps = state.metrics = np.zeros(0)
    state.noise_tested = state.noisy


def retreat(setup: Setup, state: State) -> None:
    """After a round that mostly failed: undo the last step, and look nearer by."""
    if (state.centre == state.origin).all():
        state.origin = state.best
        if not state.gained and setup.scales.is_implausible(state.ranges).any():
            return narrow(setup, state)
    state.centre, state.predicted_reduction = state.origin, 0.0
    state.radius *= _AFTER_CRASHES
    state.fineness = max(_AFTER_CRASHES * state.fineness, _FINEST)
    state.least_spread *= _AFTER_CRASHES
    return None
