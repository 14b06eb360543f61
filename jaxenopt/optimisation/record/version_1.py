"""Reads a checkpoint of version 1, which holds simulations but neither rounds nor steps."""

import itertools

import numpy as np

from jaxenopt._types import Json
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import VALUE
from jaxenopt.optimisation.record.record import Ended, Proposed, Record, Step
from jaxenopt.status import Status

_NOT_KEPT = "It failed. A checkpoint of version 1 kept only the first error."


def _rounds(indices: np.ndarray, points: np.ndarray, size: int) -> list[tuple[str, int]]:
    """The purpose and first id of each round. All realisations at one point make a score."""
    count = int((points == points[0]).all(1).cumprod().sum())
    count = min(count, int(indices[:count].max()) + 1)
    starts, first = [], 0
    while first < len(indices):
        rows = slice(first, first + count)
        scores = np.array_equal(indices[rows], np.arange(count))
        scores = scores and (points[rows] == points[first]).all()
        if scores and (count > 1 or first % (size + 1) == 0):
            starts.append(("trial" if first else "start", first))
            first += count
            continue
        if starts[-1][0] != "gradient":
            starts.append(("gradient", first))
        first += 1
    return starts


def _add_steps(record: Record) -> None:
    """A step for each scored point, by the plain mean: weights and risk were not stored."""
    best, evaluations, failures = None, 0, 0
    for number, round_ in enumerate(record.rounds):
        evaluations, failures = evaluations + len(round_.ids), failures + int(round_.failed.sum())
        if round_.purpose == "gradient" or not round_.finished.all() or not round_.has_success:
            continue
        point, value = round_.controls[0], round_.outputs[~round_.failed].mean()
        rank = int(round_.failed.sum()), value
        if best is None or rank < best[0]:
            best = rank, point
        (missing, best_value), unknown = best[0], np.full_like(point, np.nan)
        row = {"controls": point, "value": value, "best_value": best_value}
        row |= {"gradient": unknown, "std": unknown}
        row |= {"evaluations": np.int32(evaluations), "failures": np.int32(failures)}
        standing = {"controls": best[1], "value": best_value, "missing": missing, "state": {}}
        standing |= {"number": len(record.history), "rounds": number + 1}
        record.add(Step(row=row, status=Status.OK, **standing))


def record_of(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> Record:
    """The file's simulations, in the rounds and steps that their pattern shows."""
    settings = header["settings"] | {"maximize": False, "method": "enopt"}  # It had no other.
    limits = [settings.pop("budget"), settings.pop("steps"), None]
    layout = Controls.shown(np.array(settings["start"]))
    about = {"settings": settings, "limits": limits, "controls": layout.to_json(), "labels": None}
    record = Record(about | {"version": 1})
    indices, points = arrays["realisation"], arrays["controls"]
    texts = itertools.chain([header["first_error"] or _NOT_KEPT], itertools.repeat(_NOT_KEPT))
    starts = _rounds(indices, points, settings["size"]) if len(indices) else []
    for (purpose, first), (_, end) in itertools.pairwise([*starts, ("", len(indices))]):
        record.add(Proposed(purpose, indices[first:end], points[first:end]))
        ids = first + np.flatnonzero(arrays["finished"][first:end])
        if len(ids):
            values = arrays["value"][ids]
            errors = [None if np.isfinite(value) else next(texts) for value in values]
            costs = np.full(len(ids), np.nan), np.ones(len(ids), np.int32)
            record.add(Ended(ids, [VALUE], values[:, None], errors, *costs))
    _add_steps(record)
    count = len(record.rounds[0].ids) if record.rounds else 1
    record.about["weights"] = [1 / count] * count
    # A run that could go on would have named its next round.
    if record.steps and arrays["finished"].all() and record.steps[-1].rounds == len(starts):
        step_cost = len(indices) - starts[max(len(starts) - 2, 0)][1]
        if limits[1] is not None and len(record.history) > limits[1]:
            record.halted = Status.STEPS_DONE
        elif limits[0] is not None and len(indices) + step_cost > limits[0]:
            record.halted = Status.BUDGET_SPENT
    return record
