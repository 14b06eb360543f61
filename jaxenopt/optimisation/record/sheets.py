"""Tables as people save them: CSV in any dialect, Excel, or a DataFrame, with cells to point at."""

import codecs
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxenopt import _storage
from jaxenopt._types import PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.outputs import is_missing

_NO_VALUE = {"", "nan", "na", "n/a", "<na>", "none", "null", "-", "--"}
_EXCEL_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])")
_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}\s'’]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_WRITTEN_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def loosely(text: object) -> str:
    """A heading or a label without its case, its spaces, or the ' that guards it in a CSV file."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", str(text)).casefold()).lstrip(
        "'"
    )


def is_blank(cell: object) -> bool:
    """Whether a cell holds nothing, or a usual word for that."""
    if isinstance(cell, str):
        text = cell.strip().casefold()
        return text in _NO_VALUE or bool(_EXCEL_ERROR.fullmatch(text))
    return is_missing(cell) or (isinstance(cell, float | np.floating) and bool(np.isnan(cell)))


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


def _sure_marks(found: Sequence[dict[str, float]]) -> set[str]:
    return {mark for each in found if len(each) == 1 for mark in each}


class Column(NamedTuple):
    """A column's numbers, with NaN for other cells."""

    numbers: np.ndarray
    unread: dict[int, str]  # Why each cell that is not blank is no number.


class Sheet(NamedTuple):
    """The rows under a table's headings."""

    headings: list[str]
    columns: list[np.ndarray]
    places: list[str]  # What the user calls each row.
    source: str
    is_text: bool = False  # Whether numbers are text too.
    usual_mark: str | None = "."  # The decimal mark, if no cell shows it.

    def cell(self, row: int, column: int) -> str:
        """Where a cell is, and what it holds."""
        content = self.columns[column][row : row + 1].tolist()[0]
        empty = is_blank(content) and not (isinstance(content, str) and content.strip())
        said = "is empty" if empty else f"holds {content!r:.60}"
        return (
            f"In {self.source}, {self.places[row]} of the column {self.headings[column]!r} {said}"
        )

    def rows(self, chosen: np.ndarray) -> "Sheet":
        places = [place for place, kept in zip(self.places, chosen, strict=True) if kept]
        return self._replace(columns=[column[chosen] for column in self.columns], places=places)

    def numbers(self, columns: Sequence[int]) -> list[Column]:
        """These columns. The other cells tell whether 1,234 is about one or about a thousand."""
        found = {
            c: [{} if is_blank(cell) else readings(cell) for cell in self.columns[c]]
            for c in columns
            if self.columns[c].dtype.kind not in "biuf"
        }
        marks = set().union(*map(_sure_marks, found.values()))
        return [
            self._column(c, found[c], marks) if c in found else Column(self.columns[c] + 0.0, {})
            for c in columns
        ]

    def _column(self, column: int, found: list[dict[str, float]], marks: set[str]) -> Column:
        cells, own = self.columns[column], _sure_marks(found)
        marks = own or marks or set(self.usual_mark or "")
        mark = next(iter(marks)) if len(marks) == 1 else None
        other = "," if mark == "." else "."
        # A lone mark is taken to part thousands only if a neighbour surely has such marks.
        groups = any(
            list(each) == [mark] and other in str(c) for c, each in zip(cells, found, strict=True)
        )
        numbers, unread = np.full(len(cells), np.nan), {}
        for row, (cell, each) in enumerate(zip(cells, found, strict=True)):
            if len(set(each.values())) == 1:
                numbers[row] = next(iter(each.values()))
            elif each and mark and (groups or mark in cell):
                numbers[row] = each[mark]
            elif each:
                low, high = sorted(each.values())
                unread[row] = (
                    f"which may be {low:g} or {high:g}. Write it with no mark between thousands, "
                    "or with a fourth decimal"
                )
            elif not is_blank(cell):
                unread[row] = "which is not a number. Correct it, or empty it to mark a failure"
        return Column(numbers, unread)


