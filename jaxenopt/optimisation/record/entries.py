"""The three things that happen in a run: a round is proposed, simulations end, a step is made."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxenopt._types import Json
from jaxenopt.evaluation.outputs import Name

EARLIER = "earlier"  # The purpose of simulations that existed before the run.


@dataclass(frozen=True, eq=False)
class Proposed:
    """A round: pairs that can run side by side."""

    purpose: str
    realisations: np.ndarray
    controls: np.ndarray  # `(n, d)`


@dataclass(frozen=True, eq=False)
class Ended:
    """Simulations of one round that have ended, or were lost on the way."""

    ids: np.ndarray
    names: list[Name]
    outputs: np.ndarray  # `(ids, names)`
    errors: list[str | None]
    seconds: np.ndarray
    attempts: np.ndarray
    finished: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """Where a method stands after a step, or after the start. Values have the sign of a loss."""

    row: dict[str, np.ndarray]  # Of the history, with flat controls.
    controls: np.ndarray  # The best so far.
    value: np.ndarray
    status: int
    missing: int
    state: dict[str, np.ndarray]  # All that the method needs to go on, besides the simulations.
    feasible: bool = True
    standard_error: float | None = None
    # The run adds these:
    number: int = 0
    rounds: int = 0  # How many the method has taken.
    limits: list[Json] = field(default_factory=list)  # In force for the next step.


Entry = Proposed | Ended | Step


class Simulated(NamedTuple):
    """Finished simulations, as a method sees them."""

    ids: np.ndarray
    indices: np.ndarray  # Of their realisations.
    points: np.ndarray  # `(n, d)`
    values: np.ndarray  # See `Task.values`.
