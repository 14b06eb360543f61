"""What tables, summaries and figures show of a record, in the user's own names and signs."""

import re
import textwrap
from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxenopt._types import Json
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import VALUE, Name, Outputs, column_name
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import Record, Round, round_numbers
from jaxenopt.optimisation.task.constraints import Linear
from jaxenopt.simulators.evaluator import summary

if TYPE_CHECKING:
    import pandas

OWN_COLUMNS = ("id", "round", "realisation", "label", "purpose", "duration", "attempts", "error")
_MOST_LINEAR = 12


def _apart(names: list[str], taken: list[str], prefix: str) -> list[str]:
    """Column names, with a prefix on any that another column has."""
    used = set(taken)
    renamed = []
    for name in names:
        while name in used:
            name = f"{prefix}.{name}"
        used.add(name)
        renamed.append(name)
    return renamed


def control_columns(names: list[str]) -> list[str]:
    """The headings of controls with these names."""
    return _apart(names, list(OWN_COLUMNS), "control")


def _with_texts(name: Name, column: np.ndarray, rows: Round) -> np.ndarray:
    """An output's column. It stays numbers if only failures gave text, which their errors hold."""
    texts = np.full(rows.size, None)
    for row in np.flatnonzero(rows.texts):
        texts[row] = rows.texts[row].get(name)
    shown = np.not_equal(texts, None) & rows.finished  # type: ignore[call-overload]
    if (shown & rows.succeeded).any() or (shown.any() and np.isnan(column).all()):
        return np.where(shown | np.isnan(column), texts, column)
    return column


def as_frame(record: Record, with_validation: bool = False) -> "pandas.DataFrame":
    """A row for each finished simulation. Those of validation come last."""
    import pandas

    checks = list(record.validation_rounds.values()) * with_validation
    rows = record.table(record.rounds + checks)
    layout = record.controls
    numbers = round_numbers(record.rounds + checks)
    table = {"id": rows.ids, "round": numbers, "realisation": rows.realisations}
    labels = np.full(record.size, None)
    if own := record.about["labels"]:
        labels = np.array([*own, "mean model"], object)[rows.realisations[: record.size]]
    others = [record.about["validation_labels"].get(r.validation, [None] * r.size) for r in checks]
    if own or any(map(any, others)):
        table["label"] = np.concatenate([labels, *others], dtype=object)
    purposes = [round_.purpose for round_ in record.rounds] + ["validation"] * len(checks)
    table["purpose"] = np.array(purposes, object)[numbers]
    controls = control_columns(layout.names)
    table |= zip(controls, rows.controls[:, layout.order].T, strict=True)
    headings = _apart(list(map(column_name, record.names)), [*OWN_COLUMNS, *controls], "output")
    for heading, name, column in zip(headings, record.names, rows.outputs.T, strict=True):
        table[heading] = _with_texts(name, column, rows)
    table |= {"duration": rows.seconds, "attempts": rows.attempts}
    frame = pandas.DataFrame({name: column[rows.finished] for name, column in table.items()})
    return frame.assign(error=pandas.Series(rows.errors[rows.finished], dtype=object))


def outputs_at(record: Record, point: np.ndarray) -> np.ndarray:
    """Each realisation's mean outputs at exactly this point, `(M, outputs)`. NaN if it has none."""
    rows = record.table()
    count = len(record.about["weights"])
    there = rows.finished & (rows.controls == point).all(1) & (rows.realisations != MEAN_MODEL)
    own = there & (rows.ids >= record.earlier_size)
    there = rows.succeeded & (own if own.any() else there)  # Earlier rows are only hearsay.
    sums = np.zeros((count, len(record.names)))
    np.add.at(sums, rows.realisations[there], rows.outputs[there])
    runs = np.bincount(rows.realisations[there], minlength=count)[:, None]
    return sums / np.where(runs, runs, np.nan)


def mean_outputs(record: Record) -> dict[Name, float]:
    """The weighted mean of each output at the best point, over the realisations that gave it."""
    outputs = np.ma.masked_invalid(outputs_at(record, record.steps[-1].controls))
    means = np.ma.filled(np.ma.average(outputs, 0, record.about["weights"]), np.nan)
    needs = record.needs
    usual = (record.order or record.names) + (needs.names if needs else ())
    pairs = zip(record.names, means.tolist(), strict=True)
    return {name: mean for name, mean in pairs if name in usual or not np.isnan(mean)}


