"""The objective and each limit of a constraint, as functions of the realisations' outputs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt.optimisation.task import risk as risks
from jaxenopt.optimisation.task.constraints import OutputConstraint, slack
from jaxenopt.optimisation.task.task import Task

# From values and their weights, to a risk and its derivative with respect to each value.
HostRisk = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
_ROUNDING = 1e-6  # Of a sum of weights, which may have been in float32.


class Measure(NamedTuple):
    """risk(sign · values) − sign · bound. It should be small, or for a constraint, at most zero."""

    column: int  # Of `Wanted.values`.
    sign: int
    bound: float
    risk: HostRisk

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value, and its derivative with respect to each realisation's."""
        value, slopes = self.risk(self.sign * values, weights)
        return value - self.sign * self.bound, self.sign * slopes

    def of_known(self, values: np.ndarray, weights: np.ndarray, known: np.ndarray) -> float:
        """Its value on only these realisations, which share all the weight."""
        values = np.where(known, values, values[known].mean())
        return self(values, weights * known / (weights @ known))[0]


def _on_host(risk: risks.Risk, count: int) -> HostRisk:
    if risk is risks.mean:
        return lambda values, weights: (float(weights @ values), weights)
    with jax.enable_x64(True):  # Traced now, so that a mistake in it costs no simulation.
        even = np.full(count, 1 / count)
        both = jax.jit(jax.value_and_grad(lambda *a: risk(*a))).lower(even, even).compile()

    def evaluate(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, slopes = both(values, weights)
        return float(value), np.nan_to_num(np.asarray(slopes))

    return evaluate


def _chance(constraint: OutputConstraint, sign: int, probability: float) -> HostRisk:
    """The worst value among the realisations that meet the limits best, up to this probability.

    With one limit, that is a quantile. With two, the same realisations must meet both.
    """

    def worst(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.max([side.sign * (sign * values - side.bound) for side in constraint.sides], 0)
        order = np.argsort(excess, kind="stable")
        order = order[weights[order] > 0]
        chosen = order[: np.searchsorted(np.cumsum(weights[order]), probability - _ROUNDING) + 1]
        deciding = chosen[values[chosen].argmax()]
        return float(values[deciding]), (np.arange(len(values)) == deciding).astype(float)

    return worst


def measures_of(task: Task) -> list[Measure]:
    """The objective's measure, then one for each limit of each constraint."""
    measures = [Measure(0, 1, 0.0, _on_host(task.risk, task.count))]
    for column, constraint in enumerate(task.constraints, 1):
        risk = _on_host(constraint.risk or risks.mean, task.count)
        share = constraint.probability
        for sign, bound in constraint.sides:
            own = risk if share is None else _chance(constraint, sign, float(share))
            measures.append(Measure(column, sign, bound, own))
    return measures


def slacks_of(task: Task, values: np.ndarray) -> np.ndarray:
    """By how much each limit may be passed, given `(M, outputs)` values that show their size."""
    pairs = zip(task.constraints, np.abs(values).mean(0)[1:], strict=True)
    return np.array([slack(c, side, size) for c, size in pairs for side in c.sides])


def in_own_terms(measures: list[Measure], excesses: np.ndarray) -> np.ndarray:
    """From all the measures' values, the level that each constrained output is at."""
    pairs = zip(measures[1:], excesses[1:], strict=True)
    return np.array([measure.sign * excess + measure.bound for measure, excess in pairs])
