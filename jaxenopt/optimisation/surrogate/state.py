"""What a run holds: the setup that stays the same, and the state that each round changes.

Its memory is the simulations that the models are fitted to. There is room for a fixed number.
"""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from jaxenopt._checks import whole_number
from jaxenopt._types import Numbers, PyTree
from jaxenopt.evaluation.pairs import Pairs, host_pairs
from jaxenopt.optimisation.method import Prior, Recall
from jaxenopt.optimisation.record.record import Simulated
from jaxenopt.optimisation.surrogate.gaussian_process import realisation_correlations
from jaxenopt.optimisation.surrogate.hidden_constraints import (
    HiddenConstraints,
    fit_hidden_constraints,
)
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.warps import ControlWarp
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.task import Task, given_root, measures_of
from jaxenopt.status import Status

FIRST_SPREAD = 0.09  # A share of each control's range.
# At each of these budgets, in simulations a realisation, constraints get one more closing round.
_FURTHER_TRIES = 8, 16
_ROUNDS = 20  # That a budget should pay for. More gained nothing.
_LEAST_ROUNDS = 8  # A pool's workers are filled only as far as that leaves so many.
# The memory has so many simulations for each control and for each realisation, within these limits.
# A fit's time grows as the cube of that.
_FOR_A_CONTROL = 20
_FOR_A_REALISATION = 6
_LEAST_MEMORY = 60
MOST_MEMORY = 600
# A penalty lies so far above the other values, in units of their range.
_GULF = 100
_GULF_IF_REPEATED = 4
_FAR = 40  # Times the distance of the latest points from the centre.
FIRST_RADIUS = 0.12  # A little beyond the first perturbations, as a share of the ranges.
Returned = TypeVar("Returned")
# A part of a step. It yields rounds of pairs with their purposes, and is sent their values.
Rounds = Generator[tuple[str, Pairs], Simulated, Returned]


class Setup:
    """The surrogate method, set up for one task."""

    def __init__(
        self,
        task: Task,
        start: PyTree,
        *,
        std: PyTree = None,
        cov: Numbers | None = None,
        size: int | None = None,
        earlier: Prior | None = None,
    ) -> None:
        """Mistakes are refused here, before any simulation."""
        self.count = count = task.count
        least = 2 * count + 2
        if task.budget is not None and task.budget < least:
            raise ValueError(
                f"A budget of {task.budget} is too small for one step: the start and the result "
                f"take {count} simulations each, and perturbations some more. Raise it to {least}."
            )
        if callable(std):
            raise TypeError("The surrogate method adapts its own spread. Give std as numbers.")
        self.task = task
        self.dtype = task.controls.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.budget = task.budget or math.inf
        self.steps = task.steps or math.inf
        self.size = None if size is None else whole_number("size", size, 2)
        task.check_memory(int(min(self.size or 0, self.budget)))
        self.earlier = earlier or Prior()

        self.start = np.clip(task.checked_start(start)[0], *task.bounds).astype(float)
        self.spread = None  # Of the first perturbations, if it was given.
        self.shape = None  # A root of the correlations of perturbations and steps.
        given = given_root(task, std, cov)
        if given is not None:
            self.spread = root = np.asarray(given, float)
            if root.ndim == 2:
                self.spread = np.linalg.norm(root, axis=1)
                self.shape = root / np.where(self.spread, self.spread, 1)[:, None]
        with np.errstate(over="ignore"):
            self.scales = Scales.of(np, self.start, task.bounds, self.spread)
        ranges = self.scales.first
        if self.spread is not None:
            ranges = np.where(self.scales.width > 0, self.spread / FIRST_SPREAD, 0)
        self.space = self._latest = Space(task, self.start, ranges, self.shape)
        self.warp = ControlWarp(np.array(task.bounds, float), self.start, self.scales)

        self.weights = np.array(task.weights, float)
        self.weights /= self.weights.sum()
        self.active = self.weights > 0
        self.measures = measures_of(task)
        self.correlations = realisation_correlations(task.evaluator.xs, count)

        wanted = _FOR_A_CONTROL * task.controls.size + _FOR_A_REALISATION * count
        # How many simulations the models are fitted to.
        self.memory_size = max(
            min(max(wanted, 3 * task.slots), MOST_MEMORY), _LEAST_MEMORY, 3 * count
        )
        # How often all realisations are run at the end. A constraint may take several tries.
        tries = sum(self.budget >= rounds * count for rounds in _FURTHER_TRIES)
        self.closing_rounds = 1 + tries if task.constraints else 1

    def space_with(self, ranges: np.ndarray) -> Space:
        """The coordinates for moves, with these ranges. `space` has the first."""
        if (self._latest.ranges != ranges).any():
            self._latest = Space(self.task, self.start, ranges, self.shape)
        return self._latest

    def round_size(self, spent: int) -> int:
        """The perturbed simulations of the round after so many. Idle workers get some too."""
        if self.size:
            return self.size
        least = self._least_size(spent)
        most = min(self.budget / _LEAST_ROUNDS, self.memory_size)
        return int(max(least, min(self.task.filled(least), most)))

    def _least_size(self, spent: int) -> int:
        """The first round finds a slope.

        After it, a small budget is cut into enough steps, even if a round then misses some
        realisations. A long run has larger rounds, to keep the fits few.
        """
        d = len(self.start)
        active = int(self.active.sum())
        most = min(self.memory_size / 3, self.budget / 4)
        if spent <= self.count:
            return int(max(min(d + 2, most), active, 2))
        if self.budget == math.inf:
            return max(active * max(1, round(min(d / 3, most) / active)), 2)
        wanted = max(min(self.budget / _ROUNDS, max(active, d / 3)), d / 6, spent / _ROUNDS)
        return int(max(min(wanted, most), 2))


