"""The one door by which values enter a record: from a simulator, from `tell`, or from a table.

The first simulation that succeeds settles which outputs are meant by a position, such as the first
or the only one. From then on they go by name, so no later result and no table can change them.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.labels import aligned, is_pandas
from jaxenopt.evaluation.outputs import VALUE, BadResult, Name, Outputs, is_missing, outputs_of
from jaxenopt.optimisation.record.earlier import Earlier
from jaxenopt.optimisation.record.record import Ended, Record
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.simulators.batch import Finished, faults

_NOTHING = "It returned nan."


def _named(outputs: Outputs | None, count: int) -> Outputs:
    """A result as named outputs. One element counts as a number, and none as no outputs."""
    if outputs is None or not (np.isfinite(outputs.values).any() or outputs.texts):
        return Outputs((), np.zeros((count, 0)))
    return outputs._replace(names=(VALUE,)) if outputs.names == (0,) else outputs


def _stacked(parts: Sequence[Outputs]) -> Outputs:
    names = tuple(dict.fromkeys(name for part in parts for name in part.names))
    firsts = np.cumsum([0, *(len(part.values) for part in parts)]).tolist()
    texts = (
        (first + row, name, text)
        for first, part in zip(firsts, parts, strict=False)
        for row, name, text in part.texts
    )
    return Outputs(names, np.concatenate([part.columns(names) for part in parts]), tuple(texts))


def _judged(outputs: Outputs, errors: Sequence[str | None], needs: Wanted) -> list[str | None]:
    """The errors, with one added for each row that lacks an output that the run needs."""
    found = faults(outputs, needs) if outputs.names else [_NOTHING] * len(errors)
    return [own or fault for own, fault in zip(errors, found, strict=True)]


def is_ambiguous(earlier: Earlier | None, asked: Wanted) -> bool:
    """Whether only a simulation can show which of the table's columns the run needs."""
    return earlier is not None and earlier.likely_order(asked) is None


