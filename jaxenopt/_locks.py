"""Keeps two writers off one file. The system frees the lock of a process that dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def try_lock(path: Path) -> int | None:
    """A descriptor that holds this lock file until it is closed, or None if another holds it."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform != "win32":
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Any other error is from a file system that has no locks.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                return None
        with suppress(FileNotFoundError):  # The last holder may have removed it meanwhile.
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)


@contextmanager
def exclusively(path: Path, patience: float = 0.0) -> Iterator[None]:
    """Be the only writer of `path`, waiting this many seconds for another to finish."""
    import filelock

    real = path.resolve()
    marker = real.with_name(f".{real.name}.lock")
    lock = filelock.FileLock(marker)
    try:
        lock.acquire(patience)
    except filelock.Timeout:
        raise BlockingIOError(
            f"{path} is in use by another run or study. Wait for it to end, or choose another path."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # The file system has no locks.
            raise
    try:
        yield
    finally:
        with suppress(OSError):
            marker.unlink()
        lock.release()
