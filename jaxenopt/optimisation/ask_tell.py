"""`AskTell`: the same run, with the simulations left to the caller."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from jaxenopt._checks import single_key
from jaxenopt._parallel import progress_bar
from jaxenopt._storage import PathLike
from jaxenopt.evaluation.binding import for_caller, precision_for
from jaxenopt.optimisation.methods import METHODS
from jaxenopt.optimisation.record.journal import Journal
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.task.task import Task, split_options
from jaxenopt.simulators.bridge import SimulatorEvaluator
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError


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
    realisations: list[Any]
    controls: Any

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        for row, x in enumerate(self.realisations):
            yield x, jax.tree.map(lambda leaf, row=row: leaf[row], self.controls)


class AskTell:
    """`minimize` for those who submit their own jobs: ask for pairs, and tell their values.

    With a `checkpoint`, a new process with the same arguments takes up where the last one stopped.

    Args:
        xs: The realisations, which can be anything, or None.
        start: The first controls.
        key: An integer or a JAX key.
        checkpoint: A file that keeps every value told.
        overwrite: Start afresh, and replace the checkpoint.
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
        xs: Any,
        start: Any,
        *,
        key: Any = 0,
        checkpoint: PathLike | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        absent = Simulator(lambda *_: np.nan)  # It stands for the caller, and is never run.
        self._precision: Callable[[], AbstractContextManager[Any]]
        self._precision = functools.partial(precision_for, absent, start)
        asked, own = split_options(options, METHODS["enopt"].OPTIONS)
        with self._precision():
            self._task = task = Task.of(absent, xs, start, asked.with_an_end())
            self._method = METHODS["enopt"](task, single_key(key), start, **own)
            self._xs = cast(SimulatorEvaluator, task.evaluator).realisations
            described = {
                "budget": task.budget,
                "steps": task.steps,
                "start": np.clip(task.checked_start(start)[0], *task.bounds).tolist(),
                "bounds": [list(map(str, bound)) for bound in task.bounds],
                "key": np.asarray(jax.random.key_data(single_key(key))).tolist(),
                "realisations": self._xs.digest(),
            }
            self._journal = Journal(described | self._method.described(), checkpoint, overwrite)
        self._run = self._rounds()
        self._waiting = slice(0, 0)
        self._advance()

    def _rounds(self) -> Generator[slice, None, None]:
        """Runs to the end, and yields the journal's rows whenever they lack values."""
        first = 0
        while proposed := self._method.propose():
            indices, points = np.asarray(proposed[1].indices), np.asarray(proposed[1].controls).T
            self._journal.enter(first, indices, points, self._method.scales)
            waiting, first = slice(first, first + len(indices)), first + len(indices)
            while not self._journal.finished[waiting].all():
                yield waiting
            self._method.take(self._journal.values[waiting])

    def _advance(self) -> None:
        with self._precision():
            self._waiting = next(self._run, slice(0, 0))

    def _open_ids(self) -> np.ndarray:
        return self._waiting.start + np.flatnonzero(~self._journal.finished[self._waiting])

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._waiting.stop == 0

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        if self.done:
            raise RuntimeError("The run has ended, so there is nothing to ask for. See result().")
        ids, space = self._open_ids(), self._task.controls
        indices, points = self._journal.indices[ids], self._journal.points[ids].astype(space.dtype)
        return Jobs(ids, indices, list(map(self._xs.one, indices)), space.unflatten(points))

    def tell(self, values: Any, *, ids: Any = None, error: str | None = None) -> None:
        """Give the values of all the jobs asked for, or of those with these `ids`.

        NaN or None marks a failure, and `error` may say why.
        """
        waiting = self._open_ids()
        ids = waiting if ids is None else np.atleast_1d(ids)
        values = np.atleast_1d(np.asarray(values, float))
        if self.done or not np.isin(ids, waiting).all() or len(set(ids.tolist())) < len(ids):
            raise ValueError("These jobs are not waiting for values. Tell each job of ask() once.")
        if values.shape not in ((len(ids),), (len(ids), 1)):
            raise ValueError(
                f"Expected one value for each of {len(ids)} jobs, but got shape {values.shape}. "
                "Only one objective can be minimised, and ids= tells some of the jobs."
            )
        failed = values[~np.isfinite(values)]
        error = (error or f"It returned {failed[0]}.") if failed.size else None
        self._journal.record(ids.astype(int), values.ravel(), error)
        self._advance()

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight."""
        journal, space, total = self._journal, self._task.controls, self._method.expected_cost
        bar = progress_bar(progress, total=total, initial=int(journal.finished.sum()), unit="sim")
        with ExitStack() as stack, bar:
            stack.callback(journal.save)
            while not self.done:
                ids = self._open_ids()
                pairs = journal.indices[ids], journal.points[ids].astype(space.dtype)
                with closing(simulator.simulate(self._xs, *pairs, space.unflatten)) as runs:
                    for rows, (values, error) in runs:
                        values = np.full(len(rows), np.nan) if values is None else values
                        self.tell(values, ids=ids[rows], error=error)
                        bar.update(len(rows))
                if not bar.disable and (best := self._method.result()):
                    bar.set_postfix_str(f"best {best.value:.6g}, {best.failures} failed", False)
        return self.result()

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        with self._precision():
            result = self._method.result()
        if result is None:
            raise RuntimeError("Nothing has been evaluated yet. Tell the first values.")
        if not np.isfinite(result.history.value[0]):
            raise EvaluationError(
                f"All {result.evaluations} simulations at the start failed. "
                f"The first error: {self._journal.first_error}"
            )
        return for_caller(dataclasses.replace(result, first_error=self._journal.first_error))
