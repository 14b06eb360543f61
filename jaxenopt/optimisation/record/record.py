"""`Record`: every simulation of a run, and every step that its method made of them.

Three things happen in a run, and each is an entry: a round is proposed, simulations end, or a step
is made. Rounds of validation are kept apart from the method's, and count their ids from 0.
"""

import bisect
import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from jaxenopt._types import Json
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import Name, Outputs
from jaxenopt.optimisation.task.objective import Objective, Wanted
from jaxenopt.status import Status

EARLIER = "earlier"  # The purpose of simulations that existed before the run.
# What is known of a failure's cause: a queue ended it, or it broke the pool when it ran alone.
KILLED, CRASHED = 1, 2


@dataclass(frozen=True, eq=False)
class Proposed:
    """A round: pairs that can run side by side."""

    purpose: str
    realisations: np.ndarray
    controls: np.ndarray  # `(n, d)`
    validation: str = ""  # Its name, if it is a round of validation.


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
    fault: int = 0
    validation: str = ""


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
    """The simulations of one round, or of several. Each array has a row for each."""

    purpose: str
    validation: str
    first: int  # The id of the first.
    realisations: np.ndarray
    controls: np.ndarray
    outputs: np.ndarray  # It may lack the record's last columns.
    texts: np.ndarray  # A dict of the outputs that were text, or None.
    finished: np.ndarray
    errors: np.ndarray  # Text or None.
    faults: np.ndarray
    seconds: np.ndarray
    attempts: np.ndarray

    @classmethod
    def of(cls, proposed: Proposed, first: int) -> "Round":
        """A proposed round, with nothing run yet."""
        count = len(proposed.realisations)
        return cls(
            proposed.purpose,
            proposed.validation,
            first,
            proposed.realisations.astype(np.int32),
            proposed.controls,
            outputs=np.zeros((count, 0)),
            texts=np.full(count, None),
            finished=np.zeros(count, bool),
            errors=np.full(count, None),
            faults=np.zeros(count, np.int8),
            seconds=np.full(count, np.nan),
            attempts=np.zeros(count, np.int32),
        )

    @property
    def size(self) -> int:
        return len(self.finished)

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(self.size)

    @property
    def failed(self) -> np.ndarray:
        return self.finished & self.errors.astype(bool)

    @property
    def succeeded(self) -> np.ndarray:
        return self.finished & ~self.failed


COLUMNS = [column.name for column in fields(Round)[3:]]


