"""The objective and the constraints, as functions of the realisations' values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt.optimisation.task import risk as risks
from jaxenopt.optimisation.task.task import Task


class Measure(NamedTuple):
    """risk(sign · values) − sign · bound. It should be small, or for a constraint, at most zero."""

    column: int  # Of `Task.values`.
    sign: int
    bound: float
    risk: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value, and its derivative by each realisation's."""
        value, slopes = self.risk(self.sign * values, weights)
        return value - self.sign * self.bound, self.sign * slopes


def _on_host(risk: risks.Risk, count: int) -> Callable[..., tuple[float, np.ndarray]]:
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


def measures_of(task: Task) -> list[Measure]:
    """The objective's, then one for each limit of each constraint."""
    measures = [Measure(0, 1, 0.0, _on_host(task.risk, task.count))]
    for column, constraint in enumerate(task.constraints, 1):
        risk = _on_host(constraint.risk or risks.mean, task.count)
        measures += [Measure(column, *side, risk) for side in constraint.sides]
    return measures
