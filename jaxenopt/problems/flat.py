"""A problem as a study runs it: its controls are vectors, and JAX can trace even a black box."""

import functools
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array, is_traced
from jaxenopt._types import Loss, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, labels_of
from jaxenopt.controls.trees import Flat, is_tree
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator, is_numeric, of_vectors, with_names
from jaxenopt.evaluation.pairs import MEAN_MODEL, Pairs, host_pairs
from jaxenopt.problems.problem import Problem, altered, as_given, check_sampler, is_function
from jaxenopt.sampling.gaussian import Gaussian, flattened, scaled, structure_of, with_root
from jaxenopt.status import EvaluationError

Result = TypeVar("Result")

# Difference steps, in units of each control's spread. The first that rises above the noise is used.
_STEPS = 1 / 32, 1 / 8, 1 / 2, 2
_CLEAR = 0.02  # The noise, as a share of what one control's step changes.
_OUTAGE = 20  # A pair that has worked does not fail so often in a row by chance.
_TRIES = 5  # For a first success, since a simulation may fail by chance.


@dataclass(frozen=True, eq=False)
class CallOut:
    """A black box's loss, for JAX to trace."""

    box: BlackBox  # The user's own, which counts its failures.
    evaluator: Evaluator
    objects: bytes | None  # If x is an index among objects: a digest of their names.
    sound: tuple[PyTree, ...] = ()  # A pair that has succeeded.
    step: float = _STEPS[0]
    noise: np.ndarray = field(default_factory=lambda: np.zeros(1))  # And rounding, by objective.

    def __call__(self, *pair: PyTree) -> Array:
        *x, u = pair
        if self.objects is None:
            return self.evaluator.value(x[0] if x else None, u)
        values = self.evaluator.listed(Pairs(u[:, None], indices=x[0][None]))[0]
        return values[0] if self.evaluator.scalar else values

    def each(self, xs: PyTree, points: np.ndarray) -> np.ndarray:
        """The `(pairs, objectives)` values of concrete pairs, in rows, as one batch."""
        if self.objects is None:
            return np.asarray(self.evaluator.each(xs, points))  # type: ignore[attr-defined]
        return np.asarray(self.evaluator.listed(host_pairs(points.T, xs)))

    def outlasting_outages(self, run: Callable[..., Result], *arguments: object) -> Result:
        """`run(*arguments)`. Its failures stand only if a pair that has worked still does."""
        while True:
            failures = self.box.failures
            result = run(*arguments)
            if self.box.failures == failures:
                return result
            tries = next((n for n in range(_OUTAGE) if np.isfinite(self(*self.sound)).any()), None)
            if tries is None:
                raise EvaluationError(
                    f"The simulator is out of service: a pair that had worked failed {_OUTAGE} "
                    "times in a row. No seed has been kept as failed for it, so a study with a "
                    f"checkpoint resumes. The first error: {self.box.first_error}"
                )
            if tries < 3:  # Otherwise an outage has just ended.
                return result


def _digest(objects: PyTree) -> bytes:
    cells = (cell for leaf in jax.tree.leaves(objects) for cell in leaf.ravel().tolist())
    names = [str(c) if isinstance(c, str | float | int | os.PathLike) else "" for c in cells]
    return hashlib.sha256(repr(names).encode()).digest()[:8]


def _calling_out(problem: Problem, box: BlackBox) -> Problem:
    """A flat problem of this black box, with a `CallOut` for its loss."""
    source = problem.uncertain
    objects = problem.fixed_size is not None and not is_numeric(source)
    xs = as_given(problem, source) if objects or problem._columns else [0]
    bind = problem.loss.bind  # type: ignore[attr-defined]
    evaluator = bind(None if source is None else xs, problem.x_mean if objects else None)
    if not objects:
        return altered(problem, loss=CallOut(box, evaluator, None))
    return altered(
        problem,
        loss=CallOut(box, evaluator, _digest(source)),
        uncertain=np.arange(evaluator.count),
        x_mean=None if problem.x_mean is None else MEAN_MODEL,
    )


def tried(problem: Problem, loss: CallOut) -> Problem:
    """A flat problem of a black box, with its objectives' names, which one simulation reveals."""
    names = problem.objectives
    xs, us = problem.draw(0, _TRIES)
    for member in range(_TRIES):
        x = () if xs is None else (jax.tree.map(lambda a, i=member: a[i % len(a)], xs),)
        if np.isfinite(loss(*x, us[member])).any():
            break
    else:
        raise EvaluationError(
            f"The first {_TRIES} simulations failed. The first error: {loss.evaluator.first_error}"
        )
    problem = altered(problem, loss=replace(loss, sound=jax.device_get((*x, us[member]))))
    outputs = loss.evaluator.names
    if names is not None and set(names) == set(outputs):
        loss.evaluator.names = tuple(names)
    named = not loss.evaluator.scalar and all(isinstance(name, str) for name in outputs)
    return altered(problem, objectives=list(outputs)) if names is None and named else problem