class Record:
    """It changes by entries, each of which costs the same however long the run is."""

    # The entries that its files lack, or None if entries cannot bring them up to date.
    unsaved: list[Entry] | None
    # These spare a callback's result from going through the whole run again.
    _tallied: tuple[int, int, int, str]
    _stacked: dict[str, np.ndarray]

    def __init__(self, about: dict[str, Json]) -> None:
        self.about = about  # The settings, and the names of things.
        self.names: tuple[Name, ...] = ()  # Of the outputs.
        self.order: tuple[Name, ...] | None = None  # Of the outputs, which positions count in.
        self.is_confirmed = False  # Whether a simulation showed that order, and not a table.
        self.rounds: list[Round] = []
        self.validation_rounds: dict[str, Round] = {}
        self.history: list[dict[str, np.ndarray]] = []
        self.steps: list[Step] = []  # The latest, back to the one before the last success.
        self.halted: int | None = None  # The status, if it was not the method that ended the run.
        self.validation: Json = None  # Some controls, and their `Evaluation`.
        self.mark_changed()

    @property
    def controls(self) -> Controls:
        return Controls.from_json(self.about["controls"])

    @property
    def size(self) -> int:
        """The number of simulations, open ones too."""
        return self.rounds[-1].first + self.rounds[-1].size if self.rounds else 0

    @property
    def earlier_size(self) -> int:
        """The number of those that existed before the run. They are its first round."""
        return sum(round_.size for round_ in self.rounds[:1] if round_.purpose == EARLIER)

    @property
    def last_step(self) -> Step | None:
        return self.steps[-1] if self.steps else None

    @property
    def own_rounds(self) -> list[Round]:
        """Those that the run itself proposed."""
        return [round_ for round_ in self.rounds if round_.purpose != EARLIER]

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

    def outputs(self, round_: Round) -> Outputs:
        """The round's outputs, with NaN in those that only later rounds gave."""
        values = round_.outputs
        if lacking := len(self.names) - values.shape[1]:
            values = np.hstack([values, np.full((round_.size, lacking), np.nan)])
        return Outputs(self.names, values)

    def table(self, rounds: Sequence[Round] | None = None) -> Round:
        """These rounds as one. By default they are all but those of validation."""
        rounds = self.rounds if rounds is None else rounds
        nothing = Proposed("", np.zeros(0), np.zeros((0, len(self.about["settings"]["start"]))))
        parts = [
            replace(round_, outputs=self.outputs(round_).values)
            for round_ in rounds or [Round.of(nothing, 0)]
        ]
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in COLUMNS)
        return Round(parts[0].purpose, "", parts[0].first, *columns)

    @property
    def taken(self) -> int:
        """How many rounds the steps have taken. No entry changes those."""
        return self.steps[-1].rounds if self.steps else 0

    def tally(self) -> tuple[int, int, str]:
        """How many of the run's own simulations have finished and failed, and the first error."""
        done, finished, failed, error = self._tallied
        for number, round_ in enumerate(self.rounds[done:], done + 1):
            if round_.purpose != EARLIER:
                errors = round_.errors[round_.failed]
                finished += int(round_.finished.sum())
                failed += len(errors)
                error = error or next(iter(errors), "")
            if number == self.taken:
                self._tallied = number, finished, failed, error
        return finished, failed, error

    def history_of(self, name: str) -> np.ndarray:
        """One field of every row of the history."""
        old = self._stacked.get(name, ())
        new = np.array([row[name] for row in self.history[len(old) :]])
        parts = [part for part in (old, new) if len(part)]
        self._stacked[name] = np.concatenate(parts) if parts else new
        return self._stacked[name].copy()

    def snapshot(self) -> "Record":
        """A copy that later entries leave alone."""
        other = copy.copy(self)
        other.rounds = self.rounds[: self.taken] + copy.deepcopy(self.rounds[self.taken :])
        other.history = list(self.history)
        other.steps = self.steps[-1:]
        other.mark_changed()
        return other

    def mark_changed(self) -> None:
        """Note a change that no entry tells of, so that the files must be rewritten."""
        self.unsaved = None
        self._tallied = 0, 0, 0, ""
        self._stacked = {}

    def add(self, entry: Entry) -> None:
        if self.unsaved is not None:
            self.unsaved.append(entry)
        if isinstance(entry, Step):
            self._add_step(entry)
        elif isinstance(entry, Ended):
            self._end(entry)
        elif entry.validation:
            self.add_validation(entry.validation, Round.of(entry, 0))
        else:
            self.rounds.append(Round.of(entry, self.size))

    def add_validation(self, name: str, round_: Round) -> None:
        self.validation_rounds[name] = replace(round_, validation=name, first=0)

    def _add_step(self, step: Step) -> None:
        self.history[step.number :] = [step.row]
        self.steps = [kept for kept in self.steps if kept.number < step.number] + [step]
        while self.steps[1:] and any(
            round_.succeeded.any() for round_ in self.rounds[self.steps[1].rounds :]
        ):
            del self.steps[0]

    def _end(self, entry: Ended) -> None:
        place = bisect.bisect(self.rounds, entry.ids[0], key=lambda round_: round_.first)
        round_ = self.validation_rounds.get(entry.validation) or self.rounds[place - 1]
        rows = entry.ids - round_.first
        round_.attempts[rows] += entry.attempts
        if not entry.finished:
            return
        self.names += tuple(name for name in entry.names if name not in self.names)
        round_.outputs = self.outputs(round_).values
        round_.outputs[rows] = Outputs(tuple(entry.names), entry.outputs).columns(self.names)
        round_.errors[rows] = entry.errors
        round_.faults[rows] = entry.fault
        round_.seconds[rows] = entry.seconds
        round_.finished[rows] = True
        round_.texts[rows] = None
        add_texts(round_.texts, [(rows[row], *text) for row, *text in entry.texts])

    def reopen(self, is_cautious: bool) -> bool:
        """Open the failures that an outage may have caused, and go back to the step before them.

        Whoever asks and tells may resume after each value. So a cautious run goes back only once it
        has ended, and not again and again for a few failures. It returns whether there were any.
        """
        status = self.steps[-1].status if self.steps else Status.OK
        if is_cautious and not status:
            return False
        gave_up = status in (Status.FAILED, Status.TOO_MANY_FAILURES)
        opened = self._reopen(self.own_rounds, gave_up, is_cautious and not gave_up)
        if opened:
            first = self.rounds.index(opened[0])
            self.steps = [step for step in self.steps if step.rounds <= first]
            del self.history[self.steps[-1].number + 1 if self.steps else 0 :]
        for round_ in self.validation_rounds.values():
            opened += self._reopen([round_], False, is_cautious)
        return bool(opened)

    def _reopen(self, rounds: list[Round], gave_up: bool, is_cautious: bool) -> list[Round]:
        """Open, from the last round with a success on, those killed or later than every success.

        A realisation that failed before and never succeeded needs no outage to explain it, and nor
        does a job that broke the pool alone. If the run gave up, all of them are opened.
        """
        rows = self.table(rounds)
        since = max((round_.first for round_ in rounds if round_.succeeded.any()), default=0)
        hopeless = np.setdiff1d(
            rows.realisations[rows.failed & (rows.ids < since)], rows.realisations[rows.succeeded]
        )
        explained = np.isin(rows.realisations, hopeless) | (rows.faults == CRASHED)
        is_late = rows.ids > rows.ids[rows.succeeded].max(initial=-1)
        suspect = gave_up | (rows.faults == KILLED) | (is_late & ~explained)
        suspect &= rows.failed & (rows.ids >= since)
        if not suspect.any() or (is_cautious and (rows.attempts[suspect] == 1).sum() < 2):
            return []
        opened = []
        for round_ in rounds:
            # A later round is opened whole, since the method may now propose another in its place.
            again = suspect[round_.ids - rows.first] | (round_.failed & (round_.first > since))
            if again.any():
                round_.finished = round_.finished & ~again
                opened.append(round_)
        self.mark_changed()
        return opened


def add_texts(column: np.ndarray, texts: Json) -> None:
    """Put each `(row, name, text)` into a column of dicts."""
    for row, name, text in texts:
        column[row] = (column[row] or {}) | {name: text}


def round_numbers(rounds: Sequence[Round]) -> np.ndarray:
    """For each simulation of these rounds, the position of its own."""
    return np.repeat(np.arange(len(rounds)), [round_.size for round_ in rounds])
