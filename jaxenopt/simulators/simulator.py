"""`Simulator`: any Python function as a loss, which may fail, be retried and use an executor."""

import functools
import itertools
import queue
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced, non_negative_scalar, whole_number
from jaxenopt._jax.programs import callers_settings
from jaxenopt._jax.widths import in_the_callers_bits
from jaxenopt._parallel import (
    ExecutorLike,
    OnDask,
    checked_executor,
    core_count,
    outage,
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
_GROUPS = 8  # Into which the suspects of a worker's death are split.

Settings: TypeAlias = Callable[[], AbstractContextManager[object]]  # Enters JAX's settings.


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


def _callers_settings() -> Settings:
    with in_the_callers_bits():
        return callers_settings(x64=True)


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
    settings: Settings = nullcontext

    def __reduce__(self) -> tuple[PyTree, ...]:
        return functools.partial, (_run_pickled, cloudpickle.dumps(vars(self)))

    def __call__(self) -> Outcome:
        started = time.perf_counter()
        try:
            if self.timeout is None:
                result = self._result()
            elif threading.current_thread() is threading.main_thread() and sys.platform != "win32":
                result = _with_alarm(self._result, self.timeout)
            else:
                result = _in_thread(self._result, self.timeout)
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
        with self.settings():
            return self.function(*self.arguments)


def _run_pickled(pickled: bytes) -> Outcome:
    """A call is opened inside the job, where an error cannot break the pool."""
    return Call(**cloudpickle.loads(pickled))()


class _Attempt(NamedTuple):
    rows: np.ndarray
    number: int = 1
    seconds: float = 0.0  # Those of the attempts before it.


_WORKER_DIED = Outcome(None, "KilledWorker: its Dask worker died as it ran.", killed=True)


def _simulation(job: Callable[[], Outcome]) -> Outcome:
    """Run a job on a Dask worker, unless it has already begun on one that died.

    Dask would let it kill three more, and a cluster drops a worker that is down too often.
    """
    from distributed import Event, get_worker

    begun = Event(get_worker().get_current_task())
    try:
        if begun.is_set():
            return _WORKER_DIED
        begun.set()
        return job()
    finally:
        begun.clear()


def _lost(error: BaseException) -> Outcome:
    return Outcome(None, describe(error), lost=True, crashed=isinstance(error, BrokenExecutor))


def _run_on(
    executor: Executor,
    pending: deque[_Attempt],
    call: Callable[[np.ndarray], Call],
    receive: Callable[..., None],
    is_guilty: bool,
) -> list[_Attempt]:
    """Run the attempts. `receive` gets each as it ends, and may add more.

    If Ctrl-C or an error ends this early, it still gets the results that had come back.

    Returns:
        Those that were on a Dask worker when it died, unless the only attempt `is_guilty` then.
    """
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    running: dict[Future[Outcome], _Attempt] = {}
    suspects = []

    def submit(attempt: _Attempt) -> None:
        job = call(attempt.rows)
        try:
            is_dask = isinstance(executor, OnDask)
            future = executor.submit(_simulation, job) if is_dask else executor.submit(job)
        except Exception as error:  # Each executor has its own for being shut down.
            receive(attempt, Outcome(None, describe(error), lost=True))
        else:
            running[future] = attempt
            future.add_done_callback(ended.put)

    def collect(future: Future[Outcome]) -> None:
        try:
            outcome = future.result()
        except Exception as error:
            outcome = _WORKER_DIED if type(error).__name__ == "KilledWorker" else _lost(error)
        if outcome.error == _WORKER_DIED.error and not is_guilty:
            suspects.append(running.pop(future))
        else:
            receive(running.pop(future), outcome)

    try:
        while pending or running:
            if pending:
                submit(pending.popleft())
                continue
            try:
                future = ended.get(timeout=0.5)
            except queue.Empty:
                while running and (cause := outage(executor)):
                    receive(running.popitem()[1], _lost(cause))
            else:
                collect(future)
    finally:
        for future in running:
            with suppress(Exception):
                future.cancel()
        for future, attempt in running.items():
            # In a process pool, the jobs that Ctrl-C reached hold it as their exception.
            with suppress(Exception):
                if future.done() and not future.exception():
                    receive(attempt, future.result(), salvaged=True)
    return suspects


class Simulator(BlackBox):
    """Any Python function, usable wherever a loss is.

    It gets NumPy arrays, in float64 if you gave float64 (outside your own jit). A simulation that
    raises, passes `timeout`, or returns NaN, infinity, None, `pd.NA`, a masked value or text is a
    failure: it is left out, counted, and its error is kept. Under jit or vmap it is called back
    from the compiled program.

    Args:
        fn: `fn(x, u)`, or `fn(u)` if there are no realisations. x can be anything. It returns a
            number, a vector or a dict of outputs.
        batched: Whether `fn(xs, us)` takes many rows and returns a value for each. If it raises,
            they all fail, so return NaN for a row that fails alone. An executor's workers each get
            some of the rows.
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
        self._timeout = None if timeout is None else float(timeout)
        self._retries = 0 if retries is None else whole_number("retries", retries, 0, 100)

    @property
    def slots(self) -> int:
        return 1 if self._executor is None else slot_count(self._executor) or core_count()

    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        # Under jit, the pairs come on a thread that lacks this one's settings.
        simulate = functools.partial(self.simulate, settings=_callers_settings())
        return SimulatorEvaluator(simulate, self.objectives, Realisations(xs, x_mean), unflatten)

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

    def simulate(
        self, batch: Batch, report: Callable[[Finished], object], settings: Settings | None = None
    ) -> None:
        """Run the pairs, and `report` each as soon as it has ended."""
        settings = settings or _callers_settings()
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
                self._count([] if lost else errors)
                kept = outputs and outputs.rows(~again)
                report(Finished(rows[~again], kept, errors, seconds, number, lost, crashed, killed))

        def job(rows: np.ndarray) -> Call:
            return replace(call(rows), settings=settings)

        with self._calling(batch) as call:
            if self._executor is not None:
                # A worker may die for no fault of its jobs, so they first run again together. Then
                # they run in ever smaller groups, and one that still dies on its own has failed.
                pending.extend(_run_on(self._executor, pending, job, receive, False))
                groups: list[list[_Attempt]] = []
                is_guilty = False
                while pending:
                    suspects = _run_on(self._executor, pending, job, receive, is_guilty)
                    groups += filter(None, (suspects[i::_GROUPS] for i in range(_GROUPS)))
                    pending.extend(groups.pop() if groups else ())
                    is_guilty = len(pending) == 1
            while pending:
                attempt = pending.popleft()
                receive(attempt, job(attempt.rows)())

    def _calling(self, batch: Batch) -> AbstractContextManager[Callable[[np.ndarray], Call]]:
        """What makes the call for some rows, for as long as the batch runs."""
        return nullcontext(functools.partial(self._call, batch))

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
