"""What stays the same through a run: its loss, its shapes and its costs."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, non_negative, on_device
from jaxenopt._jax.sharding import replicated
from jaxenopt.estimators.catalogue import AnyEstimator
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.evaluation import Evaluator, bind
from jaxenopt.estimators.functions import count_calls
from jaxenopt.optimisation import risk
from jaxenopt.optimisation.options import Options, completed
from jaxenopt.optimisation.space import Space
from jaxenopt.sampling.schemes import standard_normal


@dataclass(frozen=True, eq=False)
class Plan:
    """All that stays the same from step to step."""

    options: Options  # Completed.
    space: Space
    evaluator: Evaluator
    estimator: AnyEstimator
    optimizer: Any  # None for the default.
    weights: Array  # They sum to one, or are NaN if traced ones were invalid.
    sample: int  # The realisations that a step works with.
    slots: int  # The realisations, with repeats, that the estimator sees.
    probe_cost: int

    @property
    def count(self) -> int:
        return self.evaluator.count

    @property
    def subsampled(self) -> bool:
        return self.sample < self.count

    @property
    def least_step_cost(self) -> int:
        """What a step costs if it scores no more realisations than it must."""
        return self.probe_cost + self.sample

    @property
    def reserve(self) -> int:
        """What must be left to begin a step, and to score its end on all realisations."""
        on_sample = self.sample * (1 + bool(self.options.backtracks)) * self.subsampled
        return self.probe_cost + on_sample + self.count

    @property
    def most_steps(self) -> int | None:
        budget, steps = self.options.budget, self.options.steps
        if budget is None:
            return steps
        affordable = (budget - self.count - self.reserve) // self.least_step_cost + 1
        return min(affordable + self.subsampled, steps or affordable + 1)

    def draw(self, key: Array) -> Array:
        """A step's standard normal members, in columns."""
        d, *groups, size = members_shape(self.estimator, self.space.size, self.options.size or 0)

        def ensemble(key: Array) -> Array:
            sampling = self.options.sampling or ""
            return standard_normal(key, (d, size), self.space.dtype, sampling, True)

        return jax.vmap(ensemble, out_axes=1)(jax.random.split(key)) if groups else ensemble(key)

    def value(self, scores: Any) -> Array:
        """The robust objective of these `Scores`."""
        return scores.value(self.options.risk, self.weights)


def _checked_weights(weights: Any, count: int, dtype: Any) -> Any:
    weights = np.ones(count) if weights is None else non_negative("weights", weights)
    if weights.shape != (count,):
        raise ValueError(f"weights must have shape ({count},) to match xs, not {weights.shape}.")
    if is_traced(weights):
        weights = jnp.where((weights >= 0).all(), weights, jnp.nan)
    elif not weights.any():
        raise ValueError("All weights are zero. Give some realisation a weight.")
    return (weights / weights.sum()).astype(dtype)


def ensemble_of(
    estimator: AnyEstimator, evaluator: Evaluator, controls: Array, slots: Array, **fields: Any
) -> Ensemble:
    """An estimator's inputs, for perturbations in a `Frame` and the realisations dealt to them."""
    return Ensemble(
        controls,
        jnp.zeros(len(controls), controls.dtype),
        len(slots),
        xs=jax.tree.map(lambda x: jnp.asarray(x)[slots], evaluator.xs),
        settings=getattr(estimator, "settings", None),
        slots=slots,
        dealt_from=evaluator.count,
        skip_failures=True,
        **fields,
    )


def members_shape(estimator: AnyEstimator, d: int, size: int) -> tuple[int, ...]:
    """The shape of the perturbations, with members in columns."""
    return (d, 2, size) if estimator.groups else (d, size)


def _slots_and_cost(
    estimator: AnyEstimator, options: Options, space: Space, evaluator: Evaluator, sample: int
) -> tuple[int, int]:
    """Each member has a realisation of its own, unless it is to meet them all."""
    size, name = options.size or 0, estimator.name

    def blank(slots: int) -> Ensemble:
        controls = jax.ShapeDtypeStruct(members_shape(estimator, space.size, size), space.dtype)
        make = functools.partial(ensemble_of, estimator, evaluator)
        return jax.eval_shape(make, controls, np.zeros(slots, np.int32))

    if not isinstance(estimator, Estimator):
        special = options.adapt or options.precondition == "cross" or options.risk is not risk.mean
        if special or evaluator.xs is None:
            raise TypeError(
                f"{name} is a plain function, so it needs realisations that are numbers, and "
                "cannot serve adapt=, risk= or the 'cross' form. Write it with define_estimator."
            )
        slots = size if estimator.groups else math.gcd(size, sample)
        known = {"baseline": np.zeros(slots, space.dtype), "reg": 0.1, "x_mean": options.x_mean}
        return slots, count_calls(
            lambda loss, e: estimator(loss, e.xs, e.controls.T, mean=e.mean, **known),
            evaluator.value,
            blank(slots),
        )
    blocks = estimator.plan(blank(size), evaluator)
    if options.adapt and blocks[0].wants != "values":
        raise TypeError(f"adapt= ranks the members' losses, which {name} lacks. Use stosag.")
    if options.risk is not risk.mean and all(block.meet == "mean" for block in blocks):
        raise TypeError(f"{name} runs only the mean model, so it sees no risk. Use stosag.")
    if options.precondition == "cross" and not estimator.regularised:
        raise TypeError(f"{name} is no plain regression, so it has no 'cross' form.")
    slots = sample if any(block.meet == "all" for block in blocks) else size
    return slots, estimator.cost(blank(slots), evaluator)


def make_plan(loss: Any, xs: Any, controls: Any, options: Options) -> Plan:
    """The plan for controls like these. Mistakes are refused here, before any evaluation."""
    arrays = "lower", "upper", "std", "cov", "weights", "x_mean"
    options = dataclasses.replace(options, **{n: replicated(getattr(options, n)) for n in arrays})
    space = Space.of(replicated(controls), options.lower, options.upper)
    count = bind(loss, xs, skip_failures=True).count
    weights = _checked_weights(options.weights, count, space.dtype)
    given_weights = None if options.weights is None else weights
    evaluator = bind(loss, xs, options.x_mean, given_weights, space.unflatten, skip_failures=True)
    options = completed(options, space.size, count)
    estimator, sample, budget = options.estimator, options.subsample or count, options.budget
    slots, cost = _slots_and_cost(estimator, options, space, evaluator, sample)
    plan = Plan(
        options,
        space,
        evaluator,
        estimator,
        options.optimizer,
        on_device(weights),
        sample,
        slots,
        cost,
    )
    if budget is not None and budget < count + plan.reserve:
        raise ValueError(
            f"A budget of {budget} is too small for one step: the start takes {count} evaluations "
            f"and a step {plan.reserve}. Raise it to {count + plan.reserve}, or lower size=."
        )
    return plan
