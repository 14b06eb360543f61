"""What a simulator is asked to run, and what it reports."""

import re
from typing import NamedTuple

import numpy as np

from jaxenopt._types import Unflatten
from jaxenopt.evaluation.outputs import VALUE, Needs, Outputs, column_name, every_output
from jaxenopt.simulators.realisations import Realisations


class Batch(NamedTuple):
    """Pairs on the host, with what turns them into a function's arguments."""

    xs: Realisations
    indices: np.ndarray
    points: np.ndarray  # `(n, d)`
    unflatten: Unflatten | None = None
    ids: np.ndarray | None = None  # In a run's record.
    needs: Needs = every_output  # Those without which a simulation has failed.


class Finished(NamedTuple):
    """Pairs that have ended."""

    rows: np.ndarray  # Their positions in the batch.
    outputs: Outputs | None
    errors: list[str | None]
    seconds: float = np.nan  # For each.
    attempts: int = 1
    lost: bool = False  # Whether it was the executor that failed, so that they never ran out.
    crashed: bool = False  # Whether they were lost with a worker.
    killed: bool = False  # Whether a signal from outside ended them, as a queue's does.


def faults(outputs: Outputs, needs: Needs) -> list[str | None]:
    """For each row of outputs, why it is a failure, if it is one."""
    finite = np.isfinite(outputs.values)
    needed = needs(outputs)
    lacking = ~np.isfinite(outputs.columns(needed))
    errors: list[str | None] = [None] * len(finite)
    texts = {(row, name): text for row, name, text in outputs.texts}
    for row in np.flatnonzero(lacking.any(1) | ~finite.any(1)).tolist():
        name = needed[lacking[row].argmax()] if lacking[row].any() else None
        if name not in outputs.names and not finite[row].any():
            name = outputs.names[0]
        if name not in outputs.names:
            errors[row] = f"It returned no output {name!r}."
        elif (row, name) in texts:
            text = f"{texts[row, name]!r:.60} for {column_name(name)}"
            errors[row] = f"It returned {text}, which is not a real number."
        else:
            where = f" for {column_name(name)}" if name != VALUE and finite[row].any() else ""
            errors[row] = f"It returned {outputs.values[row, outputs.names.index(name)]}{where}."
    return errors


def summary(error: str) -> str:
    """A whole error without its traceback."""
    return re.split(r"\n\n[ +]*(?:Exception Group )?Traceback \(most recent call last\)", error)[0]
