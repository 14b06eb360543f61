"""How values enter a record: from a simulator, from `tell`, or from a table.

The first simulation that succeeds settles which outputs are meant by a position, such as the first
or the only one. From then on they go by name, so no later result and no table can change them.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.outputs import (
    VALUE,
    BadResult,
    Name,
    Needs,
    Outputs,
    is_missing,
    outputs_of,
)
from jaxenopt.optimisation.record.earlier import Earlier
from jaxenopt.optimisation.record.record import Ended, Record
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.simulators.evaluator import Finished, faults

if TYPE_CHECKING:
    import pandas


Errors = list[str | None]


def _judged(outputs: Outputs, errors: Iterable[str | None], needs: Needs) -> Errors:
    """The errors, with one added for each row that lacks an output that the run needs."""
    found = faults(outputs, needs) if outputs.names else itertools.repeat("It returned nan.")
    return [own or fault for own, fault in zip(errors, found, strict=False)]


def _ended(
    ids: np.ndarray, parts: Sequence[Outputs], errors: Errors, seconds: Numbers, attempts: int = 1
) -> Ended:
    """The record's entry for these parts, one below another."""
    names = tuple(dict.fromkeys(name for part in parts for name in part.names))
    values = np.concatenate([part.columns(names) for part in parts])
    # There is one part, or each has one row.
    texts = [
        (n + row, name, text) for n, part in enumerate(parts) for row, name, text in part.texts
    ]
    costs = np.full(len(ids), seconds, float), np.full(len(ids), attempts, np.int32)
    return Ended(ids, list(names), values, errors, *costs, texts=texts)


