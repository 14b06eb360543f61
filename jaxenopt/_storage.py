"""Atomic, versioned files with no pickle: a NumPy archive that holds a JSON header."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxenopt._version import __version__

PathLike = str | os.PathLike[str]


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
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is written in full."""
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_version(path: Path, found: Any, supported: int) -> None:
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
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the arrays, under a header that names the format."""
    text = json.dumps({"format": kind, "version": version, "jaxenopt": __version__, **header})
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def load(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums catch damage."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if broken := archive.zip and archive.zip.testzip():
                raise ValueError(f"{broken} fails its checksum")
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != kind:
            raise ValueError(f"it is a {header['format']}")
    except Exception as error:  # Zip, NumPy and JSON each have their own ways to fail.
        raise damaged(path, kind, error) from None
    check_version(path, header.get("version"), version)
    return header, arrays


def check_same(path: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse to go on from a file that was made with other settings."""
    changes = [
        f"{name} was {stored.get(name)!r:.200} and is now {value!r:.200}"
        for name, value in json.loads(json.dumps(current)).items()
        if stored.get(name) != value
    ]
    if changes:
        raise made_otherwise(path, "; ".join(changes))


def made_otherwise(path: Path, difference: str) -> ValueError:
    """The error for a file that belongs to other work."""
    return ValueError(
        f"{path} was made with other settings: {difference}. It was left as it is. "
        "Restore them, choose another path, or ask to overwrite it."
    )
