"""A `Command`'s folders, and the lease by which its jobs know that they are still wanted."""

import errno
import glob
import itertools
import os
import shutil
import socket
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from jaxenopt._storage import prepare_folder

# In a folder of ours. It names the simulation, then its lease.
_UNFINISHED = ".jaxenopt-unfinished"
_TRANSIENT = ".jaxenopt-running"  # Starts the name of a lease, or of a folder that comes or goes.
_PATIENCE = 5.0  # Seconds to wait for abandoned jobs to end their programs.
_local_jobs: dict[Path, list[Future[None]]] = {}  # By lease.


def _attempts(root: Path, number: int) -> Iterator[Path]:
    return (root / (f"{number}.{n}" if n > 1 else str(number)) for n in itertools.count(1))


def _transient(root: Path) -> Path:
    """A new name, for something that `_sweep` removes once this process is dead."""
    return root / f"{_TRANSIENT} {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex[:8]}"


def _sweep(root: Path) -> None:
    for stale in root.glob(f"{_TRANSIENT} {glob.escape(socket.gethostname())} * *"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(stale.name.split()[-2])):
                (shutil.rmtree if stale.is_dir() else os.unlink)(stale)


def _remove(folder: Path) -> None:
    with suppress(OSError):  # A kill halfway must not leave it under its number with no label.
        folder = folder.rename(_transient(folder.parent))
    shutil.rmtree(folder, ignore_errors=True)


def fresh_folder(root: Path, number: int, label: str) -> Path:
    """A new, empty folder: `12`, or if that is taken, `12.2` and so on.

    It gets its label before its number. With no label, it would pass for the user's after a kill.
    """
    new = _transient(root)
    new.mkdir(parents=True)
    (new / _UNFINISHED).write_text(label)
    free = itertools.filterfalse(os.path.lexists, _attempts(root, number))
    while True:
        try:
            return new.rename(next(free))
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):  # Another run came first.
                raise


def close_folder(folder: Path, keep: bool) -> None:
    """Mark a folder from `fresh_folder` as finished, or remove it."""
    if keep:
        (folder / _UNFINISHED).unlink(missing_ok=True)
    else:
        _remove(folder)


def remove_unfinished(root: Path, number: int, simulation: str) -> None:
    """Remove the folders in which this very simulation was cut off by a kill."""
    for folder in itertools.takewhile(os.path.lexists, _attempts(root, number)):
        with suppress(OSError, ValueError):
            name, lease = (folder / _UNFINISHED).read_text().split("\n")
            if name == simulation and not (root / lease).exists():
                _remove(folder)


@dataclass(frozen=True)
class Lease:
    """A file that exists while a batch is waited for. No executor can stop a job that has begun."""

    path: Path
    host: str

    @contextmanager
    def job(self) -> Iterator[Callable[[], bool]]:
        """Register a job, and yield how it can tell that it is still wanted."""
        ended: Future[None] = Future()
        _local_jobs.get(self.path, []).append(ended)
        is_visible = self.host == socket.gethostname() or self.path.exists()
        try:
            yield self.path.exists if is_visible else lambda: True
        finally:
            ended.set_result(None)


@contextmanager
def leasing(root: Path) -> Iterator[Lease]:
    """Hold a lease. On leaving, local jobs have ended their programs. Others soon will."""
    prepare_folder(root)
    _sweep(root)
    path = _transient(root)
    path.touch()
    _local_jobs[path] = []
    try:
        yield Lease(path, socket.gethostname())
    finally:
        path.unlink(missing_ok=True)
        wait(_local_jobs.pop(path), _PATIENCE)
