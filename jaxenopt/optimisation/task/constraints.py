"""Constraints on a simulation's outputs, and linear ones on the controls."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias, Union

import jax
import numpy as np
import scipy  # It imports `scipy.optimize` only when that is first used.

from jaxenopt._checks import non_negative_scalar, real_array
from jaxenopt._types import Json, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, labels_of
from jaxenopt.controls.trees import in_order_of
from jaxenopt.evaluation.outputs import Name
from jaxenopt.optimisation.task.bounds import Bounds
from jaxenopt.optimisation.task.objective import checked_name
from jaxenopt.optimisation.task.risk import Risk, checked_risk

_COARSE = np.dtype(np.float32)
# Shares of a limit by which it may be passed. No search hits an equality as closely as a millionth.
_SLACK = 1e-6
_EQUALITY_SLACK = 1e-3
_PROJECTIONS = 20  # Each may break a bound, so a point is moved onto its limits several times.
_COMPUTED = 1e4  # Rounding errors of float64, which a start that was computed may carry.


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
            rows = labels_of(constraint.A)[:-1]
            sides = (aligned("A limit", side, *rows) for side in (constraint.lb, constraint.ub))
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
        slack = np.maximum(
            self.rounding(point, dtype), _COMPUTED * self.rounding(point, values.dtype)
        )
        return (values < self.lower - slack) | (values > self.upper + slack)

    def holds(self, point: np.ndarray, dtype: np.dtype) -> bool:
        return not self._broken(point, dtype).any()

    def check_start(
        self, controls: Controls, start: np.ndarray, bounds: Bounds, integer: np.ndarray
    ) -> None:
        """Refuse a start that breaks a constraint, and say whether any point would do."""
        broken = self._broken(start, start.dtype)
        if not broken.any():
            return
        row = broken.argmax()
        nearest = self.nearest(start.astype(float), bounds, integer)
        if nearest is None:
            raise ValueError(
                "No point is feasible: the linear constraints contradict each other or the "
                "bounds. Relax them."
            )
        # The solver's point carries the rounding of the start, which may be far larger.
        if not self.holds(nearest, start.dtype):
            nearest = self._polished(nearest, Bounds(*np.where(integer, nearest, bounds)))
        raise ValueError(
            f"The start breaks row {row} of the linear constraints: it gives "
            f"{self.matrix[row] @ start:.10g}, which is outside [{self.lower[row]:g}, "
            f"{self.upper[row]:g}]. Start at a feasible point, such as "
            f"{_typed(controls.present(nearest))}."
        )

    def _polished(self, point: np.ndarray, bounds: Bounds) -> np.ndarray:
        """The point, moved onto the limits that it passes by a hair."""
        for _ in range(_PROJECTIONS):
            values = self.matrix @ point
            free = (bounds.lower < point) & (point < bounds.upper)
            wanted = np.clip(values, self.lower, self.upper)
            near = self.rounding(point, _COARSE)
            tight = (values <= self.lower + near) | (values >= self.upper - near)
            rows = self.matrix[tight] * (free if free.any() else 1)
            point = np.clip(point + np.linalg.lstsq(rows, (wanted - values)[tight])[0], *bounds)
        return point

    def nearest(
        self,
        start: np.ndarray,
        bounds: Bounds,
        integer: np.ndarray,
        costs: np.ndarray | float = 1.0,
    ) -> np.ndarray | None:
        """The feasible point whose controls differ least from the start, in a sum with these costs.

        The `integer` ones change by whole numbers.
        """
        if (self.lower > self.upper).any() or np.inf in (*self.lower, *-self.upper):
            return None
        sizes = np.abs(self.matrix).max(1)
        sizes = np.where(sizes > 0, sizes, 1)
        rows = self.matrix / sizes[:, None]
        values = self.matrix @ start
        limits = (self.lower - values) / sizes, (self.upper - values) / sizes
        room = np.concatenate([bounds.upper - start, start - bounds.lower]).clip(0)
        found = scipy.optimize.milp(
            np.tile(costs * np.ones(len(start)), 2),
            integrality=np.tile(integer, 2),
            bounds=scipy.optimize.Bounds(0, room),
            constraints=scipy.optimize.LinearConstraint(np.hstack([rows, -rows]), *limits),
        )
        if not found.success:
            return None
        change = np.subtract(*np.split(found.x, 2))
        return np.clip(start + np.where(integer, np.round(change), change), *bounds)


def _typed(tree: PyTree) -> str:
    """Controls as one would type them, with every digit."""

    def plain(leaf: PyTree) -> PyTree:
        return leaf.to_dict() if labels_of(leaf) else leaf.tolist()

    return repr(in_order_of(tree, jax.tree.map(plain, tree)))


class Side(NamedTuple):
    """One limit of a constraint, as risk(sign · output) ≤ sign · bound."""

    sign: int
    bound: float


@dataclass(frozen=True)
class OutputConstraint:
    """Keeps one of the loss's outputs within limits, in its mean over the realisations.

    The start may break it. `Result.feasible` says whether the point returned was shown to meet it.

    Args:
        output: The output's name, or its index.
        lower: The least that it may be.
        upper: The most that it may be.
        risk: In place of the mean, a measure that looks at the bad side: with `cvar(0.9)`, `upper`
            limits the mean of the highest tenth, and `lower` that of the lowest.
        probability: In place of the mean, the share of the realisations, by weight, in which the
            output must be within its limits. This is called a chance constraint.
        tolerance: How far beyond a limit still counts as meeting it, in the output's units. By
            default a millionth of the limit, or a thousandth if `lower` equals `upper`. For a limit
            of zero, it is that share of the output's size at the start.

    Examples:
        >>> simulator = eo.Simulator(lambda x, u: {"gain": u[0], "harm": x * u[0] ** 2})
        >>> limit = eo.OutputConstraint("harm", upper=8)
        >>> best = eo.maximize(simulator, [1, 3], [0], lower=0, constraints=limit, steps=20)
        >>> print(best.controls.round(2), best.feasible)
        [2.] True
    """

    output: Name
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    risk: Risk | None = None
    probability: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        checked_name("A constraint's output", self.output)
        checked_risk(self.risk)
        if self.tolerance is not None:
            non_negative_scalar("tolerance", self.tolerance)
        if self.probability is not None:
            if self.risk is not None:
                raise TypeError("Give a constraint risk= or probability=, not both.")
            if not 0 < non_negative_scalar("probability", self.probability) <= 1:
                raise ValueError(
                    f"probability is a share above 0 and at most 1, but got {self.probability}. "
                    "For 90%, give 0.9."
                )
        lower, upper = self.limits
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(
                f"No value of {self.output!r} lies from {lower:g} to {upper:g}. Make lower ≤ upper."
            )
        if not self.sides:
            raise ValueError(
                f"The constraint on {self.output!r} has no limit. Give lower or upper."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper, with infinity for an open side."""

        def number(name: str, limit: float | None, absent: float) -> float:
            array = real_array(name, absent if limit is None else limit)
            if array.size != 1:
                raise ValueError(f"{name} must be one number. Give each output its own constraint.")
            return float(array.item())

        return number("lower", self.lower, -np.inf), number("upper", self.upper, np.inf)

    @property
    def sides(self) -> list[Side]:
        """Its finite limits."""
        sides = map(Side, (-1, 1), self.limits)
        return [side for side in sides if np.isfinite(side.bound)]


