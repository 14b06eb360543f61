"""Brings a checkpoint of an earlier format up to date, as it is read.

Version 1 held simulations, but neither rounds nor steps. Version 2 added those and the log, and
version 3 the fingerprints and the outputs' order. Version 4 took in the rounds of validation, which
had been runs of their own in a folder, the column `faults`, and a JAX loss's trace.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import is_key
from jaxenopt._fingerprint import sketch
from jaxenopt._types import Json
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import VALUE
from jaxenopt.optimisation.record.record import EARLIER, Record, Step
from jaxenopt.optimisation.task.task import Task, measures_of
from jaxenopt.simulators.evaluator import Realisations
from jaxenopt.status import Status

_NOT_KEPT = "It failed. A checkpoint of version 1 kept only the first error."
_RENAMED = {"stretches": "metrics", "promised": "predicted_reduction", "prices": "penalty_weights"}
_KERNEL_OFFSETS = 23  # Besides one for each control. Another number was for other kernels.


def upgrade_archive(header: Json, arrays: dict[str, np.ndarray]) -> None:
    """Give an archive of any version the entries of the latest."""
    name = uuid.uuid5(uuid.NAMESPACE_OID, json.dumps(header["settings"], sort_keys=True))
    header.setdefault("run", name.hex)
    if header["version"] == 1:
        _add_rounds(header, arrays)
    if header["version"] <= 2:
        header |= {"identity": {}, "order": None, "confirmed": False, "texts": []}
    if header["version"] <= 3:
        header.setdefault("validation", None)
        header |= {"validation_rounds": [], "validation_labels": {}}
        header |= {"trace": None, "linear": [[], 0]}
        arrays["faults"] = np.zeros(len(arrays["round"]), np.int8)
        settings = header["settings"]
        settings.setdefault("integrality", None)
        if not settings.pop("adaptive", False):  # Its default has changed.
            settings.pop("precondition", None)


def upgrade_record(
    record: Record, version: int, task: Task | None, path: Path, read: Callable[[Path], Record]
) -> None:
    """Add what needs the log too, or the task of a run that is to go on."""
    if version == 1:
        _add_steps(record, task)
    if version <= 2:  # Every output had a position.
        is_single = record.about["settings"].get("objective") is None and record.steps
        record.order = (record.names[:1] if is_single else record.names) or None
        record.is_confirmed = bool(record.order) and record.rounds[0].purpose != EARLIER
    for state in (step.state for step in record.steps if "centre" in step.state):  # A surrogate's.
        state |= {new: state.pop(old) for old, new in _RENAMED.items() if old in state}
        if np.shape(state.get("offsets", ()))[-1:] != (_KERNEL_OFFSETS + len(state["centre"]),):
            state.pop("offsets", None)
    if not task:
        return
    # Each file of version 3's validation is a run of one round, and has that round's name.
    prefix = f"{record.about['run'][:12]}-"
    for file in Path(f"{path}.validation").glob(f"{prefix}*.npz"):
        other = read(file)
        rows = other.table()
        record.names += tuple(name for name in other.names if name not in record.names)
        rows.outputs = other.outputs(rows).columns(record.names)
        record.add_validation(file.stem.removeprefix(prefix), rows)


def _old_digest(xs: Realisations) -> tuple[str, bool]:
    """The digest of versions 1 and 2, and whether it tells these realisations from all others."""
    digest = hashlib.sha256()
    is_exact = True
    for leaf in jax.tree.leaves(xs.content() if xs.arrays is None else xs.arrays):
        kind = leaf.dtype.kind if isinstance(leaf, np.ndarray | np.generic) else None
        if is_key(leaf) and xs.arrays is not None:
            digest.update(np.asarray(jax.random.key_data(leaf), "<u4").tobytes())
        elif kind in tuple("biuf"):
            digest.update(np.asarray(leaf, "<f4").tobytes())
            is_exact &= kind == "f" or bool(np.abs(leaf).max(initial=0) < 2**24)
        elif kind in tuple("SU") and isinstance(leaf, np.ndarray):
            digest.update(str(leaf.tolist()).encode())
        else:
            is_named = isinstance(leaf, str | bytes | int | float | os.PathLike)
            digest.update((str(leaf) if is_named else type(leaf).__name__).encode())
            is_exact &= is_named
    return digest.hexdigest()[:16], is_exact


def check_old_digests(
    path: Path, stored: Record, settings: Json, task: Task, xs: Realisations
) -> list[str]:
    """Refuse another run's file of version 1 or 2, and say what its digests leave in doubt.

    A digest cannot be converted, and without it other realisations would be mixed with the stored.
    """
    # They held only the first of today's probes of each risk measure.
    risk, *risks = np.sinh(
        [probes["≈"][0] for name, probes in settings.items() if "the risk" in name]
    )
    realisations, is_exact = _old_digest(xs)
    objects = isinstance(xs.arrays, np.ndarray) and xs.arrays.dtype == object
    cells = [c for c in xs.arrays.ravel() if isinstance(c, str | int | float)] if objects else []
    names = str((xs.columns, cells))
    now = {
        "realisations": realisations,
        "names in the realisations": hashlib.sha256(names.encode()).hexdigest()[:16],
        "x_mean": None if task.x_mean is None else _old_digest(Realisations([task.x_mean]))[0],
        "the constraints' risk": sketch(risks),
        "linear constraints": sketch(task.linear.matrix),
        "their limits": sketch([task.linear.lower, task.linear.upper]),
        "weights": sketch(task.weights),
        "risk": sketch(risk),
    }
    then = stored.about["settings"]
    _storage.check_same(path, then, {name: now[name] for name in now if name in then})
    for round_ in stored.rounds:
        points = () if round_.purpose == EARLIER else round_.controls
        if not all(task.linear.holds(point, task.controls.dtype) for point in points):
            raise _storage.made_otherwise(path, "its points break the linear constraints' limits")
    rough = {"realisations": not is_exact, "linear constraints": len(task.linear.matrix)}
    return [f"the {name}, which its old format holds only in part" for name in rough if rough[name]]


def _add_rounds(header: Json, arrays: dict[str, np.ndarray]) -> None:
    """Find version 1's rounds by their pattern: all realisations at one point make a score."""
    settings = header["settings"]
    settings |= {"maximize": False, "method": "enopt"}
    indices = arrays["realisation"]
    points = arrays["controls"]
    at_start = indices[(points == points[:1]).all(1).cumprod() > 0]
    count = int(at_start.max(initial=0)) + 1
    purposes: list[str] = []
    numbers: list[int] = []
    while (first := len(numbers)) < len(indices):
        rows = slice(first, first + count)
        is_score = (
            np.array_equal(indices[rows], np.arange(count))
            and (points[rows] == points[first]).all()
            and (count > 1 or first % (settings["size"] + 1) == 0)
        )
        if is_score:
            purposes.append("trial" if first else "start")
        elif purposes[-1] != "gradient":
            purposes.append("gradient")
        numbers += [len(purposes) - 1] * (count if is_score else 1)
    failed = arrays["finished"] & ~np.isfinite(arrays["value"])
    arrays |= {
        "round": np.array(numbers),
        "outputs": arrays["value"][:, None].astype(float),
        "error": failed * np.minimum(failed.cumsum(), 2),
        "seconds": np.full(len(indices), np.nan),
        "attempts": arrays["finished"].astype(np.int32),
    }
    header |= {
        "name": "",
        "limits": [settings.pop("budget"), settings.pop("steps"), None],
        "controls": Controls.shown(np.array(settings["start"])).to_json(),
        "labels": None,
        "weights": [1 / count] * count,
        "outputs": [VALUE],
        "purposes": purposes,
        "errors": [None, header["first_error"] or _NOT_KEPT, _NOT_KEPT],
        "steps": [],
        "halted": None,
    }