def _decoded(content: bytes) -> str:
    try:
        return content.decode(_ENCODINGS.get(content[:2], "utf-8-sig"))
    except UnicodeDecodeError:  # Excel's default on Windows.
        return content.decode("cp1252", errors="replace")


def _grids(path: Path) -> Iterator[tuple[str, str | None, list[list[PyTree]]]]:
    """Each way to cut the file into cells, with its name and its separator."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give earlier= a CSV or an Excel file.")
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        import openpyxl

        try:
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, ValueError):
            raise ValueError(
                f"{path} is no .xlsx workbook. Save it as one, or as CSV. For a checkpoint, pass "
                "eo.load_run(path).simulations."
            ) from None
        for sheet in book.worksheets:
            yield f"{path}, sheet {sheet.title!r}", None, list(map(list, sheet.values))
        return
    text = _decoded(content)
    for separator in ",;\t| ":
        rows = _storage.csv_rows(text, separator, skip_spaces=separator != "\t")
        if separator == " ":  # Then spaces at the end of a line part nothing.
            rows = [row[:-1] if row and not row[-1] else row for row in rows]
        yield str(path), separator, rows


def _under(source: str, separator: str | None, grid: list[list[PyTree]], top: int) -> Sheet:
    """The sheet whose headings are in this row. Empty rows and repeats of it are dropped."""
    headings, rows, places = ["" if cell is None else str(cell) for cell in grid[top]], [], []
    for number, row in enumerate(grid[top + 1 :], top + 2):
        if all(cell is None or not str(cell).strip() for cell in row) or row == grid[top]:
            continue
        spare = row[len(headings) :]
        # A decimal comma between commas shifts the cells, and then the last may well be empty.
        if len(row) < len(headings) or (spare and (separator == "," or any(spare))):
            raise ValueError(
                f"In {source}, row {number} has {len(row)} cells, but there are {len(headings)} "
                f"headings. It begins with {row[0]!r:.40}. Give it a cell for each, or remove it. "
                "Numbers with a decimal comma need ; between them."
            )
        rows.append(row[: len(headings)])
        places.append(f"row {number}")
    columns = list(np.array(rows, object).reshape(len(rows), len(headings)).T)
    return Sheet(
        headings, columns, places, source, bool(separator), None if separator == ";" else "."
    )


def sheet_of(table: PyTree, headings: Sequence[str]) -> Sheet:
    """The table in a DataFrame or a file. In a file, it starts at the row with these headings."""
    if is_pandas(table) and table.ndim == 2:
        if any(name is not None and name not in table for name in table.index.names):
            table = table.reset_index()
        columns = [column.to_numpy() for _, column in table.items()]
        columns = [c.astype(float if c.dtype.kind == "f" else c.dtype) for c in columns]
        places = [f"the row {label!r}" for label in table.index.tolist()]
        sheet = Sheet(list(map(str, table.columns)), columns, places, "earlier")
        return sheet.rows(table.notna().any(axis=1).to_numpy())
    if not isinstance(table, str | os.PathLike):
        raise TypeError(
            "earlier must be a DataFrame like best.simulations, or the path of a CSV or Excel "
            f"file, not {table!r:.60}."
        )
    wanted, found = set(map(loosely, headings)), []
    for source, separator, grid in _grids(Path(table).expanduser()):
        scores = [(len(wanted & set(map(loosely, row))), -n) for n, row in enumerate(grid[:100])]
        if scores:
            found.append((max(scores)[0], (source, separator, grid, -max(scores)[1])))
    if not found:
        raise ValueError(f"{table} is empty. Give it a row of headings, as in simulations.csv.")
    whole = [each[0] for score, each in found if score == len(wanted) and each[1] is None]
    if len(whole) > 1:
        raise ValueError(
            f"Both {whole[0]} and {whole[1]} hold simulations. Read the one that you mean with "
            "pandas.read_excel, and pass that."
        )
    score, best = max(found, key=lambda pair: pair[0])
    source, separator, grid, top = best
    return (
        _under(*best) if score == len(wanted) else _under(source, separator, grid[: top + 1], top)
    )
