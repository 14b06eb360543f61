"""Simulations that exist already: a DataFrame, or a CSV or Excel file as people save them."""

import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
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


_NO_VALUE = {"", "nan", "na", "n/a", "<na>", "none", "null", "-", "--"}
_EXCEL_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])")
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "cp1252"  # Those that Excel writes.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How .xlsx and .xls files begin.

Grid = Sequence[Sequence[object]]


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}\s'’]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_WRITTEN_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def loosely(text: object) -> str:
    """A heading or a label without its case, its spaces, or the ' that guards it in a CSV file."""
    folded = unicodedata.normalize("NFC", str(text)).casefold()
    return re.sub(r"[\s_\ufeff]+", "", folded).lstrip("'")


def is_blank(cell: object) -> bool:
    """Whether a cell holds nothing, or a usual word for that."""
    if isinstance(cell, str):
        text = cell.strip().casefold()
        return text in _NO_VALUE or bool(_EXCEL_ERROR.fullmatch(text))
    return is_missing(cell) or (isinstance(cell, float | np.floating) and np.isnan(cell))


def readings(cell: object) -> dict[str, float]:
    """The number in a cell, under each decimal mark that it could have been written with."""
    if isinstance(cell, int | float | np.number | np.bool_):
        return dict.fromkeys(".,", float(cell))
    text = str(cell).strip().lstrip("'").replace("−", "-")
    if text.casefold().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(".,", float(text))
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _WRITTEN_WITH.items()
        if pattern.fullmatch(text)
    }


def _sure_marks(found: Iterable[dict[str, float]]) -> set[str]:
    return {mark for each in found if len(each) == 1 for mark in each}


class Column(NamedTuple):
    """A column's numbers, with NaN for other cells."""

    numbers: np.ndarray
    unread: dict[int, str]  # Why each cell that is not blank is no number.


class Sheet(NamedTuple):
    """The rows under a table's headings."""

    headings: list[str]
    columns: list[np.ndarray]
    places: np.ndarray  # What the user calls each row.
    source: str
    is_text: bool = False  # Whether numbers are text too.
    usual_mark: str = "."  # The decimal mark, if no cell shows it.

    def cell(self, row: int, column: int) -> str:
        """Where a cell is, and what it holds."""
        content = self.columns[column].item(row)
        empty = not content.strip() if isinstance(content, str) else is_blank(content)
        said = "is empty" if empty else f"holds {content!r:.60}"
        return (
            f"In {self.source}, {self.places[row]} of the column {self.headings[column]!r} {said}"
        )

    def rows(self, chosen: np.ndarray) -> "Sheet":
        columns = [column[chosen] for column in self.columns]
        return self._replace(columns=columns, places=self.places[chosen])

    def numbers(self, columns: Sequence[int]) -> dict[int, Column]:
        """These columns. The other cells tell whether 1,234 is about one or about a thousand."""
        found = {
            column: list(map(readings, self.columns[column]))
            for column in columns
            if self.columns[column].dtype.kind not in "biuf"
        }
        marks = _sure_marks(itertools.chain(*found.values())) or set(self.usual_mark)
        return {
            column: _column(self.columns[column], found[column], marks)
            if column in found
            else Column(self.columns[column].astype(float), {})
            for column in columns
        }


def _column(cells: np.ndarray, found: list[dict[str, float]], usual_marks: set[str]) -> Column:
    marks = _sure_marks(found) or usual_marks
    mark = min(marks) if len(marks) == 1 else None
    other = "," if mark == "." else "."
    pairs = list(zip(cells, found, strict=True))
    # A lone mark is taken to part thousands only if a neighbour surely has such marks.
    groups = any(list(each) == [mark] and other in str(cell) for cell, each in pairs)
    column = Column(np.full(len(cells), np.nan), {})
    for row, (cell, each) in enumerate(pairs):
        values = sorted(set(each.values()))
        if len(values) == 1:
            column.numbers[row] = values[0]
        elif values and mark and (groups or mark in cell):
            column.numbers[row] = each[mark]
        elif values:
            column.unread[row] = (
                f"which may be {values[0]:g} or {values[1]:g}. Write it with no mark between "
                "thousands, or with a fourth decimal"
            )
        elif not is_blank(cell):
            column.unread[row] = "which is not a number. Correct it, or empty it to mark a failure"
    return column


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
    usual_mark = "" if separator == ";" else "."
    return Sheet(headings, columns, np.array([*rows]), source, bool(separator), usual_mark)


