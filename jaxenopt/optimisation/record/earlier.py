"""Simulations that exist already: a DataFrame, or a CSV or Excel file as people save them."""

import csv
import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A workbook's bytes count as it is unpacked.
_LIMITS = {"bytes": 500_000_000, "rows": 3_000_000, "cells": 30_000_000}

# Fortran writes asterisks for a number that does not fit.
_BLANK = re.compile(
    r"|[-+]?nan(\(\w*\))?|n/?a|<na>|<?missing>?|none|null|--?|\*+|#(n/a|[a-z/0]+[!?])", re.I
)
# Excel translates FALSE.
_NO_ERROR = re.compile(
    r"\.?(f|false|falsch|falsk|falskt|falso|faux|onwaar|usann)\.?|no?|no errors?|ok|success|passed",
    re.I,
)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.I)
# Its exponents may have a D or a Q, and those of three digits have no letter.
_FORTRAN = re.compile(r"([-+]?\d*\.\d*(?=[-+]\d{3}$)|[-+.\d]+(?=[dq]))[dq]?([-+]?\d+)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,\s'’]\d{3})+(\.\d*)?")
_ACCOUNTED = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")  # Negative, as accountants write it.
_OTHER_MARK = str.maketrans(".,", ",.")
_SEPARATORS = ",;\t|"  # Besides the space.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "cp1252"  # Those that Excel writes.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How .xlsx and .xls files begin.
_CALCULATE = "Open the workbook, have it calculated, and save it, so that it holds the results too."

Row = list[Any]


class _Formula(str):
    """The place of a cell whose formula was never calculated."""


def _loosely(text: object) -> str:
    """A heading or a label without its case, its spaces, or the ' that guards it in a CSV file."""
    folded = unicodedata.normalize("NFC", str(text)).casefold()
    return re.sub(r"[\s_\ufeff]+", "", folded).lstrip("'")


def _is_blank(cell: object) -> bool:
    """Whether a cell holds nothing, or a usual word for that."""
    return is_missing(cell) or bool(_BLANK.fullmatch(str(cell).strip()))


def _number(text: str) -> float:
    if parts := _FORTRAN.fullmatch(text):
        text = "e".join(parts.groups())
    elif _GROUPED.fullmatch(text):
        text = re.sub(r"[,\s'’]", "", text)
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _readings(cell: object) -> tuple[float, float]:
    """The number in a cell, or NaN: if its decimal mark is a point, and if it is a comma."""
    if isinstance(cell, int | float | np.number | np.bool_):
        return float(cell), float(cell)
    text = unicodedata.normalize("NFKC", str(cell)).strip().lstrip("'").replace("−", "-")
    if negative := _ACCOUNTED.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return _number(text), _number(text.translate(_OTHER_MARK))


def _all_readings(cells: np.ndarray) -> np.ndarray:
    """The readings of a column, as `(rows, 2)`."""
    if cells.dtype.kind in "biuf":
        return np.column_stack([cells, cells]).astype(float)
    readings = np.full((len(cells), 2), np.nan)
    if cells.dtype.kind == "T":  # NumPy reads plain numbers many times faster.
        point = np.strings.find(cells, ".")
        may_be_grouped = (point >= 0) & (point + 4 == np.strings.str_len(np.strings.rstrip(cells)))
        with suppress(ValueError):
            readings[:, 0] = np.where(may_be_grouped, np.nan, cells.astype(float))
            readings[point < 0, 1] = readings[point < 0, 0]
    others = np.isnan(readings[:, 0])
    readings[others] = np.fromiter(map(_readings, cells[others]), (float, 2))
    return readings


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
    places: Sequence[object]  # What the user calls each row.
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
        elif str(content).startswith("="):
            reason = f"a formula that was never calculated. {_CALCULATE}"
        place = f"row {self.places[row]!r} of the column {self.headings[column]!r}"
        return f"In {self.source}, {place} {said}, {reason}"

    def numbers(self) -> np.ndarray:
        """Each column's numbers. Other cells tell whether 1,234 is about one or a thousand."""
        readings = list(map(_all_readings, self.columns))
        marks = set().union(*map(_sure_marks, readings))
        if not marks and self.separator != ";":  # Semicolons often go with decimal commas.
            marks = {"."}
        return np.array(list(map(_numbers, self.columns, readings, itertools.repeat(marks))))


def _check_size(source: object, **counts: int) -> None:
    for unit, count in counts.items():
        most = _LIMITS[unit]
        if count > most:
            raise ValueError(
                f"{source} holds more than {most:,} {unit}, the limit for earlier=. Keep only the "
                "columns that the run uses, and the rows near the best point."
            )


