"""Integer controls. The models treat them as continuous, and each point is then made whole."""

import numpy as np

from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.task.constraints import Linear

_CLEARANCE = (
    1e-6  # Of a linear inequality, as a share of its terms. The solver's tolerance is less.
)
_KEEPING = 3  # How much more it costs to undo a change than to make another.
_CANDIDATES = 24


def _repaired(
    setup: Setup, origin: np.ndarray, point: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A near point that meets the linear constraints too. At worst it is the origin."""
    task, units = setup.task, np.where(setup.scales.first > 0, setup.scales.first, 1)
    matrix, lower, upper = task.linear
    values, terms = matrix @ point, np.abs(matrix) @ (np.abs(point) + units)
    inexact = (matrix[:, ~task.integer] != 0).any(1) & (lower < upper)
    if (
        task.linear.holds(point, task.controls.dtype)
        and ((lower <= values) & (values <= upper) | ~inexact).all()
    ):
        return point
    margins = np.minimum(_CLEARANCE * terms * inexact, (upper - lower) / 2)
    costs = random.uniform(1, 2, len(point)) * np.where(point != origin, _KEEPING, 1) / units
    found = Linear(matrix, lower + margins, upper - margins).nearest(
        point, task.bounds, task.integer, costs / costs.max()
    )
    if found is None:
        return origin
    found = found.astype(task.controls.dtype).astype(float)
    return found if task.linear.holds(found, task.controls.dtype) else origin


def made_whole(
    setup: Setup, origin: np.ndarray, points: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Feasible points near these `(n, d)` ones, which are moves from a feasible origin.

    A fraction is the chance of rounding up, so small moves too change a control now and then.
    """
    if not setup.task.integer.any():
        return points
    rounded = np.floor(points + random.random(points.shape))
    points = np.clip(np.where(setup.task.integer, rounded, points), *setup.task.bounds)
    if len(setup.task.linear.matrix):
        points = np.array([_repaired(setup, origin, point, random) for point in points])
    return points


def candidates(
    setup: Setup, origin: np.ndarray, relaxed: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Distinct whole points about the best `relaxed` one: the nearest, and ever farther others."""
    integer = setup.task.integer
    spreads = np.linspace(0, 1 / np.sqrt(integer.sum()), _CANDIDATES)[:, None]
    near = relaxed + integer * spreads * random.standard_normal((_CANDIDATES, len(origin)))
    near[0] = np.where(integer, np.round(relaxed), relaxed)
    return np.unique(made_whole(setup, origin, near, random), axis=0)
