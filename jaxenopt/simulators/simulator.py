"""`Simulator`: any Python function as a loss, which may fail, be retried and use an executor."""

import functools
import itertools
import queue
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced, non_negative_scalar, whole_number
from jaxenopt._jax.widths import in_the_callers_bits
from jaxenopt._parallel import (
    ExecutorLike,
    checked_executor,
    core_count,
    is_closed_client,
    slot_count,
)
from jaxenopt._types import Loss, PyTree, Unflatten
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.outputs import BadResult, Outputs, outputs_of
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.simulators.evaluator import (
    Batch,
    Finished,
    Realisations,
    SimulatorEvaluator,
    faults,
    summary,
)

# SIGHUP, SIGINT, SIGKILL and SIGTERM, as Python and as a shell report them.
_KILLS = -1, -2, -9, -15, 129, 130, 137, 143


class Outcome(NamedTuple):
    """What a call returned, or why it returned nothing."""

    outputs: Outputs | None
    error: str | None = None
    seconds: float = 0.0
    killed: bool = False  # Whether a signal from outside ended it, as a queue's does.
    lost: bool = False  # Whether it was the executor that failed, so that it never ran out.
    crashed: bool = False  # Whether it was lost with a worker.


class Explained(RuntimeError):
    """A failure whose message says all, so that a traceback would only distract."""

    returncode: int | None = None  # Of the program that failed.


class _TimeIsUp(BaseException):
    """Not an Exception, so that a simulator's own handlers let it through."""


def _interrupt(*_: object) -> None:
    raise _TimeIsUp


def _with_alarm(call: Callable[[], PyTree], seconds: float) -> PyTree:
    """Run with a time limit. An alarm stops Python, and `subprocess.run` kills its child."""
    previous = signal.signal(signal.SIGALRM, _interrupt)
    started = time.monotonic()
    waiting, interval = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        return call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        if waiting:  # The caller had an alarm of its own.
            left = max(waiting - (time.monotonic() - started), 1e-3)
            signal.setitimer(signal.ITIMER_REAL, left, interval)


def _in_thread(call: Callable[[], PyTree], seconds: float) -> PyTree:
    """Run with a time limit off the main thread, which has no alarm and can only stop waiting."""
    future: Future[PyTree] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not wait([future], seconds).done:
        raise _TimeIsUp
    return future.result()


def describe(error: BaseException) -> str:
    """An error in one line."""
    return f"{type(error).__name__}: {error}"


def traceback_of(error: BaseException) -> str:
    """Its traceback, from the user's function down."""
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_globals.get("__package__") == __package__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@dataclass(frozen=True, eq=False, repr=False)
class Call:
    """One call of a function, whose failure comes back as an outcome.

    It pickles by value, arguments too, so lambdas and a notebook's own classes reach a worker.
    """

    function: Loss
    arguments: tuple[PyTree, ...]
    rows: int | None = None  # Of a batched call.
    timeout: float | None = None

    __name__ = "simulation"  # For Dask's dashboard.

    def __reduce__(self) -> tuple[PyTree, ...]:
        return functools.partial, (_run_pickled, cloudpickle.dumps(vars(self)))

    def __call__(self) -> Outcome:
        started = time.perf_counter()
        try:
            with in_the_callers_bits():
                result = self._result()
            return Outcome(outputs_of(result, self.rows), None, time.perf_counter() - started)
        except (Exception, SystemExit, _TimeIsUp) as error:
            if isinstance(error, _TimeIsUp):
                message = f"TimeoutError: it passed the time limit of {self.timeout:g} s."
            elif isinstance(error, BadResult | Explained):
                message = str(error)
            else:
                message = f"{describe(error)}\n\n{traceback_of(error)}"
            killed = getattr(error, "returncode", None) in _KILLS
            return Outcome(None, message, time.perf_counter() - started, killed)

    def _result(self) -> PyTree:
        if self.timeout is None:
            return self.function(*self.arguments)
        main = threading.current_thread() is threading.main_thread()
        limited = _with_alarm if main and hasattr(signal, "setitimer") else _in_thread
        return limited(lambda: self.function(*self.arguments), self.timeout)


def _run_pickled(pickled: bytes) -> Outcome:
    """A call is opened inside the job, where an error cannot break the pool."""
    return Call(**cloudpickle.loads(pickled))()


