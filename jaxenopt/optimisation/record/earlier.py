"""Simulations that exist already, from a table in the form of `Result.simulations`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxenopt import _storage
from jaxenopt._types import PyTree
from jaxenopt.evaluation.outputs import VALUE, Name, Outputs, column_name
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import EARLIER, Ended, Proposed
from jaxenopt.optimisation.record.sheets import Sheet, is_blank, loosely, readings, sheet_of
from jaxenopt.optimisation.record.views import OWN_COLUMNS, control_columns
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Task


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
    complaints: dict[Name, str]  # About a cell in each output that cannot be used as it is.

    def named(self, names: Sequence[Name]) -> "Earlier":
        """With these spellings of its outputs' names."""
        own, complaints = list(self.outputs.names), dict(self.complaints)
        for name, places in matched(names, own).items():
            if places:
                own[places[0]] = name
            if len(places) > 1:
                complaints[name] = f"earlier has {len(places)} columns for {name!r}. Keep one."
        now = dict(zip(self.outputs.names, own, strict=True))
        texts = tuple((row, now[name], text) for row, name, text in self.outputs.texts)
        complaints = {now.get(name, name): text for name, text in complaints.items()}
        outputs = Outputs(tuple(own), self.outputs.values, texts)
        return self._replace(outputs=outputs, complaints=complaints)

    def likely_order(self, needs: Wanted) -> tuple[Name, ...] | None:
        """The order of the loss's outputs, as far as it matters, if the table settles it."""
        finite = np.isfinite(self.outputs.values).any(0)
        names = [name for name, used in zip(self.outputs.names, finite, strict=True) if used]
        if not needs.goes_by_position:
            return ()
        if indices := [name for name in self.outputs.names if isinstance(name, int)]:
            return tuple(range(max(indices) + 1))
        only_one = needs.objective.weights is None or needs.objective.is_implied
        if not only_one or any(isinstance(name, int) for name in needs.constrained):
            return None
        free = [name for name in names if name not in needs.constrained] or names
        if matched([VALUE], free)[VALUE] and not needs.constrained:
            return (VALUE,)
        return tuple(free) if len(free) == 1 else None

    def check(self, names: Sequence[Name]) -> None:
        """Refuse a table that cannot give these outputs."""
        for name in () if all(self.errors) else names:
            if name in self.complaints:
                raise ValueError(self.complaints[name])
            if name not in self.outputs.names:
                columns = list(map(column_name, self.outputs.names))
                raise ValueError(
                    f"earlier has no column for the output {column_name(name)!r}, but only "
                    f"{columns!r:.200}. Rename the right one."
                )
            if np.isnan(self.outputs.columns((name,))).all() and not any(self.errors):
                raise ValueError(
                    f"The column {column_name(name)!r} of earlier has no numbers. If it holds "
                    "formulas, open the file and save it, so that it holds their results too."
                )

    def ended(self, errors: list[str | None]) -> Ended:
        """The record's entry for these simulations, with these errors."""
        ids, (names, values, texts) = np.arange(len(errors)), self.outputs
        costs = self.seconds, np.ones(len(errors), np.int32)
        return Ended(ids, list(names), values, errors, *costs, texts=texts)


def _label_key(cell: object) -> str | float | None:
    """A label reduced to what survives saving in a spreadsheet."""
    if is_blank(cell):
        return None
    values = set(readings(cell).values())
    return values.pop() if len(values) == 1 else loosely(cell)


def _by_label(
    sheet: Sheet, column: int, labels: Sequence[Name], hints: np.ndarray
) -> list[int | None]:
    """Match rows by label. If a program has mangled a label, the position decides."""
    places = dict[object, list[int]]()
    for index, label in enumerate([*labels, "mean model"]):
        places.setdefault(_label_key(label), []).append(
            index if index < len(labels) else MEAN_MODEL
        )

    def find(cell: object, hint: float) -> int | None:
        key = _label_key(cell)
        alike = places.get(key, [])
        if key is None and not alike and hint in range(len(labels)):
            return int(hint)
        if len(alike) == 1:
            return alike[0]
        exact = [index for index in alike if labels[index] == cell]
        if len(exact) == 1 and (not isinstance(key, float) or hint not in alike):
            return exact[0]
        return int(hint) if hint in alike else None

    return list(map(find, sheet.columns[column].tolist(), hints))


