"""What the surrogate method carries from step to step."""

import dataclasses
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.record.record import Simulated
from jaxenopt.status import Status

Returned = TypeVar("Returned")
# A part of a step. It yields rounds of pairs with their purposes, and is sent their values.
Rounds: TypeAlias = Generator[tuple[str, Pairs], Simulated, Returned]
FIRST_RADIUS = 0.12


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(eq=False, kw_only=True)
class State:
    """Lengths are shares of `ranges`, as a root mean square over the controls."""

    memory: Simulated
    tuning: np.ndarray = field(default_factory=_nothing)  # Each output's hyperparameters.
    stretches: np.ndarray = field(default_factory=_nothing)  # `(outputs, d, d)`, once learnt.

    # The trust region.
    centre: np.ndarray  # Of the next perturbations.
    origin: np.ndarray  # Where the step to the centre began.
    ranges: np.ndarray
    radius: float = FIRST_RADIUS
    promised: float = 0.0  # The fall in merit that the model expected of that step.
    prices: np.ndarray  # The merit is the objective plus these times the constraints' excesses.
    fineness: float = 1.0  # A factor on the floor under the spread. It falls near a minimum.
    least_spread: float = 0.0  # Smaller perturbations have gone unnoticed.
    narrowings: int = 0  # How often the ranges have proved too wide.

    # The best point that was run on every realisation, and the start.
    best: np.ndarray
    best_values: np.ndarray  # `(M, outputs)`, with NaN where no simulation succeeded.
    best_measures: np.ndarray  # With those gaps filled by the models.
    best_runs: int = 1  # Of each realisation.
    standard_error: float = 0.0
    first_values: np.ndarray
    slacks: np.ndarray  # By how much each limit may be passed.
    gained: bool = False  # Whether a point has clearly beaten the start.

    # What the simulator is like.
    known: np.ndarray  # Whether each realisation has ever succeeded.
    recent: np.ndarray  # Perturbed simulations and their successes, older ones faded.
    chance: np.ndarray  # Simulations, and those that failed for no reason that is known.
    lean_rounds: int = 0  # In a row, with too few successes.
    response: float = 0.0  # The typical change in the loss around the start.
    responded: bool = False  # Whether any output has ever changed.
    noise_tested: bool = False
    noisy: bool = False

    status: int = Status.OK
    steps: int = 0
    quiet_steps: int = 0  # In a row, that expected less gain than the tolerance.
    evaluations: int = 0
    failures: int = 0
    unscored: int = 0  # Simulations since the last round on every realisation.

    @property
    def failure_rate(self) -> float:
        """The chance that a simulation fails wherever it is."""
        return float(self.chance[1] / max(self.chance[0], 1))

    def stored(self) -> dict[str, np.ndarray]:
        """As arrays. Of the memory, only the ids are needed."""
        fields = vars(self) | {"memory": self.memory.ids, "status": int(self.status)}
        return {name: np.array(value) for name, value in fields.items()}

    @classmethod
    def restored(
        cls, stored: dict[str, np.ndarray], recall: Callable[[np.ndarray], Simulated]
    ) -> "State":
        names = [field.name for field in dataclasses.fields(cls) if field.name in stored]
        fields = {n: stored[n].copy() if stored[n].ndim else stored[n].item() for n in names}
        return cls(**fields | {"memory": recall(stored["memory"])})  # type: ignore[arg-type]
