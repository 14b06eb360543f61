"""`Task`: what is to be optimised and how much may be spent, with its spread and its measures."""

import dataclasses
import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxenopt._checks import (
    finite_array,
    is_traced,
    non_negative,
    non_negative_scalar,
    on_device,
    real_array,
    whole_number,
)
from jaxenopt._jax.sharding import replicated
from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, entries
from jaxenopt.controls.trees import Flat, library
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator, columns_of, with_names
from jaxenopt.evaluation.jax_loss import bind
from jaxenopt.optimisation.task import risk as risks
from jaxenopt.optimisation.task.bounds import Bounds, check_whole, integer_mask
from jaxenopt.optimisation.task.constraints import (
    Constraints,
    Linear,
    OutputConstraint,
    slack,
    sort_constraints,
)
from jaxenopt.optimisation.task.objective import Objective, ObjectiveLike, Wanted
from jaxenopt.optimisation.task.risk import Risk, Scores, checked_risk
from jaxenopt.sampling.gaussian import Gaussian, check_dense

Counts = TypeVar("Counts", Array, np.ndarray)

DEFAULT_STEPS = 100
ENOUGH_STEPS = 5  # A shorter run that gains nothing is not reported as `NO_PROGRESS`.
_RECENCY = 0.9  # Each simulation fades those before it by this, so `min_success` sees the last few.
MOST_COUNT = 2**30  # Of simulations or steps, whose counts are 32-bit integers.
_MOST_SIZE = 10**7  # Of the controls, or the realisations.
_MOST_BYTES = 2**34
_COPIES = 4  # Of a round's points, while they are drawn, projected and regressed on.
_BESIDES = 12  # The numbers that a pair or a step takes, besides its vectors.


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
    slots: int = 1  # How many simulations run at once.

    @classmethod
    def of(
        cls, loss: Loss, xs: PyTree, start: PyTree, options: TaskOptions, maximize: bool = False
    ) -> "Task":
        """The task for controls like `start`. Mistakes are refused here, before any evaluation."""
        d = sum(map(np.size, jax.tree.leaves(start)))
        columns = xs.values() if isinstance(xs, Mapping) else [xs]
        count = max(map(operator.length_hint, columns), default=0)
        for what, size in ("controls", d), ("realisations", count):
            if size > _MOST_SIZE:
                raise ValueError(
                    f"A run takes up to {_MOST_SIZE:,} {what}, but here are {size:,}. Each array "
                    f"over them would take {8 * size / 2**30:,.1f} GiB of memory. Use fewer."
                )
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
        budget = options.budget
        steps = options.steps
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
            None if budget is None else whole_number("budget", budget, 0, MOST_COUNT),
            None if steps is None else whole_number("steps", steps, 1, MOST_COUNT),
            None if tolerance is None else float(non_negative_scalar("tolerance", tolerance)),
            options.min_success,
        )
        task.check_memory(task.count)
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

    def filled(self, pairs: int) -> int:
        """The most simulations that take no longer than so many."""
        return math.ceil(pairs / self.slots) * self.slots

    def check_memory(self, pairs: int, kept: float = 0) -> None:
        """Refuse rounds of so many pairs, beside so many `kept` points, if they are too large."""
        d = self.controls.size
        needed = (_COPIES * pairs + kept) * (d + _BESIDES) * self.controls.dtype.itemsize
        if needed > _MOST_BYTES:
            keeps = f", and the {kept:,.0f} points that it keeps," if kept else ""
            raise ValueError(
                f"With {d:,} controls, this run's rounds of {pairs:,} simulations{keeps} need "
                f"{needed / 2**30:,.0f} GiB of memory, and the limit is {_MOST_BYTES >> 30} GiB. "
                "Lower size=, budget= or steps=, or use fewer controls or realisations."
            )

    def too_few(self, runs: Flat | int, successes: Flat | int) -> Array:
        """Whether so many successes fall short. Every method, and SciPy's, gives up by this."""
        return cast(Array, successes < self.min_success * runs)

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


def recently(before: Counts, latest: Counts) -> Counts:
    """Runs and successes: the latest, and the earlier ones faded. One bad round stops nothing."""
    return before * _RECENCY ** latest[0] + latest