def _read(path: Path, wanted: set[str]) -> Sheet:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give earlier= a CSV or an Excel file.")
    content = path.read_bytes()
    if content.startswith(_WORKBOOKS):
        grids = _worksheets(path, content)
        separator = None
    else:
        grid, separator = _csv(content, len(wanted))
        grids = {str(path): grid}
    # How many of the headings each row lacks.
    lacking = {
        (source, top): len(wanted - set(map(loosely, row)))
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


def sheet_of(table: "pandas.DataFrame | _storage.PathLike", headings: Sequence[str]) -> Sheet:
    """The table in a DataFrame or a file. In a file, it starts at the row with these headings."""
    if isinstance(table, str | os.PathLike):
        return _read(Path(table).expanduser(), set(map(loosely, headings)))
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


def matched(wanted: Sequence[Name], given: Sequence[Name]) -> dict[Name, list[int]]:
    """Where each wanted name is among those given: exactly, or else but for case and spaces."""

    def key(name: Name) -> str:
        return loosely(name).replace("realization", "realisation")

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
    seconds: np.ndarray
    complaints: list[str | None]  # For each output, why it cannot be used as it is.

    def named(self, names: Sequence[Name]) -> "Earlier":
        """With these spellings of its outputs' names."""
        own = list(self.outputs.names)
        complaints = list(self.complaints)
        for name, places in matched(names, own).items():
            if places:
                own[places[0]] = name
            if len(places) > 1:
                complaints[places[0]] = f"earlier has {len(places)} columns for {name!r}. Keep one."
        now = dict(zip(self.outputs.names, own, strict=True))
        texts = tuple((row, now[name], text) for row, name, text in self.outputs.texts)
        outputs = Outputs(tuple(own), self.outputs.values, texts)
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
        names = list(
            itertools.compress(self.outputs.names, np.isfinite(self.outputs.values).any(0))
        )
        free = [name for name in names if name not in needs.constrained] or names
        if matched([VALUE], free)[VALUE] and not needs.constrained:
            return (VALUE,)
        return tuple(free) if len(free) == 1 else None

    def check(self, names: Sequence[Name]) -> None:
        """Refuse a table that cannot give these outputs."""
        for name in () if all(self.errors) else names:
            if name not in self.outputs.names:
                columns = list(map(column_name, self.outputs.names))
                raise ValueError(
                    f"earlier has no column for the output {column_name(name)!r}, but only "
                    f"{columns!r:.200}. Rename the right one."
                )
            column = self.outputs.names.index(name)
            if self.complaints[column]:
                raise ValueError(self.complaints[column])
            if np.isnan(self.outputs.values[:, column]).all() and not any(self.errors):
                raise ValueError(
                    f"The column {column_name(name)!r} of earlier has no numbers. If it holds "
                    "formulas, open the file and save it, so that it holds their results too."
                )


def _label_key(cell: object) -> str | float | None:
    """A label reduced to what survives saving in a spreadsheet."""
    if is_blank(cell):
        return None
    values = set(readings(cell).values())
    return values.pop() if len(values) == 1 else loosely(cell)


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
    sheet: Sheet, found: dict[Name, int], labels: Sequence[Name] | None, count: int
) -> np.ndarray:
    """Each row's position in `xs`: by its label if both have them."""
    has_labels = labels and "label" in found
    column = found.get("label" if has_labels else "realisation")
    if column is None and count == 1:
        return np.zeros(len(sheet.places), np.int32)
    if column is None:
        raise ValueError("earlier needs a column 'realisation', with each row's position in xs.")
    positions = unknown = np.full(len(sheet.places), np.nan)
    if "realisation" in found:
        place = found["realisation"]
        positions = sheet.numbers([place])[place].numbers
    cells = sheet.columns[column].tolist()
    has_words = any(
        isinstance(cell, str) and not (sheet.is_text and _WHOLE_NUMBER.fullmatch(cell))
        for cell in cells
    )
    if labels and (has_labels or has_words):
        positions = np.array(_by_label(cells, labels, positions if has_labels else unknown))
    known = np.isin(positions, [*range(count), MEAN_MODEL])
    if not known.all():
        raise ValueError(
            f"{sheet.cell(int(known.argmin()), column)}, which is none of the {count} in xs, or "
            "could be several. Positions count from 0. Drop the rows of other realisations."
        )
    return positions.astype(np.int32)


