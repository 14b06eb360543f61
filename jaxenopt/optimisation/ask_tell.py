"""`AskTell`: the same run, with the simulations left to the caller."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike, Numbers, PyTree
from jaxenopt.controls.trees import in_order_of
from jaxenopt.optimisation.driver import Callback, Driver
from jaxenopt.optimisation.record.intake import with_ids
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.request import THE_CALLER, Request
from jaxenopt.simulators.simulator import Simulator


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
        validation: As for `minimize`. The last jobs are for these realisations.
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
        validation: PyTree = None,
        **options: PyTree,
    ) -> None:
        request = Request(THE_CALLER, xs, start, key, options, maximize, validation)
        self._run = Driver(request, checkpoint, overwrite, callback)

    def _open_ids(self) -> tuple[np.ndarray, int]:
        """The ids of the open jobs, and what they add to the record's. Validation's come last."""
        record = self._run.record
        round_ = self._run.waiting
        if round_ is None:
            return np.zeros(0, int), 0
        offset = 0
        if round_.validation:
            number = list(record.validation_rounds).index(round_.validation)
            offset = record.size + number * round_.size
        return offset + round_.ids[~round_.finished], offset

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.waiting is None

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        run = self._run
        if run.waiting and run.record.unsaved != []:  # Another process may tell their values.
            with run.held():
                run.save()
        if not run.waiting:
            raise RuntimeError("The run has ended, so there is nothing to ask for. See result().")
        xs, indices, points, *_ = run.batch(run.waiting, ~run.waiting.finished)
        controls = run.task.controls.present(points)
        return Jobs(self._open_ids()[0], indices, list(map(xs.one, indices)), controls)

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
            ids: The jobs that the values are for. By default they are in a column `id` or in a
                pandas index, or else they are all that were asked for, in order. Values with no
                `id` of their own go row by row, and an index that contradicts that is refused.
            error: Why the failed ones failed.
            duration: The seconds that each took, for the record.
        """
        run = self._run
        waiting, offset = self._open_ids()
        size = offset + run.waiting.size if run.waiting and offset else run.record.size
        chosen, values, duration = with_ids(values, duration, ids, waiting, size)
        with run.held():
            waiting, offset = self._open_ids()
            if not run.waiting or np.isin(waiting, chosen).sum() < len(chosen):
                raise ValueError(
                    "These jobs are not waiting for values. Tell each job of ask() once."
                )
            if len(chosen):
                told = run.intake.told(chosen.astype(int) - offset, values, error, duration)
                run.end(run.waiting, told)

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight.

        After Ctrl-C or an error, the exception's `result` is the best so far.
        """
        return self._run.finish(progress, simulator)

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        return self._run.result()