class Limit(NamedTuple):
    """One side of a constraint on an output."""

    name: str
    column: int  # Among the record's outputs.
    side: str  # "lower" or "upper".
    bound: float
    probability: float | None
    by_step: np.ndarray  # At each step's point, measured or estimated.
    best_by_step: np.ndarray  # At the best point so far.

    def __str__(self) -> str:
        share = "" if self.probability is None else f" in {100 * self.probability:g}%"
        return f"{self.name} {'≤' if self.side == 'upper' else '≥'} {self.bound:g}{share}"

    @property
    def is_broken_at_start(self) -> bool:
        start = self.by_step[0]
        return start > self.bound if self.side == "upper" else start < self.bound


class Cause(NamedTuple):
    """Failed simulations whose errors differ in no more than numbers and folders."""

    heading: str
    ids: list[int]
    realisations: dict[str, None]  # In the order of their first failures.
    example: str


def _formula(names: Iterable[str], factors: Iterable[float]) -> str:
    terms = (f"{float(w):g} " * bool(w != 1) + name for name, w in zip(names, factors, strict=True))
    return " + ".join(terms).replace("+ -1 ", "− ").replace("+ -", "− ")


def objective_name(record: Record) -> str:
    """The objective, as a formula of the outputs if it is one."""
    needs = record.needs
    weights = (needs and needs.objective.weights) or {}
    if not weights or (weights == {VALUE: 1} and VALUE in (record.order or ())[:1]):
        return "objective"
    return _formula(map(column_name, weights), weights.values())


def described_linear(linear: Linear, controls: Controls) -> Json:
    """For a record's heading: the first few linear constraints, and how many more there are."""
    rows = []
    for factors, lower, upper in islice(zip(*linear, strict=True), _MOST_LINEAR):
        used = np.flatnonzero(factors[controls.order])
        text = _formula(np.take(controls.names, used), factors[controls.order][used])
        text = textwrap.shorten(text, 80, placeholder=" …")
        sides = {"=": lower} if lower == upper else {"≥": lower, "≤": upper}
        bounds = (f"{sign} {bound:g}" for sign, bound in sides.items() if np.isfinite(bound))
        rows.append((f"{text} {' and '.join(bounds)}", factors.tolist()))
    return rows, len(linear.matrix) - len(rows)


def linear_levels(record: Record, point: np.ndarray) -> str:
    """Where the linear constraints stand at a point."""
    rows, more = record.about["linear"]
    levels = [f"{text} is at {point @ factors:.6g}" for text, factors in rows]
    return "; ".join(levels + [f"and {more} more"] * bool(more))


def objective_of(record: Record, outputs: np.ndarray) -> np.ndarray:
    """The objective of these rows of outputs."""
    needs = record.needs
    if not needs:
        return np.full(len(outputs), np.nan)
    return needs.objective(Outputs(record.names, outputs))


def limits(record: Record) -> list[Limit]:
    """The limits on outputs, once the start has been scored."""
    found: list[Limit] = []
    needs = record.needs
    if not needs or not record.steps or np.isnan(record.steps[-1].value):
        return found
    constraints = record.about["settings"].get("constraints", ())
    for constraint, name in zip(constraints, needs.constrained, strict=True):
        column = record.names.index(name)
        for side in sorted(constraint.keys() & {"lower", "upper"}):
            paths = (
                np.array([row[kind][len(found)] for row in record.history])
                for kind in ("constraints", "best_constraints")
            )
            share = constraint.get("probability")
            found.append(Limit(column_name(name), column, side, constraint[side], share, *paths))
    return found


def levels(limits: list[Limit]) -> dict[str, float]:
    """Where each limit on an output stands, at the best point."""
    return {str(limit): float(limit.best_by_step[-1]) for limit in limits}


def realisation_names(record: Record) -> list[str]:
    """By position, with the mean model's last."""
    return [*map(str, record.about["labels"] or range(len(record.about["weights"]))), "mean model"]


def _without_particulars(error: str) -> tuple[str, ...]:
    """An error's first and last lines, with paths and numbers masked, but for exit codes."""
    lines = [line for line in summary(error).splitlines() if not line.startswith("Folder: ")]
    pattern = r"((?:code|signal|Errno) \d+)|[^\s'\"]*[/\\][^\s'\"]+|[-+]?\d[\d.]*(?:e[-+]?\d+)?"
    return tuple(re.sub(pattern, lambda m: m[1] or "#", line) for line in lines[:1] + lines[-1:])


def causes(record: Record) -> list[Cause]:
    """The failures by their cause, the commonest first."""
    rows = record.table()
    names = realisation_names(record)
    groups: dict[tuple[str, ...], Cause] = {}
    for number in np.flatnonzero(rows.failed).tolist():
        error = rows.errors[number]
        blank = Cause(error.partition("\n")[0], [], {}, error)
        cause = groups.setdefault(_without_particulars(error), blank)
        cause.ids.append(number)
        cause.realisations[names[rows.realisations[number]]] = None
    return sorted(groups.values(), key=lambda cause: -len(cause.ids))
