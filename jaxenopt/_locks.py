"""Keeps two writers off one file. The system frees the lock of a process that dies."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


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
