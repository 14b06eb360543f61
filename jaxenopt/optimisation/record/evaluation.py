"""What `evaluate` returns."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt._types import Json, Keywords
from jaxenopt.evaluation.outputs import Name
from jaxenopt.optimisation.record import summary

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """Some controls, run on every one of some realisations.

    Attributes:
        value: The robust objective, over the realisations that succeeded.
        standard_error: How far `value` is likely to be from that of all realisations of this kind,
            by the jackknife. None for one realisation.
        values: Each realisation's objective, or NaN where it failed.
        outputs: Each output's mean.
        feasible: Whether the constraints hold. One on an output needs every realisation to succeed.
        constraints: For each limit on an output, what it is held against: the output's mean, its
            risk measure, or for a chance constraint its quantile. An example is
            `{"water ≤ 60": 61.2}`.
        chances: For each limit of a chance constraint, `(share, low, high)`: the share of the
            realisations that meet that constraint, and Wilson's 95% interval for new ones.
        failures: How many realisations failed.
        first_error: Why the first of them did.
        gain: In `Result.validation`, how much better `value` is than the start's, over the
            realisations that succeeded at both. It is negative if the result is worse.
        gain_se: Its standard error. The realisations are the same, so it is often the smaller one.
        start_values: In `Result.validation`, each realisation's objective at the start.
        simulations: A table like `Result.simulations`. None after `load_run`.
    """

    value: float
    standard_error: float | None
    values: np.ndarray
    outputs: dict[Name, float]
    feasible: bool
    constraints: dict[str, float]
    chances: dict[str, tuple[float, float, float]]
    failures: int
    first_error: str | None
    gain: float | None = None
    gain_se: float | None = None
    start_values: np.ndarray | None = None
    simulations: "pandas.DataFrame | None" = None

    def __repr__(self) -> str:
        return summary.as_text(summary.rows_of_evaluation(self))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.rows_of_evaluation(self))


_ARRAYS = ("values", "start_values")


def to_json(evaluation: Evaluation) -> dict[str, Json]:
    """A validation in JSON's types, without its table."""
    fields = vars(dataclasses.replace(evaluation, simulations=None))
    arrays = {name: fields[name].tolist() for name in _ARRAYS}
    return fields | arrays | {"outputs": list(map(list, evaluation.outputs.items()))}


def from_json(stored: dict[str, Json]) -> Evaluation:
    fields: Keywords = stored | {name: np.array(stored[name], float) for name in _ARRAYS}
    fields["outputs"] = dict(stored["outputs"])
    fields["chances"] = {limit: tuple(each) for limit, each in stored.get("chances", {}).items()}
    return Evaluation(**fields)
