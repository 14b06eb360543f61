"""Runs one call of a simulator, wherever an executor puts it, and survives its failure."""

import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import cloudpickle
import numpy as np


class Outcome(NamedTuple):
    """What a call returned, or why it returned nothing."""

    values: np.ndarray | None
    error: str | None = None

    def failures(self, rows: int) -> int:
        """How many of the call's pairs failed."""
        if self.values is None:
            return rows
        return int(np.isnan(self.values).reshape(rows, -1).any(1).sum())


class _TimeIsUp(BaseException):
    """Not an Exception, so that a simulator's own handlers let it through."""


def _interrupt(*_: Any) -> None:
    raise _TimeIsUp


def _with_alarm(call: Callable[[], Any], seconds: float) -> Any:
    """An alarm stops Python code, and `subprocess.run` then kills its child."""
    previous, started = signal.signal(signal.SIGALRM, _interrupt), time.monotonic()
    waiting, interval = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        return call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        if waiting:  # The caller had an alarm of its own.
            left = max(waiting - (time.monotonic() - started), 1e-3)
            signal.setitimer(signal.ITIMER_REAL, left, interval)


def _in_thread(call: Callable[[], Any], seconds: float) -> Any:
    """Only the main thread gets alarms. Another can only stop waiting."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    if not future.done():
        raise _TimeIsUp
    return future.result()


def describe(error: BaseException) -> str:
    """An error in one line."""
    return f"{type(error).__name__}: {error}"


class Guarded:
    """A function whose failures come back as outcomes. It pickles by value, so lambdas work."""

    def __init__(self, function: Callable[..., Any], timeout: float | None) -> None:
        self._function, self._timeout = function, timeout

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self._function), self._timeout)

    def __call__(self, *arguments: Any) -> Outcome:
        try:
            if self._timeout is None:
                result = self._function(*arguments)
            else:
                main = threading.current_thread() is threading.main_thread()
                limited = _with_alarm if main and hasattr(signal, "setitimer") else _in_thread
                result = limited(lambda: self._function(*arguments), self._timeout)
            values = np.asarray(result)
            if values.dtype.kind not in "biuf":
                return Outcome(None, f"It returned {result!r:.60}, which is not a real number.")
            return Outcome(values.astype(np.float64))
        except _TimeIsUp:
            return Outcome(None, f"TimeoutError: it passed the time limit of {self._timeout:g} s.")
        except (Exception, SystemExit) as error:
            return Outcome(None, describe(error))


def _unpickled(function: bytes, timeout: float | None) -> Guarded:
    return Guarded(cloudpickle.loads(function), timeout)
