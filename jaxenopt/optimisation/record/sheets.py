"""Tables as people save them: CSV in any dialect, Excel, or a DataFrame, with cells to point at."""

import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxenopt import _storage
from jaxenopt.evaluation.outputs import is_missing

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