def _realisations(
    sheet: Sheet, found: dict[Name, int], labels: Sequence[Name] | None, count: int
) -> np.ndarray:
    """Each row's position in `xs`: by its label if both have them."""
    column = found.get("label" if labels and "label" in found else "realisation")
    if column is None and count == 1:
        return np.zeros(len(sheet.places), np.int32)
    if column is None:
        raise ValueError("earlier needs a column 'realisation', with each row's position in xs.")
    numbers = np.full(len(sheet.places), np.nan)
    if "realisation" in found:
        numbers = sheet.numbers([found["realisation"]])[0].numbers
    cells = sheet.columns[column].tolist()
    words = [
        c
        for c in cells
        if isinstance(c, str)
        and not (sheet.is_text and re.fullmatch(r"\s*-?(0|[1-9]\d*)([.,]0)?\s*", c))
    ]
    if labels and column == found.get("label"):
        indices = _by_label(sheet, column, labels, numbers)
    elif labels and words:
        indices = _by_label(sheet, column, labels, np.full(len(cells), np.nan))
    else:
        known = {*range(count), MEAN_MODEL}
        indices = [int(number) if number in known else None for number in numbers.tolist()]
    if None in indices:
        raise ValueError(
            f"{sheet.cell(indices.index(None), column)}, which is none of the {count} in xs, or "
            "could be several. Positions count from 0. Drop the rows of other realisations."
        )
    return np.array(indices, np.int32)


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


def read_earlier(table: PyTree, task: Task, labels: Sequence[Name] | None) -> Earlier | None:
    """The table's simulations, if it has any. Rows of the mean model are left out."""
    controls = control_columns(task.controls.names)
    needed = [name for name in task.needs.names if isinstance(name, str)]
    sheet = sheet_of(table, controls)
    found = _places(sheet, controls, needed)
    indices = _realisations(sheet, found, labels, task.count)
    sheet, indices = sheet.rows(indices != MEAN_MODEL), indices[indices != MEAN_MODEL]
    if not len(indices):
        return None
    others = [
        place
        for place, heading in enumerate(sheet.headings)
        if place not in found.values()
        and (heading in needed or not _is_row_numbers(heading, place < min(found.values())))
    ]
    places = [
        *(found[name] for name in controls),
        *others,
        *([found["duration"]] if "duration" in found else []),
    ]
    read = dict(zip(places, sheet.numbers(places), strict=True))
    for place in places[: len(controls)]:
        for row in np.flatnonzero(~np.isfinite(read[place].numbers))[:1].tolist():
            reason = read[place].unread.get(row, "")
            reason = reason if "may be" in reason else "but a control needs a finite number"
            raise ValueError(f"{sheet.cell(row, place)}, {reason}. Correct it, or drop the row.")
    points = np.column_stack([read[found[name]].numbers for name in controls])
    errors = list(
        map(_error, sheet.columns[found["error"]] if "error" in found else [None] * len(indices))
    )

    columns, texts, complaints = dict[Name, np.ndarray](), list[PyTree](), dict[Name, str]()
    for place in others:
        name = _output_name(sheet.headings[place], [*OWN_COLUMNS, *controls])
        numbers, unread = read[place]
        if name in columns:
            complaints[name] = f"{sheet.source} has several columns for {name!r}. Keep one."
            continue
        columns[name] = numbers
        texts += [(row, name, _storage.unguarded(str(sheet.columns[place][row]))) for row in unread]
        for row in [row for row in unread if not errors[row]][:1]:
            complaints[name] = f"{sheet.cell(row, place)}, {unread[row]}."
    values = np.array(list(columns.values())).reshape(len(columns), len(indices)).T
    return Earlier(
        Proposed(EARLIER, indices, points[:, np.argsort(task.controls.order)]),
        Outputs(tuple(columns), values, tuple(texts)),
        errors,
        read[found["duration"]].numbers if "duration" in found else np.full(len(indices), np.nan),
        complaints,
    ).named(needed)
