"""What tables, summaries and figures show of a record, in the user's own names and signs."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxenopt.evaluation.outputs import VALUE, Name, Outputs, column_name
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import Record
from jaxenopt.simulators.batch import summary

if TYPE_CHECKING:
    import pandas

OWN_COLUMNS = ("id", "round", "realisation", "label", "purpose", "duration", "attempts", "error")


def _apart(names: list[str], taken: list[str], prefix: str) -> list[str]:
    """Column names, with a prefix on any that another column has."""
    used, renamed = set(taken), []
    for name in names:
        while name in used:
            name = f"{prefix}.{name}"
        used.add(name)
        renamed.append(name)
    return renamed


def control_columns(names: list[str]) -> list[str]:
    """The headings of controls with these names."""
    return _apart(names, list(OWN_COLUMNS), "control")


def output_columns(names: tuple[Name, ...], controls: list[str]) -> list[str]:
    """The headings of these outputs, beside those of the controls."""
    return _apart(list(map(column_name, names)), [*OWN_COLUMNS, *controls], "output")


def _with_texts(
    record: Record, name: Name, ids: np.ndarray, column: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """An output's column. It stays numbers if only failures gave text, which their errors hold."""
    if not record.texts:
        return column
    texts = np.array([record.texts.get(number, {}).get(name) for number in ids.tolist()], object)
    shown = np.not_equal(texts, None)  # type: ignore[call-overload]
    if not (shown & ~errors.astype(bool)).any() and not (shown.any() and np.isnan(column).all()):
        return column
    return np.where(shown | np.isnan(column), texts, column)


def as_frame(record: Record) -> "pandas.DataFrame":
    """A row for each finished simulation."""
    import pandas

    everything, layout = record.columns(), record.controls
    ids = np.flatnonzero(everything["finished"])
    rows = {name: column[ids] for name, column in everything.items()}
    table = {"id": ids, "round": rows["round"], "realisation": rows["realisations"]}
    if labels := record.about["labels"]:
        named = np.array([*labels, "mean model"], object)
        table["label"] = named[
            np.where(rows["realisations"] == MEAN_MODEL, -1, rows["realisations"])
        ]
    table["purpose"] = np.array([r.purpose for r in record.rounds], object)[rows["round"]]
    controls = control_columns(layout.names)
    table |= dict(zip(controls, rows["controls"][:, layout.order].T, strict=True))
    for heading, name, column in zip(
        output_columns(record.names, controls), record.names, rows["outputs"].T, strict=True
    ):
        table[heading] = _with_texts(record, name, ids, column, rows["errors"])
    table |= {"duration": rows["seconds"], "attempts": rows["attempts"]}
    return pandas.DataFrame(table | {"error": pandas.Series(rows["errors"], dtype=object)})


def outputs_at(record: Record, point: np.ndarray) -> np.ndarray:
    """Each realisation's mean outputs at exactly this point, `(M, outputs)`. NaN if it has none."""
    rows, count = record.columns(), len(record.about["weights"])
    there = (rows["controls"] == point).all(1) & (rows["realisations"] != MEAN_MODEL)
    there &= rows["finished"] & ~rows["errors"].astype(bool)
    indices, outputs = rows["realisations"][there], rows["outputs"][there]
    sums = np.zeros((count, len(record.names)))
    np.add.at(sums, indices, outputs)
    runs = np.bincount(indices, minlength=count)[:, None]
    return sums / np.where(runs > 0, runs, np.nan)


def mean_outputs(record: Record, point: np.ndarray) -> dict[Name, float]:
    """The weighted mean of each output at this point, over the realisations that gave it."""
    outputs = outputs_at(record, point)
    weights = np.array(record.about["weights"])[:, None] * np.isfinite(outputs)
    totals = weights.sum(0)
    means = (weights * np.where(weights > 0, outputs, 0)).sum(0) / np.where(totals, totals, np.nan)
    usual = (*(record.order or record.names), *(needs.names if (needs := record.needs) else ()))
    pairs = zip(record.names, means.tolist(), strict=True)
    return {name: mean for name, mean in pairs if name in usual or not np.isnan(mean)}