class _Attempt(NamedTuple):
    rows: np.ndarray
    number: int = 1
    seconds: float = 0.0  # Those of the attempts before it.


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        if type(error).__name__ == "KilledWorker":  # Dask has blamed it, after several tries.
            return Outcome(None, describe(error), killed=True)
        return Outcome(None, describe(error), lost=True, crashed=isinstance(error, BrokenExecutor))


def _run_on(
    executor: Executor,
    pending: deque[_Attempt],
    call: Callable[[np.ndarray], Call],
    receive: Callable[..., None],
) -> None:
    """Run the attempts. `receive` gets each as it ends, and may add more.

    If Ctrl-C or an error ends this early, it still gets the results that had come back.
    """
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    running: dict[Future[Outcome], _Attempt] = {}

    def submit(attempt: _Attempt) -> None:
        job = call(attempt.rows)
        try:
            future = executor.submit(job)
        except Exception as error:  # Each executor has its own for being shut down.
            receive(attempt, Outcome(None, describe(error), lost=True))
        else:
            running[future] = attempt
            future.add_done_callback(ended.put)

    try:
        while pending or running:
            if pending:
                submit(pending.popleft())
                continue
            try:
                future = ended.get(timeout=0.5)
            except queue.Empty:
                while running and is_closed_client(executor):  # Its futures may never end.
                    closed = Outcome(None, "The Dask client was closed.", lost=True)
                    receive(running.popitem()[1], closed)
            else:
                receive(running.pop(future), _outcome(future))
    finally:
        for future in running:
            with suppress(Exception):
                future.cancel()
        for future, attempt in running.items():
            with suppress(Exception, CancelledError):
                if future.done():
                    receive(attempt, future.result(), salvaged=True)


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
        self.fn = fn
        self.batched = bool(batched)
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
        return SimulatorEvaluator(
            self.simulate, self.objectives, Realisations(xs, x_mean), unflatten
        )

    def __call__(self, *pair: PyTree) -> PyTree:
        """The value of one pair, `(x, u)` or `(u,)`. Under jit or vmap, a failure gives NaN."""
        *x, u = pair
        if is_traced(pair):
            return self.bind([0] if x else None).value(x[0] if x else None, jnp.asarray(u))
        self.evaluations += 1
        pair = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, (*x, u))
        with in_the_callers_bits():
            if not self.batched:
                return self.fn(*pair[:-1], u if hasattr(u, "items") else np.array(u))
            return self.fn(*(Realisations([item]).many(np.zeros(1, int)) for item in pair))[0]

    def simulate(self, batch: Batch, report: Callable[[Finished], object]) -> None:
        """Run the pairs, and `report` each as soon as it has ended."""
        self._dispatch(batch, functools.partial(self._call, batch), report)

    def _dispatch(
        self, batch: Batch, call: Callable[[np.ndarray], Call], report: Callable[[Finished], object]
    ) -> None:
        pending = deque(map(_Attempt, self._calls(batch.indices)))

        def receive(attempt: _Attempt, outcome: Outcome, salvaged: bool = False) -> None:
            rows, number, seconds = attempt
            outputs, error, took, killed, lost, crashed = outcome
            seconds += took / len(rows)
            errors = faults(outputs, batch.needs) if outputs else [error] * len(rows)
            # Ctrl-C reaches the simulator's programs too, so a failure beside it is not believed.
            withheld = salvaged or (number <= self._retries and not lost)
            again = np.array(errors, bool) & withheld
            if again.any():
                pending.appendleft(_Attempt(rows[again], number + 1, seconds))
            if not again.all():
                errors = list(itertools.compress(errors, ~again))
                self._count(errors)
                kept = outputs and outputs.rows(~again)
                report(Finished(rows[~again], kept, errors, seconds, number, lost, crashed, killed))

        if self._executor is not None:
            _run_on(self._executor, pending, call, receive)
        while pending:
            attempt = pending.popleft()
            receive(attempt, call(attempt.rows)())

    def _count(self, errors: list[str | None]) -> None:
        failed = list(filter(None, errors))
        self.evaluations += len(errors)
        self.failures += len(failed)
        self.first_error = self.first_error or (summary(failed[0]) if failed else None)

    def _arguments(self, batch: Batch, rows: np.ndarray) -> tuple[PyTree, ...]:
        xs = batch.xs
        indices = batch.indices[rows]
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
