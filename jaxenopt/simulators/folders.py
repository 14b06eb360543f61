"""A `Command`'s folders, and the lease by which its jobs know that they are still wanted."""

import errno
import glob
import itertools
import os
import shutil
import socket
import sys
import threading
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# In a folder of ours. It names the simulation, then its lease.
_UNFINISHED = ".jaxenopt-unfinished"
_TRANSIENT = ".jaxenopt-running"  # Starts the name of a lease, or of a folder that comes or goes.
_PATIENCE = 5.0  # Seconds to wait for abandoned jobs to end their programs.
_local_jobs, _job_ended = Counter[Path](), threading.Condition()


def _attempts(root: Path, number: int) -> Iterator[Path]:
    return (root / (f"{number}.{n}" if n > 1 else str(number)) for n in itertools.count(1))


def _transient(root: Path) -> Path:
    """A new name, for something that `_sweep` removes once this process is dead."""
    return root / f"{_TRANSIENT} {socket.gethostname()} {os.getpid()} {uuid.uuid4().hex[:8]}"


def _sweep(root: Path) -> None:
    for stale in root.glob(f"{_TRANSIENT} {glob.escape(socket.gethostname())} * *"):
        with suppress(OSError, ValueError):
            if not _is_alive(int(stale.name.split()[-2])):
                (shutil.rmtree if stale.is_dir() else os.unlink)(stale)


def _remove(folder: Path) -> None:
    with suppress(OSError):  # A kill halfway must not leave it under its number with no label.
        folder = folder.rename(_transient(folder.parent))
    shutil.rmtree(folder, ignore_errors=True)


def fresh_folder(root: Path, number: int, label: str) -> Path:
    """A new, empty folder: `12`, or if that is taken, `12.2` and so on.

    It gets its label before its number. With no label, it would pass for the user's after a kill.
    """
    new, attempts = _transient(root), _attempts(root, number)
    new.mkdir(parents=True)
    (new / _UNFINISHED).write_text(label)
    while True:
        if os.path.lexists(folder := next(attempts)):  # Renaming would replace an empty one.
            continue
        try:
            return new.rename(folder)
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


def _is_alive(process: int) -> bool:
    try:
        if sys.platform != "win32":  # There, this would kill it.
            os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


@dataclass(frozen=True)
class Lease:
    """A file that exists while a batch is waited for. No executor can stop a job that has begun."""

    path: Path
    host: str

    @classmethod
    @contextmanager
    def taken(cls, root: Path) -> Iterator["Lease"]:
        """Hold the lease. On leaving, local jobs have ended their programs. Others soon will."""
        _sweep(root)
        path = _transient(root)
        path.touch()
        try:
            yield cls(path, socket.gethostname())
        finally:
            path.unlink(missing_ok=True)
            with _job_ended:
                _job_ended.wait_for(lambda: not _local_jobs[path], _PATIENCE)

    @contextmanager
    def job(self) -> Iterator[bool]:
        """Register a job, and yield whether it can see the lease: another host may not."""
        with _job_ended:
            _local_jobs[self.path] += 1
        try:
            yield self.host == socket.gethostname() or self.path.exists()
        finally:
            with _job_ended:
                _local_jobs.subtract([self.path])
                if _local_jobs[self.path] <= 0:
                    del _local_jobs[self.path]
                _job_ended.notify_all()
