"""Simulations that exist already: a DataFrame, or a CSV or Excel file as people save them."""

import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxenopt import _storage
from jaxenopt.evaluation.outputs import VALUE, Name, Outputs, column_name, is_missing
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import EARLIER, Proposed
from jaxenopt.optimisation.record.views import OWN_COLUMNS, control_columns
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Task

if TYPE_CHECKING:
    import pandas


_BLANK = re.compile(r"|nan|n/?a|<na>|none|null|--?|#(n/a|[a-z/0]+[!?])", re.I)
_NUMBER = re.compile(
    r"[-+]?(((\d+|[1-9]\d{0,2}([,\s'’]\d{3})+)(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.I
)
_OTHER_MARK = str.maketrans(".,", ",.")
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "cp1252"  # Those that Excel writes.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How .xlsx and .xls files begin.

Grid = Sequence[Sequence[object]]


def _loosely(text: object) -> str:
    """A heading or a label without its case, its spaces, or the ' that guards it in a CSV file."""
    folded = unicodedata.normalize("NFC", str(text)).casefold()
    return re.sub(r"[\s_\ufeff]+", "", folded).lstrip("'")


def _is_blank(cell: object) -> bool:
    """Whether a cell holds nothing, or a usual word for that."""
    return is_missing(cell) or bool(_BLANK.fullmatch(str(cell).strip()))


def _number(text: str) -> float:
    return float(re.sub(r"[,\s'’]", "", text)) if _NUMBER.fullmatch(text) else np.nan


def _readings(cell: object) -> tuple[float, float]:
    """The number in a cell, or NaN: if its decimal mark is a point, and if it is a comma."""
    if isinstance(cell, int | float | np.number | np.bool_):
        return float(cell), float(cell)
    text = str(cell).strip().lstrip("'").replace("−", "-")
    return _number(text), _number(text.translate(_OTHER_MARK))


def _all_readings(cells: np.ndarray) -> np.ndarray:
    """The readings of a column, as `(rows, 2)`."""
    if cells.dtype.kind in "biuf":
        return np.column_stack([cells, cells]).astype(float)
    return np.fromiter(map(_readings, cells), (float, 2))


def _sure_marks(readings: np.ndarray) -> set[str]:
    """The decimal marks of the cells that have only one reading."""
    lacking = np.isnan(readings)
    return set(itertools.compress(".,", (lacking < lacking[:, ::-1]).any(0)))


def _numbers(cells: np.ndarray, readings: np.ndarray, usual_marks: set[str]) -> np.ndarray:
    """A column's numbers, with NaN for a cell that has none, or could have two."""
    numbers = np.fmin(*readings.T)
    doubtful = np.flatnonzero(numbers < readings.max(1))
    numbers[doubtful] = np.nan
    marks = _sure_marks(readings) or usual_marks
    if len(marks) == 1 and len(doubtful):
        (mark,) = marks
        own = readings[:, ".,".index(mark)]
        other = mark.translate(_OTHER_MARK)
        # A lone mark is taken to part thousands only if a neighbour surely has such marks.
        groups = any(other in cell for cell in cells[(own == numbers) & np.isnan(readings).any(1)])
        settled = [row for row in doubtful if groups or mark in cells[row]]
        numbers[settled] = own[settled]
    return numbers


class Sheet(NamedTuple):
    """The rows under a table's headings."""

    headings: list[str]
    columns: list[np.ndarray]
    places: np.ndarray  # What the user calls each row.
    source: str
    separator: str | None = None  # Of a text file.

    def complaint(self, row: int, column: int, reason: str) -> str:
        """Where a cell is, what it holds, and why that will not do."""
        content = self.columns[column].item(row)
        empty = not content.strip() if isinstance(content, str) else _is_blank(content)
        said = "is empty" if empty else f"holds {content!r:.60}"
        low, high = sorted(_readings(content))
        if low < high:
            reason = (
                f"which may be {low:g} or {high:g}. Write it with no mark between thousands, or "
                "with a fourth decimal."
            )
        heading = self.headings[column]
        return f"In {self.source}, {self.places[row]} of the column {heading!r} {said}, {reason}"

    def numbers(self) -> np.ndarray:
        """Each column's numbers. Other cells tell whether 1,234 is about one or a thousand."""
        readings = list(map(_all_readings, self.columns))
        marks = set().union(*map(_sure_marks, readings)) or set("." * (self.separator != ";"))
        return np.array(list(map(_numbers, self.columns, readings, itertools.repeat(marks))))


