"""Linear constraints on the controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, is_pandas, labels_along
from jaxenopt.optimisation.task.bounds import Bounds

_COARSE = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """Keeps a weighted sum of the controls within limits, as SciPy's does, but by their names.

    Attributes:
        A: The factors: a dict or a Series for one sum, or a list of dicts or a DataFrame for
            several. A key is a control's name as in `Result.simulations`, or a key of `start`
            with a factor for each control under it. A control that is left out has a factor of 0.
        lb: The least that each sum may be.
        ub: The most that each sum may be.

    Examples:
        >>> pump = eo.LinearConstraint({"east": 1, "west": 2}, ub=4)
        >>> loss, start = eo.Simulator(lambda u: -u["west"]), {"west": 1.0, "east": 1.0}
        >>> best = eo.minimize(loss, None, start, lower=0, upper=5, constraints=pump, budget=30)
        >>> print(f"{best.controls['west']:.1f}")
        2.0
    """

    A: PyTree
    lb: Numbers = -np.inf
    ub: Numbers = np.inf


class Linear(NamedTuple):
    """lower ≤ matrix · u ≤ upper, for the flat controls u."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, controls: Controls, constraints: Sequence[PyTree]) -> "Linear":
        """From `LinearConstraint`s, ours or SciPy's."""
        parts = [(np.zeros((0, controls.size)), np.zeros(0), np.zeros(0))]
        for constraint in constraints:
            matrix = controls.rows("A LinearConstraint", constraint.A)
            rows = labels_along(constraint.A) if np.ndim(constraint.A) == 2 else None
            sides = (aligned("A limit", side, rows) for side in (constraint.lb, constraint.ub))
            try:
                lower, upper = (np.broadcast_to(np.asarray(a, float), len(matrix)) for a in sides)
            except ValueError as error:
                raise ValueError(
                    f"Give lb and ub one number, or one for each row: {error}"
                ) from None
            if not np.isfinite(matrix).all() or np.isnan([lower, upper]).any():
                raise ValueError("A LinearConstraint holds NaN. For an open side, give ±inf.")
            parts.append((matrix, lower, upper))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def rounding(self, points: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """How much rounding in `dtype` can change each row's value at these points."""
        return 4 * float(np.finfo(dtype).eps) * (np.abs(points) @ np.abs(self.matrix).T)

    def _broken(self, point: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The rows that a point breaks by more than rounding."""
        values = self.matrix @ point
        slack = np.maximum(self.rounding(point, dtype), 1e4 * self.rounding(point, values.dtype))
        return (values < self.lower - slack) | (values > self.upper + slack)

    def holds(self, point: np.ndarray, dtype: np.dtype) -> bool:
        return not self._broken(point, dtype).any()

    def check_start(self, controls: Controls, start: np.ndarray, bounds: Bounds) -> None:
        """Refuse a start that breaks a constraint, and say whether any point would do."""
        if not (broken := self._broken(start, start.dtype)).any():
            return
        nearest, row = self._nearest(start.astype(float), bounds), int(broken.argmax())
        if nearest is None:
            raise ValueError(
                "No point is feasible: the linear constraints contradict each other or the "
                "bounds. Relax them."
            )
        # The solver's point carries the rounding of the start, which may be far larger.
        if not self.holds(nearest, start.dtype):
            nearest = self._polished(nearest, bounds)
        raise ValueError(
            f"The start breaks row {row} of the linear constraints: it gives "
            f"{self.matrix[row] @ start:.10g}, which is outside [{self.lower[row]:g}, "
            f"{self.upper[row]:g}]. Start at a feasible point, such as "
            f"{_typed(controls.present(nearest))}."
        )

    def _polished(self, point: np.ndarray, bounds: Bounds) -> np.ndarray:
        """The point, moved onto the limits that it passes by a hair."""
        for _ in range(20):
            values, free = self.matrix @ point, (bounds.lower < point) & (point < bounds.upper)
            wanted, near = np.clip(values, self.lower, self.upper), self.rounding(point, _COARSE)
            tight = (values <= self.lower + near) | (values >= self.upper - near)
            rows = self.matrix[tight] * (free if free.any() else 1)
            point = np.clip(point + np.linalg.lstsq(rows, (wanted - values)[tight])[0], *bounds)
        return point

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
        if not found.success:
            return None
        return np.clip(start + np.subtract(*np.split(found.x, 2)), *bounds)


def _typed(tree: PyTree) -> str:
    """Controls as one would type them, with every digit."""

    def plain(node: PyTree) -> PyTree:
        if is_pandas(node):
            return node.to_dict()
        if isinstance(node, Mapping):
            return {key: plain(part) for key, part in node.items()}
        if type(node) in (list, tuple):
            return type(node)(map(plain, node))
        return jax.tree.map(lambda leaf: leaf.tolist(), node)

    return repr(plain(tree))