def difference_steps(problem: Problem, factor: float) -> np.ndarray | None:
    """The steps for its spread times this factor, if a flat problem has no other gradient."""
    if problem.gradient is not None or not isinstance(problem.loss, CallOut):
        return None
    mean, std = (np.asarray(a, float) for a in (problem.controls.mean, problem.controls.std))
    units = np.where(std > 0, std, _STEPS[0] * np.maximum(np.abs(mean), std.max()))
    return problem.loss.step * factor * units


def with_a_step(problem: Problem, factor: float, is_blurred: bool) -> Problem:
    """A tried black box's problem, with the least difference step that rounding and noise allow.

    They are what a cubic leaves of eight values along a line, as in Moré and Wild's ECnoise.
    """
    *x, u = problem.loss.sound  # type: ignore[attr-defined]
    rng = np.random.default_rng(0)
    places = np.linspace(-1, 1, 8) + rng.uniform(-0.1, 0.1, 8)  # Even ones could round evenly.
    line = np.outer(places, rng.choice([-1, 1], len(u)))
    xs = jax.tree.map(lambda a: a[None][np.zeros(8, int)], x[0] if x else None)
    found = {}
    # A wide step suits a jump. It is free if a blurred truth's correction acts on every control.
    is_free = is_blurred and problem.controls.root.ndim == 1
    for step in _STEPS[2 * is_free :]:
        box = replace(cast(CallOut, problem.loss), step=step)
        steps = cast(np.ndarray, difference_steps(altered(problem, loss=box), factor))
        values = box.each(xs, u + line * steps)
        kept = np.isfinite(values).all(1)
        if kept.sum() < 6:
            continue
        values = values[kept] - values[kept][0]
        powers = np.vander(places[kept], 4)
        smooth = powers @ np.linalg.lstsq(powers, values)[0]
        noise = np.linalg.norm(values - smooth, axis=0) / (kept.sum() - 4) ** 0.5
        change = np.ptp(smooth, axis=0) / 2 / len(u) ** 0.5
        found[replace(box, noise=noise)] = noise / np.where(change > 0, change, np.nan)
        if (noise < _CLEAR * change).all():
            break
    if not found:
        return problem
    # An objective that never changed has no say. For one that did, no change is the worst.
    shares = np.array([*found.values()])
    worst = np.nan_to_num(shares[:, ~np.isnan(shares).all(0)], nan=np.inf).max(1, initial=0)
    return altered(problem, loss=[*found][np.argmin(np.maximum(worst, _CLEAR))])


def _truth(problem: Problem, flat: Gaussian) -> np.ndarray | None:
    """The problem's closed form for controls with this spread, if it has one that holds."""
    controls = with_root(problem.controls, flat.root)
    truth = problem.truth
    if problem._formula:
        truth = problem._formula(problem.uncertain, controls)
    elif is_function(truth):
        truth = truth(controls)
    elif not np.array_equal(flat.root, problem.controls.root):
        return None
    if truth is None:
        return None
    structure = structure_of(controls)
    axes = len(labels_of(truth))
    if structure is not None and (axes or is_tree(truth, 1)):
        rows = problem.objectives if axes == 2 else None
        truth = structure.vectors("truth", aligned("truth", truth, rows))
    elif structure is not None:
        truth = structure.unambiguous("truth", truth)
    else:
        truth = aligned("truth", truth, *(problem.objectives, controls.labels)[-axes:])
    return np.asarray(finite_array("truth", truth), float)


def _flat_gradient(structure: Controls, gradient: Loss, x: PyTree, u: Array) -> Flat:
    return structure.vectors("The result of gradient", gradient(x, structure.unflatten(u)))


def _flat_mean(structure: Controls, ensemble_mean: Loss, xs: PyTree) -> Callable[[Array], Array]:
    return of_vectors(ensemble_mean(xs), structure)


def flat_problem(problem: Problem) -> Problem:
    """The same problem on vectors, in JAX. Its `truth` is now a function, which may give None."""
    check_sampler(problem)
    changes: dict[str, PyTree] = {"truth": functools.partial(_truth, problem)}
    if structure := structure_of(problem.controls):
        changes |= {
            "controls": flattened(problem.controls),
            "loss": of_vectors(problem.loss, structure),
        }
        for name, adapter in (("gradient", _flat_gradient), ("ensemble_mean", _flat_mean)):
            if (function := getattr(problem, name)) is not None:
                changes[name] = functools.partial(adapter, structure, function)
    for name in ("loss", "gradient"):
        function = changes.get(name, getattr(problem, name))
        function = with_names(function, 0, problem._columns)
        changes[name] = with_names(function, -1, problem.controls.labels)
    flat = altered(problem, **changes)
    return _calling_out(flat, problem.loss) if isinstance(problem.loss, BlackBox) else flat


def with_spread(problem: Problem, factor: float | Array) -> Problem:
    """A flat problem, with its controls' spread multiplied."""
    unchanged = not is_traced(factor) and factor == 1
    return problem if unchanged else altered(problem, controls=scaled(problem.controls, factor))


def known_truth(problem: Problem, factor: float) -> np.ndarray | None:
    """A flat problem's closed form at this factor on the spread, if it has one."""
    return problem.truth(with_spread(problem, factor).controls)
