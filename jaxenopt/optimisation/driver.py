"""`Driver`: takes a method through a task, with values from a simulator or from the caller."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from jaxenopt import _storage
from jaxenopt._fingerprint import fingerprint, is_same
from jaxenopt._parallel import progress_bar, uninterrupted
from jaxenopt._types import PyTree
from jaxenopt.evaluation.outputs import Outputs
from jaxenopt.optimisation.method import Method, Proposal
from jaxenopt.optimisation.record import identity
from jaxenopt.optimisation.record.checkpoint import Checkpoint
from jaxenopt.optimisation.record.intake import Intake
from jaxenopt.optimisation.record.record import (
    CRASHED,
    EARLIER,
    KILLED,
    Ended,
    Proposed,
    Record,
    Round,
    Simulated,
    Step,
)
from jaxenopt.optimisation.record.result import Evaluation, Result, result_from
from jaxenopt.optimisation.record.views import as_frame
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task.task import Limits
from jaxenopt.optimisation.validation import Validation, report_failures
from jaxenopt.simulators.evaluator import Batch, Finished, summary
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

Callback = Callable[[Result], PyTree]
_SUSPECT = 2  # A job that was lost so often may be what breaks the executor, so it runs alone.
_PATIENCE = 5.0  # Seconds to wait for another writer's `tell`.
_SMALL = 2**14  # Up to so many numbers, a record is cheap to leave as one file after each round.
_ROUND = 200  # Numbers, which cost about as much to write as one more round does.
_SAME_POINT = 1e-4  # Of a control's scale: how far another machine's rounding may move a point.


def _is_same(round_: Round, proposed: Proposed, scales: np.ndarray) -> bool:
    """Whether a stored round is the proposed one. Unless it was reopened, near is enough."""
    points = proposed.controls
    rounding = _SAME_POINT * scales + 8 * np.finfo(points.dtype).eps * np.abs(points)
    is_reopened = not round_.finished.any() and round_.errors.any()
    return np.array_equal(round_.realisations, proposed.realisations) and bool(
        (np.abs(round_.controls - points) <= (0 if is_reopened else rounding)).all()
    )


class Driver:
    """A method's rounds go into the record, and come out of it with their values.

    Attributes:
        waiting: The round whose values are needed next, or None once the run has ended.
    """

    def __init__(
        self,
        request: Request,
        path: _storage.PathLike | None = None,
        overwrite: bool = False,
        callback: Callback | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result, not {callback!r:.60}.")
        self.request = request
        self.task = request.task
        self.checkpoint = None if path is None else Checkpoint(path, overwrite)
        self._callback = callback
        self._is_held = False
        if self.checkpoint:
            _storage.prepare_folder(self.checkpoint.path.parent)
        with request.precision():
            other = request.validation
            self._validation = other and Validation(other, bool(self.checkpoint))
            self._open(None if overwrite else self.checkpoint)

    def _open(self, checkpoint: Checkpoint | None) -> None:
        """Take up the stored record, or refuse it if it is another run's. Nothing is written."""
        stored = checkpoint.read(self.task) if checkpoint and checkpoint.path.exists() else None
        self._make, about = self.request.plan(stored, bool(self.checkpoint))
        record = self.record = stored or Record(about)
        needed = record.needs if record.steps else None
        self._doubt = ""
        if checkpoint and stored:
            self._doubt = identity.check_same_run(
                checkpoint.path, stored, about, self.task, self.request.xs, self.request.can_run
            )
            self._is_edit = jax.__version__ in (stored.about["trace"] or ())
            if self._doubt and about["trace"]:  # To run these again costs what checking would.
                stored.validation_rounds.clear()
                stored.validation = None
        intake = self.intake = Intake(self.task.needs, record, self.request.earlier)
        earlier = intake.earlier and (intake.earlier.proposed, intake.earlier_entry())
        if checkpoint and stored:
            identity.check_same_outputs(checkpoint.path, needed, intake.needs)
            identity.check_same_earlier(checkpoint.path, stored, earlier)
        else:
            for entry in earlier or ():
                record.add(entry)
        if record.about != about or record.halted:
            record.mark_changed()
        record.about = about
        record.halted = None

        self._is_untouched = True
        record.reopen(is_cautious=True)
        self._go_on()

    def _go_on(self) -> None:
        self._outcome: Evaluation | None = None
        self._rounds = self._all_rounds()
        self._advance()

    def _all_rounds(self) -> Iterator[Round]:
        """Each round that lacks values, from where the last step left the run."""
        # The start is validated first, so that realisations which cannot work cost no run.
        if self.request.can_run:
            yield from self._validate(conclude=False)
        step = self.record.last_step
        is_under_way = step and not step.status and step.rounds < len(self.record.rounds)
        yield from self._follow(Limits(*step.limits) if step and is_under_way else self.task.limits)
        yield from self._validate(conclude=True)

    def _validate(self, conclude: bool) -> Iterator[Round]:
        """The round of validation at the start, and to `conclude`, that at the best point too."""
        if not self._validation or (conclude and not self.has_a_point):
            return
        points = [self.request.flat_start]
        if conclude:
            points.append(self.record.steps[-1].controls)
        rounds = [self._validation.round_at(self.record, point) for point in points]
        yield from (round_ for round_ in rounds if not round_.finished.all())
        if conclude:
            self._outcome = self._validation.conclude(self.record, rounds, self._simulated)

    def _advance(self) -> None:
        with self.request.precision():
            self.waiting = next(self._rounds, None)

    def _follow(self, limits: Limits) -> Iterator[Round]:
        """The method's rounds that lack values. Former limits hold only for the step under way."""
        record = self.record
        step = record.last_step
        taken = record.taken
        method = self._make(limits)
        iterations = method.iterate(step, self._recall)
        made = next(iterations, None)
        if step and made and (step.status or step.limits != list(limits)):
            record.add(replace(step, status=Status.OK, limits=list(limits)))
        while made:
            if not isinstance(made, Step):
                taken = self._place(method, made, taken) + 1
                round_ = record.rounds[taken - 1]
                if not round_.finished.all():
                    yield round_
                made = iterations.send(self._simulated(round_))
                continue
            record.add(replace(made, number=len(record.history), rounds=taken, limits=list(limits)))
            if limits != self.task.limits:
                yield from self._follow(self.task.limits)
                return
            made = next(iterations, None)

    def _place(self, method: Method, proposal: Proposal, taken: int) -> int:
        """Find or add a proposal's round, after those taken. Other rounds stay if they ran."""
        purpose, pairs = proposal
        proposed = Proposed(purpose, np.asarray(pairs.indices), np.asarray(pairs.controls).T)
        rounds = self.record.rounds
        for number in range(taken, len(rounds)):
            if rounds[number].purpose != EARLIER and _is_same(
                rounds[number], proposed, method.scales
            ):
                return number
        for round_ in rounds[taken : taken + 1]:  # Another machine may have planned it otherwise.
            if method.takes_any_pairs and round_.purpose == purpose and round_.succeeded.any():
                return taken
        while len(rounds) > taken and not rounds[-1].finished.any():
            rounds.pop()
            self.record.mark_changed()
        self.record.add(proposed)
        return len(rounds) - 1

    def _simulated(self, round_: Round) -> Simulated:
        """A finished round, as a method sees it."""
        values = self.intake.needs.values(self.record.outputs(round_), round_.failed)
        return Simulated(round_.ids, round_.realisations, round_.controls, values)

    def _recall(self, ids: np.ndarray) -> Simulated:
        return Simulated(*(column[ids] for column in self._simulated(self.record.table())))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the checkpoint's only writer, and up to date with what others wrote."""
        if self._is_held or not self.checkpoint:
            yield
            return
        with _storage.exclusively(self.checkpoint.path, _PATIENCE):
            if not self.checkpoint.path.exists():
                self.record.mark_changed()
            elif self.checkpoint.has_changed():
                with self.request.precision():
                    self._open(self.checkpoint)
            self._is_held = True
            try:
                yield
            finally:
                self._is_held = False

    def save(self) -> None:
        """Leave the checkpoint as one archive. The run is `held`."""
        if self.checkpoint:
            self.checkpoint.merge(self.record)

    def end(self, round_: Round, ended: Ended) -> None:
        """Keep these simulations, and go on if they complete their round. The run is `held`."""
        record = self.record
        ended = replace(ended, validation=round_.validation)
        with uninterrupted():
            self._is_untouched = False
            if self.checkpoint:
                self.checkpoint.append(record, ended)
            else:
                record.add(ended)
            if self.intake.mistake:  # One in objective= shows at the first success.
                raise self.intake.mistake
            if not round_.finished.all():
                return
            self._advance()
            if len(record.history) <= 1 or not self.waiting:
                self._note_mutation()
            work = record.size * self.task.controls.size + _ROUND * len(record.rounds)
            if not self.waiting or work <= _SMALL:
                self.save()
            elif self.checkpoint:
                self.checkpoint.append(record)
        if self._callback and self.has_a_point and not round_.validation:
            answer = self._callback(self._so_far())
            is_true = answer is True or (
                getattr(answer, "dtype", None) == np.bool_ and answer.all()
            )
            if is_true and not record.steps[-1].status:
                self._halt(Status.STOPPED, self._validate(conclude=True))
                self.save()

    def _note_mutation(self) -> None:
        """Note what the simulator has made of its realisations, so that they are known again."""
        then = self.record.about["identity"].get(identity.REALISATIONS)
        xs = self.request.xs
        if then and xs.are_shared and not identity.is_known(then, now := fingerprint(xs.content())):
            then |= {"left": now, "mutable": then.get("mutable") or not is_same(then, now)}
            self.record.mark_changed()

    def _halt(self, status: Status, remaining: Iterator[Round]) -> None:
        """End the run from outside. The same call, made again, goes on."""
        self.record.halted = status
        self.record.mark_changed()
        self._rounds = remaining
        self._advance()

    def _request_of(self, round_: Round) -> Request:
        return (round_.validation and self.request.validation) or self.request

    def batch(self, round_: Round, rows: np.ndarray) -> Batch:
        """What a simulator needs to run these rows of a round."""
        controls = self.task.controls
        xs = self._request_of(round_).xs
        points = round_.controls[rows].astype(controls.dtype)
        needs = self.intake.needs if self.record.is_confirmed else self.task.needs
        ids = round_.ids[rows]
        return Batch(xs, round_.realisations[rows], points, controls.present, ids, needs)

    def finish(self, progress: bool | None, simulator: Simulator | None = None) -> Result:
        """Run all that remains. A kill loses only the simulations in flight."""
        cause = None
        total = self._make(self.task.limits).expected_cost
        total += 2 * self._validation.task.count if self._validation else 0
        with progress_bar(progress, total=total, unit="sim") as bar, self.held():
            if self._is_untouched and self.record.reopen(is_cautious=False):
                self._go_on()
            if self._doubt and self.checkpoint:
                self._confirm(self.checkpoint.path)
            try:
                self.save()
                bar.update(self.record.tally()[0])
                while self.waiting:
                    cause = self._simulate(self.waiting, simulator, bar)
                self.save()
                if cause:
                    cause = f"The executor failed, and not the simulator: {cause}. "
                    cause += self._whereabouts()
                    if not self.record.steps:
                        raise EvaluationError(cause)
            except BaseException as error:
                self._leave(error)
                raise
        if cause:
            warnings.warn(cause, RuntimeWarning, stacklevel=4)
        return self.result()

    def _confirm(self, path: Path) -> None:
        """Run stored pairs again, and refuse to go on unless they agree. Nothing is written.

        A JAX loss runs them all, and a simulator runs each realisation's latest success.
        """
        record = self.record
        rows = record.table()
        groups = [round_.ids[round_.finished] for round_ in record.own_rounds]
        names = record.names
        if not record.about["trace"]:
            latest = {rows.realisations[n]: n for ids in groups for n in ids if not rows.errors[n]}
            groups = [np.array(list(latest.values()))]
            names = self.intake.needs.names
        then = record.outputs(rows).columns(names)
        now = then.copy()
        errors = rows.errors.copy()

        def keep(ids: np.ndarray, finished: Finished) -> None:
            ended = self.intake.simulated(ids[finished.rows], finished)
            now[ended.ids] = Outputs(tuple(ended.names), ended.outputs).columns(names)
            errors[ended.ids] = ended.errors
            if record.about["trace"] and record.steps and not all(ended.errors):
                needs = self.task.needs.settled(tuple(ended.names))
                identity.check_same_outputs(path, self.intake.needs, needs)

        for ids in filter(len, groups):
            batch = self.batch(rows, ids)._replace(ids=None)
            self.request.simulator.simulate(batch, functools.partial(keep, ids))
        eps = max(np.finfo(each.dtype).eps for each in (rows.controls, self.task.controls))
        differs = identity.disagree(then, now, eps, self._is_edit) | (
            errors.astype(bool) != rows.errors.astype(bool)
        )
        for row in np.flatnonzero(differs)[:1]:
            raise _storage.made_otherwise(
                path,
                f"{self._doubt} changed. Simulation {row} gave {then[row]}, and now gives "
                f"{summary(errors[row] or str(now[row])):.200}",
            )

    def _simulate(self, round_: Round, simulator: Simulator | None, bar: tqdm) -> str | None:
        """Run a round's open jobs. If the executor lost some, halt and return why."""
        rows = np.flatnonzero(~round_.finished)
        suspect = (round_.attempts[rows] >= _SUSPECT) & ~round_.errors[rows].astype(bool)
        alone = suspect.all()
        rows = rows[:1] if alone else rows[~suspect]
        causes = []

        def keep(finished: Finished) -> None:
            if finished.lost:
                causes.append(finished.errors[0])
                if not finished.crashed:
                    return
            fault = KILLED if finished.killed else CRASHED * finished.crashed
            finished = finished._replace(lost=finished.lost and not alone)
            ended = self.intake.simulated(round_.first + rows[finished.rows], finished)
            bar.update(len(ended.ids) * ended.finished)
            self.end(round_, replace(ended, fault=fault))

        simulator = simulator or self._request_of(round_).simulator
        simulator.simulate(self.batch(round_, rows), keep)
        if step := self.record.last_step:
            best = self.task.objective.sign * step.value
            bar.set_postfix_str(f"best {best:.6g}, {step.row['failures']} failed", False)
        if round_.validation and round_.finished.all():
            is_start = np.array_equal(round_.controls[0], self.request.flat_start)
            what = f"validation simulations at the {'start' if is_start else 'result'}"
            report_failures(round_, what, is_start and not round_.succeeded.any())
        if causes and self.waiting:
            self._halt(Status.EXECUTOR_FAILED, iter(()))
            return causes[0]
        return None

    def _leave(self, error: BaseException) -> None:
        """Save the work, and attach the result so far to the error."""
        with uninterrupted():
            result = vars(error)["result"] = self._so_far()
            if self.waiting and self.waiting.validation:  # No `Evaluation` holds these rows yet.
                vars(result)["simulations"] = as_frame(self.record, with_validation=True)
            self._note_mutation()
            with suppress(OSError):  # Then the log still holds everything.
                self.save()
        if isinstance(error, KeyboardInterrupt):
            error.args = (f"The run was interrupted. {self._whereabouts()}",)

    def _whereabouts(self) -> str:
        if self.checkpoint:
            return (
                f"Its simulations are in {self.checkpoint.path}. Make the same call again "
                "to resume, or read them with eo.load_run."
            )
        if self.record.halted:
            return "With checkpoint=, such a run can be resumed."
        return (
            "Its simulations and their best point are in this exception's `result`, which is "
            "sys.last_value.result at a prompt. With checkpoint=, a run can be resumed."
        )

    @property
    def has_a_point(self) -> bool:
        """Whether any point has been scored."""
        return bool(self.record.steps) and not np.isnan(self.record.steps[-1].value)

    def _so_far(self) -> Result:
        return result_from(self.record, self.task.controls.present)

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        if not self.record.steps:
            raise RuntimeError("Nothing has been evaluated yet. Tell the first values.")
        result = self._so_far()
        if not self.has_a_point:
            error = EvaluationError(
                f"All {result.evaluations} simulations at the start failed. "
                f"The first error: {result.first_error}"
            )
            vars(error)["result"] = result
            error.add_note(self.record.tally()[2].removeprefix(f"{result.first_error}"))
            raise error
        return replace(result, validation=self._outcome or result.validation)
