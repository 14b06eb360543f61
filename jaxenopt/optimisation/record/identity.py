"""What defines a run, and the check that a checkpoint is that run's."""

import warnings
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxenopt import _storage
from jaxenopt._checks import on_device
from jaxenopt._fingerprint import fingerprint, is_same, sketch
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import Outputs, column_name
from jaxenopt.optimisation.record.migrations import check_old_digests
from jaxenopt.optimisation.record.record import EARLIER, Ended, Proposed, Record
from jaxenopt.optimisation.task import constraints, risk
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Limits, Task
from jaxenopt.simulators.evaluator import Realisations

REALISATIONS = "realisations"
_SPREADSHEET_DIGITS = 1e-13  # A table may have been through one since.
# Shifts and factors. A risk measure is code, so it is known by what it makes of some fixed losses.
_PROBES = (0, 1), (3, 0.01), (0, 100), (-1e4, 1e4)


def _probed(task: Task, measure: risk.Risk | None) -> Json:
    if measure is None or measure is risk.mean:
        return sketch(np.zeros(len(_PROBES)))
    losses = np.cos(np.arange(task.count) ** 2, dtype=task.controls.dtype)
    risks = [measure(on_device(shift + factor * losses), task.weights) for shift, factor in _PROBES]
    return sketch(np.arcsinh(np.array(risks, float)))


def settings_of(task: Task, start: PyTree, key: Array) -> dict[str, Json]:
    """The settings that are stored in full."""
    return {
        "start": np.clip(task.flat(start), *task.bounds).tolist(),
        "bounds": [list(map(str, bound)) for bound in task.bounds],
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "objective": task.objective.described(),
        "constraints": list(map(constraints.described, task.constraints)),
        "integrality": task.integer.tolist() if task.integer.any() else None,
        "maximize": task.objective.sign < 0,
        "the risk": _probed(task, task.risk),
        **{
            f"the risk of constraint {number}": _probed(task, constraint.risk)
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


def _compared(path: Path, then: dict[str, Json], now: dict[str, Json]) -> list[str]:
    """Refuse a changed fingerprint, and say which could not be compared."""
    unchecked = []
    for name, own in now.items():
        same = is_same(then[name], own)
        if not same and then[name].get("mutable"):
            unchecked.append(f"the {name}, which the simulator itself changes")
        elif not same:
            raise _storage.made_otherwise(path, f"the {name} have changed")
        elif own["opaque"]:
            unchecked.append(f"what each {' or '.join(own['opaque'][:3])} in the {name} holds")
        elif own["private"] != then[name]["private"]:
            unchecked.append(
                f"the private attributes of the {name}, which differ but may be caches"
            )
    return unchecked


def _shown(about: dict[str, Json]) -> dict[str, Json]:
    """The settings, less the names of outputs, which are compared once positions are settled."""
    shown = about["settings"] | {"objective": None}
    shown["constraints"] = [each | {"output": None} for each in shown.get("constraints", ())]
    shown["the number of realisations"] = len(about["weights"])
    if about.get("identity"):
        controls = Controls.from_json(about["controls"])
        shown["the controls' names"] = list(map(str, controls.flat_labels))
        shown["the realisations' names"] = about["labels"]
    return shown


def check_same_run(
    path: Path, stored: Record, about: dict[str, Json], task: Task, xs: Realisations
) -> None:
    """Refuse a checkpoint of another run, and warn of what cannot be compared."""
    then = _shown(stored.about)
    # A mistake in the constraints shows only once the start is being run.
    compared = [name for name in then if stored.steps or "constraint" not in name]
    now = {name: value for name, value in _shown(about).items() if name in compared}
    _storage.check_same(path, then, now)
    if identity := stored.about.get("identity"):
        unchecked = _compared(path, identity, about["identity"])
    else:
        unchecked = check_old_digests(path, stored, about["settings"], task, xs)
    limits = Limits(*stored.about["limits"])
    spent = stored.size, len(stored.history)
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

    def described(needs: Wanted) -> dict[str, Json]:
        return {
            "objective": needs.objective.described(),
            "constraints' outputs": list(needs.constrained),
        }

    if then:
        _storage.check_same(path, described(then), described(now))


def check_same_earlier(path: Path, stored: Record, now: tuple[Proposed, Ended] | None) -> None:
    """Refuse other earlier simulations than the record began with."""
    then = stored.table([round_ for round_ in stored.rounds if round_.purpose == EARLIER])
    has = len(now[1].ids) if now else 0
    if then.size != has:
        raise _storage.made_otherwise(path, f"earlier had {then.size} rows and now has {has}")
    if not now:
        return

    def compare(name: str, old: np.ndarray, new: np.ndarray) -> None:
        differs = ~np.isclose(old, new, _SPREADSHEET_DIGITS, 0, equal_nan=True)
        if differs.any():
            row = np.argwhere(differs)[0, 0]
            difference = f"simulation {row} of earlier, counting from 0, differs in its {name}"
            raise _storage.made_otherwise(path, difference)

    proposed, ended = now
    outputs = Outputs(tuple(ended.names), ended.outputs)
    compare("realisation", then.realisations, proposed.realisations)
    compare("controls", then.controls, proposed.controls)
    for name in stored.needs.names if stored.needs else set(stored.names) & set(outputs.names):
        compare(column_name(name), stored.outputs(then).columns((name,)), outputs.columns((name,)))
    compare("error", then.failed, np.array(ended.errors, bool))