def _worksheets(path: Path, content: bytes) -> dict[str, Grid]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError):
        raise ValueError(
            f"{path} is no .xlsx workbook. Save it as one, or as CSV. For a checkpoint, pass "
            "eo.load_run(path).simulations."
        ) from None
    return {f"{path}, sheet {sheet.title!r}": list(sheet.values) for sheet in book.worksheets}


def _csv(content: bytes, columns: int) -> tuple[Grid, str]:
    """The cells and their separator. After a wrong guess, the headings or labels are not found."""
    import chardet
    import clevercsv

    guess = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    text = content.decode(guess["encoding"] or "utf-8", "replace")
    sample = text[: 20_000 + 100 * columns]  # A title, the headings and a few rows.
    dialect = clevercsv.Detector().detect(sample.replace("\0", ""), list(",;\t| "))
    separator = (dialect and dialect.delimiter) or ","
    if separator == " ":  # Then spaces at the end of a line part nothing.
        text = re.sub(r" +(?=[\r\n]|$)", "", text)
    return _storage.csv_rows(text, separator, skip_spaces=separator != "\t"), separator


def _sheet_under(top: int, grid: Grid, source: str, separator: str | None) -> Sheet:
    """The sheet whose headings are in this row. Empty rows and repeats of it are dropped."""
    headings = ["" if cell is None else str(cell) for cell in grid[top]]
    width = len(headings)
    rows = {}
    for number, row in enumerate(grid[top + 1 :], top + 2):
        if all(cell is None or not str(cell).strip() for cell in row) or row == grid[top]:
            continue
        # A decimal comma between commas shifts the cells, and then the last may well be empty.
        if len(row) < width or any(row[width:]) or (len(row) > width and separator == ","):
            raise ValueError(
                f"In {source}, row {number} has {len(row)} cells, but there are {width} "
                f"headings. It begins with {row[0]!r:.40}. Give it a cell for each, or remove it. "
                "Numbers with a decimal comma need ; between them."
            )
        rows[f"row {number}"] = row[:width]
    columns = list(np.array([*rows.values()], object).reshape(-1, width).T)
    return Sheet(headings, columns, np.array([*rows]), source, separator)


def _read(path: Path, wanted: set[str]) -> Sheet:
    content = path.read_bytes()
    if content.startswith(_WORKBOOKS):
        grids = _worksheets(path, content)
        separator = None
    else:
        grid, separator = _csv(content, len(wanted))
        grids = {str(path): grid}
    # How many of the headings each row lacks.
    lacking = {
        (source, top): len(wanted - set(map(_loosely, row)))
        for source, grid in grids.items()
        for top, row in enumerate(grid[:100])
        if row
    }
    if not lacking:
        raise ValueError(f"{path} is empty. Give it a row of headings, as in simulations.csv.")
    whole = sorted({source for (source, _), count in lacking.items() if not count})
    if len(whole) > 1:
        raise ValueError(
            f"Both {whole[0]} and {whole[1]} hold simulations. Read the one that you mean with "
            "pandas.read_excel, and pass that."
        )
    source, top = min(lacking, key=lacking.__getitem__)
    # If a heading is missing, that is the fault to report, and not one in the rows.
    return _sheet_under(top, grids[source][: None if whole else top + 1], source, separator)


def _sheet_of(table: "pandas.DataFrame | _storage.PathLike", headings: Sequence[str]) -> Sheet:
    """The table in a DataFrame or a file. In a file, it starts at the row with these headings."""
    if isinstance(table, str | os.PathLike):
        return _read(Path(table).expanduser(), set(map(_loosely, headings)))
    import pandas

    if not isinstance(table, pandas.DataFrame):
        raise TypeError(
            "earlier must be a DataFrame like best.simulations, or the path of a CSV or Excel "
            f"file, not {table!r:.60}."
        )
    if any(name is not None and name not in table for name in table.index.names):
        table = table.reset_index()
    table = table.dropna(how="all")
    columns = [column.to_numpy() for _, column in table.items()]
    places = np.array([f"the row {label!r}" for label in table.index.tolist()])
    return Sheet(list(map(str, table.columns)), columns, places, "earlier")


_WHOLE_NUMBER = re.compile(r"\s*-?(0|[1-9]\d*)([.,]0)?\s*")