class Intake:
    """Makes a record's entries of results, and knows which outputs the run needs of them."""

    def __init__(self, asked: Wanted, record: Record, earlier: Earlier | None) -> None:
        """Take up the record, which may be a stored one. A table that does not fit is refused."""
        self._asked = self.needs = asked
        self._record = record
        self.mistake: ValueError | None = None  # Why the latest success did not fit the task.
        order = record.order
        if earlier and (order is None or not (record.is_confirmed or record.steps)):
            order = earlier.likely_order(asked)
            record.is_confirmed = False
        named = asked.by_name if earlier else []
        if order is not None:
            if record.steps:  # They were made for the first output, whatever else there is.
                objective = dataclasses.replace(asked.objective, is_implied=False)
                asked = Wanted(objective, asked.constrained)
            with suppress(ValueError):
                self.needs = asked.settled(order, (*record.names, *named))
                record.order = order
        self.earlier = earlier and earlier.named((*self.needs.names, *record.names))
        if self.earlier:  # Until the needs are settled, any column with numbers may be one.
            flawed = [name for name in self.earlier.filled if name in self.earlier.complaints]
            self.earlier.check(self.needs.names if self.needs.is_settled else named + flawed)

    def earlier_entry(self) -> Ended:
        """The record's entry for the table of earlier simulations."""
        assert self.earlier
        _, outputs, errors, seconds, _ = self.earlier
        if self.needs.is_settled:
            errors = _judged(outputs, errors, self.needs)
        return _ended(np.arange(len(errors)), [outputs], errors, seconds)

    def _settle(self, sound: Sequence[Outputs]) -> None:
        """Take the outputs' order from the first successes, or raise if the task does not fit."""
        order = sound[0].numeric
        shared = tuple(name for name in order if all(name in part.numeric for part in sound))
        if self._asked.objective.is_unnamed and shared:
            order = shared
        known = tuple(name for part in sound for name in part.names)
        known += self.needs.names if self.needs.is_settled else ()
        if self.earlier:
            self._take_names(self.earlier, self._asked.settled(order, known).names, known)
        # These are kept even if the task does not fit, so a resumed run can have another objective.
        record = self._record
        record.order = order
        record.is_confirmed = True
        record.mark_changed()
        self.needs = self._asked.settled(order, known)
        for round_ in record.rounds:
            judged = _judged(record.outputs(round_), round_.errors, self.needs)
            round_.errors = np.where(round_.finished, np.array(judged, object), round_.errors)

    def _take_names(
        self, earlier: Earlier, needed: tuple[Name, ...], names: Sequence[Name]
    ) -> None:
        """Spell the table's outputs as the loss does, if the table has those that are needed."""
        taken = self.needs.names
        named = earlier.named(needed).named([name for name in names if name not in taken])
        now = dict(zip(earlier.outputs.names, named.outputs.names, strict=True))
        try:
            named.check(needed)
            if self.needs.is_settled and tuple(map(now.get, taken, taken)) != needed:
                raise ValueError(
                    f"From earlier, the run took its outputs to be {list(taken)}, but the loss "
                    f"gives {list(needed)} in their places. Name them, with objective=."
                )
        except ValueError as error:
            raise ValueError(
                f"{error} The run has taken up the table as it was, so then pass overwrite=True."
            ) from None
        self.earlier = named
        record = self._record
        now = {old: new for old, new in now.items() if new not in record.names}
        record.names = tuple(now.get(name, name) for name in record.names)
        texts = record.rounds[0].texts
        texts[:] = [own and {now.get(n, n): text for n, text in own.items()} for own in texts]

    def _admitted(
        self, results: Iterable[tuple[Outputs | None, Errors]]
    ) -> tuple[list[Outputs], Errors]:
        """The outputs to keep of each result, and why each row is a failure, if it is one."""
        parts = []
        sound = []
        for outputs, errors in results:
            outputs = outputs or Outputs((), np.zeros((len(errors), 0)))
            if outputs.names == (0,):  # One element counts as a number.
                outputs = outputs._replace(names=(VALUE,))
            if self._lacks_objective(outputs):
                errors = _judged(outputs, errors, lambda outputs: outputs.names[:1])
            if not all(errors) and np.isfinite(outputs.values).any():
                sound.append(outputs)
            parts.append((outputs, errors))
        self.mistake = None
        try:
            if self.needs.is_settled and self._record.is_confirmed:
                self._check_choice(sound)
            elif sound:
                self._settle(sound)
        except ValueError as error:
            self.mistake = error
        # A bare NaN must not add a column to a record whose outputs have names.
        kept = [
            part
            if np.isfinite(part.values).any() or part.texts
            else Outputs((), part.values[:, :0])
            for part, _ in parts
        ]
        return kept, [error for part in parts for error in _judged(*part, self.needs)]

    def _lacks_objective(self, outputs: Outputs) -> bool:
        """Whether text stands first, so that a limited output would pass for the objective."""
        if self.needs.is_settled or not self._asked.objective.is_implied or not outputs.numeric:
            return False
        first = outputs.numeric[0]
        return first != outputs.names[0] and first in self._asked.constrained

    def _check_choice(self, sound: Sequence[Outputs]) -> None:
        """Refuse a new output ahead of the objective: the first success may have lacked it."""
        taken = self.needs.names[0]
        for names in (part.numeric for part in sound if self._asked.objective.is_unnamed):
            # Once the run is under way, a result without the objective is just a failure.
            is_rival = taken in names or not self._record.steps
            if is_rival and names[0] not in (self._record.order or ()):
                raise ValueError(
                    f"The first simulation made {taken!r} the objective, but a later one put "
                    f"{names[0]!r} first. Name the one that you mean, with objective=."
                )

    def simulated(self, ids: np.ndarray, finished: Finished) -> Ended:
        """The entry of a simulator's report. It is worth keeping even if there is a `mistake`."""
        parts, errors = self._admitted([(finished.outputs, finished.errors)])
        entry = _ended(ids, parts, errors, finished.seconds, finished.attempts)
        return dataclasses.replace(entry, finished=not finished.lost)

    def told(
        self, ids: np.ndarray, values: PyTree, error: str | None, duration: Numbers | None
    ) -> Ended:
        """The entry of a user's results. Results that do not fit the task are refused."""
        seconds = np.asarray(np.nan if duration is None else duration, float)
        if seconds.shape not in ((), ids.shape):
            raise ValueError(f"duration must be one number or {len(ids)}, one for each job.")
        if is_pandas(values) and values.ndim == 2 and self._asked.objective.is_unnamed:
            values = self._objective_first(values)
        try:
            each = _each(values, len(ids))
        except BadResult as reason:
            raise ValueError(
                f"Expected one result for each of {len(ids)} jobs, and ids= tells some of the "
                f"jobs. {str(reason).replace('It returned', 'But this is')}"
            ) from None
        rows = len(ids) // len(each)
        parts, reasons = self._admitted((outputs, [None] * rows) for outputs in each)
        if self.mistake:
            raise self.mistake
        errors = [reason and str(error or reason) for reason in reasons]
        return _ended(ids, parts, errors, seconds)

    def _objective_first(self, table: "pandas.DataFrame") -> "pandas.DataFrame":
        """Put the objective's column first, since a table's order need not be meant."""
        limited = self._asked.constrained
        if any(isinstance(name, int) for name in (*table, *limited)):
            return table
        taken = self.needs.names[:1]
        return table[sorted(table, key=lambda name: (name not in taken, name in limited))]


