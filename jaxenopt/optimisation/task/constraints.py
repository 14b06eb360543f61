"""Constraints on a simulation's outputs, and the sorting of a user's list of constraints."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from jaxenopt._checks import non_negative_scalar, real_array
from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.outputs import Name
from jaxenopt.optimisation.task.linear import LinearConstraint
from jaxenopt.optimisation.task.objective import checked_name
from jaxenopt.optimisation.task.risk import Risk, checked_risk

if TYPE_CHECKING:
    from scipy import optimize

_SLACK, _EQUALITY_SLACK = 1e-6, 1e-3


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
    tolerance: float | None = None

    def __post_init__(self) -> None:
        checked_name("A constraint's output", self.output)
        checked_risk(self.risk)
        if self.tolerance is not None:
            non_negative_scalar("tolerance", self.tolerance)
        lower, upper = self._limits()
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(
                f"No value of {self.output!r} lies from {lower:g} to {upper:g}. Make lower ≤ upper."
            )
        if not self.sides:
            raise ValueError(
                f"The constraint on {self.output!r} has no limit. Give lower or upper."
            )

    def _limits(self) -> tuple[float, float]:
        def number(name: str, limit: float | None, absent: float) -> float:
            array = real_array(name, absent if limit is None else limit)
            if array.size != 1:
                raise ValueError(f"{name} must be one number. Give each output its own constraint.")
            return float(array.item())

        return number("lower", self.lower, -np.inf), number("upper", self.upper, np.inf)

    @property
    def sides(self) -> list[Side]:
        """Its finite limits."""
        sides = map(Side, (-1, 1), self._limits())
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
    return {"output": name, **limits, "tolerance": tolerance, "risk": constraint.risk is not None}


Constraint: TypeAlias = Union[OutputConstraint, LinearConstraint, "optimize.LinearConstraint"]
Constraints: TypeAlias = Constraint | Sequence[Constraint]


def sort_constraints(given: PyTree) -> tuple[tuple[OutputConstraint, ...], list[PyTree]]:
    """The constraints on outputs, and the linear ones on the controls."""
    if given is None:
        return (), []
    from scipy import optimize

    listed = list(given) if isinstance(given, list | tuple) else [given]
    for constraint in listed:
        if not isinstance(
            constraint, OutputConstraint | LinearConstraint | optimize.LinearConstraint
        ):
            raise TypeError(
                "A constraint must be an eo.OutputConstraint or a LinearConstraint, "
                f"not {constraint!r:.60}. To limit a nonlinear function of the controls, return it "
                "as an output of the loss. Bounds go in lower= and upper=."
            )
    on_outputs = tuple(c for c in listed if isinstance(c, OutputConstraint))
    return on_outputs, [c for c in listed if not isinstance(c, OutputConstraint)]
