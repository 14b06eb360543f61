"""A run's options, checked, with the automatic ones filled in."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxenopt._checks import is_traced, non_negative, non_negative_scalar, one_of, whole_number
from jaxenopt.estimators.catalogue import AnyEstimator, resolve
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.evaluation import Evaluator, bind
from jaxenopt.estimators.functions import count_calls
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import stosag
from jaxenopt.optimisation import descent, risk
from jaxenopt.optimisation.blur import ADAPTATIONS
from jaxenopt.optimisation.space import Space
from jaxenopt.sampling.schemes import check_scheme, standard_normal

DEFAULT_STEPS = 100
_KERNEL_ALONE = functools.partial(kernel_stosag, mean_model=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options that `minimize`, `enopt` and `AskTell` share. `minimize` describes them."""

    lower: Any = None
    upper: Any = None
    budget: int | None = None
    steps: int | None = None
    std: Any = None
    cov: Any = None
    estimator: Any = None
    optimizer: Any = None
    size: int | None = None
    reg: Any = None
    sampling: str | None = None
    precondition: str | None = None
    backtracks: int = 0
    subsample: int | None = None
    adapt: str | None = None
    weights: Any = None
    risk: Any = None
    x_mean: Any = None
    min_success: float = 0.5

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise TypeError(f"There is no option {unknown[0]!r}. Choose from {', '.join(known)}.")
        return cls(**keywords)

    def with_an_end(self) -> "Options":
        """The options, with a number of steps if nothing else would end the run."""
        endless = self.budget is None and self.steps is None
        return dataclasses.replace(self, steps=DEFAULT_STEPS) if endless else self


@dataclass(frozen=True, eq=False)
class Plan:
    """All that stays the same from step to step."""

    options: Options  # With `size`, `reg`, `sampling` and `risk` filled in.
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


def _checked_optimizer(optimizer: Any) -> Any:
    if optimizer is None:
        return None
    if not hasattr(optimizer, "update"):
        if not callable(optimizer):
            non_negative_scalar("optimizer, which is no optax optimiser or schedule,", optimizer)
        optimizer = optax.sgd(optimizer)
    return optax.with_extra_args_support(optimizer)


def default_size(d: int, realisations: int, budget: float, rich: bool) -> int:
    """A multiple of M that spans the controls, if that leaves some ten steps."""
    wanted = max(4 * d + 8 if rich else d + 1, 4)
    affordable = max(budget / 10 - realisations, 2)
    return max(realisations * max(1, round(min(wanted, affordable) / realisations)), 2)


def _default_estimator(options: Options, d: int, realisations: int, size: int) -> Any:
    """Kernel StoSAG where it has enough realisations to learn from, and is cheap. Else StoSAG.

    A λ, the cross form or the user's own optimiser asks for a regression's unshrunken gradient.
    """
    regression = options.reg is not None or options.optimizer is not None
    if regression or options.precondition == "cross" or realisations < max(d, 10) or size > 300:
        return stosag
    return _KERNEL_ALONE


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
        controls = jnp.zeros(members_shape(estimator, space.size, size), space.dtype)
        return ensemble_of(estimator, evaluator, controls, jnp.zeros(slots, jnp.int32))

    if not isinstance(estimator, Estimator):
        if options.adapt or options.precondition == "cross" or evaluator.xs is None:
            raise TypeError(
                f"{name} is a plain function, so it needs realisations that are numbers, and "
                "cannot serve adapt= or the 'cross' form. Write it with eo.define_estimator."
            )
        slots = size if estimator.groups else math.gcd(size, sample)
        e = blank(slots)
        known = {"mean": e.mean, "baseline": np.zeros(slots, space.dtype), "reg": 0.1}
        return slots, count_calls(
            lambda *a: estimator(*a, **known), evaluator.value, e.xs, e.controls.T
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
    space = Space.of(controls, options.lower, options.upper)
    count = bind(loss, xs, skip_failures=True).count
    weights = _checked_weights(options.weights, count, space.dtype)
    given_weights = None if options.weights is None else weights
    evaluator = bind(loss, xs, options.x_mean, given_weights, space.unflatten, skip_failures=True)
    if options.std is not None and options.cov is not None:
        raise TypeError("Give std= or cov=, not both.")
    if options.risk is not None and not callable(options.risk):
        raise TypeError("risk must be eo.cvar(...), eo.mean_std(...) or a function of your own.")
    one_of("precondition", options.precondition, (None, "once", "twice", "cross"))
    one_of("adaptation", options.adapt, (None, *ADAPTATIONS))
    if not 0 <= options.min_success <= 1:
        raise ValueError(f"min_success is a share from 0 to 1, but got {options.min_success}.")

    def optional(name: str, minimum: int, maximum: float) -> Any:
        given = getattr(options, name)
        return None if given is None else whole_number(name, given, minimum, maximum)

    budget, sample = optional("budget", 0, 2**30), optional("subsample", 1, count) or count
    size = optional("size", 2, np.inf)
    size = size or default_size(space.size, sample, budget or np.inf, bool(options.adapt))
    chosen = options.estimator
    estimator = resolve(
        _default_estimator(options, space.size, sample, size) if chosen is None else chosen
    )
    options = dataclasses.replace(
        options,
        budget=budget,
        steps=optional("steps", 1, 2**30),
        backtracks=whole_number("backtracks", options.backtracks, 0, 30),
        size=size,
        reg=non_negative_scalar("reg (λ)", descent.REG if options.reg is None else options.reg),
        # Adaptation learns from the members' different lengths, which whitening evens out.
        sampling=options.sampling or ("random" if options.adapt else "orthogonal"),
        risk=options.risk or risk.mean,
    )
    check_scheme(options.sampling or "", space.size, options.size or 0, True)
    slots, cost = _slots_and_cost(estimator, options, space, evaluator, sample)
    optimizer = _checked_optimizer(options.optimizer)
    plan = Plan(
        options, space, evaluator, estimator, optimizer, jnp.asarray(weights), sample, slots, cost
    )
    if budget is not None and budget < count + plan.reserve:
        raise ValueError(
            f"A budget of {budget} is too small for one step: the start takes {count} evaluations "
            f"and a step {plan.reserve}. Raise it to {count + plan.reserve}, or lower size=."
        )
    return plan