class Door:
    """Makes a record's entries of results, and knows which outputs the run needs of them."""

    def __init__(self, asked: Wanted, record: Record, earlier: Earlier | None) -> None:
        """Take up the record, which may be a stored one. A table that does not fit is refused."""
        self._asked, self._record, self.needs, self._warned = asked, record, asked, False
        self.mistake: ValueError | None = None  # Why the latest success did not fit the task.
        self.has_rewritten = False  # Whether it has changed the record behind its entries' backs.
        order = record.order
        if earlier is not None and (order is None or not (record.is_confirmed or record.steps)):
            order, record.is_confirmed = earlier.likely_order(asked), False
        known = (*record.names, *(asked.names if earlier and not asked.goes_by_position else ()))
        known += (
            () if earlier is None else tuple(n for n in asked.constrained if isinstance(n, str))
        )
        with suppress(ValueError):
            if order is not None:
                self.needs, record.order = asked.settled(order, known), order
        self.earlier = earlier and earlier.named((*self.needs.names, *record.names))
        if self.earlier is not None:
            doubtful = () if self.needs.is_settled else self.earlier.outputs.numeric
            self.earlier.check(
                [n for n in self.needs.names if self.needs.is_settled or isinstance(n, str)]
            )
            self.earlier.check([name for name in doubtful if name in self.earlier.complaints])

    def earlier_entry(self) -> Ended:
        """The record's entry for the table of earlier simulations."""
        assert self.earlier is not None
        outputs, errors = self.earlier.outputs, self.earlier.errors
        return self.earlier.ended(
            _judged(outputs, errors, self.needs) if self.needs.is_settled else errors
        )

    def _settle(self, sound: Sequence[Outputs]) -> None:
        """Take the outputs' order from the first successes, or raise if the task does not fit."""
        record, order = self._record, sound[0].numeric
        shared = tuple(name for name in order if all(name in part.numeric for part in sound))
        if self._asked.objective.weights is None and len(shared) == 1:
            order = shared
        if self.earlier is None:  # So a resumed run can be given another objective.
            record.order, record.is_confirmed, self.has_rewritten = order, True, True
        known = (*_stacked(sound).names, *(self.needs.names if self.needs.is_settled else ()))
        needs = self._asked.settled(order, known)
        if self.earlier is not None:
            self._take_names(self.earlier, needs, known)
        record.order, record.is_confirmed, self.has_rewritten = order, True, True
        self.needs = needs
        for round_ in record.rounds:
            judged = _judged(record.outputs(round_), list(round_.errors), needs)
            round_.errors = np.where(round_.finished, np.array(judged, object), round_.errors)

    def _take_names(self, earlier: Earlier, needs: Wanted, names: tuple[Name, ...]) -> None:
        """Spell the table's outputs as the loss does, if the table has those that are needed."""
        record = self._record
        named = earlier.named(needs.names).named([n for n in names if n not in self.needs.names])
        now = dict(zip(earlier.outputs.names, named.outputs.names, strict=True))
        again = " The run has taken up the table as it was, so then pass overwrite=True."
        try:
            named.check(needs.names)
        except ValueError as error:
            raise ValueError(f"{error}{again}") from None
        if self.needs.is_settled and [now.get(n, n) for n in self.needs.names] != [*needs.names]:
            raise ValueError(
                f"From earlier, the run took its outputs to be {list(self.needs.names)}, but the "
                f"loss gives {list(needs.names)} in their places. Name them, "
                f"with objective=.{again}"
            )
        now = {old: new for old, new in now.items() if new not in record.names}
        record.names, self.earlier = tuple(now.get(name, name) for name in record.names), named
        record.texts = {
            number: {now.get(name, name): text for name, text in own.items()}
            for number, own in record.texts.items()
        }

    def _admitted(
        self, results: Sequence[Outputs | None], errors: Sequence[Sequence[str | None]]
    ) -> tuple[Outputs, list[str | None]]:
        """The results in one table, and why each row is a failure, if it is one."""
        parts = [_named(result, len(own)) for result, own in zip(results, errors, strict=True)]
        errors = [self._of_text_first(*pair) for pair in zip(parts, errors, strict=True)]
        sound = [
            part
            for part, own in zip(parts, errors, strict=True)
            if not all(own) and np.isfinite(part.values).any()
        ]
        self.mistake = None
        if sound and not (self.needs.is_settled and self._record.is_confirmed):
            try:
                self._settle(sound)
            except ValueError as error:
                self.mistake = error
        elif sound:
            self._warn_if_overtaken(sound)
        judged = (
            _judged(part if part.names or result is None else result, own, self.needs)
            for part, result, own in zip(parts, results, errors, strict=True)
        )
        return _stacked(parts), [error for own in judged for error in own]

    def _of_text_first(self, part: Outputs, errors: Sequence[str | None]) -> Sequence[str | None]:
        """The errors, with one for a row whose first output is text and whose next is limited."""
        first = part.numeric[:1]
        suspect = self._asked.objective.is_implied and first != part.names[:1]
        if self.needs.is_settled or not suspect or not set(first) & set(self._asked.constrained):
            return errors
        found = faults(part, lambda outputs: outputs.names[:1])
        return [own or fault for own, fault in zip(errors, found, strict=True)]

    def _warn_if_overtaken(self, sound: Sequence[Outputs]) -> None:
        """Warn of a new output ahead of the objective: the first success may have lacked it."""
        objective, order = self._asked.objective, self._record.order or ()
        unnamed = objective.weights is None or objective.is_implied
        new = [part.numeric[0] for part in sound if part.numeric[0] not in order]
        if unnamed and new and not self._warned:
            self._warned = True
            warnings.warn(
                f"The objective is {self.needs.names[0]!r}, as the first simulation had it. A "
                f"later one put {new[0]!r} first. Name the one that you mean, with objective=.",
                stacklevel=2,
            )

    def simulated(self, ids: np.ndarray, finished: Finished) -> Ended:
        """The entry of a simulator's report. It is worth keeping even if there is a `mistake`."""
        (names, values, texts), errors = self._admitted([finished.outputs], [finished.errors])
        costs = np.full(len(ids), finished.seconds), np.full(len(ids), finished.attempts, np.int32)
        return Ended(ids, list(names), values, errors, *costs, not finished.lost, texts)

    def told(
        self, ids: np.ndarray, values: PyTree, error: str | None, duration: Numbers | None
    ) -> Ended:
        """The entry of a user's results. Results that do not fit the task are refused."""
        seconds = np.asarray(np.nan if duration is None else duration, float)
        if seconds.shape not in ((), ids.shape):
            raise ValueError(f"duration must be one number or {len(ids)}, one for each job.")
        try:
            each = _each(self._objective_first(values), len(ids))
        except BadResult as reason:
            raise ValueError(
                f"Expected one result for each of {len(ids)} jobs, and ids= tells some of the "
                f"jobs. {str(reason).replace('It returned', 'But this is')}"
            ) from None
        (names, numbers, texts), reasons = self._admitted(each, [[None]] * len(ids))
        if self.mistake:
            raise self.mistake
        errors = [reason and str(error or reason) for reason in reasons]
        costs = np.broadcast_to(seconds, ids.shape), np.ones(len(ids), np.int32)
        return Ended(ids, list(names), numbers, errors, *costs, texts=texts)

    def _objective_first(self, values: PyTree) -> PyTree:
        """Put the objective's column first, since a table's order need not be meant."""
        if not (is_pandas(values) and values.ndim == 2 and self._asked.objective.is_implied):
            return values
        if any(isinstance(name, int) for name in (*values.columns, *self._asked.constrained)):
            return values
        settled = self.needs.names[:1] if self.needs.is_settled else ()
        free = [name for name in settled if name in values] or [
            name
            for name, column in values.infer_objects().select_dtypes(["number", "bool"]).items()
            if name not in self._asked.constrained and column.notna().any()
        ]
        if len(free) > 1:
            warnings.warn(
                f"Of the columns {free!r:.200}, the first is taken for the objective. Name the "
                "one that you mean, with objective=.",
                stacklevel=5,
            )
        return values[[*free[:1], *(name for name in values if name not in free[:1])]]


