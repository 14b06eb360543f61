"""A `Command`'s folders, and the lease by which its jobs know that they are still wanted."""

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

_UNFINISHED = (
    ".jaxenopt-unfinished"  # In a folder of ours. It names the simulation, then its lease.
)
_LEASE = ".jaxenopt-running"
_PATIENCE = 5.0  # Seconds to wait for abandoned jobs to end their programs.
_local_jobs, _job_ended = Counter[Path](), threading.Condition()


def _attempts(root: Path, number: int) -> Iterator[Path]:
    return (root / (f"{number}.{n}" if n > 1 else str(number)) for n in itertools.count(1))


def fresh_folder(root: Path, number: int, label: str) -> Path:
    """A new, empty folder: `12`, or if that is taken, `12.2` and so on."""
    root.mkdir(parents=True, exist_ok=True)
    for folder in _attempts(root, number):
        with suppress(FileExistsError):
            folder.mkdir()
            break
    (folder / _UNFINISHED).write_text(label)
    return folder


def close_folder(folder: Path, keep: bool) -> None:
    """Mark a folder from `fresh_folder` as finished, or remove it."""
    if keep:
        (folder / _UNFINISHED).unlink(missing_ok=True)
    else:
        shutil.rmtree(folder, ignore_errors=True)


def remove_unfinished(root: Path, number: int, simulation: str) -> None:
    """Remove the folders in which this very simulation was cut off by a kill."""
    for folder in itertools.takewhile(os.path.lexists, _attempts(root, number)):
        with suppress(OSError, ValueError):
            name, lease = (folder / _UNFINISHED).read_text().split("\n")
            if name == simulation and not (root / lease).exists():
                shutil.rmtree(folder, ignore_errors=True)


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
        host = socket.gethostname()
        for stale in root.glob(f"{_LEASE} {glob.escape(host)} * *"):
            with suppress(OSError, ValueError):
                if not _is_alive(int(stale.name.split()[-2])):
                    stale.unlink()
        path = root / f"{_LEASE} {host} {os.getpid()} {uuid.uuid4().hex[:8]}"
        path.touch()
        try:
            yield cls(path, host)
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
