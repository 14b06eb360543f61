"""The moves that keep the controls within their bounds and linear constraints."""

import numpy as np
from scipy import linalg, optimize

from jaxenopt.optimisation.task.task import Task

_TINY = 1e-10  # Beside numbers of size one, less than this is taken for rounding.


def _nearest(rows: np.ndarray, room: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The nearest move with rows · move ≤ room, by Lawson and Hanson's least-distance method."""
    excess, length = rows @ move - room, np.linalg.norm(move)
    if not (excess > 0).any():
        return move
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
        self._linear, self._dtype = task.linear, task.controls.dtype
        self._bounds = lower, upper = [np.asarray(bound, float) for bound in task.bounds]
        self.units = np.where(ranges > 0, ranges, 1)
        identity = np.eye(len(start))
        basis = ranges[:, None] * (identity[:, ranges > 0] if shape is None else shape)
        matrix, least, most = self._linear
        rows = np.vstack([matrix, -matrix, identity, -identity])
        limits = np.concatenate([most, -least, upper, -lower])
        self._rows, self._limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
        self._use(basis[:, basis.any(0)])
        self._inside, self._loose = start, np.zeros(len(self._rows), bool)
        if len(matrix):
            self._keep_equalities(start)

    def _use(self, basis: np.ndarray) -> None:
        """Take this basis, and drop the constraints that no move affects."""
        lengths = np.linalg.norm(self._rows @ basis, axis=1)
        felt = lengths > _TINY * (np.abs(self._rows) @ np.linalg.norm(basis, axis=1))
        self._rows, self._limits = self._rows[felt] / lengths[felt, None], self._limits[felt]
        with np.errstate(over="ignore"):
            self._limits = self._limits / lengths[felt]
        self.basis, self.rows, self.size = basis, self._rows @ basis, basis.shape[1]

    def _keep_equalities(self, start: np.ndarray) -> None:
        """Confine moves to the constraints that hold with equality, and find a point off the rest.

        Several inequalities can add up to an equality, so one linear program asks which of those
        that are tight at the start can be left.
        """
        rounding = 8 * np.finfo(self._dtype).eps * (np.abs(self._rows) @ np.abs(start))
        tight = self.rows[self.room(start) <= np.maximum(rounding, _TINY)]
        inwards, count = np.zeros(self.size), len(tight)
        if count:
            found = optimize.linprog(
                np.append(np.zeros(self.size), -np.ones(count)),
                np.hstack([tight, np.eye(count)]),
                np.zeros(count),
                bounds=[(None, None)] * self.size + [(0, 1)] * count,
            )
            inwards, stuck = found.x[: self.size], found.x[self.size :] < 0.5
            if stuck.any():
                free = linalg.null_space(tight[stuck], _TINY)
                inwards = free.T @ inwards
                self._use(self.basis @ free)
        speeds = self.rows @ inwards
        reach = (self.room(start)[speeds > _TINY] / speeds[speeds > _TINY]).min(initial=np.inf)
        length = min(reach / 2, 0.1 / max(np.abs(inwards).max(initial=0), _TINY))
        self._inside = start + self.basis @ inwards * length
        self._loose = np.count_nonzero(self._rows, 1) > 1  # Clipping meets the others exactly.

    def room(self, point: np.ndarray) -> np.ndarray:
        """Moves from this point are feasible if `rows` · move ≤ room."""
        return np.maximum(self._limits - self._rows @ point, 0)

    def length(self, change: np.ndarray) -> float:
        """The length of the move that makes this change, as a root mean square over controls."""
        return float(np.sqrt(((change / self.units)[self.ranges > 0] ** 2).mean()))

    def holds(self, point: np.ndarray) -> bool:
        """Whether a point from elsewhere meets the bounds and the linear constraints."""
        values, slack = self._linear.matrix @ point, self._linear.rounding(point, self._dtype)
        inside = (self._linear.lower - slack <= values) & (values <= self._linear.upper + slack)
        return bool(inside.all() and (self._rounded(point) == point).all())

    def moved(self, point: np.ndarray, moves: np.ndarray, share: float = 1.0) -> np.ndarray:
        """The feasible points nearest to where `(n, size)` moves lead. All come from here.

        None goes more than this share of the way to a limit.
        """
        if not len(self._linear.matrix):
            box = (
                bound if share == 1 else point + share * (bound - point) for bound in self._bounds
            )
            return self._rounded(np.clip(point + moves @ self.basis.T, *box))
        room = share * self.room(point)
        points = (
            point + np.array([_nearest(self.rows, room, move) for move in moves]) @ self.basis.T
        )
        return np.array(list(map(self._strictly_inside, points)))

    def _rounded(self, points: np.ndarray) -> np.ndarray:
        for bound in self._bounds:
            points = np.where(np.abs(points - bound) < 1e-13 * self.units, bound, points)
        return np.clip(points, *self._bounds).astype(self._dtype).astype(float)

    def _strictly_inside(self, point: np.ndarray) -> np.ndarray:
        """The point, drawn inwards until no rounding can put it beyond an inequality."""
        rows, limits = self._rows[self._loose], self._limits[self._loose]
        eps = float(np.finfo(self._dtype).eps)
        for pull in (0, *np.geomspace(max(eps, 1e-12), 1, 14)):
            found = self._rounded(point + pull * (self._inside - point))
            if (rows @ found + 8 * eps * (np.abs(rows) @ np.abs(found)) <= limits).all():
                break
        return found

    def perturbations(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Moves with entries of size one, which are as nearly orthogonal as their number allows."""
        left, _, right = np.linalg.svd(random.standard_normal((count, self.size)), False)
        return left @ right * np.sqrt(max(count, self.size))
