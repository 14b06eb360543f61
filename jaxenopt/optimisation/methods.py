"""What a method must do to be driven from the host, and the methods that there are."""

from collections.abc import Callable
from typing import ClassVar, Protocol

import numpy as np
from jax import Array

from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.enopt.on_host import EnOptOnHost
from jaxenopt.optimisation.record.entries import Simulated, Step
from jaxenopt.optimisation.task.task import Task


class Method(Protocol):
    """It proposes pairs, and takes their values."""

    OPTIONS: ClassVar[tuple[str, ...]]

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        """Refuse whatever is wrong with the options, before any simulation."""

    def begin(self, step: Step | None, recall: Callable[[np.ndarray], Simulated]) -> None:
        """Go to the start, or to where this step left off. `recall` gives simulations by id.

        If the step ended the run at limits that are now wider, the run goes on.
        """

    def propose(self) -> tuple[str, Pairs] | None:
        """The next round's purpose and its list of pairs, or None if the run has ended."""

    def take(self, simulated: Simulated) -> Step | None:
        """The values of the round last proposed. If that completes a step, this returns it."""

    @property
    def scales(self) -> np.ndarray:
        """A typical length for each control, against which points are compared."""

    @property
    def expected_cost(self) -> int:
        """About how many simulations the whole run takes."""

    def described(self) -> dict[str, Json]:
        """Its settings, by which a checkpoint is known to be this run's."""


METHODS: dict[str, type[Method]] = {"enopt": EnOptOnHost}
