"""The trust-region subproblem: the best point that the models promise within a ball."""

import warnings
from contextlib import suppress

import numpy as np
from scipy import optimize

from jaxenopt.optimisation.surrogate.crashes import Walls
from jaxenopt.optimisation.surrogate.forecast import Forecast
from jaxenopt.optimisation.surrogate.space import Space

_PENALTY = 30.0  # The price of a broken constraint, where every slope is about one.
_GRID = 2**14  # Moves are rounded, so that the last digits of the outputs cannot change a run.


def best_within(
    forecast: Forecast,
    space: Space,
    walls: Walls,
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
    base, slopes = forecast(origin)
    # Near a minimum the slope vanishes, so the change out to the ball's edge counts too.
    steepest = slopes @ basis
    lengths = np.linalg.norm(steepest, axis=1)
    edge = forecast(origin + basis @ np.cos(np.arange(size)) / np.sqrt(size))[0]
    sizes = np.maximum(lengths, np.abs(edge - base))
    sizes = np.where(sizes > 0, sizes, np.inf)
    shift = np.append(-base[0], margins + (margins > 0) * lengths[1:] * np.sqrt(size) / _GRID)
    walled = walls.normals @ basis
    norms = np.maximum(np.linalg.norm(walled, axis=1), 1e-300)
    walled, to_walls = walled / norms[:, None], (walls.offsets - walls.normals @ origin) / norms
    near = space.room(origin) < reach
    rows, room = space.rows[near], space.room(origin)[near] / reach
    soft = len(margins) + len(walled)
    latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective, then all that may be broken, with their gradients."""
        if (name := x[:size].tobytes()) not in latest:
            values, gradients = forecast(origin + basis @ x[:size])
            values = np.append((values + shift) / sizes, 3 * (walled @ x[:size] - to_walls))
            latest.clear()
            latest[name] = values, np.vstack([gradients @ basis / sizes[:, None], 3 * walled])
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