def _add_steps(record: Record, task: Task | None) -> None:
    """A step for each point that version 1 scored, from which EnOpt can go on.

    Weights and risk were not stored, so without the task the points are ranked by the plain mean.
    """
    budget, steps, _ = limits = record.about["limits"]
    measure = measures_of(task)[0] if task and task.count == len(record.about["weights"]) else None
    best: Json = None
    state: Json = {}
    failures = spent = 0
    for number, round_ in enumerate(record.rounds):
        failures += round_.failed.sum()
        known = round_.succeeded
        if round_.purpose == "gradient" or not round_.finished.all() or not known.any():
            continue
        point = round_.controls[0]
        values = np.where(known, round_.outputs[:, 0], 0)
        value = values[known].mean()
        if task and measure:
            value = np.float64(measure.of_known(values, np.asarray(task.weights, float), known))
        rank = int(round_.failed.sum()), value
        is_best = best is None or rank < best[0]
        if is_best:
            best = rank, point
        for which in ("", "best_") if is_best else ("",):
            scores = {"values": values, "known": known, "measured": known}
            state |= {f".inner.{which}scores.{name}": part for name, part in scores.items()}
            state[f".{which}value"] = value
        state.setdefault(".inner.first_value", value)

        cost = round_.first + round_.size - spent
        spent += cost
        done = len(record.history)
        status = Status.OK
        if spent == record.size:  # A run that could go on would have named its next round.
            if steps is not None and done >= steps:
                status = Status.STEPS_DONE
            elif budget is not None and spent + cost > budget:
                status = Status.BUDGET_SPENT
        counts = {"evaluations": np.int32(spent), "failures": np.int32(failures)}
        for name, count in (counts | {"steps": done, "status": status}).items():
            state[f".{name}"] = np.int32(count)
        (missing, best_value), best_point = best
        row = {"controls": point, "value": value, "best_value": best_value, **counts}
        record.add(
            Step(
                row=row | dict.fromkeys(("gradient", "std"), np.nan * point),
                controls=best_point,
                value=best_value,
                status=status,
                missing=missing,
                state=dict(state),
                number=done,
                rounds=number + 1,
                limits=limits,
            )
        )
