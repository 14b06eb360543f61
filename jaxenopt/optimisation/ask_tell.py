"""`AskTell`: the same run, with the simulations left to the caller."""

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
from jaxenopt.simulators.simulator import Simulator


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
        request = Request(xs, start, key, options, bool(maximize))
        self._run = Driver(request, checkpoint, overwrite, callback)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.done

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        ids = self._run.ask()
        xs, indices, points, *_ = self._run.batch(ids)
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
                object. NaN, None, `pd.NA` or a masked value marks a failure.
            ids: The jobs that the values are for, row by row. By default they are in a column
                `id` or in a pandas index, or else they are all that were asked for, in order.
            error: Why the failed ones failed.
            duration: The seconds that each took, for the record.
        """
        chosen, values = with_ids(values, ids, self._run.open_ids(), self._run.record.size)
        self._run.tell(chosen, values, error, duration)

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight.

        After Ctrl-C or an error, the exception's `result` is the best so far.
        """
        return self._run.finish(simulator, progress)

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        return self._run.result()
