"""`Record`: every simulation of a run, and every step that its method made of them.

Three things happen in a run, and each is an entry: a round is proposed, simulations end, or a step
is made.
"""

import bisect
import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxenopt._types import Json
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import Name, Outputs
from jaxenopt.optimisation.task.objective import Objective, Wanted

# As a queue ends a job: by SIGHUP, SIGINT, SIGKILL or SIGTERM, which a shell gives as 128 more.
_KILLED = re.compile(
    r"killed by signal (1|2|9|15)\b|exit (code|status) (129|130|137|143)\b"
    r"|died with <Signals\.SIG(HUP|INT|KILL|TERM)|KilledWorker"
)
_BROKE_THE_POOL = re.compile(r"Broken\w*(Executor|Pool):")  # It is a failure only if it ran alone.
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
    texts: Sequence[tuple[int, Name, str]] = ()  # As in `Outputs`.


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
    values: np.ndarray  # See `Wanted.values`.


@dataclass(eq=False)
class Round:
    """The simulations of one round. Each array has a row for each."""

    purpose: str
    first: int  # The id of the first.
    realisations: np.ndarray
    controls: np.ndarray
    outputs: np.ndarray  # It may lack the record's last columns.
    finished: np.ndarray
    errors: np.ndarray  # Of text or None.
    seconds: np.ndarray
    attempts: np.ndarray

    @classmethod
    def of(cls, proposed: Proposed, first: int) -> "Round":
        """A proposed round, with nothing run yet."""
        count = len(proposed.realisations)
        pairs = proposed.realisations.astype(np.int32), proposed.controls
        blank = np.zeros((count, 0)), np.zeros(count, bool), np.full(count, None)
        costs = np.full(count, np.nan), np.zeros(count, np.int32)
        return cls(proposed.purpose, first, *pairs, *blank, *costs)

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(len(self.finished))

    @property
    def failed(self) -> np.ndarray:
        return self.finished & self.errors.astype(bool)

    @property
    def has_success(self) -> bool:
        return bool((self.finished & ~self.failed).any())

    def padded(self, columns: int) -> np.ndarray:
        """The outputs, with NaN in those of so many columns that it lacks."""
        lacking = np.full((len(self.outputs), columns - self.outputs.shape[1]), np.nan)
        return np.concatenate([self.outputs, lacking], 1) if lacking.shape[1] else self.outputs


ROW_FIELDS = ("realisations", "controls", "finished", "errors", "seconds", "attempts")


