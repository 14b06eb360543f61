"""`Driver`: takes a method through a task, with values from a simulator or from the caller."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import cast

import numpy as np
from tqdm import tqdm

from jaxenopt import _storage
from jaxenopt._interrupts import uninterrupted
from jaxenopt._parallel import progress_bar
from jaxenopt._types import Json, Numbers, PyTree
from jaxenopt.evaluation.outputs import Outputs
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.method import Proposal
from jaxenopt.optimisation.record import identity
from jaxenopt.optimisation.record.checkpoint import Checkpoint
from jaxenopt.optimisation.record.door import Door
from jaxenopt.optimisation.record.fingerprint import fingerprint, is_same
from jaxenopt.optimisation.record.record import (
    Ended,
    Entry,
    Proposed,
    Record,
    Round,
    Simulated,
    Step,
)
from jaxenopt.optimisation.record.result import Result, result_from
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task.task import Limits
from jaxenopt.simulators.batch import Batch, Finished
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

Callback = Callable[[Result], PyTree]
_SUSPECT = 2  # A job that was lost so often may be what breaks the executor, so it runs alone.
_PATIENCE = 5.0  # Seconds to wait for another writer's `tell`.
_SMALL = 2**14  # Up to so many numbers, a record is cheap to leave as one file after each round.
_RESUMABLE = (Status.FAILED, Status.TOO_MANY_FAILURES)
_SAME_POINT = 1e-4  # Of a control's scale: how far another machine's rounding may move a point.


class Driver:
    """A method's rounds go into the record, and come out of it with their values."""

    def __init__(
        self,
        request: Request,
        path: _storage.PathLike | None,
        overwrite: bool,
        callback: Callback | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result, not {callback!r:.60}.")
        self.request, self.task, self._callback = request, request.task, callback
        self.checkpoint = None if path is None else Checkpoint(path)
        if self.checkpoint:
            _storage.prepare_folder(self.checkpoint.path.parent)
        with request.precision():
            self._open(bool(self.checkpoint and self.checkpoint.path.exists() and not overwrite))

    def _open(self, resume: bool) -> None:
        """Take up the stored record, or a new one. Nothing is written."""
        stored = self.checkpoint.read() if self.checkpoint and resume else None
        self._make, self.method, about = self.request.plan(stored, bool(self.checkpoint))
        self.record, self._limits = stored or Record(about), self.task.limits
        self.waiting: Round | None = None
        self._is_untouched = stored is not None
        if stored and self.checkpoint:
            self._take_up(self.checkpoint.path, stored, about)
        else:
            self.door = Door(self.task.needs, self.record, self.request.earlier)
            for entry in self._earlier_entries() or ():
                self.record.add(entry)
        record = self.record
        self._begun_with = Limits(*(stored.about if stored else about)["limits"])
        record.about, record.halted = about, None
        if record.steps and record.steps[-1].status:
            # Whoever asks and tells may resume after every value, so a run goes back only once it
            # has ended, and not again and again for a few failures.
            last = record.rounds[-1]
            if record.steps[-1].status in _RESUMABLE or (last.failed.all() and len(last.ids) > 2):
                self._reopen(None)
            elif (
                len(outage := record.outage())
                and (record.columns()["attempts"][outage] == 1).sum() > 1
            ):
                self._reopen(outage)
        self._go_on()

    def _take_up(self, path: Path, stored: Record, about: dict[str, Json]) -> None:
        """Adopt the stored record, or refuse it if it is another run's."""
        identity.check_same_run(path, stored, about, self.task, self.request.xs)
        then = stored.needs if stored.steps else None
        self.door = Door(self.task.needs, stored, self.request.earlier)
        identity.check_same_outputs(path, then, self.door.needs)
        identity.check_same_earlier(path, stored, self._earlier_entries())
        if stored.about.get("identity", {}).get(identity.REALISATIONS, {}).get("mutable"):
            about["identity"][identity.REALISATIONS]["mutable"] = True
        if stored.about.get("version") == 1:
            self._replay(stored, about)
        elif stored.about != about or stored.halted:
            self._changed()

    def _earlier_entries(self) -> tuple[Proposed, Ended] | None:
        return self.door.earlier and (self.door.earlier.proposed, self.door.earlier_entry())

    def _reopen(self, ids: np.ndarray | None) -> None:
        self.record.reopen(ids)
        self._changed()

    def _go_on(self) -> None:
        steps, self._writable = self.record.steps, False
        self._begin(Limits(*steps[-1].limits) if steps else self._begun_with)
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
        self._follow(step)
        if step and self._proposal and (step.status or step.limits != list(limits)):
            record.add(dataclasses.replace(step, status=Status.OK, limits=list(limits)))
            self._changed()

    def _follow(self, step: Step | None) -> None:
        self._course = self.method.course(step, self._recall)
        self._proposal = cast(Proposal | None, next(self._course, None))

    def _recall(self, ids: np.ndarray) -> Simulated:
        rows = {name: column[ids] for name, column in self.record.columns().items()}
        values = self._values(rows["outputs"], rows["errors"])
        return Simulated(ids, rows["realisations"], rows["controls"], values)

    def _values(self, outputs: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return self.door.needs.values(Outputs(self.record.names, outputs), errors.astype(bool))

    def _replay(self, old: Record, about: dict[str, object]) -> None:
        """Find the steps of a version 1 file, which has only simulations, by making them again."""
        rows, self.record, self._writable = old.columns(), Record(about), False
        self.record.order, self.record.is_confirmed = old.order, old.is_confirmed
        self.door = Door(self.task.needs, self.record, None)
        self._limits = Limits(*old.about["limits"])
        if self._limits != self.task.limits:
            self.method = self._make(self._limits)
        self._follow(None)
        self._taken = 0
        while (first := self.record.size) < old.size:
            proposed = self._proposal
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
        rounding = _SAME_POINT * self.method.scales + 8 * np.finfo(points.dtype).eps * np.abs(
            points
        )
        same = np.array_equal(realisations, np.asarray(pairs.indices))
        return same and bool((np.abs(controls - points) <= rounding).all())

    def _enter(self, purpose: str, pairs: Pairs) -> Round:
        """Find or add the record's round for these pairs. Other open rounds stay if they ran.

        Another machine rounds otherwise, so a round that may have begun need only be near.
        """
        rounds = self.record.rounds
        for number, round_ in enumerate(rounds[self._taken :], self._taken):
            was_reopened = not round_.finished.any() and round_.errors.astype(bool).any()
            if was_reopened and not np.array_equal(round_.controls, np.asarray(pairs.controls).T):
                continue
            if self._is_same(pairs, round_.realisations, round_.controls):
                self._taken = number
                return round_
        for round_ in rounds[self._taken :][:1] if self.method.takes_any_pairs else ():
            if round_.purpose == purpose and round_.has_success:  # As another release planned it.
                return round_
        while len(rounds) > self._taken and not rounds[-1].finished.any():
            rounds.pop()
            self._changed()
        self._taken = len(rounds)
        self._add(Proposed(purpose, np.asarray(pairs.indices), np.asarray(pairs.controls).T))
        return rounds[-1]

    def _take(self, round_: Round) -> bool:
        """Give the method a finished round, and say whether that completed a step."""
        values = self._values(self.record.outputs(round_).values, round_.errors)
        made = self._course.send(
            Simulated(round_.ids, round_.realisations, round_.controls, values)
        )
        self._taken += 1
        if not isinstance(made, Step):
            self._proposal = made
            return False
        number, limits = len(self.record.history), list(self._limits)
        self._add(dataclasses.replace(made, number=number, rounds=self._taken, limits=limits))
        self._proposal = cast(Proposal | None, next(self._course, None))
        return True

    def _advance(self) -> None:
        """Go on until a round lacks values, or the run ends."""
        self.waiting = None
        while proposed := self._proposal:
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
            self._is_untouched = False
            if self.door.has_rewritten:
                self.door.has_rewritten = False
                self._changed()
            if self.checkpoint:
                self.checkpoint.append(self.record, [ended])
                self._writable = True
            self.record.add(ended)
            if self.door.mistake:  # One in objective= shows at the first success.
                raise self.door.mistake
            if not self.record.round_of(ended.ids[0]).finished.all():
                return False
            with self.request.precision():
                self._advance()
            if len(self.record.history) <= 1 or not self.waiting:
                self._note_mutation()
            if not self.waiting or self.record.size * self.task.controls.size <= _SMALL:
                self.save()
        return True

    def _note_mutation(self) -> None:
        """Note if the simulator has changed its realisations, so the run can still resume."""
        then, xs = self.record.about["identity"].get(identity.REALISATIONS), self.request.xs
        watched = then and xs.are_shared and not then.get("mutable")
        if watched and not is_same(then, fingerprint(xs.content())):
            then["mutable"] = True
            self._changed()

    def halt(self, status: Status) -> None:
        """End the run from outside. The same call, made again, goes on."""
        self.record.halted, self.waiting = status, None
        self._changed()

    def note_validation(self, validation: dict[str, Json]) -> None:
        """Keep the validation's outcome with the record."""
        with self.held():
            if json.dumps(validation) != json.dumps(self.record.validation):
                self.record.validation = validation
                self._changed()
                self.save()

    def save(self) -> None:
        """Leave the checkpoint as one archive. The run is `held`."""
        if self.checkpoint and not self.checkpoint.is_whole:
            self.checkpoint.rewrite(self.record)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self.waiting is None

    def batch(self, ids: np.ndarray) -> Batch:
        task, round_ = self.task, self.record.round_of(ids[0])
        rows, xs = ids - round_.first, self.request.xs
        points = round_.controls[rows].astype(task.controls.dtype)
        needs = self.door.needs if self.record.is_confirmed else self.task.needs
        return Batch(xs, round_.realisations[rows], points, task.controls.present, ids, needs)

    def ask(self) -> np.ndarray:
        """The ids of the open simulations. Another process may tell them, so they are saved."""
        if self.checkpoint and self.checkpoint.is_behind and not self.done:
            with self.held():
                self.save()
        if self.done:
            raise RuntimeError("The run has ended, so there is nothing to ask for. See result().")
        return self.open_ids()

    def tell(
        self, ids: np.ndarray, values: PyTree, error: str | None, duration: Numbers | None
    ) -> None:
        """Keep the caller's results for these open simulations."""
        with self.held():
            if self.done or not np.isin(ids, self.open_ids()).all() or len(set(ids)) < len(ids):
                raise ValueError(
                    "These jobs are not waiting for values. Tell each job of ask() once."
                )
            if len(ids) and self.end(self.door.told(ids.astype(int), values, error, duration)):
                self._report()

    def _report(self) -> None:
        """Call the callback after a round, and stop if it says so."""
        if self._callback is None or not self.record.steps or np.isnan(self.record.steps[-1].value):
            return
        answer = self._callback(self._so_far())
        is_true = answer is True or (getattr(answer, "dtype", None) == np.bool_ and np.all(answer))
        if self.waiting and is_true:
            self.halt(Status.STOPPED)
            self.save()

    def finish(self, simulator: Simulator, progress: bool | None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight."""
        cause = None
        bar = progress_bar(progress, total=self.method.expected_cost, unit="sim")
        with bar, self.held():
            try:
                if self._is_untouched and len(outage := self.record.outage()):
                    with self.request.precision():
                        self._reopen(outage)
                        self._go_on()
                if not self.done:
                    self.save()
                bar.update(self.record.counts()[0])
                while not self.done and cause is None:
                    cause = self._run_round(simulator, bar)
                if cause:
                    self.halt(Status.EXECUTOR_FAILED)
            except BaseException as error:
                self._leave(error)
                raise
            self.save()
        if cause:
            message = f"The executor failed, and not the simulator: {cause}. {self._whereabouts()}"
            if not self.record.steps:
                raise EvaluationError(message)
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return self.result()

    def _run_round(self, simulator: Simulator, bar: tqdm) -> str | None:
        """Run the open jobs. If some were lost, return why."""
        lost, complete = list[str](), False
        ids = self.open_ids()
        round_ = self.record.round_of(ids[0])
        suspect = round_.attempts[ids - round_.first] >= _SUSPECT
        suspect &= ~round_.errors[ids - round_.first].astype(bool)
        alone = suspect.all()
        ids = ids[:1] if alone else ids[~suspect]

        def keep(finished: Finished) -> None:
            nonlocal complete
            if finished.lost:
                lost.append(str(finished.errors[0]))
                if not finished.crashed:
                    return
            entry = self.door.simulated(
                ids[finished.rows], finished._replace(lost=finished.lost and not alone)
            )
            complete = self.end(entry)
            bar.update(len(entry.ids) * entry.finished)

        simulator.simulate(self.batch(ids), keep)
        if complete and self.record.steps and not bar.disable:
            step, sign = self.record.steps[-1], self.task.objective.sign
            bar.set_postfix_str(
                f"best {sign * step.value:.6g}, {step.row['failures']} failed", False
            )
        if complete:
            self._report()
        return lost[0] if lost and not self.done else None

    def _leave(self, error: BaseException) -> None:
        """Save the work, and attach the result so far to the error."""
        with uninterrupted():
            vars(error)["result"] = self._so_far() if self.record.steps else None
            self._note_mutation()
            with suppress(OSError):  # Then the log still holds everything.
                self.save()
        if isinstance(error, KeyboardInterrupt):
            error.args = (f"The run was interrupted. {self._whereabouts()}",)

    def _whereabouts(self) -> str:
        count, checkpoint = self.record.counts()[0], self.checkpoint
        if checkpoint:
            return (
                f"Its {count} simulations are in {checkpoint.path}. Make the same call again to "
                "resume, or read them with eo.load_run."
            )
        if self.record.halted:
            return "With checkpoint=, such a run can be resumed."
        return (
            f"The best of its {count} simulations is in this exception's `result`, which is "
            "sys.last_value.result at a prompt. With checkpoint=, a run can be resumed."
        )

    def _so_far(self) -> Result:
        return result_from(self.record, self.task.controls.present)

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        if not self.record.steps:
            raise RuntimeError("Nothing has been evaluated yet. Tell the first values.")
        result = self._so_far()
        if np.isnan(result.value):
            error = EvaluationError(
                f"All {result.evaluations} simulations at the start failed. "
                f"The first error: {result.first_error}"
            )
            vars(error)["result"] = result
            error.add_note(str(self.record.first_error()).removeprefix(f"{result.first_error}"))
            raise error
        return result
