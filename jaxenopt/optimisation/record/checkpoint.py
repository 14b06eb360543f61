"""A run's files: an archive, and while the run goes on, a log of what came after it.

The archive is NumPy's. The log has a line of JSON for each entry, led by its checksum, and its
first line names the archive that it continues. docs/formats.md describes both.
"""

import base64
import json
import os
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxenopt import _storage
from jaxenopt._types import Json
from jaxenopt.optimisation.record import migrations
from jaxenopt.optimisation.record.record import (
    COLUMNS,
    Ended,
    Entry,
    Proposed,
    Record,
    Round,
    Step,
    add_texts,
    round_numbers,
)
from jaxenopt.optimisation.record.result import Result, result_from
from jaxenopt.optimisation.task.task import Task

_FORMAT = "jaxenopt run checkpoint"
_VERSION = 4
_ABOUT = ["run", "settings", "identity", "trace", "limits", "linear", "controls", "weights"]
_ABOUT += ["labels", "validation_labels"]
_ENTRIES = {"proposed": Proposed, "ended": Ended, "step": Step}


def _write_archive(path: Path, record: Record, name: str) -> None:
    rounds = [*record.rounds, *record.validation_rounds.values()]
    rows = record.table(rounds)
    codes = {error: code for code, error in enumerate(dict.fromkeys([None, *rows.errors]))}
    arrays = {column: getattr(rows, column) for column in COLUMNS}
    arrays["realisation"] = arrays.pop("realisations")
    arrays["error"] = np.array([codes[error] for error in arrays.pop("errors")], np.int32)
    arrays["round"] = round_numbers(rounds)
    texts = enumerate(arrays.pop("texts"))
    for field in record.history[0] if record.history else ():
        arrays[f"history/{field}"] = record.history_of(field)
    steps = [dict(vars(step)) for step in record.steps]
    for position, step in enumerate(steps):
        del step["row"]
        arrays |= {f"step/{position}/{field}": step.pop(field) for field in ("controls", "value")}
        arrays |= {f"state/{position}/{field}": a for field, a in step.pop("state").items()}
    header = record.about | {
        "name": name,
        "outputs": record.names,
        "order": record.order,
        "confirmed": record.is_confirmed,
        "texts": [[row, *text] for row, own in texts if own for text in own.items()],
        "purposes": [round_.purpose for round_ in rounds],
        "validation_rounds": list(record.validation_rounds),
        "errors": list(codes),
        "steps": steps,
        "halted": record.halted,
        "validation": record.validation,
    }
    _storage.save(path, _FORMAT, _VERSION, header, arrays)


def _record_of(header: Json, arrays: dict[str, np.ndarray]) -> Record:
    def under(prefix: str) -> dict[str, np.ndarray]:
        return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}

    record = Record({key: header[key] for key in _ABOUT})
    record.names = tuple(header["outputs"])
    record.order = header["order"] and tuple(header["order"])
    record.is_confirmed = header["confirmed"]
    record.halted = header["halted"]
    record.validation = header["validation"]
    arrays["realisations"] = arrays["realisation"]
    arrays["errors"] = np.array(header["errors"], object)[arrays["error"]]
    arrays["texts"] = np.full(len(arrays["round"]), None)
    add_texts(arrays["texts"], header["texts"])
    for number, purpose in enumerate(header["purposes"]):
        span = slice(*np.searchsorted(arrays["round"], [number, number + 1]))
        record.rounds.append(Round(purpose, "", record.size, *(arrays[c][span] for c in COLUMNS)))
    own = len(record.rounds) - len(header["validation_rounds"])
    for name in header["validation_rounds"]:
        record.add_validation(name, record.rounds.pop(own))
    history = under("history/")
    rows = zip(*history.values(), strict=True)
    record.history = [dict(zip(history, row, strict=True)) for row in rows]
    for position, step in enumerate(header["steps"]):
        step |= under(f"step/{position}/")
        row = record.history[step["number"]]
        record.steps.append(Step(row=row, state=under(f"state/{position}/"), **step))
    return record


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


def _read_log(content: bytes) -> tuple[list[Entry], bool]:
    """A log's entries, and whether more can be added. A last line that a kill cut short is none."""
    *lines, rest = content.split(b"\n")
    sound = list(map(_is_sound, lines))
    count = [*sound, False].index(False)
    if any(sound[count:]):
        raise ValueError(f"line {count + 1} of its log fails its checksum")
    parsed = [json.loads(line[9:], object_hook=_unpacked) for line in lines[1:count]]
    return [_ENTRIES[kind](**fields) for kind, fields in parsed], all(sound) and not rest


def _is_only_ours(log: Path) -> bool:
    """Whether every whole line is one that we wrote. A user's lines must stay."""
    return all(map(_is_sound, log.read_bytes().split(b"\n")[:-1]))