class Record:
    """It changes by entries, each of which costs the same however long the run is."""

    def __init__(self, about: dict[str, Json]) -> None:
        self.about = about  # The settings, and the names of things.
        self.names: tuple[Name, ...] = ()  # Of the outputs.
        self.texts: dict[int, dict[Name, str]] = {}  # The outputs that were text, by id.
        self.order: tuple[Name, ...] | None = None  # Of the outputs, which positions count in.
        self.is_confirmed = False  # Whether a simulation showed that order, and not a table.
        self.rounds: list[Round] = []
        self.history: list[dict[str, np.ndarray]] = []
        self.steps: list[Step] = []  # The latest, back to the one before the last success.
        self.halted: int | None = None  # The status, if it was not the method that ended the run.
        self.validation: dict[str, Json] | None = None  # Some controls, and their result.

    @property
    def controls(self) -> Controls:
        return Controls.from_json(self.about["controls"])

    @property
    def size(self) -> int:
        """The number of simulations, open ones too."""
        return self.rounds[-1].first + len(self.rounds[-1].finished) if self.rounds else 0

    @property
    def needs(self) -> Wanted | None:
        """The outputs that the run uses, by name, once those are known."""
        settings = self.about["settings"]
        objective = Objective.of(dict(settings.get("objective") or {}) or None, maximize=False)
        constrained = tuple(each["output"] for each in settings.get("constraints", ()))
        with suppress(ValueError):
            if self.order is not None:
                return Wanted(objective, constrained).settled(self.order, self.names)
        return None

    def round_of(self, identifier: int) -> Round:
        return self.rounds[bisect.bisect(self.rounds, identifier, key=lambda r: r.first) - 1]

    def outputs(self, round_: Round) -> Outputs:
        return Outputs(self.names, round_.padded(len(self.names)))

    def add(self, entry: Entry) -> None:
        self.halted = None
        if isinstance(entry, Proposed):
            self.rounds.append(Round.of(entry, self.size))
        elif isinstance(entry, Ended):
            self._end(entry)
        else:
            del self.history[entry.number :]
            self.history.append(entry.row)
            self.steps = [step for step in self.steps if step.number < entry.number] + [entry]
            while len(self.steps) > 1 and self.steps[1].rounds <= self._last_success():
                del self.steps[0]

    def _end(self, entry: Ended) -> None:
        round_ = self.round_of(entry.ids[0])
        rows = entry.ids - round_.first
        round_.attempts[rows] += entry.attempts
        if not entry.finished:
            return
        self.names += tuple(name for name in entry.names if name not in self.names)
        round_.outputs = round_.padded(len(self.names))
        round_.outputs[rows] = Outputs(tuple(entry.names), entry.outputs).columns(self.names)
        round_.errors[rows], round_.seconds[rows] = entry.errors, entry.seconds
        round_.finished[rows] = True
        for number in entry.ids.tolist():
            self.texts.pop(number, None)
        for row, name, text in entry.texts:
            self.texts.setdefault(int(entry.ids[row]), {})[name] = text

    def _last_success(self) -> int:
        numbers = reversed(range(len(self.rounds)))
        return next((number for number in numbers if self.rounds[number].has_success), -1)

    def _since_success(self) -> list[Round]:
        return [r for r in self.rounds[max(self._last_success(), 0) :] if r.purpose != EARLIER]

    def outage(self) -> np.ndarray:
        """The ids of the failures that an outage may have caused.

        They were killed, or no later simulation succeeded. A realisation that failed before, and
        never succeeded, needs no outage to explain it.
        """
        rows, recent, found = self.columns(), self._since_success(), []
        if not recent:
            return np.zeros(0, int)
        failed = rows["finished"] & rows["errors"].astype(bool)
        sound, ids = rows["finished"] & ~failed, np.arange(self.size)
        hopeless = np.setdiff1d(
            rows["realisations"][failed & (ids < recent[0].first)], rows["realisations"][sound]
        )
        last = ids[sound].max(initial=-1)
        for number in ids[failed & (ids >= recent[0].first)]:
            error = rows["errors"][number]
            explained = rows["realisations"][number] in hopeless or _BROKE_THE_POOL.match(error)
            if _KILLED.search(error) or (number > last and not explained):
                found.append(number)
        return np.array(found, int)

    def reopen(self, ids: np.ndarray | None = None) -> None:
        """Open these failures again, and go back to the step before them.

        So are all in the rounds after the last success, or by default in that round too.
        """
        spoilt = []
        for round_ in self._since_success():
            again = round_.failed
            if ids is not None and round_.has_success:
                again &= np.isin(round_.ids, ids)
            if again.any():
                round_.finished = round_.finished & ~again
                spoilt.append(round_)
        if not spoilt:
            return
        first = self.rounds.index(spoilt[0])
        self.steps = [step for step in self.steps if step.rounds <= first]
        del self.history[self.steps[-1].number + 1 if self.steps else 0 :]

    def snapshot(self) -> "Record":
        """A copy that later entries leave alone."""
        other = copy.copy(self)
        other.rounds = [r if r.finished.all() else copy.deepcopy(r) for r in self.rounds]
        other.texts = dict(self.texts)
        other.history, other.steps = list(self.history), self.steps[-1:]
        return other

    def columns(self) -> dict[str, np.ndarray]:
        """All simulations, in arrays that have a row for each id."""
        blank = Proposed("", np.zeros(0), np.zeros((0, len(self.about["settings"]["start"]))))
        rounds = self.rounds or [Round.of(blank, 0)]
        columns = {name: np.concatenate([getattr(r, name) for r in rounds]) for name in ROW_FIELDS}
        columns["outputs"] = np.concatenate([r.padded(len(self.names)) for r in rounds])
        columns["round"] = np.repeat(np.arange(len(rounds)), [len(r.finished) for r in rounds])
        return columns

    def counts(self) -> tuple[int, int]:
        """How many of the run's own simulations have finished, and how many of those failed."""
        own = [round_ for round_ in self.rounds if round_.purpose != EARLIER]
        return sum(int(r.finished.sum()) for r in own), sum(int(r.failed.sum()) for r in own)

    def first_error(self) -> str | None:
        own = (round_ for round_ in self.rounds if round_.purpose != EARLIER)
        return next((error for round_ in own for error in round_.errors[round_.failed]), None)