def smooth_covariance(
    start: PyTree, *, std: PyTree, length: Numbers, axis: int = 0, times: Numbers | None = None
) -> Flat:
    """A `cov=` for schedules, under which either method perturbs and moves them smoothly in time.

    Each array in `start` has time along `axis`. Two entries of one schedule correlate by Matérn's
    5/2 function of the time between them, which is 0.52 at `length`. Other entries are independent.

    Args:
        start: The controls: a table with a row for each period, a dict of schedules, or any pytree.
            If your controls are a flat vector, pass it reshaped to its periods and wells.
        std: The spread of the perturbations: one number, or like `start`.
        length: The time over which a schedule may change, in periods or in the units of `times`.
        axis: The axis of time.
        times: The time of each period, if they are not evenly spaced.

    Returns:
        The covariance of the flattened controls. JAX can differentiate it with respect to `std`,
        `length` and `times`.

    Examples:
        >>> print(eo.smooth_covariance(np.zeros(3), std=10, length=2).round())
        [[100.  83.  52.]
         [ 83. 100.  83.]
         [ 52.  83. 100.]]
    """
    controls = Controls.like(start)
    check_dense(controls.size)
    spreads = non_negative("std", controls.broadcast("std", std)).astype(float)
    scale = non_negative_scalar("length", length)
    xp = library(spreads, scale, times)  # type: ignore[arg-type]
    spreads = xp.asarray(spreads)
    if not is_traced(scale) and not scale:
        raise ValueError("length must be above 0. For independent controls, give std= instead.")
    scale = xp.where(scale > 0, scale, np.nan).astype(spreads.dtype)

    def correlations(shape: tuple[int, ...]) -> Flat:
        """Of one array's entries."""
        if not shape:
            return np.ones(1, scale.dtype)
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"Controls of shape {shape} have no axis {axis}. Name the axis of time."
            )
        moments = finite_array("times", np.arange(shape[axis]) if times is None else times)
        if moments.shape != (shape[axis],):
            raise ValueError(f"times must hold {shape[axis]} numbers, one for each period.")
        r = 5**0.5 * abs(moments[:, None] - moments[None]).astype(scale.dtype) / scale
        before, after = (
            np.eye(math.prod(s), dtype=r.dtype) for s in (shape[:axis], shape[axis:][1:])
        )
        return xp.kron(before, xp.kron((1 + r + r**2 / 3) * xp.exp(-r), after))

    linalg = scipy.linalg if xp is np else jax.scipy.linalg
    cov = linalg.block_diag(*map(correlations, controls.shapes)) * xp.outer(spreads, spreads)
    return controls.marked(cov)


def given_spread(task: Task, std: PyTree, cov: Numbers | None) -> dict[str, PyTree]:
    """Whichever of `std` and `cov` was given, for the flat controls."""
    if std is not None and cov is not None:
        raise TypeError("Give std= or cov=, not both.")
    if cov is not None:
        return {"cov": real_array("cov", task.controls.covariance(cov))}
    return {} if std is None else {"std": non_negative("std", task.controls.broadcast("std", std))}


def given_root(task: Task, std: PyTree, cov: Numbers | None) -> PyTree:
    """A root of C_u, as d standard deviations or a d × d matrix. None if neither was given."""
    given = given_spread(task, std, cov)
    if not given:
        return None
    mean = np.zeros(task.controls.size, task.controls.dtype)
    root = given["std"] if cov is None else Gaussian(mean, **given).root
    if not is_traced(root) and not root.any():
        (name,) = given
        raise ValueError(f"{name} is zero, so there is nothing to regress on. Give it a spread.")
    return root


# From values and their weights, to a risk and its derivative with respect to each value.
HostRisk = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
_ROUNDING = 1e-6  # Of a sum of weights, which may have been in float32.


class Measure(NamedTuple):
    """risk(sign · values) − sign · bound. It should be small, or for a constraint, at most zero."""

    column: int  # Of `Wanted.values`.
    sign: int
    bound: float
    risk: HostRisk

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value, and its derivative with respect to each realisation's."""
        value, slopes = self.risk(self.sign * values, weights)
        return value - self.sign * self.bound, self.sign * slopes

    def of_known(self, values: np.ndarray, weights: np.ndarray, known: np.ndarray) -> float:
        """Its value on only these realisations, which share all the weight."""
        values = np.where(known, values, values[known].mean())
        return self(values, weights * known / (weights @ known))[0]


def _on_host(risk: risks.Risk, count: int) -> HostRisk:
    if risk is risks.mean:
        return lambda values, weights: (float(weights @ values), weights)
    with jax.enable_x64(True):  # Traced now, so that a mistake in it costs no simulation.
        even = np.full(count, 1 / count)
        both = jax.jit(jax.value_and_grad(lambda *a: risk(*a))).lower(even, even).compile()

    def evaluate(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, slopes = both(values, weights)
        return float(value), np.nan_to_num(np.asarray(slopes))

    return evaluate


def _chance(constraint: OutputConstraint, sign: int, probability: float) -> HostRisk:
    """The worst value among the realisations that meet the limits best, up to this probability.

    With one limit, that is a quantile. With two, the same realisations must meet both.
    """

    def worst(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.max([side.sign * (sign * values - side.bound) for side in constraint.sides], 0)
        order = np.argsort(excess, kind="stable")
        order = order[weights[order] > 0]
        chosen = order[: np.searchsorted(np.cumsum(weights[order]), probability - _ROUNDING) + 1]
        deciding = chosen[values[chosen].argmax()]
        return float(values[deciding]), (np.arange(len(values)) == deciding).astype(float)

    return worst


def measures_of(task: Task) -> list[Measure]:
    """The objective's measure, then one for each limit of each constraint."""
    measures = [Measure(0, 1, 0.0, _on_host(task.risk, task.count))]
    for column, constraint in enumerate(task.constraints, 1):
        risk = _on_host(constraint.risk or risks.mean, task.count)
        share = constraint.probability
        for sign, bound in constraint.sides:
            own = risk if share is None else _chance(constraint, sign, float(share))
            measures.append(Measure(column, sign, bound, own))
    return measures


def slacks_of(task: Task, values: np.ndarray) -> np.ndarray:
    """By how much each limit may be passed, given `(M, outputs)` values that show their size."""
    pairs = zip(task.constraints, np.abs(values).mean(0)[1:], strict=True)
    return np.array([slack(c, side, size) for c, size in pairs for side in c.sides])


def in_own_terms(measures: list[Measure], excesses: np.ndarray) -> np.ndarray:
    """From all the measures' values, the level that each constrained output is at."""
    pairs = zip(measures[1:], excesses[1:], strict=True)
    return np.array([measure.sign * excess + measure.bound for measure, excess in pairs])
