"""What a method must do to be driven from the host, and the methods that there are."""

from typing import ClassVar, Protocol

import numpy as np
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.enopt.on_host import EnOptOnHost
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.task.task import Task


class Method(Protocol):
    """It proposes pairs, and takes their values."""

    OPTIONS: ClassVar[tuple[str, ...]]

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None: ...

    def propose(self) -> tuple[str, Pairs] | None:
        """The next round's purpose and its list of pairs, or None if the run has ended."""

    def take(self, values: np.ndarray) -> None:
        """The losses of the pairs last proposed, with NaN for a failure."""

    def result(self) -> Result | None:
        """The best so far, once there is one."""

    @property
    def scales(self) -> np.ndarray:
        """A typical length for each control, against which points are compared."""

    @property
    def expected_cost(self) -> int:
        """About how many simulations the whole run takes."""

    def described(self) -> dict[str, PyTree]:
        """The settings that have a lasting form, in JSON's types."""


METHODS: dict[str, type[Method]] = {"enopt": EnOptOnHost}
