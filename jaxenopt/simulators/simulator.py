"""`Simulator`: any Python function as a loss."""

import queue
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced, non_negative_scalar, whole_number
from jaxenopt._parallel import checked_executor, core_count, slot_count
from jaxenopt._types import Unflatten
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.simulators.bridge import SimulatorEvaluator
from jaxenopt.simulators.guard import Guarded, Outcome, describe
from jaxenopt.simulators.realisations import Realisations


class Simulator(BlackBox):
    """Any Python function, usable wherever a loss is.

    It gets NumPy arrays, in float64 if you gave float64 (outside your own jit), and each pair is
    run once. A run that raises, returns NaN or infinity, or passes `timeout` is a failure: it is
    left out, counted, and reported with the first error.

    Args:
        fn: `fn(x, u)`, or `fn(u)` if there are no realisations. x can be anything.
        batched: Whether `fn(xs, us)` takes many rows and returns a value for each. If it raises,
            they all fail, so return NaN for a row that fails alone.
        executor: A `concurrent.futures` executor or a Dask client, for parallel runs.
        timeout: The seconds that one call may take.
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
        fn: Callable[..., Any],
        batched: bool = False,
        executor: Any = None,
        *,
        timeout: float | None = None,
        objectives: int | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Simulator needs a function, not {fn!r:.60}.")
        if timeout is not None and not non_negative_scalar("timeout", timeout):
            raise ValueError("timeout must be above 0 seconds. Use None for no limit.")
        self.fn, self.batched = fn, bool(batched)
        self.objectives = None if objectives is None else whole_number("objectives", objectives)
        self._executor = None if executor is None else checked_executor(executor)
        self._guarded = Guarded(fn, timeout)

    def bind(self, xs: Any, x_mean: Any = None, unflatten: Unflatten | None = None) -> Evaluator:
        return SimulatorEvaluator(self, Realisations(xs, x_mean), unflatten)

    def __call__(self, *pair: Any) -> Any:
        """The value of one pair, `(x, u)` or `(u,)`. Under jit or vmap, a failure gives NaN."""
        *x, u = pair
        if is_traced(pair):
            return self.bind([0] if x else None).value(x[0] if x else None, jnp.asarray(u))
        self.evaluations += 1
        pair = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, (*x, u))
        if not self.batched:
            return self.fn(*pair[:-1], np.array(u))
        return self.fn(*(Realisations([item]).many(np.zeros(1, int)) for item in pair))[0]

    def simulate(
        self, xs: Realisations, indices: np.ndarray, points: np.ndarray, unflatten: Unflatten | None
    ) -> Generator[tuple[np.ndarray, Outcome], None, None]:
        """Run the pairs, and yield rows' positions with their values as soon as they finish."""

        def arguments(rows: np.ndarray) -> tuple[Any, ...]:
            us = points[rows] if self.batched else points[rows][0]
            us = us if unflatten is None else unflatten(us)
            if xs.absent:
                return (us,)
            return xs.many(indices[rows]) if self.batched else xs.one(indices[rows[0]]), us

        calls = self._calls(indices)
        for call, outcome in self._outcomes(map(arguments, calls)):
            rows = calls[call]
            outcome = self._checked(outcome, len(rows))
            self.evaluations += len(rows)
            self.failures += outcome.failures(len(rows))
            self.first_error = self.first_error or outcome.error
            yield rows, outcome

    def _calls(self, indices: np.ndarray) -> list[np.ndarray]:
        """The rows of each call. The mean model may be of another type, so it goes apart."""
        if not self.batched:
            return list(np.arange(len(indices))[:, None])
        parts = 1 if self._executor is None else slot_count(self._executor) or core_count()
        kinds = np.flatnonzero(indices != MEAN_MODEL), np.flatnonzero(indices == MEAN_MODEL)
        return [rows for kind in kinds for rows in np.array_split(kind, parts) if len(rows)]

    def _outcomes(self, calls: Iterable[tuple[Any, ...]]) -> Iterable[tuple[int, Outcome]]:
        if self._executor is None:
            yield from enumerate(self._guarded(*arguments) for arguments in calls)
            return
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        futures = {}
        try:
            for call, arguments in enumerate(calls):
                try:
                    future = self._executor.submit(self._guarded, *arguments)
                except BrokenExecutor as error:
                    yield call, Outcome(None, describe(error))
                    continue
                futures[future] = call
                future.add_done_callback(finished.put)
            for _ in futures:
                future = finished.get()
                try:
                    outcome = future.result()
                except (Exception, CancelledError) as error:  # As when a worker crashes.
                    outcome = Outcome(None, describe(error))
                yield futures[future], outcome
        finally:
            for future in futures:
                future.cancel()

    def _checked(self, outcome: Outcome, count: int) -> Outcome:
        """The outcome with a row for each pair, and an error if any value is not finite."""
        if outcome.values is None:
            return outcome
        values = outcome.values if self.batched else outcome.values[None]
        if values.ndim not in (1, 2) or len(values) != count or not values.size:
            expected = (
                f"{count} rows, one for each pair" if self.batched else "a number or a vector"
            )
            return Outcome(None, f"It returned shape {outcome.values.shape}, and not {expected}.")
        finite = np.isfinite(values)
        error = None if finite.all() else f"It returned {values[~finite][0]}."
        return Outcome(np.where(finite, values, np.nan), error)
