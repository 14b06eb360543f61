"""What defines a run, and the check that a checkpoint is that run's."""

import warnings
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxenopt import _storage
from jaxenopt._checks import on_device
from jaxenopt._fingerprint import fingerprint, is_same, sketch
from jaxenopt._jax.programs import trace_digest
from jaxenopt._types import Json, PyTree
from jaxenopt._version import __version__
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.outputs import Outputs, column_name
from jaxenopt.optimisation.record.migrations import check_old_digests
from jaxenopt.optimisation.record.record import Ended, Proposed, Record
from jaxenopt.optimisation.task import constraints, risk
from jaxenopt.optimisation.task.objective import Wanted
from jaxenopt.optimisation.task.task import Limits, Task
from jaxenopt.simulators.evaluator import Realisations

REALISATIONS = "realisations"
_SPREADSHEET_DIGITS = 1e-13  # A table may have been through one since.
# Shifts and factors. Between versions, a risk measure is known by what it makes of fixed losses.
_PROBES = (0, 1), (3, 0.01), (0, 100), (-1e4, 1e4)


def _probed(task: Task, measure: risk.Risk | None) -> Json:
    if measure is None or measure is risk.mean:
        return sketch(np.zeros(len(_PROBES)))
    losses = np.cos(np.arange(task.count) ** 2, dtype=task.controls.dtype)
    risks = [measure(on_device(shift + factor * losses), task.weights) for shift, factor in _PROBES]
    return sketch(np.arcsinh(np.array(risks, float)))


def settings_of(task: Task, start: PyTree, key: Array) -> dict[str, Json]:
    """The settings that are stored in full."""
    given = task.risk, *(constraint.risk for constraint in task.constraints)
    risks = [each for each in given if each and each is not risk.mean]
    trace = risks and trace_digest(lambda v: [each(v, v) for each in risks], task.weights)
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
        # Other versions trace the same code otherwise. They find no such setting to compare.
        f"the trace of risk= here or in a constraint ({__version__}, JAX {jax.__version__})": trace,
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


def is_known(then: Json, now: Json) -> bool:
    """Whether a fingerprint is wholly the stored one, as it was given or as the run left it."""
    return any(
        # Version 3 could not see into what it calls opaque.
        is_same(each, now) and (each["private"] == now["private"] or each.get("opaque"))
        for each in (then, then.get("left", then))
    )


def _doubts(path: Path, then: dict[str, Json], now: dict[str, Json]) -> list[str]:
    """Refuse a changed fingerprint, and say which differ in a way that may not matter."""
    doubts = []
    for name, own in now.items():
        if is_known(then[name], own):
            continue
        if is_same(then[name], own):
            doubts.append(f"the code or the private attributes of the {name}")
        elif then[name].get("mutable"):
            doubts.append(f"the {name}, which the simulator itself changes")
        else:
            raise _storage.made_otherwise(path, f"the {name} have changed")
    return doubts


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
    path: Path, stored: Record, about: dict[str, Json], task: Task, xs: Realisations, can_run: bool
) -> str:
    """Refuse a checkpoint of another run. Return what may differ, if only simulations can tell."""
    then = _shown(stored.about)
    # A mistake in the constraints shows only once the start is being run.
    compared = [name for name in then if stored.steps or "constraint" not in name]
    now = {name: value for name, value in _shown(about).items() if name in compared}
    _storage.check_same(path, then, now)
    if identity := stored.about["identity"]:
        doubts = _doubts(path, identity, about["identity"])
        about["identity"] = identity
    else:
        can_run = False  # Nothing shows a difference, so no simulation is spent on one.
        doubts = check_old_digests(path, stored, about["settings"], task, xs)
    # The methods pace themselves by these, so a run that is carried on differs from a longer one.
    limits = Limits(*stored.about["limits"])
    spent = stored.size - stored.earlier_size, len(stored.history)
    for name, old, new, used in zip(("budget", "steps"), limits, task.limits, spent, strict=False):
        if new is not None and new < (used if old is None else old):
            difference = f"{name} was {old} and is now {new}, but it can only be raised"
            raise _storage.made_otherwise(path, difference)
    if about["trace"] not in (None, stored.about["trace"]):
        return "the loss"
    if doubts and not can_run:
        warnings.warn(
            f"{path} resumes without comparing {', or '.join(doubts)}. If you have changed them, "
            "choose another path.",
            stacklevel=2,
        )
    return ", or ".join(doubts) * can_run


def disagree(then: np.ndarray, now: np.ndarray, eps: float, is_edit: bool) -> np.ndarray:
    """Which rows of outputs differ by more than rounding.

    Unless the loss is known to be edited, its rounding may have grown with another JAX.
    That allowance follows the outputs' spread, so a large offset makes no room for a change.
    """
    differs = np.zeros(len(then), bool)
    for old, new in zip(then.T, now.T, strict=True):
        if (known := np.isfinite(old)).any():
            spread = np.abs(old[known] - np.median(old[known]))
            slack = 100 * eps * np.quantile(np.abs(old[known]), 0.9)
            slack += (not is_edit) * eps**0.5 * (spread + np.median(spread))
            differs[known] |= ~(np.abs(new[known] - old[known]) <= slack)
    return differs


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
    had = stored.earlier_size
    has = len(now[1].ids) if now else 0
    if had != has:
        raise _storage.made_otherwise(path, f"earlier had {had} rows and now has {has}")
    if not now:
        return

    def compare(name: str, old: np.ndarray, new: np.ndarray) -> None:
        differs = ~np.isclose(old, new, _SPREADSHEET_DIGITS, 0, equal_nan=True)
        if differs.any():
            row = np.argwhere(differs)[0, 0]
            difference = f"simulation {row} of earlier, counting from 0, differs in its {name}"
            raise _storage.made_otherwise(path, difference)

    then = stored.rounds[0]
    proposed, ended = now
    outputs = Outputs(tuple(ended.names), ended.outputs)
    compare("realisation", then.realisations, proposed.realisations)
    compare("controls", then.controls, proposed.controls)
    for name in stored.needs.names if stored.needs else set(stored.names) & set(outputs.names):
        compare(column_name(name), stored.outputs(then).columns((name,)), outputs.columns((name,)))
    compare("error", then.failed, np.array(ended.errors, bool))
