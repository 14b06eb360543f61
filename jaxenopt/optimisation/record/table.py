"""A record's simulations as the user sees them."""

from typing import TYPE_CHECKING

import numpy as np

from jaxenopt.evaluation.outputs import Name, column_name
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import Record

if TYPE_CHECKING:
    import pandas

OWN_COLUMNS = ("id", "round", "realisation", "label", "purpose", "duration", "attempts", "error")


def _apart(names: list[str], taken: list[str], prefix: str) -> list[str]:
    """The names, with a prefix on any that another column has."""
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
    table |= dict(zip(output_columns(record.names, controls), rows["outputs"].T, strict=True))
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
    return dict(zip(record.names, means.tolist(), strict=True))