def _matched(wanted: Sequence[Name], given: Sequence[Name]) -> dict[Name, list[int]]:
    """Where each wanted name is among those given: exactly, or else but for case and spaces."""

    def key(name: Name) -> str:
        return _loosely(name).replace("realization", "realisation")

    spare = [(place, key(name)) for place, name in enumerate(given) if name not in wanted]
    return {
        name: [place for place, other in enumerate(given) if other == name]
        or [place for place, other in spare if other == key(name)]
        for name in wanted
    }


class Earlier(NamedTuple):
    """A table's simulations, before it is known which of their outputs the run needs."""

    proposed: Proposed
    outputs: Outputs
    errors: list[str | None]
    seconds: np.ndarray | float
    complaints: dict[Name, str]  # Why an output cannot be used as it is.

    @property
    def filled(self) -> list[Name]:
        """The outputs that have any number."""
        return list(itertools.compress(self.outputs.names, np.isfinite(self.outputs.values).any(0)))

    def named(self, names: Sequence[Name]) -> "Earlier":
        """With these spellings of its outputs' names."""
        own = self.outputs.names
        found = _matched(names, own)
        now = {name: name for name in own} | {own[at[0]]: name for name, at in found.items() if at}
        complaints = {now[name]: text for name, text in self.complaints.items()} | {
            name: f"earlier has {len(places)} columns for {name!r}. Keep one."
            for name, places in found.items()
            if places[1:]
        }
        texts = tuple((row, now[name], text) for row, name, text in self.outputs.texts)
        outputs = Outputs(tuple(now.values()), self.outputs.values, texts)
        return self._replace(outputs=outputs, complaints=complaints)

    def likely_order(self, needs: Wanted) -> tuple[Name, ...] | None:
        """The order of the loss's outputs, as far as it matters, if the table settles it."""
        if not needs.goes_by_position:
            return ()
        if indices := [name for name in self.outputs.names if isinstance(name, int)]:
            return tuple(range(max(indices) + 1))
        only_one = needs.objective.weights is None or needs.objective.is_implied
        if not only_one or any(isinstance(name, int) for name in needs.constrained):
            return None
        free = [name for name in self.filled if name not in needs.constrained] or self.filled
        if _matched([VALUE], free)[VALUE] and not needs.constrained:
            return (VALUE,)
        return tuple(free) if len(free) == 1 else None

    def check(self, names: Sequence[Name]) -> None:
        """Refuse a table that cannot give these outputs."""
        for name in () if all(self.errors) else names:
            if name not in self.outputs.names:
                raise ValueError(
                    f"earlier has no column for the output {column_name(name)!r}, but only "
                    f"{list(map(column_name, self.outputs.names))!r:.200}. Rename the right one."
                )
            if name in self.complaints:
                raise ValueError(self.complaints[name])


def _label_key(cell: object) -> str | float | None:
    """A label reduced to what survives saving in a spreadsheet."""
    values = {value for value in _readings(cell) if not np.isnan(value)}
    return None if _is_blank(cell) else values.pop() if len(values) == 1 else _loosely(cell)


def _by_label(cells: list[object], labels: Sequence[Name], positions: np.ndarray) -> list[float]:
    """Match rows by label. If a program has mangled a label, the position decides."""
    places = defaultdict(list, {_label_key("mean model"): [MEAN_MODEL]})
    for index, label in enumerate(labels):
        places[_label_key(label)].append(index)

    def find(cell: object, position: float) -> float:
        key = _label_key(cell)
        alike = places[key]
        if position in alike and isinstance(key, float):  # The label 01 may have become 1.
            return position
        exact = alike if len(alike) == 1 else [index for index in alike if labels[index] == cell]
        if len(exact) == 1:
            return exact[0]
        is_unlabelled = key is None and not alike and position >= 0
        return position if position in alike or is_unlabelled else np.nan

    return list(map(find, cells, positions))


