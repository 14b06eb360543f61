"""Checks on users' executors, and progress bars."""

import os
import sys
from typing import Any

from tqdm import tqdm


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def checked_executor(executor: Any) -> Any:
    """A `concurrent.futures` executor that is safe beside JAX. A Dask client gives its own."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r:.60}.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This pool forks, and a process that has used JAX hangs when forked. Use spawn: "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


def slot_count(executor: Any) -> int | None:
    """How many tasks the executor runs at once, if it tells."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or None
    return getattr(executor, "_max_workers", None)


def progress_bar(show: bool | None, **options: Any) -> tqdm:
    """A bar on stderr. None shows it only on a terminal, and a log file gets few updates."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    hidden = not (sys.stderr.isatty() if show is None else show)
    return tqdm(disable=hidden, mininterval=0.2 if live else 5, **options)
