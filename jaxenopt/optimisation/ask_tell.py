"""`AskTell`: the same run, with the simulations left to the caller."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike, Numbers, PyTree
from jaxenopt.controls.trees import in_order_of
from jaxenopt.optimisation.driver import Callback, Driver
from jaxenopt.optimisation.record.door import with_ids
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.validation import Validation
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import Status


@dataclass(frozen=True, eq=False)
class Jobs:
    """Simulations that can run side by side. Iterating gives their `(x, u)` pairs.

    Attributes:
        ids: A number for each, which stays the same when a run is resumed.
        indices: Each one's position in `xs`, or in `validation`, or −1 for the mean model.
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
        **options: As for `minimize`. With `validation`, the last jobs are for those realisations.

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
        others = options.pop("validation", None)
        request = Request(xs, start, key, options, bool(maximize))
        self._run = Driver(request, checkpoint, overwrite, callback)
        self._validation = None
        if others is not None:
            self._validation = Validation(others, start, options, bool(maximize), self._run)

    def _current(self) -> tuple[Driver, int]:
        """The driver whose jobs are next, and its first id. A validation follows the run."""
        run = self._run
        if (
            self._validation
            and self._has_result
            and (job := self._validation.waiting(run.result()))
        ):
            return job[0], run.record.size + job[1]
        return run, 0

    @property
    def _has_result(self) -> bool:
        """Whether the run has ended with a point to validate."""
        record = self._run.record
        is_whole = self._run.done and record.halted != Status.EXECUTOR_FAILED
        return is_whole and bool(np.isfinite(record.steps[-1].value))

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._current()[0].done

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        run, first = self._current()
        ids = run.ask()
        xs, indices, points, *_ = run.batch(ids)
        controls = run.task.controls.present(points)
        return Jobs(first + ids, indices, list(map(xs.one, indices)), controls)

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
                object. NaN, None, `pd.NA` or a masked value marks a failure.
            ids: The jobs that the values are for, row by row. By default they are in a column
                `id` or in a pandas index, or else they are all that were asked for, in order.
            error: Why the failed ones failed.
            duration: The seconds that each took, for the record.
        """
        run, first = self._current()
        chosen, values = with_ids(values, ids, first + run.open_ids(), first + run.record.size)
        run.tell(chosen - first if first else chosen, values, error, duration)
        if first and self.done:
            self.result()  # The record then has the validation.

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight.

        After Ctrl-C or an error, the exception's `result` is the best so far.
        """
        finish = functools.partial(self._run.finish, simulator, progress)
        return (
            self._validation.around(finish, simulator, progress) if self._validation else finish()
        )

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        result = self._run.result()
        if self._validation and self._has_result and self.done:
            return self._validation.attached(result)
        return result
