"""Hands calls to an executor, and tells its failures from the simulator's."""

import queue
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from typing import NamedTuple, TypeVar

from jaxenopt._parallel import is_closed_client
from jaxenopt.simulators.guard import Call, Outcome, describe

Ticket = TypeVar("Ticket")  # Whatever the caller knows a call by.


class Lost(NamedTuple):
    """A call that never ran to its own end."""

    reason: str
    crashed: bool = False  # Whether a worker died while the executor held it.


def _ending(future: Future[Outcome]) -> Outcome | Lost:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        if type(error).__name__ == "KilledWorker":  # Dask has blamed it, after several tries.
            return Outcome(None, describe(error))
        return Lost(describe(error), isinstance(error, BrokenExecutor))


def dispatch(
    executor: Executor | None,
    calls: Iterable[tuple[Ticket, Call]],
    receive: Callable[[Ticket, Outcome | Lost], Iterable[tuple[Ticket, Call]]],
    salvage: Callable[[Ticket, Outcome], object],
) -> None:
    """Run the calls. `receive` gets each as it ends, and answers with those to run again.

    If Ctrl-C or an error ends this early, `salvage` gets the results that had come back.
    """
    if executor is None:
        for ticket, call in calls:
            dispatch(None, receive(ticket, call()), receive, salvage)
        return
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    running: dict[Future[Outcome], Ticket] = {}

    def submit(calls: Iterable[tuple[Ticket, Call]]) -> None:
        for ticket, call in calls:
            try:
                future = executor.submit(call)
            except Exception as error:  # Each executor has its own for being shut down.
                receive(ticket, Lost(describe(error)))
            else:
                running[future] = ticket
                future.add_done_callback(ended.put)

    try:
        submit(calls)
        while running:
            try:
                future = ended.get(timeout=0.5)
            except queue.Empty:
                while running and is_closed_client(executor):  # Its futures may never end.
                    receive(running.popitem()[1], Lost("The Dask client was closed."))
            else:
                submit(receive(running.pop(future), _ending(future)))
    finally:
        for future in running:
            with suppress(Exception):
                future.cancel()
        for future, ticket in running.items():
            with suppress(Exception, CancelledError):
                if future.done() and future.exception() is None:
                    salvage(ticket, future.result())