def succeeded(values: np.ndarray) -> np.ndarray:
    """Which rows of `(n, outputs)` values are of a success. Any other is all NaN."""
    return np.isfinite(values[:, 0])


def rows_of(simulated: Simulated, chosen: np.ndarray | slice) -> Simulated:
    """Some of the simulations."""
    return Simulated(*(column[chosen] for column in simulated))


def means_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The mean of the successes among `(n, outputs)` values in each of so many groups, or NaN."""
    sound = succeeded(values)
    sums = np.zeros((count, values.shape[1]))
    np.add.at(sums, groups[sound], values[sound])
    runs = np.bincount(groups[sound], minlength=count)[:, None]
    return sums / np.where(runs, runs, np.nan)


def _penalties(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which values are outliers so far out that they must be penalties for a failure.

    A realisation that is always out there, at changing values, is merely unlike the others. One
    with a single value may be so too, and the model learns nothing but a level from that value.
    """
    order = np.argsort(values)[: np.isfinite(values).sum()]
    ranked = values[order]
    found = np.zeros(len(values), bool)
    if len(ranked) < 4:
        return found
    below = ranked[:-1] - ranked[0]
    gaps = np.diff(ranked)
    wide = (below > 0) & (gaps > _GULF_IF_REPEATED * below)
    wide[: len(ranked) // 2] = False
    for last in np.flatnonzero(wide):
        beyond = order[last + 1 :]
        realisations = set(indices[beyond])
        repeated = len(realisations) > 1 and ranked[last + 1] == ranked[-1]
        if repeated or gaps[last] > _GULF * below[last]:
            for index in realisations:
                own = beyond[indices[beyond] == index]
                always = len(own) == (indices[order] == index).sum()
                unlike = np.ptp(values[own]) > 0 or (len(own) == 1 and not repeated)
                found[own] = not (always and unlike)
            if found.any():
                break
    return found


class State:
    """A run between two steps. Lengths are shares of `ranges`, as a root mean square."""

    def __init__(self, setup: Setup, recall: Recall, ids: np.ndarray) -> None:
        """The state before the start is scored, with these simulations in memory."""
        self.setup = setup
        self.recall = recall
        memory = recall(ids)
        self.memory = memory._replace(points=memory.points.astype(float))
        # With integers, the latest id of each (realisation, *controls), so that none is run twice.
        self.tried: dict[tuple[float, ...], int] = {}
        self.first_trusted = 0  # An id. It is past the earlier simulations if they proved wrong.
        nothing: np.ndarray = np.zeros(0)

        # Of each output's model, once it has been fitted.
        self.offsets = nothing  # As in `Fitted`.
        self.relevance_widths = nothing
        self.gaps = nothing  # Positions in `GAPS`.
        self.metrics = nothing  # `(outputs, d, d)`, once learnt.

        # The trust region.
        self.centre = setup.start  # Of the next perturbations.
        self.origin = setup.start  # Where the step to the centre began.
        self.ranges = setup.space.ranges
        self.radius = FIRST_RADIUS
        self.step_length = 0.0  # From the origin to the centre.
        self.predicted_reduction = 0.0  # The fall in merit that the model expected of that step.
        self.penalty_weights = np.zeros(len(setup.measures) - 1)  # On excesses, in the merit.
        self.fineness = 1.0  # A factor on the floor under the spread. It falls near a minimum.
        self.least_spread = 0.0  # Smaller perturbations have gone unnoticed.
        self.narrowings = 0  # How often the ranges have proved too wide.

        # The best point that was run on every realisation, and the start.
        self.best = setup.start
        self.best_values = nothing  # `(M, outputs)`, with NaN where no simulation succeeded.
        self.best_measures = np.full(len(setup.measures), np.nan)  # The models fill those gaps.
        self.best_runs = 1  # Of each realisation.
        self.standard_error = 0.0
        self.first_values = nothing
        self.slacks = np.zeros_like(self.penalty_weights)  # By how much each limit may be passed.
        self.gained = False  # Whether a point has clearly beaten the start.

        # What the simulator is like.
        self.known = nothing  # Whether each realisation has ever succeeded.
        self.recent = nothing  # Perturbed simulations and their successes, older ones faded.
        self.chance = nothing  # Simulations, and those that failed for no reason that is known.
        self.lean_rounds = 0  # In a row, with too few successes.
        self.response = 0.0  # The typical change in the loss around the start.
        self.responded = False  # Whether any output has ever changed.
        self.noise_tested = False
        self.noisy = False

        self.status = Status.OK
        self.steps = 0
        self.quiet_steps = 0  # In a row, that expected less gain than the tolerance.
        self.mark = np.inf  # The best value, when it last fell by more than the tolerance.
        self.marked = 0  # The steps by then.
        self.evaluations = 0
        self.failures = 0
        self.unscored = 0  # Simulations since the last round on every realisation.

    def stored(self) -> dict[str, np.ndarray]:
        """The state as arrays. Of the memory, only the ids are needed."""
        fields = vars(self) | {"memory": self.memory.ids}
        del fields["setup"], fields["recall"], fields["tried"]
        return {name: np.array(value) for name, value in fields.items()}

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        """Take all but the memory from what `stored` gave."""
        for name in stored.keys() & vars(self).keys() - {"memory"}:
            array = stored[name]
            setattr(self, name, array.copy() if array.ndim else array.item())
        self.note_trusted()

    def note_trusted(self) -> None:
        """Find which pairs have been tried."""
        self.tried = {}
        if self.setup.task.integer.any():
            end = self.setup.earlier.size + self.evaluations
            self._note(self.recall(np.arange(self.first_trusted, end)))

    def _note(self, new: Simulated) -> None:
        pairs = map(tuple, np.column_stack([new.indices, new.points]).tolist())
        self.tried.update(zip(pairs, new.ids.tolist(), strict=True))

    def lacking_at(self, point: np.ndarray) -> np.ndarray:
        """The realisations that this run has yet to try here. The others are put in memory."""
        ids = np.array([self.tried.get((m, *point), -1) for m in range(self.setup.count)])
        own = ids >= self.setup.earlier.size
        forgotten = np.setdiff1d(ids[own], self.memory.ids)
        if forgotten.size:
            self.remember(self.recall(forgotten))
        return np.flatnonzero(~own)

    @property
    def failure_rate(self) -> float:
        """The chance that a simulation fails wherever it is."""
        runs, failures = self.chance
        return failures / max(runs, 1)

    @property
    def units(self) -> np.ndarray:
        """The unit of distance in each control."""
        return np.where(self.ranges > 0, self.ranges, 1)

    def undo_step(self, factor: float) -> None:
        """Put the centre back, and shrink the trust region by this factor."""
        self.centre = self.origin
        self.predicted_reduction = 0.0
        self.radius *= factor

    def rows_at(self, point: np.ndarray, earlier: bool = False) -> np.ndarray:
        """Which of the run's own simulations in memory, or of the earlier, were exactly here."""
        chosen = (self.memory.ids < self.setup.earlier.size) == earlier
        return chosen & (self.memory.points == point).all(1)

    def screened(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values in these rows of memory, with NaN for those that are a penalty among them."""
        _, indices, _, values = rows_of(self.memory, rows)
        columns = [*values.T, *-values.T[1:]]  # A constraint's penalty may have either sign.
        penalised = np.any([_penalties(indices, column) for column in columns], axis=0)
        return np.where(penalised[:, None], np.nan, values)

    def values_at(self, point: np.ndarray) -> np.ndarray:
        """Each realisation's mean values at exactly this point, `(M, outputs)`, or NaN."""
        there = self.rows_at(point)
        return means_by(self.memory.indices[there], self.screened()[there], self.setup.count)

    def hidden_constraints(self) -> HiddenConstraints:
        """Where the simulations in memory fail."""
        _, indices, points, _ = self.memory
        failed = ~succeeded(self.screened())
        return fit_hidden_constraints(indices, points, failed, self.centre, self.units)

    def request(self, purpose: str, indices: np.ndarray, points: np.ndarray) -> Rounds[Simulated]:
        """Have these realisations run, at one point or each at its own, and remember them."""
        rows = np.broadcast_to(points, (len(indices), len(self.centre)))
        new = yield purpose, host_pairs(rows.T.astype(self.setup.dtype), indices)
        self.failures += sum(~succeeded(new.values))
        self.evaluations = int(new.ids[-1]) + 1 - self.setup.earlier.size
        self.remember(new)
        if self.setup.task.integer.any():
            self._note(new)
        return new

    def remember(self, new: Simulated) -> None:
        """Append these simulations to the memory."""
        self.memory = Simulated(*map(np.concatenate, zip(self.memory, new, strict=True)))

    def trim(self, latest: int) -> None:
        """Keep the `latest` simulations, and as many of the nearest others as there is room for."""
        distances = np.linalg.norm((self.memory.points - self.centre) / self.units, axis=1)
        newest = distances[len(distances) - latest :]
        reach = _FAR * newest.max(initial=0) or np.inf
        newest[:] = -1
        nearest = np.argsort(distances.astype(np.float32), kind="stable")
        nearest = nearest[: max(self.setup.memory_size, latest)]
        self.memory = rows_of(self.memory, np.sort(nearest[distances[nearest] <= reach]))

    def simulate(self, purpose: str, indices: np.ndarray, points: np.ndarray) -> Rounds[Simulated]:
        """A round's simulations, with NaN for a penalty too. They are the last rows of memory.

        A resumed round has the pairs that it was begun with.
        """
        new = yield from self.request(purpose, indices, points)
        count = len(new.ids)
        self.trim(count)
        ids, indices, _, raw = self.memory
        values = self.screened()
        sound = succeeded(values)
        self.known[indices[sound & (ids >= self.setup.earlier.size)]] = True
        # A penalty may be known for one only once there are other values to compare it with.
        for point, scores in (self.best, self.best_values), (self.setup.start, self.first_values):
            same = self.rows_at(point) & (raw[:, 0] == scores[indices, 0])
            scores[indices[same & ~sound]] = np.nan
        return rows_of(self.memory._replace(values=values), slice(-count, None))
