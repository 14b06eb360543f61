"""What the method carries from step to step, and how a round's simulations enter it.

Its memory is the simulations that the models are fitted to. There is room for a fixed number.
"""

import dataclasses
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from jaxenopt.evaluation.pairs import Pairs, host_pairs
from jaxenopt.optimisation.record.record import Simulated
from jaxenopt.optimisation.surrogate.hidden_constraints import (
    HiddenConstraints,
    fit_hidden_constraints,
)
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.sizes import memory_size
from jaxenopt.status import Status

_GULF, _GULF_IF_REPEATED = 100, 4  # In units of the range of all lower values.
_FAR = 40  # Times the distance of the latest points from the centre.
Returned = TypeVar("Returned")
# A part of a step. It yields rounds of pairs with their purposes, and is sent their values.
Rounds: TypeAlias = Generator[tuple[str, Pairs], Simulated, Returned]
FIRST_RADIUS = 0.12  # A little beyond the first perturbations, as a share of the ranges.
_STORED = {  # Fields with other names in a checkpoint.
    "metrics": "stretches",
    "predicted_reduction": "promised",
    "penalty_weights": "prices",
}


def rows_of(simulated: Simulated, chosen: np.ndarray | slice) -> Simulated:
    """Some of the simulations."""
    return Simulated(*(column[chosen] for column in simulated))


def joined(*parts: Simulated) -> Simulated:
    """All of the simulations."""
    return Simulated(*map(np.concatenate, zip(*parts, strict=True)))


def _penalties(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which values are outliers so far out that they must be penalties for a failure.

    A realisation that is always out there, at changing values, is merely unlike the others. One
    with a single value may be so too, and the model learns nothing but a level from that value.
    """
    order = np.argsort(values)[: np.isfinite(values).sum()]
    ranked, found = values[order], np.zeros(len(values), bool)
    if len(ranked) < 4:
        return found
    below, gaps = ranked[:-1] - ranked[0], np.diff(ranked)
    wide = (below > 0) & (gaps > _GULF_IF_REPEATED * below)
    for cut in 1 + np.flatnonzero(wide & (np.arange(len(gaps)) >= len(ranked) // 2)):
        beyond = order[cut:]
        repeated = len(set(indices[beyond].tolist())) > 1 and ranked[cut] == ranked[-1]
        if repeated or gaps[cut - 1] > _GULF * below[cut - 1]:
            for index in set(indices[beyond].tolist()):
                own = beyond[indices[beyond] == index]
                always = len(own) == (indices[order] == index).sum()
                unlike = np.ptp(values[own]) > 0 or (len(own) == 1 and not repeated)
                found[own] = not (always and unlike)
            if found.any():
                break
    return found


def screened(simulated: Simulated) -> np.ndarray:
    """The values, with NaN for the simulations that returned a penalty, of either sign."""
    values, indices = simulated.values, simulated.indices
    columns = [values[:, 0], *values[:, 1:].T, *-values[:, 1:].T]
    penalised = np.any([_penalties(indices, column) for column in columns], axis=0)
    return np.where(penalised[:, None], np.nan, values)


def trimmed(
    simulated: Simulated, room: int, latest: int, centre: np.ndarray, units: np.ndarray
) -> Simulated:
    """The `latest` simulations, and as many of the nearest others as there is `room` for."""
    distances = np.linalg.norm((simulated.points - centre) / units, axis=1)
    reach = distances[len(distances) - latest :].max(initial=0)
    distances[len(distances) - latest :] = -1
    nearest = np.argsort(distances.astype(np.float32), kind="stable")[: max(room, latest)]
    return rows_of(simulated, np.sort(nearest[distances[nearest] <= (_FAR * reach or np.inf)]))


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(eq=False, kw_only=True)
class State:
    """Lengths are shares of `ranges`, as a root mean square over the controls."""

    memory: Simulated

    # Of each output's model, once it has been fitted.
    offsets: np.ndarray = field(default_factory=_nothing)  # As in `Fitted`.
    relevance_widths: np.ndarray = field(default_factory=_nothing)
    gaps: np.ndarray = field(default_factory=_nothing)  # Positions in `GAPS`.
    metrics: np.ndarray = field(default_factory=_nothing)  # `(outputs, d, d)`, once learnt.

    # The trust region.
    centre: np.ndarray  # Of the next perturbations.
    origin: np.ndarray  # Where the step to the centre began.
    ranges: np.ndarray
    radius: float = FIRST_RADIUS
    step_length: float = 0.0  # From the origin to the centre.
    predicted_reduction: float = 0.0  # The fall in merit that the model expected of that step.
    penalty_weights: np.ndarray  # On the constraints' excesses, in the merit.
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
        """The state as arrays. Of the memory, only the ids are needed."""
        fields = vars(self) | {"memory": self.memory.ids, "status": int(self.status)}
        return {_STORED.get(name, name): np.array(value) for name, value in fields.items()}

    @classmethod
    def restored(
        cls, stored: dict[str, np.ndarray], recall: Callable[[np.ndarray], Simulated]
    ) -> "State":
        stored = stored | {now: stored[then] for now, then in _STORED.items() if then in stored}
        names = [field.name for field in dataclasses.fields(cls) if field.name in stored]
        fields = {n: stored[n].copy() if stored[n].ndim else stored[n].item() for n in names}
        return cls(**fields | {"memory": recall(stored["memory"])})  # type: ignore[arg-type]


def units_of(state: State) -> np.ndarray:
    """The unit of distance in each control."""
    return np.where(state.ranges > 0, state.ranges, 1)


def simulate(
    setup: Setup, state: State, purpose: str, indices: np.ndarray, points: np.ndarray
) -> Rounds[np.ndarray]:
    """The pairs' values, with NaN for a failure or a penalty.

    They are the last rows of memory. A resumed round has the pairs that it was begun with.
    """
    count = len(indices)
    rows = np.broadcast_to(points, (count, len(state.centre)))
    columns = rows.T.astype(setup.task.controls.dtype)
    new = yield purpose, host_pairs(columns, indices)
    count = len(new.ids)
    state.evaluations = int(new.ids[-1]) + 1 - setup.earlier.size
    state.failures += int(np.isnan(new.values[:, 0]).sum())
    both, room = joined(state.memory, new), memory_size(setup.task)
    state.memory = trimmed(both, room, count, state.centre, units_of(state))
    values = screened(state.memory)
    state.known[state.memory.indices[np.isfinite(values[:, 0])]] = True
    # A penalty may be known for one only once there are other values to compare it with.
    for point, scores in ((state.best, state.best_values), (setup.start, state.first_values)):
        same = (state.memory.points == point).all(1)
        same &= state.memory.values[:, 0] == scores[state.memory.indices, 0]
        scores[state.memory.indices[same & np.isnan(values[:, 0])]] = np.nan
    return values[-count:]


def hidden_constraints_of(state: State) -> HiddenConstraints:
    """Where the simulations in memory fail."""
    failed = np.isnan(screened(state.memory)[:, 0])
    simulated = state.memory
    return fit_hidden_constraints(
        simulated.indices, simulated.points, failed, state.centre, units_of(state)
    )


def values_at(state: State, point: np.ndarray) -> np.ndarray:
    """Each realisation's mean values at exactly this point, `(M, outputs)`, or NaN."""
    values, count = screened(state.memory), len(state.known)
    there = (state.memory.points == point).all(1) & np.isfinite(values[:, 0])
    members = np.eye(count)[state.memory.indices[there]].T
    runs = members.sum(1, keepdims=True)
    return members @ values[there] / np.where(runs > 0, runs, np.nan)