def _worksheet_rows(
    sheet: "ReadOnlyWorksheet", results: "ReadOnlyWorksheet", is_stale: bool
) -> Iterator[Row]:
    """The cells' values. The sheet of results is read only as far as there are formulas."""
    sheet.reset_dimensions()  # Many programs state them wrongly.
    results.reset_dimensions()
    stored = enumerate(results.rows)
    for number, row in enumerate(sheet.rows):
        values = [cell.value for cell in row]
        formulas = [place for place, cell in enumerate(row) if cell.data_type == "f"]
        found = next(cells for own, cells in stored if own == number) if formulas else ()
        for place in formulas:
            # Programs that cannot calculate store nothing, or a zero and a request to calculate.
            result = found[place].value
            lacks = not result and (is_stale or (result is None and found[place].data_type == "n"))
            values[place] = _Formula(row[place].coordinate) if lacks else result
        yield values


def _worksheets(path: Path, content: bytes) -> dict[str, Iterator[Row]]:
    from openpyxl import load_workbook

    file = io.BytesIO(content)
    try:
        archive = zipfile.ZipFile(file)
        _check_size(f"Unpacked, {path}", bytes=sum(part.file_size for part in archive.filelist))
        is_stale = bool(re.search(b'fullCalcOnLoad="[1t]', archive.read("xl/workbook.xml")))
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{path} is no .xlsx workbook. Save it as one, or as CSV. For a checkpoint, pass "
            "eo.load_run(path).simulations."
        ) from None
    results = load_workbook(file, read_only=True, data_only=True)
    return {
        f"{path}, sheet {sheet.title!r}": _worksheet_rows(sheet, results[sheet.title], is_stale)
        for sheet in load_workbook(file, read_only=True).worksheets
    }


def _csv(content: bytes, columns: int) -> tuple[Iterator[Row], str]:
    """The cells and their separator. After a wrong guess, the headings or labels are not found."""
    import chardet
    import clevercsv

    guess = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    file = io.TextIOWrapper(io.BytesIO(content), guess["encoding"] or "utf-8", "replace", "")
    sample = file.read(20_000 + 100 * columns)  # A title, the headings and a few rows.
    file.seek(0)
    # Comments and padding say nothing of the separator.
    sample = re.sub(r"(?m)^[#%].*\n|^ +| +(?=[ ,;\t|\r\n])|(?<=[,;\t|]) +|\0", "", sample)
    dialect = clevercsv.Detector().detect(sample, [*_SEPARATORS, " "])
    separator = (dialect and dialect.delimiter) or ","
    lines: Iterable[str] = file
    if separator == " ":  # In fields of a fixed width, a sign or asterisks may leave no space.
        lines = (re.sub(r"(?<=\d)(?=\*\*|-\d*\.\d)", " ", f"{line.rstrip()}\n") for line in file)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"), separator


def _ways_to_read(row: Row, separator: str | None) -> list[list[str]]:
    """The headings that a row may hold, the likelier first.

    NumPy and Fortran write them as one text, perhaps as a comment and with another separator.
    """
    cells = ["" if cell is None else str(cell) for cell in row]
    if not separator:
        return [cells]
    text = separator.join(cells).lstrip("#% ")
    parts = re.split(rf"[{_SEPARATORS}] *(?![\d,]+\])", text)
    parts = parts if parts[1:] else text.split()
    return [parts, cells] if cells[0].startswith(("#", "%")) else [cells, parts]


def _has_row_names(headings: list[str], rows: list[Row]) -> bool:
    """Whether rows begin with R's names for them, which have no heading."""
    names = {row[0] for row in rows if re.fullmatch(r"[1-9]\d*|[^\W\d].*", str(row[0]))}
    return (
        {len(row) for row in rows} == {len(headings) + 1}
        and len(names) == len(rows)
        and (any(row[-1] for row in rows) or _loosely(headings[-1]) == "error")
    )


