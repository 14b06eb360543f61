"""What defines a run, and the check that a checkpoint is that run's."""

import hashlib
import os
import warnings
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxenopt import _storage
from jaxenopt._checks import on_device
from jaxenopt._fingerprint import fingerprint, is_same, sketch
from jaxenopt._jax.keys import is_key
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import Outputs, column_name
from jaxenopt.optimisation.record.record import EARLIER, Ended, Proposed, Record
from jaxenopt.optimisation.task import constraints, risk
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Limits, Task
from jaxenopt.simulators.realisations import Realisations

REALISATIONS = "realisations"
_SPREADSHEET_DIGITS = 1e-13  # A table may have been through one since.
# Offsets and factors. A risk measure is code, so it is known by what it makes of some fixed losses.
_PROBES = (0, 1), (3, 0.01), (0, 100), (-1e4, 1e4)


def _probe(task: Task, measure: risk.Risk | None, offset: float = 0, factor: float = 1) -> float:
    losses = offset + factor * np.cos(np.arange(task.count) ** 2, dtype=task.controls.dtype)
    plain = measure is None or measure is risk.mean
    return 0.0 if plain else float(measure(on_device(losses), task.weights))  # type: ignore[misc]


def settings_of(task: Task, start: PyTree, key: Array) -> dict[str, Json]:
    """The settings that are stored in full."""

    def probed(measure: risk.Risk | None) -> np.ndarray:
        return np.arcsinh([_probe(task, measure, *probe) for probe in _PROBES])

    return {
        "start": np.clip(task.flat(start), *task.bounds).tolist(),
        "bounds": [list(map(str, bound)) for bound in task.bounds],
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "objective": task.objective.described(),
        "constraints": list(map(constraints.described, task.constraints)),
        "integrality": task.integer.tolist() if task.integer.any() else None,
        "maximize": task.objective.sign < 0,
        "the risk": sketch(probed(task.risk)),
        **{
            f"the risk of constraint {number}": sketch(probed(constraint.risk))
            for number, constraint in enumerate(task.constraints)
        },
    }


def identity_of(task: Task, xs: Realisations, spread: PyTree) -> dict[str, Json]:
    """The fingerprints of the settings that may be large."""
    parts = {
        REALISATIONS: xs.content(),
        "x_mean": task.x_mean,
        "weights": np.asarray(task.weights),
        "linear constraints": task.linear.matrix,
        "limits of the linear constraints": np.array([task.linear.lower, task.linear.upper]),
        "std or cov": spread,
    }
    return {name: fingerprint(part) for name, part in parts.items()}


