"""`AskTell`: the same run, with the simulations left to the caller."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import jax
import numpy as np
from tqdm import tqdm

from jaxenopt._interrupts import uninterrupted
from jaxenopt._parallel import progress_bar
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike, Numbers, PyTree
from jaxenopt.controls.labels import aligned, is_pandas
from jaxenopt.controls.trees import in_order_of
from jaxenopt.optimisation.record.result import Result, result_from
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.run import Run
from jaxenopt.optimisation.telling import as_entry, told
from jaxenopt.simulators.batch import Batch, Finished
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

Callback = Callable[[Result], PyTree]
_SUSPECT = 2  # A job that was lost so often may be what breaks the executor, so it runs alone.


@dataclass(frozen=True, eq=False)
class Jobs:
    """Simulations that can run side by side. Iterating gives their `(x, u)` pairs.

    Attributes:
        ids: A number for each, which stays the same when a run is resumed.
        indices: Each one's position in `xs`, or −1 for the mean model.
        realisations: A list of each one's x.
        controls: Each one's u, on the leading axis.
    """

    ids: np.ndarray
    indices: np.ndarray
    realisations: list[PyTree]
    controls: PyTree

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[tuple[PyTree, PyTree]]:
        for row, x in enumerate(self.realisations):
            u = jax.tree.map(lambda leaf, row=row: leaf[row], self.controls)
            yield x, in_order_of(self.controls, u)


class AskTell:
    """`minimize` for those who submit their own jobs: ask for pairs, and tell their values.

    With a `checkpoint`, a new process with the same arguments takes up where the last one stopped.

    Args:
        xs: The realisations, which can be anything, or None.
        start: The first controls.
        key: An integer or a JAX key.
        checkpoint: A file that keeps every value told.
        overwrite: Start afresh, and replace the checkpoint.
        maximize: Whether to seek the largest objective, as `maximize` does.
        callback: Called with the result so far after each round. Returning True ends the run.
        **options: As for `minimize`.

    Examples:
        >>> run = eo.AskTell([1.0, 3.0], [0.0], key=0, lower=-5, upper=5, steps=30)
        >>> while not run.done:
        ...     run.tell([(u[0] - x) ** 2 for x, u in run.ask()])
        >>> print(run.result().controls.round(1))
        [2.]
    """

    def __init__(
        self,
        xs: PyTree,
        start: PyTree,
        *,
        key: KeyLike = 0,
        checkpoint: PathLike | None = None,
        overwrite: bool = False,
        maximize: bool = False,
        callback: Callback | None = None,
        **options: PyTree,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result, not {callback!r:.60}.")
        self._callback = callback
        self._run = Run(Request(xs, start, key, options, bool(maximize)), checkpoint, overwrite)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.waiting is None

    def _batch(self, ids: np.ndarray) -> Batch:
        task, round_ = self._run.task, self._run.record.round_of(ids[0])
        rows, xs = ids - round_.first, self._run.request.xs
        points = round_.controls[rows].astype(task.controls.dtype)
        needs = task.needs.after(self._run.record.names)
        return Batch(xs, round_.realisations[rows], points, task.controls.present, ids, needs)

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        if self.done:
            raise RuntimeError("The run has ended, so there is nothing to ask for. See result().")
        ids = self._run.open_ids()
        xs, indices, points, *_ = self._batch(ids)
        return Jobs(
            ids, indices, list(map(xs.one, indices)), self._run.task.controls.present(points)
        )

    def tell(
        self,
        values: PyTree,
        *,
        ids: Numbers | None = None,
        error: str | None = None,
        duration: Numbers | None = None,
    ) -> None:
        """Give the results of all the jobs asked for, or of those with these `ids`.

        Args:
            values: A number, a vector or a dict for each job, or a dict of columns, or a pandas
                object whose index holds the ids. NaN or None marks a failure.
            ids: The jobs, if they are only some of those asked for.
            error: Why the failed ones failed.
            duration: The seconds that each took, for the record.
        """
        waiting = self._run.open_ids()
        if ids is None and is_pandas(values) and np.isin(values.index, waiting).all():
            ids = values.index
        chosen = waiting if ids is None else np.atleast_1d(np.asarray(ids))
        if not isinstance(values, Mapping) and len(chosen) > 1:
            values = aligned("values", values, chosen.tolist())
        with self._run.held():
            waiting = self._run.open_ids()
            if self.done or not np.isin(chosen, waiting).all() or len(set(chosen)) < len(chosen):
                raise ValueError(
                    "These jobs are not waiting for values. Tell each job of ask() once."
                )
            if not len(chosen):
                return
            entry = told(
                self._run.task, self._run.record, chosen.astype(int), values, error, duration
            )
            if self._run.end(entry):
                self._report()

    def _report(self) -> None:
        """After a round, give the callback its say."""
        run = self._run
        if self._callback is None or not run.record.steps or np.isnan(run.record.steps[-1].value):
            return
        answer = self._callback(self._so_far())
        is_true = answer is True or (getattr(answer, "dtype", None) == np.bool_ and np.all(answer))
        if run.waiting and is_true:
            run.halt(Status.STOPPED)
            run.save()

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight.

        After Ctrl-C or an error, the exception's `result` is the best so far.
        """
        run, cause = self._run, None
        bar = progress_bar(progress, total=run.method.expected_cost, unit="sim")
        with bar, run.held():
            try:
                if not self.done:
                    run.save()
                bar.update(run.record.counts()[0])
                while not self.done and cause is None:
                    cause = self._run_round(simulator, bar)
                if cause:
                    run.halt(Status.EXECUTOR_FAILED)
            except BaseException as error:
                self._leave(error)
                raise
            run.save()
        if cause:
            message = f"The executor failed, and not the simulator: {cause}. {self._whereabouts()}"
            if not run.record.steps:
                raise EvaluationError(message)
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return self.result()

    def _run_round(self, simulator: Simulator, bar: tqdm) -> str | None:
        """Run the open jobs. If some were lost, return why."""
        run, lost, complete = self._run, list[str](), False
        ids = run.open_ids()
        round_ = run.record.round_of(ids[0])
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
            entry = as_entry(
                ids[finished.rows], finished._replace(lost=finished.lost and not alone)
            )
            complete = run.end(entry)
            bar.update(len(entry.ids) * entry.finished)

        simulator.simulate(self._batch(ids), keep)
        if complete and run.record.steps and not bar.disable:
            step, sign = run.record.steps[-1], run.task.objective.sign
            bar.set_postfix_str(
                f"best {sign * step.value:.6g}, {step.row['failures']} failed", False
            )
        if complete:
            self._report()
        return lost[0] if lost and not self.done else None

    def _leave(self, error: BaseException) -> None:
        """Put the work in order, and tell whoever catches the error where it is."""
        run = self._run
        with uninterrupted():
            vars(error)["result"] = self._so_far() if run.record.steps else None
            with suppress(OSError):  # Then the log still holds everything.
                run.save()
        if isinstance(error, KeyboardInterrupt):
            error.args = (f"The run was interrupted. {self._whereabouts()}",)

    def _whereabouts(self) -> str:
        count, checkpoint = self._run.record.counts()[0], self._run.checkpoint
        if checkpoint:
            return (
                f"Its {count} simulations are in {checkpoint.path}. Make the same call again to "
                "resume, or read them with eo.load_run."
            )
        if self._run.record.halted:
            return "With checkpoint=, such a run can be resumed."
        return (
            f"The best of its {count} simulations is in this exception's `result`, which is "
            "sys.last_value.result at a prompt. With checkpoint=, a run can be resumed."
        )

    def _so_far(self) -> Result:
        return result_from(self._run.record, self._run.task.controls.present)

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        if not self._run.record.steps:
            raise RuntimeError("Nothing has been evaluated yet. Tell the first values.")
        result = self._so_far()
        if np.isnan(result.value):
            error = EvaluationError(
                f"All {result.evaluations} simulations at the start failed. "
                f"The first error: {result.first_error}"
            )
            vars(error)["result"] = result
            error.add_note(
                str(self._run.record.first_error()).removeprefix(f"{result.first_error}")
            )
            raise error
        return result
