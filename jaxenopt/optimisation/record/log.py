"""The log beside a checkpoint: one line of JSON for each entry, led by its checksum.

Its first line names the archive that it continues. A line that a kill cut short is passed over.
"""

import base64
import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxenopt._types import Json
from jaxenopt.optimisation.record.record import Ended, Entry, Proposed, Step

_KINDS: dict[str, type[Entry]] = {"proposed": Proposed, "ended": Ended, "step": Step}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def _packed(array: np.ndarray) -> Json:
    array = np.asarray(array)
    return {"__array__": [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]}


def _unpacked(node: dict[str, Json]) -> Json:
    if "__array__" not in node:
        return node
    dtype, shape, text = node["__array__"]
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()


def _line(content: Json) -> bytes:
    text = json.dumps(content, default=_packed).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _is_sound(line: bytes) -> bool:
    return line[:8] == b"%08x" % zlib.crc32(line[9:])


def parse(content: bytes, archive: str) -> tuple[list[Entry], bool]:
    """The entries that continue this archive, and whether more can be added after them."""
    *lines, rest = content.split(b"\n")
    sound = list(map(_is_sound, lines))
    count = sound.index(False) if False in sound else len(lines)
    if any(sound[count:]):
        raise ValueError(f"line {count + 1} of its log fails its checksum")
    parsed = [json.loads(line[9:], object_hook=_unpacked) for line in lines[:count]]
    if not parsed or parsed[0] != {"continues": archive}:
        return [], not content
    return [_KINDS[kind](**fields) for kind, fields in parsed[1:]], count == len(lines) and not rest


def append(path: Path, archive: str, entries: Iterable[Entry]) -> None:
    """Add the entries for good, or not at all. The caller holds the lock.

    It writes at a known offset and closes the file, which network file systems get right.
    """
    lines = [_line([_NAMES[type(entry)], vars(entry)]) for entry in entries]
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600)
    with open(descriptor, "rb+", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        left = memoryview(b"".join(lines if end else [_line({"continues": archive}), *lines]))
        try:
            while left:
                left = left[file.write(left) :]
            os.fsync(descriptor)
        except OSError:
            with suppress(OSError):
                file.truncate(end) if end else path.unlink()
            raise