def _each(values: PyTree, count: int) -> list[Outputs | None]:
    """The outputs of so many jobs: a part for each, or one for all."""
    if is_pandas(values) and values.ndim == 1:
        # A Series with names, for one job, holds that job's outputs.
        values = values.tolist() if count > 1 or values.index.dtype.kind in "iu" else [values]
    elif isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, list | tuple) and not hasattr(values, "_fields") and len(values) == count:
        return [None if is_missing(value) else outputs_of(value) for value in values]
    if count == 1 and (isinstance(values, Mapping) or np.ndim(values) <= 1):
        return _each([values], 1)
    return [outputs_of(values, count)]


def _own_ids(values: PyTree, size: int) -> tuple[PyTree, PyTree]:
    """The ids under the name `id` in a table or in each row, and the values without them."""
    is_list = isinstance(values, list)
    rows = values if is_list else [values]
    if not rows or not all(hasattr(row, "keys") and "id" in row for row in rows):
        return None, values
    rest = [dict(row) if isinstance(row, Mapping) else row.copy() for row in rows]
    ids = [row.pop("id") for row in rest]
    if not all(number in range(size) for number in np.ravel(ids).tolist()):
        return None, values  # Other numbers, such as a queue's own, are just an output.
    return (ids, rest) if is_list else (ids[0], rest[0])


def with_ids(
    values: PyTree, duration: PyTree, ids: PyTree, waiting: np.ndarray, size: int
) -> tuple[np.ndarray, PyTree, PyTree]:
    """The jobs that a user's values are for, and the values and durations in the same order."""
    own, values = _own_ids(values, size)
    if own is not None and (ids is None or np.isin(own, waiting).all()):
        if ids is not None and set(np.ravel(own)) != set(np.ravel(ids)):
            raise ValueError("ids= and the values' own 'id' name different jobs. Give only one.")
        ids = own
    chosen = waiting if ids is None else np.asarray(ids).ravel()
    is_indexed = is_pandas(values) and (
        values.index.name == "id" or values.index.isin(waiting).all()
    )
    if ids is None and is_indexed:
        chosen = values.index.to_numpy()
    jobs = chosen.tolist()
    columns = values.values() if isinstance(values, Mapping) else [values]
    rows: list[object] = next(
        (part.index.tolist() for part in (ids, *columns) if is_pandas(part)), []
    )

    def in_order(part: PyTree) -> PyTree:
        if isinstance(part, Mapping):
            return {name: in_order(column) for name, column in part.items()}
        if not is_pandas(part) or len(jobs) == 1 or (labels := part.index.tolist()) == jobs:
            return part
        has_ids = part.index.name == "id"
        if _is_shuffled(labels, jobs) and (ids is None or has_ids):
            return part.loc[jobs]
        is_numbered = labels == list(range(len(labels)))
        # An index only counts rows if it is pandas' default, or that of the ids too.
        is_idle = (is_numbered and hasattr(part.index, "step")) or (
            is_pandas(ids) and labels == rows
        )
        is_at_odds = _is_shuffled(labels, rows) or (_is_shuffled(labels, jobs) and not is_idle)
        if has_ids or (not is_numbered if ids is None else is_at_odds):
            raise ValueError(
                f"The values' index {labels!r:.120} does not go row by row with the jobs "
                f"{jobs!r:.120}. If it holds their ids, leave out ids=. To go row by row, pass "
                "arrays, from .to_numpy()."
            )
        return part

    return chosen, in_order(values), in_order(duration)


def _is_shuffled(labels: list[object], others: list[object]) -> bool:
    return set(labels) == set(others) and labels != others
