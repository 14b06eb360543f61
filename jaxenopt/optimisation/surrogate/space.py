"""The moves that keep to the bounds, the linear constraints and the integers."""

import numpy as np
from scipy import linalg, optimize

from jaxenopt.optimisation.task.bounds import Bounds
from jaxenopt.optimisation.task.constraints import Linear
from jaxenopt.optimisation.task.task import Task

_TINY = 1e-10  # Beside numbers of size one, less than this is taken for rounding.
_CLEARANCE = 1e-6  # Of a linear inequality, as a share of its terms. It exceeds milp's tolerance.
_KEEPING = 3  # How much more it costs to undo a change than to make another.


def _nearest(rows: np.ndarray, room: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The nearest move with rows · move ≤ room, by Lawson and Hanson's least-distance method."""
    excess = rows @ move - room
    if not (excess > 0).any():
        return move
    length = np.linalg.norm(move)
    within_reach = excess > -length
    matrix = np.vstack([-rows[within_reach].T, excess[within_reach] / length])
    target = np.append(np.zeros(len(move)), 1)
    residual = matrix @ optimize.lsq_linear(matrix, target, (0, np.inf), "bvls").x - target
    return move - length * residual[:-1] / residual[-1] if residual[-1] < -_TINY else 0 * move


class Space:
    """Coordinates for moves: a move z changes the controls by `basis` · z, and keeps equalities.

    A move whose entries are all of size one changes each control by about its range.
    """

    def __init__(
        self, task: Task, start: np.ndarray, ranges: np.ndarray, shape: np.ndarray | None
    ) -> None:
        """`start` is feasible. `shape` is a root of the correlations that moves should have."""
        self.ranges = ranges
        self._linear = task.linear
        self._dtype = task.controls.dtype
        self._eps = float(np.finfo(self._dtype).eps)
        self._integer = task.integer
        self._bounds = lower, upper = Bounds(*np.array(task.bounds, float))
        self.units = np.where(ranges > 0, ranges, 1)
        identity = np.eye(len(start))
        basis = ranges[:, None] * (identity[:, ranges > 0] if shape is None else shape)
        matrix, least, most = task.linear
        rows = np.vstack([matrix, -matrix, identity, -identity])
        limits = np.concatenate([most, -least, upper, -lower])
        closed = np.isfinite(limits)
        self._rows = rows[closed]
        self._limits = limits[closed]
        self._use(basis[:, basis.any(0)])
        if len(matrix):
            self._keep_equalities(start)

    def _use(self, basis: np.ndarray) -> None:
        """Take this basis, and drop the constraints that no move affects."""
        lengths = np.linalg.norm(self._rows @ basis, axis=1)
        felt = lengths > _TINY * (abs(self._rows) @ np.linalg.norm(basis, axis=1))
        self._rows = self._rows[felt] / lengths[felt, None]
        with np.errstate(over="ignore"):
            self._limits = self._limits[felt] / lengths[felt]
        self.basis = basis
        self.size = basis.shape[1]
        self.rows = self._rows @ basis

    def _keep_equalities(self, start: np.ndarray) -> None:
        """Confine moves to the constraints that hold with equality, and find a point off the rest.

        Several inequalities can add up to an equality, so one linear program asks which of those
        that are tight at the start can be left.
        """
        tight = self.rows[self.room(start) <= np.maximum(self._rounding(start), _TINY)]
        count = len(tight)
        inwards = np.zeros(self.size)
        if count:
            found = optimize.linprog(
                np.append(np.zeros(self.size), -np.ones(count)),
                np.hstack([tight, np.eye(count)]),
                np.zeros(count),
                bounds=[(None, None)] * self.size + [(0, 1)] * count,
            )
            inwards, slacks = np.split(found.x, [self.size])
            stuck = slacks < 0.5
            if stuck.any():
                free = linalg.null_space(tight[stuck], _TINY)
                inwards = free.T @ inwards
                self._use(self.basis @ free)
        speeds = self.rows @ inwards
        closing = speeds > _TINY
        reach = (self.room(start)[closing] / speeds[closing]).min(initial=np.inf)
        length = min(reach / 2, 0.1 / max(abs(inwards).max(initial=0), _TINY))
        self._inside = start + self.basis @ inwards * length
        self._loose = np.count_nonzero(self._rows, 1) > 1  # Clipping meets the others exactly.

    def _rounding(self, point: np.ndarray) -> np.ndarray:
        """How much rounding can change each row's value at this point."""
        return 8 * self._eps * (abs(self._rows) @ abs(point))

    def room(self, point: np.ndarray) -> np.ndarray:
        """Moves from this point are feasible if `rows` · move ≤ room."""
        return np.maximum(self._limits - self._rows @ point, 0)

    def length(self, change: np.ndarray) -> float:
        """The length of the move that makes this change, as a root mean square over controls."""
        return np.sqrt(((change / self.units)[self.ranges > 0] ** 2).mean())

    def holds(self, point: np.ndarray) -> bool:
        """Whether a point from elsewhere is feasible."""
        nearest = self._rounded(np.where(self._integer, point.round(), point))
        return np.array_equal(nearest, point) and self._linear.holds(point, self._dtype)

    def moved(self, point: np.ndarray, moves: np.ndarray, share: float = 1.0) -> np.ndarray:
        """The feasible points nearest to where `(n, size)` moves lead. All come from here.

        None goes more than this share of the way to a limit.
        """
        if not len(self._linear.matrix):
            box = np.array(self._bounds)
            if share < 1:
                box = point + share * (box - point)
            return self._rounded(np.clip(point + moves @ self.basis.T, *box))
        room = share * self.room(point)
        points = point + [_nearest(self.rows, room, move) for move in moves] @ self.basis.T
        return np.array(list(map(self._strictly_inside, points)))

    def _rounded(self, points: np.ndarray) -> np.ndarray:
        for bound in self._bounds:
            points = np.where(abs(points - bound) < 1e-13 * self.units, bound, points)
        return np.clip(points, *self._bounds).astype(self._dtype).astype(float)

    def _strictly_inside(self, point: np.ndarray) -> np.ndarray:
        """The point, drawn inwards until no rounding can put it beyond an inequality."""
        for pull in (0, *np.geomspace(max(self._eps, 1e-12), 1, 14)):
            found = self._rounded(point + pull * (self._inside - point))
            if (self._rows @ found + self._rounding(found) <= self._limits)[self._loose].all():
                break
        return found

    def perturbations(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Moves with entries of size one, which are as nearly orthogonal as their number allows."""
        orthogonal = linalg.polar(random.standard_normal((count, self.size)))[0]
        return orthogonal * np.sqrt(max(count, self.size))

    def made_whole(
        self, origin: np.ndarray, points: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Feasible points with whole integers, near `(n, d)` moves from a feasible origin.

        A fraction is the chance of rounding up, so small moves too change a control now and then.
        """
        if not self._integer.any():
            return points
        rounded = np.floor(points + random.random(points.shape))
        points = np.clip(np.where(self._integer, rounded, points), *self._bounds)
        return np.array([self._repaired(origin, point, random) for point in points])

    def _repaired(
        self, origin: np.ndarray, point: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """A near point that meets the linear constraints too. At worst it is the origin."""
        matrix, lower, upper = linear = self._linear
        values = matrix @ point
        inexact = matrix[:, ~self._integer].any(1) & (lower < upper)
        within = (lower <= values) & (values <= upper)
        if linear.holds(point, self._dtype) and within[inexact].all():
            return point
        terms = abs(matrix) @ (abs(point) + self.units)
        margins = np.minimum(_CLEARANCE * terms * inexact, (upper - lower) / 2)
        costs = random.uniform(1, 2, len(point)) * np.where(point != origin, _KEEPING, 1)
        costs /= self.units
        narrowed = Linear(matrix, lower + margins, upper - margins)
        found = narrowed.nearest(point, self._bounds, self._integer, costs / costs.max())
        if found is None:
            return origin
        found = found.astype(self._dtype).astype(float)
        return found if linear.holds(found, self._dtype) else origin