def _append_to_log(path: Path, first_line: bytes, lines: bytes) -> None:
    """Add the lines for good, or not at all. With a first line, it begins a log.

    It writes at a known offset and closes the file, which network file systems get right.
    """
    path.touch(0o600)
    with path.open("wb" if first_line else "rb+", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        left = first_line + lines
        try:
            while left:
                left = left[file.write(left) :]
            os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                if end:
                    file.truncate(end)
                else:
                    path.unlink()
            raise


class Checkpoint:
    """The files at one path. Anyone may read them, and the holder of their lock may write."""

    def __init__(self, path: _storage.PathLike, overwrite: bool = False) -> None:
        self.path = Path(path).absolute()  # A simulator may change the working folder.
        if self.path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Name a file, such as run.npz.")
        if overwrite:
            _storage.check_ours(self.path, _FORMAT)
        self._usual_log = Path(f"{os.path.realpath(path)}.log")
        self._spare_log = self._usual_log.with_suffix(".jaxenopt-log")  # If a user has that name.
        self._log: Path | None = None  # The one that continues the archive.
        self._first_line = b""  # Of that log.
        self._seen = self._stamps()

    def _logs(self) -> list[Path]:
        """The logs that a run may have written, for this archive or an earlier one."""
        head = _storage.beginning(self._usual_log)
        is_cut_short = bool(head) and self._first_line.startswith(head)
        is_ours = is_cut_short or head[8:].startswith(b' {"continues": ')
        return [self._usual_log] * is_ours + [self._spare_log]

    def _stamps(self) -> dict[Path, tuple[int, int, int]]:
        """A signature of each file that there is. Opening one refreshes a network's cache."""
        stamps = {}
        for path in (self.path, *self._logs()):
            with suppress(FileNotFoundError), _storage.patiently(path.open, "rb") as file:
                found = os.fstat(file.fileno())
                stamps[path] = found.st_ino, found.st_size, found.st_mtime_ns
        return stamps

    def has_changed(self) -> bool:
        """Whether another has written since this object last read or wrote."""
        return self._stamps() != self._seen

    def read(self, task: Task | None = None) -> Record:
        """The record, as far as it has been written. Whoever will carry it on gives its task."""
        self._seen = self._stamps()
        logs = {}
        for path in self._logs():  # First, since a newer archive holds all that they do.
            with suppress(FileNotFoundError):
                logs[path] = _storage.patiently(path.read_bytes)
        header, arrays = _storage.load(self.path, _FORMAT, _VERSION)
        try:
            migrations.upgrade_archive(header, arrays)
            self._first_line = _line({"continues": header["name"]})
            self._log = next((p for p in logs if logs[p].startswith(self._first_line)), None)
            record = _record_of(header, arrays)
            entries, is_appendable = _read_log(logs[self._log]) if self._log else ([], not logs)
            for entry in entries:
                record.add(entry)
            if header["version"] < _VERSION:
                migrations.upgrade_record(record, header["version"], task, self.path, _read)
            elif is_appendable:
                record.unsaved = []
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise _storage.damaged(self.path, _FORMAT, repr(error)) from None
        return record

    def append(self, record: Record, *new: Entry) -> None:
        """Log what the record has gained. The `new` entries enter it only once they are kept."""
        if self.has_changed():  # Despite the lock, as when a job's output goes to the log's name.
            record.mark_changed()
        if record.unsaved is None:
            self.merge(record)
        entries = [*(record.unsaved or ()), *new]
        if lines := b"".join(_line([type(e).__name__.lower(), vars(e)]) for e in entries):
            free = self._spare_log if os.path.lexists(self._usual_log) else self._usual_log
            log = self._log or free
            try:
                with _storage.writing(self.path):
                    _append_to_log(log, b"" if self._log else self._first_line, lines)
                self._log = log
                _storage.copy_permissions(self.path, log)
            finally:
                self._seen = self._stamps()
        for entry in new:
            record.add(entry)
        record.unsaved = []

    def merge(self, record: Record) -> None:
        """Leave one archive that holds the whole record."""
        logs = self._logs()
        if record.unsaved == [] and not any(map(Path.exists, logs)):
            return
        name = uuid.uuid4().hex
        try:
            _write_archive(self.path, record, name)
        except PermissionError:  # A reader keeps it open, so the log must do if it can.
            if record.unsaved is None:
                raise
            return self.append(record)
        self._first_line = _line({"continues": name})
        self._log = None
        record.unsaved = []
        for log in logs:
            with suppress(OSError):  # If it stays, it names another archive and is ignored.
                if log == self._spare_log or _is_only_ours(log):
                    _storage.patiently(log.unlink)
        self._seen = self._stamps()


def _read(path: _storage.PathLike) -> Record:
    return Checkpoint(path).read()


def load_run(path: _storage.PathLike) -> Result:
    """The result so far, from a run's checkpoint alone. The run may still be going on.

    The status is `OK` until the run ends. Until the start has been simulated on every
    realisation, the value is NaN and the history is empty. Controls that came in a class of your
    own come back in a dict.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no {path}. Give the checkpoint= of a run.")
    record = _read(path)
    return result_from(record, record.controls.present)
