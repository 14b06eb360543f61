"""`Task`: what is to be optimised, and how much may be spent on it."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, non_negative, non_negative_scalar, on_device, whole_number
from jaxenopt._jax.sharding import replicated
from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, entries
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator, columns_of, with_names
from jaxenopt.evaluation.jax_loss import bind
from jaxenopt.optimisation.task.bounds import Bounds, check_whole, integer_mask
from jaxenopt.optimisation.task.constraints import (
    Constraints,
    Linear,
    OutputConstraint,
    sort_constraints,
)
from jaxenopt.optimisation.task.objective import Objective, ObjectiveLike, Wanted
from jaxenopt.optimisation.task.risk import Risk, Scores, checked_risk

DEFAULT_STEPS = 100
ENOUGH_STEPS = 5  # A shorter run that gains nothing is not reported as `NO_PROGRESS`.
RECENCY = 0.9  # Each simulation fades those before it by this, so `min_success` sees the last few.
_MOST = 2**30  # Counts are 32-bit integers.


@dataclass(frozen=True, eq=False, kw_only=True)
class TaskOptions:
    """The options that every method honours. `minimize` describes them."""

    lower: PyTree = None
    upper: PyTree = None
    budget: int | None = None
    steps: int | None = None
    objective: ObjectiveLike | None = None
    constraints: Constraints | None = None
    integrality: PyTree = None
    tolerance: float | None = None
    weights: Numbers | None = None
    risk: Risk | None = None
    x_mean: PyTree = None
    min_success: float = 0.5

    def with_an_end(self) -> "TaskOptions":
        """The options, with a number of steps if nothing else would end the run."""
        endless = self.budget is None and self.steps is None
        return dataclasses.replace(self, steps=DEFAULT_STEPS) if endless else self


class Limits(NamedTuple):
    """What ends a run. Unlike its other settings, these may be relaxed to carry it on."""

    budget: int | None
    steps: int | None
    tolerance: float | None = None


def refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    """Refuse an option that is not among those known."""
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"There is no option {unknown[0]!r}. Choose from {', '.join(known)}.")


def split_options(
    keywords: Mapping[str, PyTree], of_method: Collection[str]
) -> tuple[TaskOptions, dict[str, PyTree]]:
    """The task's options, and those that are left for a method that takes these."""
    own = [field.name for field in dataclasses.fields(TaskOptions)]
    refuse_unknown(keywords, [*own, *of_method])
    given = {name: replicated(value) for name, value in keywords.items()}
    return TaskOptions(**{name: given.pop(name) for name in own if name in given}), given


def _by_name(loss: Loss, xs: PyTree, controls: Controls) -> Loss:
    """A JAX loss that may read labelled controls by name, and must if position would mislead."""
    columns = list(columns_of(xs) or ())
    labels = controls.flat_labels
    if set(columns) != set(labels) or columns == labels:
        return with_names(loss, -1, *controls.labels)

    def named(x: PyTree, u: PyTree) -> PyTree:
        try:
            return loss(entries(columns, x), entries(labels, u))
        except (TypeError, KeyError) as error:
            raise ValueError(
                "xs has the labels of start in another order, and a JAX loss would pair them by "
                "position. Read both by name, or pass xs[start.index]."
            ) from error

    return named


def _checked_weights(weights: Numbers | None, count: int, dtype: np.dtype) -> Array:
    shares: PyTree = np.ones(count) if weights is None else non_negative("weights", weights)
    if shares.shape != (count,):
        raise ValueError(f"weights must have shape ({count},) to match xs, not {shares.shape}.")
    if is_traced(shares):
        shares = jnp.where((shares >= 0).all(), shares, jnp.nan)
    elif not shares.any():
        raise ValueError("All weights are zero. Give some realisation a weight.")
    return (shares / shares.sum()).astype(dtype)


@dataclass(frozen=True, eq=False)
class Task:
    """A loss on its realisations, the set to search, and the limits of the search."""

    evaluator: Evaluator
    controls: Controls
    bounds: Bounds
    objective: Objective
    constraints: tuple[OutputConstraint, ...]
    linear: Linear
    integer: np.ndarray  # Whether each control takes only whole numbers.
    weights: Array  # They sum to one, or are NaN if traced ones were invalid.
    risk: Risk
    x_mean: PyTree
    budget: int | None
    steps: int | None
    tolerance: float | None
    min_success: float

    @classmethod
    def of(
        cls, loss: Loss, xs: PyTree, start: PyTree, options: TaskOptions, maximize: bool = False
    ) -> "Task":
        """The task for controls like `start`. Mistakes are refused here, before any evaluation."""
        controls = Controls.like(replicated(start))
        bounds = Bounds.of(controls, options.lower, options.upper)
        integer = integer_mask(controls, options.integrality)
        if integer.any():
            bounds = bounds.whole(controls, integer)
        if callable(loss) and not isinstance(loss, BlackBox) and any(controls.labels):
            loss = _by_name(loss, xs, controls)
        evaluator = bind(loss, xs, options.x_mean, controls.present, skip_failures=True)
        on_outputs, linear = sort_constraints(options.constraints)
        first = options.objective is None and bool(on_outputs or linear)
        objective = Objective.of(0 if first else options.objective, maximize, first)
        given = aligned("weights", options.weights, evaluator.labels)
        weights = _checked_weights(given, evaluator.count, controls.dtype)
        if options.weights is not None:
            evaluator.weigh(weights)
        if not 0 <= options.min_success <= 1:
            raise ValueError(f"min_success is a share from 0 to 1, but got {options.min_success}.")
        tolerance = options.tolerance
        task = cls(
            evaluator,
            controls,
            bounds,
            objective,
            on_outputs,
            Linear.of(controls, linear),
            integer,
            on_device(weights),
            checked_risk(options.risk),
            options.x_mean,
            None if options.budget is None else whole_number("budget", options.budget, 0, _MOST),
            None if options.steps is None else whole_number("steps", options.steps, 1, _MOST),
            None if tolerance is None else float(non_negative_scalar("tolerance", tolerance)),
            options.min_success,
        )
        evaluator.select = objective
        evaluator.needs = task.needs
        return task

    @property
    def limits(self) -> Limits:
        return Limits(self.budget, self.steps, self.tolerance)

    def within(self, limits: Limits) -> "Task":
        """The task with other limits."""
        return dataclasses.replace(self, **limits._asdict())

    @property
    def needs(self) -> Wanted:
        """The outputs that a simulation must give."""
        return Wanted(self.objective, tuple(constraint.output for constraint in self.constraints))

    @property
    def is_constrained(self) -> bool:
        """Whether there is any constraint besides the bounds."""
        return bool(self.constraints or len(self.linear.matrix) or self.integer.any())

    @property
    def count(self) -> int:
        """M, the number of realisations."""
        return self.evaluator.count

    def value(self, scores: Scores) -> Array:
        """The robust objective of these scores."""
        return self.risk(scores.values, scores.weights(self.weights))

    def flat(self, point: PyTree) -> Array:
        """A user's controls as a vector."""
        return self.controls.broadcast("start", replicated(point)).astype(self.controls.dtype)

    def checked_start(self, start: PyTree) -> tuple[Array, Array]:
        """The start as a vector, and whether it is feasible. If known not to be, it is refused."""
        flat = self.flat(start)
        if self.integer.any():
            check_whole(self.controls, flat, self.integer)
        inside = self.bounds.check_start(flat)
        if len(self.linear.matrix):
            self.linear.check_start(self.controls, np.asarray(flat), self.bounds, self.integer)
        return flat, inside
