"""`Simulator`: any Python function as a loss."""

import functools
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced, non_negative_scalar, whole_number
from jaxenopt._jax.widths import in_the_callers_bits
from jaxenopt._parallel import ExecutorLike, checked_executor, core_count, slot_count
from jaxenopt._types import Loss, PyTree, Unflatten
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.simulators.batch import Batch, Finished, faults, summary
from jaxenopt.simulators.bridge import SimulatorEvaluator
from jaxenopt.simulators.dispatch import Lost, dispatch
from jaxenopt.simulators.guard import Call, Outcome
from jaxenopt.simulators.realisations import Realisations

_Attempt = tuple[np.ndarray, int, float]  # Its rows, its number, and the seconds of earlier ones.


class Simulator(BlackBox):
    """Any Python function, usable wherever a loss is.

    It gets NumPy arrays, in float64 if you gave float64 (outside your own jit). A simulation that
    raises, passes `timeout`, or returns NaN, infinity or a missing value is a failure: it is left
    out, counted, and its error is kept.

    Args:
        fn: `fn(x, u)`, or `fn(u)` if there are no realisations. x can be anything. It returns a
            number, a vector or a dict of outputs.
        batched: Whether `fn(xs, us)` takes many rows and returns a value for each. If it raises,
            they all fail, so return NaN for a row that fails alone.
        executor: A `concurrent.futures` executor or a Dask client, for parallel runs.
        timeout: The seconds that one call may take.
        retries: How often to run a failed simulation again, before it counts as a failure.
        objectives: The length of the vector that `fn` returns. It is needed only under jit or vmap.

    Attributes:
        evaluations: The pairs run so far.
        failures: How many of them failed.
        first_error: Why the first of them failed.

    Examples:
        >>> simulator = eo.Simulator(lambda name, u: len(name) + 3 * u[0])
        >>> print(eo.stosag(simulator, ["dry.dat", "flooded.dat"], [[0.0], [1.0]]))
        [3.]
    """

    def __init__(
        self,
        fn: Loss,
        batched: bool = False,
        executor: ExecutorLike | None = None,
        *,
        timeout: float | None = None,
        retries: int | None = 0,
        objectives: int | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Simulator needs a function, not {fn!r:.60}.")
        if timeout is not None and not non_negative_scalar("timeout", timeout):
            raise ValueError("timeout must be above 0 seconds. Use None for no limit.")
        self.fn, self.batched = fn, bool(batched)
        self.objectives = None if objectives is None else whole_number("objectives", objectives)
        self._executor = None if executor is None else checked_executor(executor)
        self._timeout = timeout
        self._retries = 0 if retries is None else whole_number("retries", retries, 0, 100)

    @property
    def slots(self) -> int:
        return 1 if self._executor is None else slot_count(self._executor) or core_count()

    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        return SimulatorEvaluator(self, Realisations(xs, x_mean), unflatten)

    def __call__(self, *pair: PyTree) -> PyTree:
        """The value of one pair, `(x, u)` or `(u,)`. Under jit or vmap, a failure gives NaN."""
        *x, u = pair
        if is_traced(pair):
            return self.bind([0] if x else None).value(x[0] if x else None, jnp.asarray(u))
        self.evaluations += 1
        pair = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, (*x, u))
        with in_the_callers_bits():
            if not self.batched:
                named = isinstance(u, Mapping) or is_pandas(u)
                return self.fn(*pair[:-1], u if named else np.array(u))
            return self.fn(*(Realisations([item]).many(np.zeros(1, int)) for item in pair))[0]

    def simulate(self, batch: Batch, report: Callable[[Finished], object]) -> None:
        """Run the pairs, and `report` each as soon as it has ended."""
        self._dispatch(batch, functools.partial(self._call, batch), report)

    def _dispatch(
        self, batch: Batch, call: Callable[[np.ndarray], Call], report: Callable[[Finished], object]
    ) -> None:
        def receive(
            attempt: _Attempt, ending: Outcome | Lost, salvaged: bool = False
        ) -> list[tuple[_Attempt, Call]]:
            rows, number, seconds = attempt
            if isinstance(ending, Lost):
                reasons: list[str | None] = [ending.reason] * len(rows)
                self._count(reasons)
                report(Finished(rows, None, reasons, seconds, number, True, ending.crashed))
                return []
            outputs, seconds = ending.outputs, seconds + ending.seconds / len(rows)
            errors = [ending.error] * len(rows) if outputs is None else faults(outputs, batch.needs)
            # Ctrl-C reaches the simulator's programs too, so a failure beside it is not believed.
            withheld = salvaged or number <= self._retries
            again = np.array([withheld and error is not None for error in errors])
            if not again.all():
                errors = [error for error, held in zip(errors, again, strict=True) if not held]
                kept = outputs and outputs.rows(~again)
                self._count(errors)
                report(Finished(rows[~again], kept, errors, seconds, number))
            if salvaged or not again.any():
                return []
            return [((rows[again], number + 1, seconds), call(rows[again]))]

        def first_attempts() -> Iterator[tuple[_Attempt, Call]]:
            for rows in self._calls(batch.indices):
                yield (rows, 1, 0.0), call(rows)

        salvage = functools.partial(receive, salvaged=True)
        dispatch(self._executor, first_attempts(), receive, salvage)

    def _count(self, errors: list[str | None]) -> None:
        failed = [error for error in errors if error is not None]
        self.evaluations += len(errors)
        self.failures += len(failed)
        self.first_error = self.first_error or (summary(failed[0]) if failed else None)

    def _arguments(self, batch: Batch, rows: np.ndarray) -> tuple[PyTree, ...]:
        xs, indices = batch.xs, batch.indices[rows]
        us = batch.points[rows] if self.batched else batch.points[rows][0]
        us = us if batch.unflatten is None else batch.unflatten(us)
        if xs.absent:
            return (us,)
        return xs.many(indices) if self.batched else xs.one(indices[0]), us

    def _call(self, batch: Batch, rows: np.ndarray) -> Call:
        count = len(rows) if self.batched else None
        return Call(self.fn, self._arguments(batch, rows), count, self._timeout)

    def _calls(self, indices: np.ndarray) -> list[np.ndarray]:
        """The rows of each call. The mean model may be of another type, so it goes apart."""
        if not self.batched:
            return list(np.arange(len(indices))[:, None])
        kinds = np.flatnonzero(indices != MEAN_MODEL), np.flatnonzero(indices == MEAN_MODEL)
        return [rows for kind in kinds for rows in np.array_split(kind, self.slots) if len(rows)]