def slack(constraint: OutputConstraint, side: Side, at_start: float) -> float:
    """How far beyond this limit still counts as meeting it."""
    if constraint.tolerance is not None:
        return float(constraint.tolerance)
    share = _EQUALITY_SLACK if constraint.lower == constraint.upper else _SLACK
    return share * (abs(side.bound) or at_start)


def described(constraint: OutputConstraint) -> Json:
    """Its limits, for a checkpoint."""
    limits = {"upper" if side.sign > 0 else "lower": side.bound for side in constraint.sides}
    tolerance = None if constraint.tolerance is None else float(constraint.tolerance)
    name = checked_name("", constraint.output)
    if constraint.probability is not None:
        limits["probability"] = float(constraint.probability)
    return {"output": name, **limits, "tolerance": tolerance, "risk": constraint.risk is not None}


Constraint: TypeAlias = Union[OutputConstraint, LinearConstraint, "scipy.optimize.LinearConstraint"]
Constraints: TypeAlias = Constraint | Sequence[Constraint]


def sort_constraints(given: PyTree) -> tuple[tuple[OutputConstraint, ...], list[PyTree]]:
    """The constraints on outputs, and the linear ones on the controls."""
    if given is None:
        return (), []
    on_outputs = []
    linear = []
    for constraint in given if isinstance(given, list | tuple) else [given]:
        if isinstance(constraint, OutputConstraint):
            on_outputs.append(constraint)
        elif isinstance(constraint, LinearConstraint | scipy.optimize.LinearConstraint):
            linear.append(constraint)
        else:
            raise TypeError(
                "A constraint must be an eo.OutputConstraint or a LinearConstraint, "
                f"not {constraint!r:.60}. To limit a nonlinear function of the controls, return it "
                "as an output of the loss. Bounds go in lower= and upper=."
            )
    return tuple(on_outputs), linear