def _sheet_under(
    headings: list[str], rows: Iterator[Row], top: int, source: str, separator: str | None
) -> Sheet:
    """The sheet whose rows begin with that of its headings, which has the number `top`."""
    first = next(rows)
    has_comments = str(first[0]).startswith(("#", "%"))
    filled = (
        (number, row)
        for number, row in enumerate(rows, top + 1)
        if row != first
        and any(cell is not None and str(cell).strip() for cell in row)
        and not (has_comments and str(row[0])[:2].strip() in ("#", "%"))
    )
    block = dict(itertools.islice(filled, 20))
    if top + 1 in block and np.isnan([*map(_readings, block[top + 1])]).all():
        del block[top + 1]  # Units.
    if separator and _has_row_names(headings, [*block.values()]):
        headings = ["", *headings]
    width = len(headings)
    dtype = "T" if separator else "O"
    blocks = [np.zeros((0, width), dtype)]
    places: list[int] = []
    while block:  # As Python's strings, all cells at once would take twice the memory.
        for number, row in block.items():
            # A decimal comma between commas shifts the cells, and the last may well be empty.
            is_long = any(row[width:]) or (len(row) > width and separator == ",")
            if separator and (len(row) < width or is_long):
                raise ValueError(
                    f"In {source}, row {number} has {len(row)} cells, but there are {width} "
                    f"headings. It begins with {row[0]!r:.40}. Give it a cell for each, or remove "
                    "it. Numbers with a decimal comma need ; between them."
                )
            block[number] = row = row[:width] + [None] * (width - len(row))
            for cell in () if separator else row:
                if isinstance(cell, _Formula):
                    raise ValueError(
                        f"In {source}, the formula in {cell} was never calculated. {_CALCULATE}"
                    )
        places += block
        _check_size(source, rows=len(places), cells=len(places) * width)
        blocks.append(np.array([*block.values()], dtype))
        block = dict(itertools.islice(filled, 1 + 50_000 // width))
    return Sheet(headings, list(np.concatenate(blocks).T), places, source, separator)


@_storage.long_cells()
def _read(path: Path, controls: list[str], others: list[Name]) -> Sheet:
    """The table in a file. It starts at the row that has the most of these headings."""
    _check_size(path, bytes=path.stat().st_size)
    content = path.read_bytes()
    lines = 0
    if content.startswith(_WORKBOOKS):
        grids = _worksheets(path, content)
        separator = None
    else:
        lines = max(map(content.count, b"\r\n"))
        _check_size(path, rows=lines, cells=lines + max(map(content.count, _SEPARATORS.encode())))
        grid, separator = _csv(content, len(controls))
        grids = {str(path): grid}
    heads: dict[str, list[Row]] = {source: [] for source in grids}
    for source, grid in grids.items():
        filled = 0
        for row in itertools.islice(grid, 100):
            heads[source].append(row)
            filled += sum(map(bool, row))
            if filled > 5000 + 2 * len(controls):  # No title is that long.
                break

    def lacking(wanted: Sequence[Name], headings: list[str]) -> int:
        return list(_matched(wanted, headings).values()).count([])

    candidates = sorted(
        (lacking(controls, headings), lacking(others, headings), rank, top, source, headings)
        for source, head in heads.items()
        for top, row in enumerate(head)
        if any(row)
        for rank, headings in enumerate(_ways_to_read(row, separator))
    )
    if not candidates:
        raise ValueError(f"{path} is empty. Give it a row of headings, as in simulations.csv.")
    whole = sorted({source for count, *_, source, _ in candidates if not count})
    if len(whole) > 1:
        raise ValueError(
            f"Both {whole[0]} and {whole[1]} hold simulations. Read the one that you mean with "
            "pandas.read_excel, and pass that."
        )
    *_, top, source, headings = candidates[0]
    _check_size(path, cells=lines * len(headings))
    # If a heading is missing, that is the fault to report, and not one in the rows.
    rows = itertools.islice(
        itertools.chain(heads[source], grids[source]), top, None if whole else top + 1
    )
    return _sheet_under(headings, rows, top + 1, source, separator)


def _sheet_of(
    table: "pandas.DataFrame | _storage.PathLike", controls: list[str], others: list[Name]
) -> Sheet:
    if isinstance(table, str | os.PathLike):
        return _read(Path(table).expanduser(), controls, others)
    import pandas

    if not isinstance(table, pandas.DataFrame):
        raise TypeError(
            "earlier must be a DataFrame like best.simulations, or the path of a CSV or Excel "
            f"file, not {table!r:.60}."
        )
    _check_size("The DataFrame", rows=len(table), cells=table.size)
    if any(name is not None and name not in table for name in table.index.names):
        table = table.reset_index()
    table = table.dropna(how="all")
    columns = [column.to_numpy() for _, column in table.items()]
    return Sheet(list(map(str, table.columns)), columns, table.index.tolist(), "earlier")


def _matched(wanted: Sequence[Name], given: Sequence[Name]) -> dict[Name, list[int]]:
    """Where each wanted name is among those given: exactly, or else but for case and spaces.

    Or else it is as R and MATLAB respell it, which make u.0. and u_0_ of u[0].
    """

    def key(name: Name) -> str:
        return _loosely(name).replace("realization", "realisation")

    exact: dict[Name, list[int]] = {name: [] for name in wanted}
    near = defaultdict(list)
    for place, name in enumerate(given):
        if name in exact:
            exact[name].append(place)
        else:
            for spelling in {key(name), str(name).replace(".", "_")}:
                near[spelling].append(place)
    return {
        name: places or near[key(name)] or near[re.sub(r"\W", "_", str(name))]
        for name, places in exact.items()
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
        """The order of the loss's outputs, as far as it matters, if the table settles it.

        The columns' order never does. If several could be the objective, the start must show it.
        """
        if not needs.goes_by_position:
            return ()
        if indices := [name for name in self.outputs.names if isinstance(name, int)]:
            return tuple(range(max(indices) + 1))
        if not needs.objective.is_unnamed or any(
            isinstance(name, int) for name in needs.constrained
        ):
            return None
        names = self.filled or list(self.complaints)  # Then a refusal need not wait for the loss.
        free = [name for name in names if name not in needs.constrained] or names
        if _matched([VALUE], free)[VALUE] and not needs.constrained:
            return (VALUE,)
        return tuple(free) if len(free) == 1 else None

    def check(self, names: Sequence[Name]) -> None:
        """Refuse a table that cannot give these outputs."""
        if all(self.errors):
            return
        for name in names:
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


def _by_label(cells: np.ndarray, labels: Sequence[Name], positions: np.ndarray) -> np.ndarray:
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

    return np.array(list(map(find, cells.tolist(), positions)))


def _realisations(
    sheet: Sheet, numbers: np.ndarray, found: dict[Name, int], labels: Sequence[Name], count: int
) -> np.ndarray:
    """Each row's position in `xs`, by its label if both have them. Validation's rows get −1."""
    has_labels = labels and "label" in found
    column = found.get("label" if has_labels else "realisation")
    is_other = np.zeros(len(sheet.places), bool)
    if "purpose" in found:
        is_other[:] = [_loosely(cell) == "validation" for cell in sheet.columns[found["purpose"]]]
    if column is None and count == 1:
        return np.where(is_other, MEAN_MODEL, 0)
    if column is None:
        raise ValueError("earlier needs a column 'realisation', with each row's position in xs.")

    def is_known(positions: np.ndarray) -> np.ndarray:
        return is_other | np.isin(positions, [*range(count), MEAN_MODEL])

    unknown = np.full(len(is_other), np.nan)
    positions = numbers[found["realisation"]] if "realisation" in found else unknown
    if labels:
        named = _by_label(sheet.columns[column], labels, positions if has_labels else unknown)
        if has_labels or is_known(named).sum() > is_known(positions).sum():
            positions = named
        elif is_known(named).all() and (named != positions)[~is_other].any():
            raise ValueError(
                f"In {sheet.source}, the column 'realisation' could hold positions in xs or its "
                "labels, which differ. Give the labels, in a column 'label'."
            )
    for row in np.flatnonzero(~is_known(positions)).tolist():
        reason = (
            f"which is none of the {count} in xs, or could be several. Positions count from 0. "
            "Drop the rows of other realisations."
        )
        raise ValueError(sheet.complaint(row, column, reason))
    return np.where(is_other, MEAN_MODEL, positions)


def _output_name(heading: str, taken: list[str]) -> Name:
    heading = _storage.unguarded(heading)
    if index := re.fullmatch(r"output ?[\[._](\d+)[\]._]", heading.strip().lower()):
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
    if len({found[name][0] for name in controls}) < len(controls):
        raise ValueError(f"{sheet.source} has one column for two controls. Name them exactly.")
    return {name: found[name][0] for name in taken if found[name]}


def _errors(cells: np.ndarray) -> list[str | None]:
    """Why each row failed, from texts, flags or codes. Fractions are measured errors, not codes."""
    codes = np.fmin(*_all_readings(cells).T)
    are_codes = np.array_equal(codes, codes.round(), equal_nan=True)

    def error(cell: object, code: float) -> str | None:
        if not np.isnan(code):
            return f"Its error was given as {cell}." if code and are_codes else None
        return None if _is_blank(cell) or _NO_ERROR.fullmatch(str(cell).strip()) else str(cell)

    return list(map(error, cells, codes))


def read_earlier(
    table: "pandas.DataFrame | _storage.PathLike", task: Task, labels: Sequence[Name] | None
) -> Earlier | None:
    """The table's simulations, if it has any besides the mean model's and validation's."""
    controls = control_columns(task.controls.names)
    needed = task.needs.by_name
    sheet = _sheet_of(table, controls, [*needed, VALUE, *OWN_COLUMNS])
    found = _places(sheet, controls, needed)
    if not sheet.places:
        raise ValueError(
            f"{sheet.source} has only a header, and no rows. Add them, or leave out earlier=."
        )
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
    errors: list[str | None] = [None] * len(rows)
    if "error" in found:
        errors = _errors(sheet.columns[found["error"]][rows])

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
                f"The column {heading!r} of earlier has no numbers. Has it formulas? {_CALCULATE}",
            )
    points = numbers[places][np.argsort(task.controls.order)].T
    return Earlier(
        Proposed(EARLIER, indices[rows].astype(np.int32), points),
        Outputs(tuple(columns), numbers[list(columns.values())].T, tuple(texts)),
        errors,
        numbers[found["duration"]] if "duration" in found else np.nan,
        complaints,
    ).named(needed)