def _realisations(
    sheet: Sheet, numbers: np.ndarray, found: dict[Name, int], labels: Sequence[Name], count: int
) -> np.ndarray:
    """Each row's position in `xs`: by its label if both have them."""
    has_labels = labels and "label" in found
    column = found.get("label" if has_labels else "realisation")
    unknown = np.full(len(sheet.places), np.nan)
    if column is None and count == 1:
        return np.zeros(len(unknown))
    if column is None:
        raise ValueError("earlier needs a column 'realisation', with each row's position in xs.")
    positions = numbers[found["realisation"]] if "realisation" in found else unknown
    cells = sheet.columns[column].tolist()
    has_words = any(
        isinstance(cell, str) and not (sheet.separator and _WHOLE_NUMBER.fullmatch(cell))
        for cell in cells
    )
    if labels and (has_labels or has_words):
        positions = np.array(_by_label(cells, labels, positions if has_labels else unknown))
    for row in np.flatnonzero(~np.isin(positions, [*range(count), MEAN_MODEL])).tolist():
        reason = (
            f"which is none of the {count} in xs, or could be several. Positions count from 0. "
            "Drop the rows of other realisations."
        )
        raise ValueError(sheet.complaint(row, column, reason))
    return positions


def _output_name(heading: str, taken: list[str]) -> Name:
    heading = _storage.unguarded(heading)
    if index := re.fullmatch(r"output\[(\d+)\]", _loosely(heading)):
        return int(index[1])
    bare = heading.removeprefix("output.")
    return bare if bare in taken else heading


def _places(sheet: Sheet, controls: list[str], outputs: list[Name]) -> dict[Name, int]:
    """The column of each control, and of each of the table's own headings that it has."""
    taken = [*controls, *OWN_COLUMNS]
    found = _matched([*taken, *outputs], sheet.headings)
    if lacking := [name for name in controls if not found[name]]:
        raise ValueError(
            f"{sheet.source} has no column for the control {lacking[0]!r}. It needs "
            f"{controls!r:.200}, and has {sheet.headings!r:.200}."
        )
    for name in (*controls, "realisation", "label", "error"):
        if len(found[name]) > 1:
            raise ValueError(
                f"{sheet.source} has {len(found[name])} columns for {name!r}. Keep one."
            )
    return {name: found[name][0] for name in taken if found[name]}


def _error(cell: object) -> str | None:
    is_text = isinstance(cell, str) and not _is_blank(cell) and np.isnan(_readings(cell)).all()
    return str(cell) if is_text else None


def read_earlier(table: object, task: Task, labels: Sequence[Name] | None) -> Earlier | None:
    """The table's simulations, if it has any. Rows of the mean model are left out."""
    controls = control_columns(task.controls.names)
    needed = task.needs.by_name
    sheet = _sheet_of(table, controls)
    found = _places(sheet, controls, needed)
    numbers = sheet.numbers()
    indices = _realisations(sheet, numbers, found, labels or (), task.count)
    kept = indices != MEAN_MODEL
    if not kept.any():
        return None
    places = [found[name] for name in controls]
    for control, row in np.argwhere(~np.isfinite(numbers[places]) & kept):
        reason = "but a control needs a finite number. Correct it, or drop the row."
        raise ValueError(sheet.complaint(row, places[control], reason))
    rows = np.flatnonzero(kept)
    numbers = numbers[:, rows]
    errors = list(map(_error, sheet.columns[found["error"]][rows] if "error" in found else rows))

    columns: dict[Name, int] = {}
    complaints: dict[Name, str] = {}
    texts = []
    for place, heading in enumerate(sheet.headings):
        is_index = re.fullmatch(r"\s*|Unnamed: \d+", heading) or (
            heading in ("index", "level_0") and place < min(found.values())
        )
        if place in found.values() or (is_index and heading not in needed):
            continue
        name = _output_name(heading, [*OWN_COLUMNS, *controls])
        if columns.setdefault(name, place) != place:
            complaints[name] = f"{sheet.source} has several columns for {name!r}. Keep one."
        for row in np.flatnonzero(np.isnan(numbers[place])).tolist():
            cell = sheet.columns[place][rows[row]]
            if not _is_blank(cell):
                texts.append((row, name, _storage.unguarded(str(cell))))
                if not errors[row] and name not in complaints:
                    reason = "which is not a number. Correct it, or empty it to mark a failure."
                    complaints[name] = sheet.complaint(rows[row], place, reason)
        if np.isnan(numbers[place]).all() and not any(errors):
            complaints.setdefault(
                name,
                f"The column {heading!r} of earlier has no numbers. If it holds formulas, open the "
                "file and save it, so that it holds their results too.",
            )
    points = numbers[places][np.argsort(task.controls.order)].T
    return Earlier(
        Proposed(EARLIER, indices[rows].astype(np.int32), points),
        Outputs(tuple(columns), numbers[list(columns.values())].T, tuple(texts)),
        errors,
        numbers[found["duration"]] if "duration" in found else np.nan,
        complaints,
    ).named(needed)
