"""What a method must do: propose pairs, and take their values."""

from collections.abc import Callable, Generator, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.task.task import Limits, Task
from jaxenopt.status import Status

Proposal: TypeAlias = tuple[str, Pairs]  # A round's purpose, and its list of pairs.
Recall: TypeAlias = Callable[[np.ndarray], Simulated]  # Gives simulations by their ids.
Iterations: TypeAlias = Generator[Proposal | Step, Simulated, None]


class Prior(NamedTuple):
    """What a method gets as `earlier`. Those simulations have the first ids."""

    size: int = 0
    ambiguous: bool = False  # Whether their values are NaN until a new simulation has succeeded.


def may_go_on(last: Step, task: Task) -> bool:
    """Whether a run that had ended may go on, if it has room: its limits are not those it met."""
    then = Limits(*last.limits)
    if last.status == Status.CONVERGED:
        return then.tolerance != task.tolerance
    if last.status == Status.BUDGET_SPENT:
        return then.budget != task.budget
    # A step that is `OK` here, but not in its own state, was let go on before.
    at_limit = last.status in (Status.STEPS_DONE, Status.NO_PROGRESS)
    return last.status == Status.OK or (at_limit and then != task.limits)


class Method(Protocol):
    """A method, set up for one task."""

    scales: np.ndarray  # A typical length for each control, against which points are compared.
    expected_cost: int  # About how many simulations the whole run takes.
    # Whether it can take a stored round in place of another that it proposes for the same purpose.
    takes_any_pairs: bool

    def iterate(self, last: Step | None, recall: Recall) -> Iterations:
        """Yield each round's proposal and be sent its values, and yield a `Step` after each step.

        It begins at the start, or where the `last` step left off. If that step ended the run at
        limits that are now wider, the run goes on.
        """

    def described(self) -> dict[str, Json]:
        """Its settings, by which a checkpoint is known to be this run's."""


class MethodSpec(NamedTuple):
    """How to set a method up. Its folder holds one."""

    name: str
    # Of `(task, key, start, **options)`. It refuses what it cannot do, before any simulation.
    make: Callable[..., Method]
    options: Mapping[str, PyTree]  # With their defaults.
