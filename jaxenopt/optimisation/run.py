"""`Run`: drives a method through a task, and keeps the record of both."""

import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np

from jaxenopt import _storage
from jaxenopt._interrupts import uninterrupted
from jaxenopt.evaluation.outputs import Outputs
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.record.checkpoint import Checkpoint
from jaxenopt.optimisation.record.record import Ended, Entry, Proposed, Record, Round, Simulated
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task.task import Limits
from jaxenopt.status import Status

_PATIENCE = 5.0  # Seconds to wait for another writer's `tell`.
_SMALL = 2**14  # Up to so many numbers, a record is cheap to leave as one file after each round.
_RESUMABLE = (Status.FAILED, Status.TOO_MANY_FAILURES)


class Run:
    """A method's rounds go into the record, and come out of it with their values."""

    def __init__(self, request: Request, path: _storage.PathLike | None, overwrite: bool) -> None:
        self.request, self.task = request, request.task
        self.checkpoint = None if path is None else Checkpoint(path)
        if self.checkpoint:
            _storage.prepare_folder(self.checkpoint.path.parent)
        with request.precision():
            self._open(bool(self.checkpoint and self.checkpoint.path.exists() and not overwrite))

    def _open(self, resume: bool) -> None:
        """Take up the stored record, or a new one. Nothing is written."""
        stored = self.checkpoint.read() if self.checkpoint and resume else None
        self._make, self.method, about = self.request.plan(stored, self.checkpoint)
        self.record, self._limits = stored or Record(about), self.task.limits
        self.waiting: Round | None = None
        for entry in () if stored else self.request.earlier:
            self.record.add(entry)
        if stored and stored.about.get("version") == 1:
            self._replay(stored, about)
        elif stored and (stored.about != about or stored.halted):
            self._changed()
        record, begun_with = self.record, Limits(*(stored.about if stored else about)["limits"])
        record.about, record.halted = about, None
        # A whole round of failures at the very end is an outage too, whatever the status.
        spoilt = record.rounds and record.rounds[-1].failed.all() and len(record.rounds[-1].ids) > 2
        if (
            record.steps
            and record.steps[-1].status
            and (spoilt or record.steps[-1].status in _RESUMABLE)
        ):
            record.reopen_failures()
            self._changed()
        self._begin(Limits(*record.steps[-1].limits) if record.steps else begun_with)
        self._writable = False
        self._advance()

    def _begin(self, limits: Limits) -> None:
        """Put the method where the last step left it. A step that is under way keeps its limits."""
        record = self.record
        step = record.steps[-1] if record.steps else None
        self._taken = step.rounds if step else 0
        if self._taken == len(record.rounds) or not step:
            limits = self.task.limits
        if limits != self._limits:
            self.method, self._limits = self._make(limits), limits
        self.method.begin(step, self._recall)
        if step and self.method.propose() and (step.status or step.limits != list(limits)):
            record.add(dataclasses.replace(step, status=Status.OK, limits=list(limits)))
            self._changed()

    def _recall(self, ids: np.ndarray) -> Simulated:
        rows = {name: column[ids] for name, column in self.record.columns().items()}
        values = self._values(rows["outputs"], rows["errors"])
        return Simulated(ids, rows["realisations"], rows["controls"], values)

    def _values(self, outputs: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return self.task.values(Outputs(self.record.names, outputs), errors.astype(bool))

    def _replay(self, old: Record, about: dict[str, object]) -> None:
        """Find the steps of a version 1 file, which has only simulations, by making them again."""
        rows, self.record, self._writable = old.columns(), Record(about), False
        self._limits = Limits(*old.about["limits"])
        if self._limits != self.task.limits:
            self.method = self._make(self._limits)
        self.method.begin(None, self._recall)
        self._taken = 0
        while (first := self.record.size) < old.size:
            proposed = self.method.propose()
            span = slice(first, first + len(proposed[1].indices)) if proposed else slice(0)  # type: ignore[arg-type]
            pairs = rows["realisations"][span], rows["controls"][span]
            if not proposed or not self._is_same(proposed[1], *pairs):
                difference = f"from simulation {first} on, this run asks for other points"
                raise _storage.made_otherwise(self.checkpoint.path, difference)  # type: ignore[union-attr]
            self.record.add(Proposed(proposed[0], *pairs))
            if len(ids := first + np.flatnonzero(rows["finished"][span])):
                results = (rows[name][ids] for name in ("outputs", "errors", "seconds", "attempts"))
                self.record.add(Ended(ids, list(old.names), *results))  # type: ignore[arg-type]
            if not self.record.rounds[-1].finished.all():
                break
            self._take(self.record.rounds[-1])

    def _changed(self) -> None:
        if self.checkpoint:
            self.checkpoint.fall_behind()

    def _add(self, entry: Entry) -> None:
        """Add what the method has made. It can be made again, so its saving may wait."""
        if self.checkpoint and self._writable:
            try:
                self.checkpoint.append(self.record, [entry])
            except OSError:  # The next simulation's save meets it again, and raises.
                self._writable = False
        if not self._writable:
            self._changed()
        self.record.add(entry)

    def _is_same(self, pairs: Pairs, realisations: np.ndarray, controls: np.ndarray) -> bool:
        points = np.asarray(pairs.controls).T
        rounding = 1e-4 * self.method.scales + 8 * np.finfo(points.dtype).eps * np.abs(points)
        same = np.array_equal(realisations, np.asarray(pairs.indices))
        return same and bool((np.abs(controls - points) <= rounding).all())

    def _enter(self, purpose: str, pairs: Pairs) -> Round:
        """The record's round of these pairs. Other untaken rounds stay, if they have run."""
        rounds = self.record.rounds
        for number in range(self._taken, len(rounds)):
            if self._is_same(pairs, rounds[number].realisations, rounds[number].controls):
                self._taken = number
                return rounds[number]
        while len(rounds) > self._taken and not rounds[-1].finished.any():
            rounds.pop()
            self._changed()
        self._taken = len(rounds)
        self._add(Proposed(purpose, np.asarray(pairs.indices), np.asarray(pairs.controls).T))
        return rounds[-1]

    def _take(self, round_: Round) -> bool:
        """Give the method a finished round, and say whether that completed a step."""
        values = self._values(self.record.outputs(round_).values, round_.errors)
        step = self.method.take(Simulated(round_.ids, round_.realisations, round_.controls, values))
        self._taken += 1
        if step:
            number, limits = len(self.record.history), list(self._limits)
            self._add(dataclasses.replace(step, number=number, rounds=self._taken, limits=limits))
        return bool(step)

    def _advance(self) -> None:
        """Go on until a round lacks values, or the run ends."""
        self.waiting = None
        while proposed := self.method.propose():
            round_ = self._enter(*proposed)
            if not round_.finished.all():
                self.waiting = round_
                return
            if self._take(round_) and self._limits != self.task.limits:
                self._begin(self._limits)
        if self._limits != self.task.limits:
            self._taken = len(self.record.rounds)
            self._begin(self.task.limits)
            self._advance()

    def open_ids(self) -> np.ndarray:
        """The simulations whose values are needed next."""
        return self.waiting.ids[~self.waiting.finished] if self.waiting else np.zeros(0, int)

    def held(self) -> AbstractContextManager[None]:
        """Be the checkpoint's only writer, and up to date with what others wrote."""
        return self._held(self.checkpoint) if self.checkpoint else nullcontext()

    @contextmanager
    def _held(self, checkpoint: Checkpoint) -> Iterator[None]:
        with checkpoint.held(_PATIENCE):
            if checkpoint.has_changed():
                with self.request.precision():
                    self._open(resume=True)
            yield

    def end(self, ended: Ended) -> bool:
        """Keep these simulations, and say whether they complete their round. The run is `held`."""
        with uninterrupted():
            if self.checkpoint:
                self.checkpoint.append(self.record, [ended])
                self._writable = True
            self.record.add(ended)
            if not all(ended.errors):  # A mistake in objective= shows at the first success.
                self.task.needs.among(self.record.names)
            if not self.record.round_of(ended.ids[0]).finished.all():
                return False
            with self.request.precision():
                self._advance()
            if not self.waiting or self.record.size * self.task.controls.size <= _SMALL:
                self.save()
        return True

    def halt(self, status: Status) -> None:
        """End the run from outside. The same call, made again, goes on."""
        self.record.halted, self.waiting = status, None
        self._changed()

    def save(self) -> None:
        """Leave the checkpoint as one archive. The run is `held`."""
        if self.checkpoint and not self.checkpoint.is_whole:
            self.checkpoint.rewrite(self.record)