class Limit(NamedTuple):
    """One side of a constraint on an output."""

    name: str
    column: int  # Among the record's outputs.
    side: str  # "lower" or "upper".
    bound: float
    by_step: np.ndarray  # At each step's point, measured or estimated.
    best_by_step: np.ndarray  # At the best point so far.
    probability: float | None

    def __str__(self) -> str:
        share = "" if self.probability is None else f" in {100 * self.probability:g}%"
        return f"{self.name} {'≤' if self.side == 'upper' else '≥'} {self.bound:g}{share}"


class Cause(NamedTuple):
    """Failed simulations whose errors differ in no more than numbers and folders."""

    heading: str
    ids: list[int]
    realisations: list[str]
    example: str


def objective_name(record: Record) -> str:
    """The objective, as a formula of the outputs if it is one."""
    if not (needs := record.needs):
        return "objective"
    terms = (needs.objective.weights or {}).items()
    parts = (f"{f'{float(w):g} ' if w != 1 else ''}{column_name(name)}" for name, w in terms)
    return (
        "objective"
        if list(terms) == [(VALUE, 1)] and VALUE in (record.order or ())[:1]
        else " + ".join(parts).replace("+ -", "− ")
    )


def objective_of(record: Record, outputs: np.ndarray) -> np.ndarray:
    """The objective of these rows of outputs."""
    needs = record.needs
    return (
        needs.objective(Outputs(record.names, outputs)) if needs else np.full(len(outputs), np.nan)
    )


def limits(record: Record) -> list[Limit]:
    """The limits on outputs, once the start has been scored."""
    found: list[Limit] = []
    if not record.steps or np.isnan(record.steps[-1].value) or not (needs := record.needs):
        return found
    constraints = record.about["settings"].get("constraints", ())
    for constraint, name in zip(constraints, needs.constrained, strict=True):
        for side in (side for side in ("lower", "upper") if side in constraint):
            by_step, best = (
                np.array([row[kind][len(found)] for row in record.history])
                for kind in ("constraints", "best_constraints")
            )
            output, share = (
                (column_name(name), record.names.index(name)),
                constraint.get("probability"),
            )
            found.append(Limit(*output, side, constraint[side], by_step, best, share))
    return found


def levels(record: Record) -> dict[str, float]:
    """Where each limit on an output stands, at the best point."""
    return {str(limit): float(limit.best_by_step[-1]) for limit in limits(record)}


def starts_beyond_a_limit(record: Record) -> bool:
    """Whether the start's outputs were beyond one, so that the result may have a worse value."""
    sides = {"upper": 1, "lower": -1}
    return any(sides[limit.side] * (limit.by_step[0] - limit.bound) > 0 for limit in limits(record))


def realisation_names(record: Record) -> list[str]:
    """By position, with the mean model's last."""
    return [*map(str, record.about["labels"] or range(len(record.about["weights"]))), "mean model"]


def _without_particulars(error: str) -> tuple[str, ...]:
    """An error's first and last lines, with paths and numbers masked, but for exit codes."""
    lines = [line for line in summary(error).splitlines() if not line.startswith("Folder: ")] or [
        ""
    ]
    pattern = r"((?:code|signal|Errno) \d+)|[^\s'\"]*[/\\][^\s'\"]+|[-+]?\d[\d.]*(?:e[-+]?\d+)?"
    return tuple(re.sub(pattern, lambda m: m[1] or "#", line) for line in (lines[0], lines[-1]))


def causes(record: Record) -> list[Cause]:
    """The failures by their cause, the commonest first."""
    groups, names = dict[tuple[str, ...], Cause](), realisation_names(record)
    for round_ in record.rounds:
        failed = round_.failed
        rows = zip(
            round_.ids[failed], round_.realisations[failed], round_.errors[failed], strict=True
        )
        for number, index, error in rows:
            blank = Cause(error.partition("\n")[0], [], [], error)
            cause = groups.setdefault(_without_particulars(error), blank)
            cause.ids.append(int(number))
            if names[index] not in cause.realisations:
                cause.realisations.append(names[index])
    return sorted(groups.values(), key=lambda cause: -len(cause.ids))
