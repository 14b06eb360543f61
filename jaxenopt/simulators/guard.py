"""Runs one call of a simulator, wherever an executor puts it, and survives its failure."""

import functools
import signal
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import NamedTuple

import cloudpickle

from jaxenopt._jax.widths import in_the_callers_bits
from jaxenopt._types import Loss, PyTree
from jaxenopt.evaluation.outputs import BadResult, Outputs, outputs_of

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