def _output_name(heading: str, taken: list[str]) -> Name:
    heading = _storage.unguarded(heading)
    if index := re.fullmatch(r"output\[(\d+)\]", loosely(heading)):
        return int(index[1])
    bare = heading.removeprefix("output.")
    return bare if bare in taken else heading


def _places(sheet: Sheet, controls: list[str], outputs: list[str]) -> dict[Name, int]:
    """The column of each control, and of each of the table's own headings that it has."""
    taken = [*controls, *OWN_COLUMNS]
    found = matched([*taken, *outputs], sheet.headings)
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


def _is_row_numbers(heading: str, leads: bool) -> bool:
    """Whether pandas made this column of an index."""
    return bool(re.fullmatch(r"\s*|Unnamed: \d+", heading)) or (
        leads and heading in ("index", "level_0")
    )


def _error(cell: object) -> str | None:
    return cell if isinstance(cell, str) and not is_blank(cell) and not readings(cell) else None


def _points(sheet: Sheet, columns: dict[int, Column], places: list[int]) -> np.ndarray:
    """The controls in these columns, with a row for each simulation."""
    for place in places:
        numbers, unread = columns[place]
        if not np.isfinite(numbers).all():
            row = int(np.isfinite(numbers).argmin())
            is_ambiguous = row in unread and readings(sheet.columns[place][row])
            reason = unread[row] if is_ambiguous else "but a control needs a finite number"
            raise ValueError(f"{sheet.cell(row, place)}, {reason}. Correct it, or drop the row.")
    return np.column_stack([columns[place].numbers for place in places])


def read_earlier(table: object, task: Task, labels: Sequence[Name] | None) -> Earlier | None:
    """The table's simulations, if it has any. Rows of the mean model are left out."""
    controls = control_columns(task.controls.names)
    needed = [name for name in task.needs.names if isinstance(name, str)]
    sheet = sheet_of(table, controls)
    found = _places(sheet, controls, needed)
    indices = _realisations(sheet, found, labels, task.count)
    sheet = sheet.rows(indices != MEAN_MODEL)
    count = len(sheet.places)
    if not count:
        return None
    others = [
        place
        for place, heading in enumerate(sheet.headings)
        if place not in found.values()
        and (heading in needed or not _is_row_numbers(heading, place < min(found.values())))
    ]
    numeric = [found[name] for name in (*controls, "duration") if name in found]
    columns = sheet.numbers(numeric + others)
    points = _points(sheet, columns, numeric[: len(controls)])[:, np.argsort(task.controls.order)]
    errors = list(map(_error, sheet.columns[found["error"]] if "error" in found else [""] * count))

    values: dict[Name, np.ndarray] = {}
    complaints: dict[Name, str] = {}
    texts = []
    for place in others:
        name = _output_name(sheet.headings[place], [*OWN_COLUMNS, *controls])
        if name in values:
            complaints[name] = f"{sheet.source} has several columns for {name!r}. Keep one."
            continue
        values[name], unread = columns[place]
        for row, reason in unread.items():
            texts.append((row, name, _storage.unguarded(str(sheet.columns[place][row]))))
            if not errors[row]:
                complaints.setdefault(name, f"{sheet.cell(row, place)}, {reason}.")
    return Earlier(
        Proposed(EARLIER, indices[indices != MEAN_MODEL], points),
        Outputs(tuple(values), np.reshape([*values.values()], (-1, count)).T, tuple(texts)),
        errors,
        columns[found["duration"]].numbers if "duration" in found else np.full(count, np.nan),
        list(map(complaints.get, values)),
    ).named(needed)
