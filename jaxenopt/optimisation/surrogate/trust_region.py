"""The trust region: the best point that the models predict within it, and how it is resized.

See Nocedal and Wright, Numerical Optimization, chapter 4. The perturbations' radius, and the
controls' ranges that both are shares of, follow it.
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
from jaxenopt.status import Status

_PENALTY = 30.0  # The price of a broken constraint, where every slope is about one.
_GRID = 2**14  # Moves are rounded, so that the last digits of the outputs cannot change a run.
_LEAST_RADIUS, _MOST_RADIUS, _MOST_SPREAD = 0.05, 0.3, 0.12
_WIDEST_SPREAD = 0.5  # For a simulator that notices nothing less.
_LEAST_INTEGER_MOVE = 0.5
_FROZEN = 1e-4  # Moves shorter than this only polish the continuous controls.
_FINEST = 1e-9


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
        """The objective, then all that may be broken, with their gradients."""
        if (name := x[:size].tobytes()) not in latest:
            values, gradients = posterior(origin + basis @ x[:size])
            values = np.append((values + shift) / sizes, 3 * (barred @ x[:size] - to_planes))
            latest.clear()
            latest[name] = values, np.vstack([gradients @ basis / sizes[:, None], 3 * barred])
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
    beyond_reach = np.maximum(broken - 5, 0)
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
    pressed = room - rows @ solution < 1e-7
    move += rows[pressed].sum(0) * (1 / _GRID)
    return space.moved(origin, reach * move[None])[0] if move.any() else origin


def space_at(setup: Setup, state: State, length: float) -> Space:
    """That of moves of about this length from the centre.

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
    usual = np.clip((0.5 + 0.4 * left) * state.radius, floor, _MOST_SPREAD) * max(left, 0.1) ** 0.25
    rounding = 16 * np.finfo(setup.task.controls.dtype).eps * np.abs(state.centre) / units_of(state)
    return float(max(usual, state.least_spread, min(rounding[state.ranges > 0].max(), 0.1)))


def update_radius(
    setup: Setup, state: State, ratio: float, length: float, curved: float | None
) -> None:
    """After a step of this length, which gained `ratio` times what the model predicted.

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
    state.radius, state.fineness = 0.4 * state.radius, max(0.4 * state.fineness, _FINEST)
    state.least_spread *= 0.4
    return None
