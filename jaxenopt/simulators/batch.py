"""What a simulator is asked to run, and what it reports."""

import re
from typing import NamedTuple

import numpy as np

from jaxenopt._types import Unflatten
from jaxenopt.evaluation.outputs import VALUE, Needs, Outputs, column_name
from jaxenopt.simulators.realisations import Realisations


class Batch(NamedTuple):
    """Pairs on the host, with what turns them into a function's arguments."""

    xs: Realisations
    indices: np.ndarray
    points: np.ndarray  # `(n, d)`
    unflatten: Unflatten | None = None
    ids: np.ndarray | None = None  # In a run's record.
    needs: Needs = tuple  # The outputs without which a simulation has failed. By default, all.


class Finished(NamedTuple):
    """Pairs that have ended."""

    rows: np.ndarray  # Their positions in the batch.
    outputs: Outputs | None
    errors: list[str | None]
    seconds: float = np.nan  # For each.
    attempts: int = 1
    lost: bool = False  # Whether it was the executor that failed, so that they never ran out.
    crashed: bool = False  # Whether they were lost with a worker.


def faults(outputs: Outputs, needs: Needs) -> list[str | None]:
    """For each row of outputs, why it is a failure, if it is one."""
    finite = np.isfinite(outputs.values)
    needed = needs(outputs.names)
    values, errors = outputs.columns(needed), list[str | None]([None] * len(finite))
    for row in np.flatnonzero(~np.isfinite(values).all(1) | ~finite.any(1)):
        if not finite[row].any():
            errors[row] = f"It returned {outputs.values[row, 0]}."
            continue
        column = int(np.isfinite(values[row]).argmin())
        name = needed[column]
        if name not in outputs.names:
            errors[row] = f"It returned no output {name!r}."
        else:
            where = "" if name == VALUE else f" for {column_name(name)}"
            errors[row] = f"It returned {values[row, column]}{where}."
    return errors


def summary(error: str) -> str:
    """A whole error without its traceback."""
    return re.split(r"\n\n[ +]*(?:Exception Group )?Traceback \(most recent call last\)", error)[0]
