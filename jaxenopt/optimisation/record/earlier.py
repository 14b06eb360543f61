"""Simulations that exist already, from a table in the form of `Result.simulations`."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxenopt import _storage
from jaxenopt.evaluation.outputs import VALUE, Name, Outputs, column_name
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import EARLIER, Proposed
from jaxenopt.optimisation.record.sheets import Column, Sheet, is_blank, loosely, readings, sheet_of
from jaxenopt.optimisation.record.views import OWN_COLUMNS, control_columns
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Task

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
