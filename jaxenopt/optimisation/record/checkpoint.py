"""A run's files: an archive, and while the run goes on, a log of what came after it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxenopt import _storage
from jaxenopt._locks import exclusively
from jaxenopt._storage import PathLike
from jaxenopt.optimisation.record import archive, log
from jaxenopt.optimisation.record.record import Entry, Record
from jaxenopt.optimisation.record.result import Result, result_from


def _stamp(path: Path) -> tuple[int, ...] | None:
    """A signature that changes with the file. Opening it refreshes a network's cache."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        found = os.fstat(file.fileno())
        return found.st_ino, found.st_size, found.st_mtime_ns
    return None


class Checkpoint:
    """The files at one path. Anyone may read them, and the holder of their lock may write."""

    def __init__(self, path: _storage.PathLike) -> None:
        self.path = Path(path).absolute()  # A simulator may change the working folder.
        if self.path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Name a file, such as run.npz.")
        self._log = Path(f"{os.path.realpath(path)}.log")
        self._archive: str | None = None  # Its name, if the files are fit to be added to.
        self._seen = self._stamps()
        self._held = self._swept = False

    def _stamps(self) -> tuple[tuple[int, ...] | None, int]:
        return _stamp(self.path), (_stamp(self._log) or (0, 0))[1]

    def read(self) -> Record:
        """The record, as far as it has been written."""
        self._seen, content = self._stamps(), b""
        with suppress(FileNotFoundError):  # First, since a newer archive holds all that it does.
            content = self._log.read_bytes()
        record, name = archive.read(self.path)
        try:
            entries, appendable = log.parse(content, name or "")
            for entry in entries:
                record.add(entry)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise _storage.damaged(self.path, archive.KIND, error) from None
        if is_old := "version" in record.about:
            archive.order_as_released(record)
        self._archive = name if appendable and not is_old else None
        return record

    @contextmanager
    def held(self, patience: float) -> Iterator[None]:
        """Be the only writer, meanwhile."""
        if self._held:
            yield
            return
        with exclusively(self.path, patience):
            if not self._swept:
                _storage.remove_leftovers(self.path)
            self._held = self._swept = True
            try:
                yield
            finally:
                self._held = False

    def has_changed(self) -> bool:
        """Whether another has written since this object last read or wrote."""
        now = self._stamps()
        if now[0] is None:
            self._archive = None
        return now[0] is not None and now != self._seen

    def fall_behind(self) -> None:
        """Note that the record has changed in a way that the log was not told of."""
        self._archive = None

    def append(self, record: Record, entries: Sequence[Entry]) -> None:
        """Keep entries that are about to be added to the record."""
        if self._archive is None:
            self.rewrite(record)
        try:
            with _storage.writing(self.path):
                log.append(self._log, str(self._archive), entries)
                _storage.copy_permissions(self.path, self._log)
        finally:
            self._seen = self._stamps()

    def rewrite(self, record: Record) -> None:
        """Leave one archive that holds the whole record."""
        self._archive = archive.write(self.path, record)
        self._log.unlink(missing_ok=True)
        self._seen = self._stamps()

    @property
    def is_behind(self) -> bool:
        """Whether the files lack some of the record."""
        return self._archive is None

    @property
    def is_whole(self) -> bool:
        """Whether the archive alone holds the record."""
        return self._archive is not None and not self._seen[1]


def load_run(path: PathLike) -> Result:
    """The result so far, from a run's checkpoint alone. The run may still be going on.

    The status is `OK` until the run ends. Until the start has been simulated on every
    realisation, the value is NaN and the history is empty. Controls that came in a class of your
    own come back in a dict.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no {path}. Give the checkpoint= of a run.")
    record = Checkpoint(path).read()
    return result_from(record, record.controls.rebuild)
