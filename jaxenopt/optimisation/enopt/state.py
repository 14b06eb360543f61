"""What a run carries from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.status import Status, first_status


class Reliability(NamedTuple):
    """How often simulations have failed."""

    runs: Array  # (M,)
    failures: Array  # (M,)
    recent: Array  # Runs and successes that count towards `min_success`, older ones faded.

    def expected_gaps(self, suspects: Array) -> Array:
        """How many of a full round would fail by chance, to judge by the other realisations."""
        others = ~suspects & (self.runs > self.failures)
        failures = self.failures.sum(where=others, dtype=jnp.float32)
        return (
            len(others) * failures / jnp.maximum(self.runs.sum(where=others, dtype=jnp.float32), 1)
        )


class Inner(NamedTuple):
    """The private part of the state."""

    scores: Scores
    best_scores: Scores
    reliability: Reliability
    optimizer: PyTree
    root: Array  # Of C_u, before any schedule.
    ranges: Array  # The length that each control's default step is a share of.
    step_length: Array  # The share of a step to try first. Rejections lower it.
    improved: Array
    scales: Scales
    first_value: Array  # At the start.
    latest: Array  # The values of the last few steps, and huge ones until there are enough.
    responded: Array  # Whether any perturbation has changed the loss.
    responses: Array  # Mid-run and late: sums of squared changes, of squared spreads, and of ones.


class State(NamedTuple):
    """A run between two steps. Read its fields by name, since there may come to be more.

    Attributes:
        controls: The current μ.
        value: The robust objective there.
        best_controls: The best point that was evaluated.
        best_value: The robust objective there.
        status: `Status.OK` while the run can go on.
        steps: The steps taken.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that failed.
    """

    controls: PyTree
    value: Array
    best_controls: PyTree
    best_value: Array
    status: Array
    steps: Array
    evaluations: Array
    failures: Array
    inner: Inner

    def with_inner(self, **changes: PyTree) -> "State":
        return self._replace(inner=self.inner._replace(**changes))

    def as_best(self) -> "State":
        """With the current point as the best."""
        best = self._replace(best_controls=self.controls, best_value=self.value)
        return best.with_inner(best_scores=self.inner.scores)

    def stopped_if(self, *cases: tuple[Array | bool, Status]) -> "State":
        """With the status of the first case that holds, unless the run has ended already."""
        return self._replace(status=jnp.where(self.running, first_status(*cases), self.status))

    @property
    def running(self) -> Array:
        return self.status == jnp.int32(Status.OK)


def select(condition: PyTree, chosen: State, other: State) -> State:
    """One whole state or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