def _old_digest(xs: Realisations) -> str:
    """The digest in versions 1 and 2: numbers as float32, and only other objects' types."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(xs.items if xs.arrays is None else xs.arrays):
        if is_key(leaf) and xs.arrays is not None:
            digest.update(np.asarray(jax.random.key_data(leaf), "<u4").tobytes())
        elif isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf":
            digest.update(np.asarray(leaf, "<f4").tobytes())
        elif isinstance(leaf, np.ndarray) and leaf.dtype.kind in "SU":
            digest.update(str(leaf.tolist()).encode())
        else:
            named = isinstance(leaf, str | bytes | int | float | os.PathLike)
            digest.update((str(leaf) if named else type(leaf).__name__).encode())
    return digest.hexdigest()[:16]


def _old_settings(task: Task, xs: Realisations) -> dict[str, Json]:
    """What versions 1 and 2 stored in place of the fingerprints."""
    objects = isinstance(xs.arrays, np.ndarray) and xs.arrays.dtype == object
    cells = [c for c in xs.arrays.ravel() if isinstance(c, str | int | float)] if objects else []
    return {
        REALISATIONS: _old_digest(xs),
        "names in the realisations": hashlib.sha256(str((xs.columns, cells)).encode()).hexdigest()[
            :16
        ],
        "x_mean": None if task.x_mean is None else _old_digest(Realisations([task.x_mean])),
        "the constraints' risk": sketch([_probe(task, c.risk) for c in task.constraints]),
        "linear constraints": sketch(task.linear.matrix),
        "their limits": sketch([task.linear.lower, task.linear.upper]),
        "weights": sketch(task.weights),
        "risk": sketch(_probe(task, task.risk)),
    }


def _unchecked_in_old_file(path: Path, stored: Record, task: Task, xs: Realisations) -> list[str]:
    """The settings that an old file cannot confirm. Its points must meet the constraints."""
    for round_ in stored.rounds:
        points = () if round_.purpose == EARLIER else round_.controls
        if not all(task.linear.holds(point, task.controls.dtype) for point in points):
            raise _storage.made_otherwise(path, "its simulations break the linear constraints")
    leaves = jax.tree.leaves(xs.items if xs.arrays is None else xs.arrays)

    def is_rough(leaf: PyTree) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            whole = leaf.dtype.kind in "iu" and np.abs(leaf).max(initial=0) >= 2**24
            return bool(whole) or leaf.dtype.kind not in "biufSU"
        return not (is_key(leaf) or isinstance(leaf, str | bytes | int | float | os.PathLike))

    found = {
        REALISATIONS: any(map(is_rough, leaves)),
        "linear constraints": len(task.linear.matrix),
    }
    return [f"the {name}, which its old format holds only in part" for name in found if found[name]]


def _compared(path: Path, then: dict[str, Json], now: dict[str, Json]) -> list[str]:
    """Refuse a changed fingerprint, and say which could not be compared."""
    unchecked, changed = [], []
    for name, own in now.items():
        same = is_same(then[name], own)
        if not same and then[name].get("mutable"):
            unchecked.append(f"the {name}, which the simulator itself changes")
        elif not same:
            changed.append(name)
        elif own["opaque"]:
            unchecked.append(f"what each {' or '.join(own['opaque'][:3])} in the {name} holds")
        elif own["private"] != then[name]["private"]:
            unchecked.append(
                f"the private attributes of the {name}, which differ but may be caches"
            )
    if changed:
        raise _storage.made_otherwise(path, f"the {' and the '.join(changed)} have changed")
    return unchecked


def _shown(about: dict[str, Json]) -> dict[str, Json]:
    """The settings, less the names of outputs, which are compared once positions are settled."""
    settings = about["settings"] | {"objective": None}
    settings["constraints"] = [c | {"output": None} for c in settings.get("constraints", ())]
    settings["the controls' names"] = list(
        map(str, Controls.from_json(about["controls"]).flat_labels)
    )
    settings["the realisations' names"] = about["labels"]
    return settings


def check_same_run(
    path: Path, stored: Record, about: dict[str, Json], task: Task, xs: Realisations
) -> None:
    """Refuse a checkpoint of another run, and warn of what cannot be compared."""
    version, then, now = stored.about.get("version"), _shown(stored.about), _shown(about)
    if version:
        now = {name: value for name, value in now.items() if not name.startswith("the risk")}
        now |= _old_settings(task, xs)
    if version == 1:
        now = {name: now.get(name) for name in stored.about["settings"]}
    elif not stored.steps:  # A mistake in these shows only once the start is being run.
        now = {
            name: value
            for name, value in now.items()
            if "constraint" not in name or "linear" in name
        }
    _storage.check_same(path, then, now)
    if version:
        unchecked = _unchecked_in_old_file(path, stored, task, xs)
    else:
        unchecked = _compared(path, stored.about["identity"], about["identity"])
    limits, spent = Limits(*stored.about["limits"]), (stored.size, len(stored.history))
    for name, old, new, used in zip(("budget", "steps"), limits, task.limits, spent, strict=False):
        if new is not None and new < (used if old is None else old):
            difference = f"{name} was {old} and is now {new}, but it can only be raised"
            raise _storage.made_otherwise(path, difference)
    if unchecked:
        warnings.warn(
            f"{path} resumes without comparing {', or '.join(unchecked)}. If you have changed "
            "them, choose another path.",
            stacklevel=2,
        )


def check_same_outputs(path: Path, then: Wanted | None, now: Wanted) -> None:
    """Refuse to optimise or to constrain other outputs than the run's steps did."""
    if then is not None:
        described = (
            {
                "objective": each.objective.described(),
                "constraints' outputs": list(each.constrained),
            }
            for each in (then, now)
        )
        _storage.check_same(path, *described)


def check_same_earlier(path: Path, stored: Record, now: tuple[Proposed, Ended] | None) -> None:
    """Refuse other earlier simulations than the record began with."""
    then = stored.rounds[0] if stored.rounds and stored.rounds[0].purpose == EARLIER else None
    sizes = len(then.ids) if then else 0, len(now[1].ids) if now else 0
    if sizes[0] != sizes[1]:
        raise _storage.made_otherwise(path, "earlier had {} rows and now has {}".format(*sizes))
    if not then or not now:
        return
    (proposed, ended), needs = now, stored.needs
    outputs = Outputs(tuple(ended.names), ended.outputs)
    parts = {
        "realisation": (then.realisations, proposed.realisations),
        "controls": (then.controls, proposed.controls),
    }
    for name in needs.names if needs else set(stored.names) & set(outputs.names):
        parts[column_name(name)] = stored.outputs(then).columns((name,)), outputs.columns((name,))
    parts["error"] = then.failed, np.array(ended.errors, bool)
    for name, (old, new) in parts.items():
        same = np.isclose(old + 0.0, new + 0.0, _SPREADSHEET_DIGITS, 0, equal_nan=True)
        if len(rows := np.flatnonzero(~same.reshape(len(same), -1).all(1))):
            difference = f"simulation {rows[0]} of earlier, counting from 0, differs in its {name}"
            raise _storage.made_otherwise(path, difference)
