"""Files that are replaced atomically, have one writer, name their version and hold no pickle."""

import csv
import errno
import io
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar
from zipfile import ZipFile

import numpy as np

from jaxenopt._fingerprint import is_near
from jaxenopt._types import Json
from jaxenopt._version import __version__

PathLike = str | os.PathLike[str]
Outcome = TypeVar("Outcome")
_READER_PATIENCE = 10.0  # Seconds.


def patiently(action: Callable[..., Outcome], *arguments: object) -> Outcome:
    """Wait for whoever has the file open. On Windows, even a reader blocks a replace."""
    deadline = time.monotonic() + _READER_PATIENCE
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(0.02)
    return action(*arguments)


def beginning(path: Path) -> bytes:
    """A file's first bytes. Nothing, unless it is a plain file that can be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(1000)
    return b""


def check_ours(path: Path, kind: str) -> None:
    """Refuse to replace anything but an empty file, or one whose beginning names this kind."""
    is_empty = not path.exists() or (path.is_file() and not path.stat().st_size)
    # An archive's header has four bytes for each character.
    if not is_empty and kind.encode() not in beginning(path).replace(b"\0", b""):
        raise FileExistsError(
            f"{path} is not one of the files that this would write, so it is never replaced. "
            "Move it away, or choose another path."
        )


def prepare_folder(folder: Path) -> None:
    """Make the folder and try it, so that no work is done that cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another path."
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Says which file a failed write was for."""
    try:
        yield
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror or error}. What it held is intact."
        remedy = "Close what has it open" if isinstance(error, PermissionError) else "Make room"
        raise OSError(error.errno, f"{reason} {remedy}, or choose another path") from error


def copy_permissions(source: Path, target: Path) -> None:
    """Give `target` the mode and the group of `source`, if that exists."""
    with suppress(OSError, AttributeError):  # Not everyone may, and Windows has no groups.
        os.chown(target, -1, source.stat().st_gid)
    with suppress(FileNotFoundError, PermissionError):  # Some file systems have no modes.
        shutil.copymode(source, target)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, or of what it links to, once it is whole."""
    real = path.resolve()
    temporary = real.with_name(f".{real.name}.jaxenopt-part")
    try:
        with writing(path):
            temporary.unlink(missing_ok=True)  # A killed writer may have left it.
            temporary.touch(0o600 if real.exists() else 0o666, exist_ok=False)
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            copy_permissions(real, temporary)
            patiently(os.replace, temporary, real)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # So that the new name outlasts a power cut. Not all systems can.
        folder = os.open(real.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write these files, and replace none until all are written."""
    with ExitStack() as stack:
        for path, content in contents.items():
            file = stack.enter_context(replacing(path))
            file.write(content)
            file.flush()


def _is_risky(text: str) -> bool:
    return text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(tuple("\t\r\n"))


def unguarded(cell: str) -> str:
    """A cell's text, without the ' that `csv_bytes` may have put before it."""
    return cell[1:] if cell.startswith("'") and _is_risky(cell[1:]) else cell


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    """A table in which a spreadsheet takes no text for a formula. Such text gets a leading '."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        # Before Python 3.13, the writer does not quote a lone carriage return.
        return ("'" * _is_risky(value) + value).replace("\r\n", "\n").replace("\r", "\n")

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


@contextmanager
def long_cells() -> Iterator[None]:
    """Lifts the CSV reader's limit on a cell, which an error's text can pass."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def check_version(path: Path, found: Json, supported: int) -> None:
    """Refuse a format that this release does not know."""
    if found not in range(1, supported + 1):
        raise ValueError(
            f"{path} has format version {found}, but jaxenopt {__version__} reads versions up to "
            f"{supported}. Upgrade jaxenopt."
        )


def damaged(path: Path, kind: str, cause: object) -> ValueError:
    """The error for a file that cannot be read."""
    return ValueError(
        f"{path} is damaged, or is no {kind} ({cause}). It was left as it is. "
        "Restore it, move it away, or choose another path."
    )


def save(
    path: Path,
    kind: str,
    version: int,
    header: Mapping[str, Json],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write the arrays, under a header that names the format."""
    text = json.dumps({"format": kind, "version": version, "jaxenopt": __version__, **header})
    with replacing(path) as file:
        np.savez(file, header=np.array(text), **arrays)  # type: ignore[arg-type]


def load(path: Path, kind: str, version: int) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums catch damage."""
    try:
        # Only a member that is read whole has its checksum tested.
        with patiently(ZipFile, path) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != kind:
            raise ValueError(f"it is a {header['format']}")
    except Exception as error:  # Zip, NumPy and JSON each have their own ways to fail.
        raise damaged(path, kind, error) from None
    check_version(path, header.get("version"), version)
    return header, arrays


def check_same(path: Path, stored: Mapping[str, Json], current: Mapping[str, Json]) -> None:
    """Refuse to go on from a file that was made with other settings."""
    changes = [
        f"{name} was {stored.get(name)!r:.200} and is now {value!r:.200}"
        for name, value in json.loads(json.dumps(current)).items()
        if not is_near(stored.get(name), value)
    ]
    if changes:
        raise made_otherwise(path, "; ".join(changes))


def made_otherwise(path: Path, difference: str) -> ValueError:
    """The error for a file that belongs to other work."""
    return ValueError(
        f"{path} was made with other settings: {difference}. It was left as it is. "
        "Restore them, choose another path, or pass overwrite=True (--overwrite in the command)."
    )


@contextmanager
def exclusively(path: Path, patience: float = 0.0) -> Iterator[None]:
    """Be the only writer of `path`, waiting this many seconds for another to finish."""
    import filelock

    real = path.resolve()
    marker = real.with_name(f".{real.name}.jaxenopt-lock")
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
        with suppress(OSError):  # Windows refuses, but there the release removes it.
            marker.unlink()
        lock.release()
