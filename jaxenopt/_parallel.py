"""Long work: checks on users' executors, a way to keep one fed, progress bars and Ctrl-C."""

import asyncio
import itertools
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TypeAlias, TypeVar

from tqdm import tqdm

from jaxenopt._types import PyTree

Job = TypeVar("Job")
Result = TypeVar("Result")
ExecutorLike: TypeAlias = Executor | PyTree  # Or a Dask client, whose type is not imported.


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class OnDask(Executor):
    """A Dask client as an executor.

    A future of Dask's own executor never ends if its result is lost with a worker, and then fails.
    """

    def __init__(self, client: PyTree, options: dict[str, PyTree]) -> None:
        self._client = client
        # Dask runs equal calls only once, unless it is told that they are not pure.
        self._kwargs = options | {"pure": False}

    def submit(
        self, fn: Callable[..., Result], /, *args: PyTree, **kwargs: PyTree
    ) -> Future[Result]:
        job = self._client.submit(fn, *args, **kwargs, **self._kwargs)
        waiting = asyncio.wait_for(job, None)
        return asyncio.run_coroutine_threadsafe(waiting, self._client.loop.asyncio_loop)


def outage(executor: Executor) -> Exception | None:
    """Why the executor will end no more jobs, if so. Their futures may then never say it."""
    if isinstance(executor, OnDask) and executor._client.status in ("closing", "closed"):
        return ConnectionError("The Dask client was closed.")
    broken = getattr(executor, "_broken", None)
    return BrokenExecutor(broken) if isinstance(broken, str) else None


def checked_executor(executor: ExecutorLike) -> Executor:
    """A `concurrent.futures` executor that is safe beside JAX, also for a Dask client."""
    client: PyTree = getattr(executor, "_client", executor)
    if hasattr(client, "get_executor") and not isinstance(client, type):
        if client.asynchronous:
            raise TypeError("An asynchronous Dask client cannot be waited for. Use a plain one.")
        executor = OnDask(client, getattr(executor, "_kwargs", {}))
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), or a "
            f"Dask client, not {executor!r:.60}. With any other scheduler, use eo.AskTell."
        )
    is_shut = any(
        getattr(executor, name, None) is True for name in ("_shutdown", "_shutdown_thread")
    )
    if is_shut or outage(executor):
        raise ValueError("This executor is shut down or broken. Make a new one.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This pool forks, and a process that has used JAX hangs when forked. Use spawn: "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


def slot_count(executor: Executor) -> int | None:
    """How many tasks the executor runs at once, if it tells."""
    if isinstance(executor, OnDask) and not outage(executor):
        return sum(executor._client.nthreads().values()) or None
    return getattr(executor, "_max_workers", None)


class _Log:
    """Stderr, with each state of a bar on a line of its own. A log shows only whole lines."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def progress_bar(show: bool | None, unasked: bool = False, **options: PyTree) -> tqdm:
    """A bar on stderr, of which a log gets few updates.

    None shows it only on a terminal. If it is wanted `unasked`, it shows anywhere, after a while.
    """
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    hidden = not (unasked or sys.stderr.isatty() if show is None else show)
    interval = 0.2 if live else 10
    delay = max(interval, 2) if unasked and show is None else 0
    look = {} if live else {"file": _Log(), "position": 0}
    return tqdm(disable=hidden, mininterval=interval, delay=delay, **look, **options)


def in_order(
    executor: Executor, run: Callable[[Job], Result], remaining: Iterator[Job], slots: int
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result. A fixed order makes sums of them repeatable."""
    pending: deque[tuple[Job, Future[Result]]] = deque()
    window = 16 + 4 * slots  # Enough to go on while one job compiles.
    try:
        while True:
            for job in itertools.islice(remaining, window - len(pending)):
                pending.append((job, executor.submit(run, job)))
            if not pending:
                return
            yield pending[0][0], pending[0][1].result()
            pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the block has ended. A second one acts at once."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    with ExitStack() as afterwards:

        def put_off(number: int, frame: FrameType | None) -> None:
            signal.signal(signal.SIGINT, handler)
            afterwards.callback(handler, number, frame)

        afterwards.callback(signal.signal, signal.SIGINT, handler)
        signal.signal(signal.SIGINT, put_off)
        yield
