"""Turns what a simulator reports, or a user tells, into an entry of the record."""

from collections.abc import Mapping

import numpy as np

from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.outputs import VALUE, BadResult, Name, Outputs, outputs_of
from jaxenopt.optimisation.record.earlier import read_earlier
from jaxenopt.optimisation.record.record import Ended, Proposed, Record
from jaxenopt.optimisation.task.task import Task
from jaxenopt.simulators.batch import Finished, faults


def _named(outputs: Outputs | None, count: int) -> Outputs:
    """A result with one element is a number, and one with nothing finite names no outputs."""
    if outputs is None or not np.isfinite(outputs.values).any():
        return Outputs((), np.zeros((count, 0)))
    return outputs._replace(names=(VALUE,)) if outputs.names == (0,) else outputs


def as_entry(ids: np.ndarray, finished: Finished) -> Ended:
    """The entry of a simulator's report."""
    names, values = _named(finished.outputs, len(ids))
    costs = np.full(len(ids), finished.seconds), np.full(len(ids), finished.attempts, np.int32)
    return Ended(ids, list(names), values, finished.errors, *costs, not finished.lost)


def _each(values: PyTree, count: int) -> list[Outputs | None]:
    """The outputs of each of so many jobs."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    listed = isinstance(values, list | tuple) and not hasattr(values, "_fields")
    if listed and len(values) == count:
        return [None if value is None else outputs_of(value) for value in values]
    if count == 1 and values is None:
        return [None]
    if count == 1 and is_pandas(values) and values.ndim == 1:
        return [outputs_of(values.iloc[0] if values.index.dtype.kind in "iu" else values)]
    if count == 1 and (isinstance(values, Mapping) or np.ndim(values) <= 1):
        return [outputs_of(values)]
    if is_pandas(values) and values.ndim == 1:
        return _each(values.tolist(), count)
    names, rows = outputs_of(values, count)
    return [Outputs(names, row[None]) for row in rows]


def told(
    task: Task,
    record: Record,
    ids: np.ndarray,
    values: PyTree,
    error: str | None,
    duration: Numbers | None,
) -> Ended:
    """The entry of a user's results. Results that do not fit the task are refused."""
    try:
        each = _each(values, len(ids))
    except BadResult as reason:
        raise ValueError(
            f"Expected one result for each of {len(ids)} jobs, and ids= tells some of the jobs. "
            f"{str(reason).replace('It returned', 'But this is')}"
        ) from None
    named = [_named(outputs, 1) for outputs in each]
    names: tuple[Name, ...] = tuple(dict.fromkeys(n for own in named for n in own.names))
    needs = task.needs.after((*record.names, *names))
    if names:
        needs.among(names)
    reasons = [
        faults(outputs, needs)[0] if outputs else "It returned nan."
        for outputs in (own if own.names else raw for own, raw in zip(named, each, strict=True))
    ]
    seconds = np.asarray(np.nan if duration is None else duration, float)
    if seconds.shape not in ((), ids.shape):
        raise ValueError(f"duration must be one number or {len(ids)}, one for each job.")
    return Ended(
        ids,
        list(names),
        np.concatenate([outputs.columns(names) for outputs in named]),
        [reason and str(error or reason) for reason in reasons],
        np.broadcast_to(seconds, ids.shape),
        np.ones(len(ids), np.int32),
    )


def earlier_entries(
    task: Task, labels: list[Name] | None, table: PyTree
) -> tuple[Proposed, Ended] | tuple[()]:
    """The entries of simulations that exist already. A table that does not fit is refused."""
    proposed, outputs, errors, seconds = read_earlier(table, task.controls, labels, task.count)
    if not errors:
        return ()
    try:
        task.needs.among(outputs.names)
    except ValueError as error:
        raise ValueError(f"In earlier: {error}") from None
    errors = [own or fault for own, fault in zip(errors, faults(outputs, task.needs), strict=True)]
    ids, attempts = np.arange(len(errors)), np.ones(len(errors), np.int32)
    return proposed, Ended(ids, list(outputs.names), outputs.values, errors, seconds, attempts)
