"""Reads a table of simulations that exist already, in the form of `Result.simulations`."""

import re
from collections.abc import Sequence

import numpy as np

from jaxenopt._types import PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.outputs import Name, Outputs
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.record.record import EARLIER, Proposed
from jaxenopt.optimisation.record.views import OWN_COLUMNS, control_columns


def _numbers(table: PyTree, columns: list[str], what: str) -> np.ndarray:
    try:
        return table[columns].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} in earlier must be numbers: {error}") from None


def _realisations(table: PyTree, labels: Sequence[Name] | None, count: int) -> np.ndarray:
    """Each row's position in `xs`: by its label if both have them."""
    column = "label" if labels and "label" in table else "realisation"
    if column not in table:
        raise ValueError("earlier needs a column 'realisation', with each row's position in xs.")
    named = labels and (column == "label" or table[column].dtype.kind not in "iuf")
    keys = [*map(str, labels or ()), "mean model"] if named else [*range(count), MEAN_MODEL]
    positions = dict(zip(keys, [*range(count), MEAN_MODEL], strict=True))
    given = [str(value) if named else value for value in table[column].tolist()]
    if unknown := [value for value in given if value not in positions]:
        raise ValueError(
            f"earlier has the {column} {unknown[0]!r}, which is none of the {count} in xs. "
            "Drop the rows of other realisations."
        )
    return np.array([positions[value] for value in given], np.int32)


def _output_name(heading: object, taken: list[str]) -> Name:
    if index := re.fullmatch(r"output\[(\d+)\]", str(heading)):
        return int(index[1])
    bare = str(heading).removeprefix("output.")
    return bare if bare in taken else str(heading)


def read_earlier(
    table: PyTree, layout: Controls, labels: Sequence[Name] | None, count: int
) -> tuple[Proposed, Outputs, list[str | None], np.ndarray]:
    """The table's pairs, outputs, errors and durations. Rows of the mean model are left out."""
    if not is_pandas(table) or table.ndim != 2:
        raise TypeError(f"earlier must be a DataFrame like best.simulations, not {table!r:.60}.")
    controls = control_columns(layout.names)
    if lacking := [name for name in controls if name not in table]:
        raise ValueError(
            f"earlier has no column for the control {lacking[0]!r}. It needs {controls!r:.200}."
        )
    indices = _realisations(table, labels, count)
    table, indices = table[indices != MEAN_MODEL], indices[indices != MEAN_MODEL]
    points = _numbers(table, controls, "controls")[:, np.argsort(layout.order)]
    if not np.isfinite(points).all():
        raise ValueError("Some controls in earlier are missing or infinite. Drop those rows.")
    taken = [*OWN_COLUMNS, *controls]
    # A table that has been through a CSV file may have gained its index as a column.
    outputs = [name for name in table if name not in taken and not str(name).startswith("Unnamed:")]
    outputs = [name for name in outputs if table[name].dtype.kind in "biuf"]
    names = tuple(_output_name(heading, taken) for heading in outputs)
    errors = table["error"] if "error" in table else [None] * len(table)
    seconds = _numbers(table.reindex(columns=["duration"]), ["duration"], "durations")[:, 0]
    return (
        Proposed(EARLIER, indices, points),
        Outputs(names, _numbers(table, outputs, "outputs")),
        [error if isinstance(error, str) and error else None for error in errors],
        seconds,
    )