def _each(values: PyTree, count: int) -> list[Outputs | None]:
    """The outputs of each of so many jobs."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    listed = isinstance(values, list | tuple) and not hasattr(values, "_fields")
    if listed and len(values) == count:
        return [None if is_missing(value) else outputs_of(value) for value in values]
    if count == 1 and is_missing(values):
        return [None]
    if count == 1 and is_pandas(values) and values.ndim == 1:
        return _each([values.iloc[0] if values.index.dtype.kind in "iu" else values], 1)
    if count == 1 and (isinstance(values, Mapping) or np.ndim(values) <= 1):
        return [outputs_of(values)]
    if is_pandas(values) and values.ndim == 1:
        return _each(values.tolist(), count)
    outputs = outputs_of(values, count)
    return [outputs.rows(np.arange(count) == row) for row in range(count)]


def _own_ids(values: PyTree, size: int) -> tuple[np.ndarray | None, PyTree]:
    """The ids in a column or an index named `id`, and the values without that column."""
    if is_pandas(values) and values.index.name == "id":
        return values.index.to_numpy(), values
    rest: PyTree
    rows = isinstance(values, list) and all(isinstance(row, Mapping) for row in values)
    if rows and values and all("id" in row for row in values):
        ids, rest = [row["id"] for row in values], [_without_id(row) for row in values]
    elif (
        isinstance(values, Mapping) or (is_pandas(values) and values.ndim == 2)
    ) and "id" in values:
        ids, rest = (
            values["id"],
            values.drop(columns="id") if is_pandas(values) else _without_id(values),
        )
    else:
        return None, values
    found = np.atleast_1d(np.asarray(ids))
    # Other numbers, such as a queue's own, are just an output.
    ours = found.dtype.kind in "iufO" and all(number in range(size) for number in found.tolist())
    return (found, rest) if ours else (None, values)


def _without_id(row: Mapping[str, PyTree]) -> dict[str, PyTree]:
    return {name: value for name, value in row.items() if name != "id"}


def with_ids(
    values: PyTree, ids: Numbers | None, waiting: np.ndarray, size: int
) -> tuple[np.ndarray, PyTree]:
    """The jobs that a user's values are for, and those values in the same order."""
    own, values = _own_ids(values, size)
    if ids is not None:
        chosen = np.atleast_1d(np.asarray(ids))
        if own is not None and sorted(own) == sorted(chosen) and (own != chosen).any():
            order = [own.tolist().index(number) for number in chosen.tolist()]
            if not is_pandas(values) or values.index.name != "id":
                raise ValueError("ids= and the values' own 'id' are in different orders. Give one.")
            return chosen, values.iloc[order]
        index = values.index.tolist() if is_pandas(values) and not is_pandas(ids) else []
        unsorted = index not in (chosen.tolist(), list(range(len(index))))
        if unsorted and set(index) == set(chosen.tolist()):
            warnings.warn(
                "The values go to ids= row by row, though their index has the same numbers in "
                "another order. If the index holds the ids, leave out ids=.",
                stacklevel=3,
            )
        return chosen, values
    if own is not None:
        return own, values
    if is_pandas(values) and np.isin(values.index, waiting).all():
        return values.index.to_numpy(), values
    if isinstance(values, Mapping) and len(waiting) > 1:
        return waiting, {
            name: aligned(name, part, waiting.tolist()) for name, part in values.items()
        }
    return waiting, aligned("values", values, waiting.tolist()) if len(waiting) > 1 else values
