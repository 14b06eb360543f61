"""Linear constraints on the controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxenopt._types import PyTree
from jaxenopt.evaluation.controls import Controls
from jaxenopt.optimisation.task.bounds import Bounds


class Linear(NamedTuple):
    """lower ≤ matrix · u ≤ upper, for the flat controls u."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, controls: Controls, constraints: Sequence[PyTree]) -> "Linear":
        """From SciPy's `LinearConstraint`s, whose columns are in the user's order of controls."""
        parts = [(np.zeros((0, controls.size)), np.zeros(0), np.zeros(0))]
        for constraint in constraints:
            dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
            matrix = np.atleast_2d(np.asarray(dense, float))
            if matrix.shape[1] != controls.size:
                raise ValueError(
                    f"A LinearConstraint has {matrix.shape[1]} columns, but there are "
                    f"{controls.size} controls. Give it a column for each, in their order."
                )
            lower, upper = (np.broadcast_to(a, len(matrix)) for a in (constraint.lb, constraint.ub))
            if not np.isfinite(matrix).all() or np.isnan([lower, upper]).any():
                raise ValueError("A LinearConstraint holds NaN. For an open side, give ±inf.")
            parts.append((matrix[:, np.argsort(controls.naming.order)], lower, upper))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def rounding(self, points: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """How much rounding in `dtype` can change each row's value at these points."""
        return 4 * float(np.finfo(dtype).eps) * (np.abs(points) @ np.abs(self.matrix).T)

    def check_start(self, start: np.ndarray, bounds: Bounds) -> None:
        """Refuse a start that breaks a constraint, and say whether any point would do."""
        values = self.matrix @ start
        slack = np.maximum(
            self.rounding(start, start.dtype), 1e4 * self.rounding(start, values.dtype)
        )
        broken = (values < self.lower - slack) | (values > self.upper + slack)
        if not broken.any():
            return
        nearest, row = self._nearest(start.astype(float), bounds), int(broken.argmax())
        if nearest is None:
            raise ValueError(
                "No point is feasible: the linear constraints contradict each other or the "
                "bounds. Relax them."
            )
        raise ValueError(
            f"The start breaks row {row} of the linear constraints: it gives {values[row]:.10g}, "
            f"which is outside [{self.lower[row]:g}, {self.upper[row]:g}]. Start at a feasible "
            f"point, such as {np.array2string(nearest, separator=', ', threshold=30)}."
        )

    def _nearest(self, start: np.ndarray, bounds: Bounds) -> np.ndarray | None:
        """The feasible point whose controls differ least from the start, in sum."""
        from scipy import optimize

        if (self.lower > self.upper).any() or np.inf in (*self.lower, *-self.upper):
            return None
        sizes = np.abs(self.matrix).max(1)
        sizes = np.where(sizes > 0, sizes, 1)
        rows, values = self.matrix / sizes[:, None], self.matrix @ start
        limits = (self.lower - values) / sizes, (self.upper - values) / sizes
        room = np.concatenate([bounds.upper - start, start - bounds.lower]).clip(0)
        found = optimize.milp(
            np.ones(len(room)),
            bounds=optimize.Bounds(0, room),
            constraints=optimize.LinearConstraint(np.hstack([rows, -rows]), *limits),
        )
        return start + np.subtract(*np.split(found.x, 2)) if found.success else None
