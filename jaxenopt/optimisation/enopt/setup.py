"""What stays the same from step to step: EnOpt's options, and what a step costs."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxenopt._checks import non_negative_scalar, one_of, typed_key, whole_number
from jaxenopt._types import Numbers, OptimizerLike, PyTree
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import count_calls
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import stosag
from jaxenopt.optimisation.enopt.adaptation import ADAPTATIONS, REG
from jaxenopt.optimisation.perturbations import Design, default_size
from jaxenopt.optimisation.task import risk
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.schemes import check_scheme

_KERNEL_ALONE = functools.partial(kernel_stosag, mean_model=False)
# It needs so many realisations to learn from, and with more members than this it is slow.
_KERNEL_REALISATIONS, _KERNEL_MEMBERS = 10, 300
_UNFIT = {
    "SAMState": "optax's sam climbs on purpose between its steps, and needs exact gradients there.",
    "LookaheadState": "optax's lookahead keeps two copies of the controls, and a run has one.",
    "SophiaState": "optax's sophia needs second derivatives by autodiff, and a run has none.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """As the user gave them. `minimize` describes them."""

    std: PyTree = None
    cov: Numbers | None = None
    estimator: EstimatorLike | None = None
    optimizer: OptimizerLike | None = None
    size: int | None = None
    reg: Numbers | None = None
    sampling: str | None = None
    precondition: str | None = None
    backtracks: int = 0
    subsample: int | None = None
    adapt: str | None = None


DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)}


class Choices(NamedTuple):
    """The options, checked and filled in."""

    std: PyTree
    cov: Numbers | None
    estimator: AnyEstimator
    optimizer: optax.GradientTransformationExtraArgs | None  # None for the default.
    size: int
    reg: Array
    sampling: str
    precondition: str | None
    backtracks: int
    sample: int  # The realisations that a step works with.
    adapt: str | None


def _checked_optimizer(given: OptimizerLike | None) -> optax.GradientTransformationExtraArgs | None:
    if given is None:
        return None
    if not hasattr(given, "update"):
        if not callable(given):
            non_negative_scalar("optimizer, which is no optax optimiser or schedule,", given)
        given = optax.sgd(given)
    return optax.with_extra_args_support(given)


def check_optimizer_state(state: optax.OptState) -> None:
    """Refuse the optimisers that cannot work here, wherever in a chain they are."""

    def is_unfit(node: object) -> bool:
        return type(node).__name__ in _UNFIT

    for node in filter(is_unfit, jax.tree.leaves(state, is_leaf=is_unfit)):
        raise TypeError(f"{_UNFIT[type(node).__name__]} Use another optimiser, such as optax.adam.")


def _default_estimator(options: Options, d: int, realisations: int, size: int) -> EstimatorLike:
    """Kernel StoSAG where it has enough realisations to learn from, and is cheap. Else StoSAG.

    A λ, the cross form or the user's own optimiser asks for a regression's unshrunken gradient.
    """
    regression = options.reg is not None or options.optimizer is not None
    unsuited = realisations < max(d, _KERNEL_REALISATIONS) or size > _KERNEL_MEMBERS
    if regression or options.precondition == "cross" or unsuited:
        return stosag
    return _KERNEL_ALONE


def choose(options: Options, task: Task) -> Choices:
    """The options for this task."""
    if task.is_constrained:
        raise TypeError("EnOpt takes only bounds. For constraints, use eo.minimize.")
    one_of("precondition", options.precondition, (None, "once", "twice", "cross"))
    one_of("adaptation", options.adapt, (None, *ADAPTATIONS))
    d, sample = task.controls.size, task.count
    if options.subsample is not None:
        sample = whole_number("subsample", options.subsample, 1, task.count)
    if options.size is None:
        size = default_size(d, sample, task.budget or np.inf, bool(options.adapt))
    else:
        size = whole_number("size", options.size, 2)
    # Adaptation learns from the members' different lengths, which whitening evens out.
    sampling = options.sampling or ("random" if options.adapt else "orthogonal")
    check_scheme(sampling, d, size, True)
    given = options.estimator
    # The regression undoes the perturbations' correlations, which the user wants in the steps too.
    smoothed = options.cov is not None and options.optimizer is None
    return Choices(
        options.std,
        options.cov,
        resolve(_default_estimator(options, d, sample, size) if given is None else given),
        _checked_optimizer(options.optimizer),
        size,
        non_negative_scalar("reg (λ)", REG if options.reg is None else options.reg),
        sampling,
        options.precondition or ("once" if smoothed else None),
        whole_number("backtracks", options.backtracks, 0, 30),
        sample,
        options.adapt,
    )


@dataclass(frozen=True, eq=False)
class Setup:
    """EnOpt, set up for one task."""

    task: Task
    options: Choices
    design: Design
    slots: int  # The realisations, with repeats, that the estimator sees.
    gradient_cost: int

    @classmethod
    def of(cls, task: Task, given: Options) -> "Setup":
        """Mistakes are refused here, before any evaluation."""
        options = choose(given, task)
        design = Design(task, options.estimator, options.size, options.sampling)
        setup = cls(task, options, design, *_slots_and_cost(design, options))
        if task.budget is not None and task.budget < (least := task.count + setup.reserve):
            raise ValueError(
                f"A budget of {task.budget} is too small for one step: the start takes "
                f"{task.count} evaluations and a step {setup.reserve}. Raise it to {least}, or "
                "lower size=."
            )
        return setup

    @property
    def default_spread(self) -> bool:
        return self.options.std is None and self.options.cov is None

    @property
    def guesses_ranges(self) -> bool:
        """Whether steps are shares of ranges that may be corrected."""
        return self.options.optimizer is None

    @property
    def subsampled(self) -> bool:
        return self.options.sample < self.task.count

    @property
    def least_step_cost(self) -> int:
        """What a step costs if it scores no more realisations than it must."""
        return self.gradient_cost + self.options.sample

    @property
    def reserve(self) -> int:
        """What must be left to begin a step, and to score its end on all realisations."""
        on_sample = self.options.sample * (1 + bool(self.options.backtracks)) * self.subsampled
        return self.gradient_cost + on_sample + self.task.count

    @property
    def most_steps(self) -> int | None:
        budget, steps = self.task.budget, self.task.steps
        if budget is None:
            return steps
        affordable = (budget - self.task.count - self.reserve) // self.least_step_cost + 1
        return min(affordable + self.subsampled, steps or affordable + 1)

    def value(self, scores: Scores) -> Array:
        """The robust objective of these scores."""
        return scores.value(self.task.risk, self.task.weights)


def _slots_and_cost(design: Design, options: Choices) -> tuple[int, int]:
    (task, estimator, size, _), blank = design, design.blank
    name, dtype, plain_mean = estimator.name, task.controls.dtype, task.risk is risk.mean
    evaluator = task.evaluator
    if not isinstance(estimator, Estimator):
        special = options.adapt or options.precondition == "cross" or not plain_mean
        if special or evaluator.xs is None:
            raise TypeError(
                f"{name} is a plain function, so it needs realisations that are numbers, and "
                "cannot serve adapt=, risk= or the 'cross' form. Write it with define_estimator."
            )
        slots = size if estimator.groups else math.gcd(size, options.sample)
        known = {"baseline": np.zeros(slots, dtype), "reg": REG, "x_mean": task.x_mean}
        known["key"] = typed_key(0)
        return slots, count_calls(
            lambda loss, e: estimator(loss, e.xs, e.controls.T, mean=e.mean, **known),
            evaluator.value,
            blank(slots),
        )
    blocks, slots = design.planned(options.sample)
    if options.adapt and blocks[0].wants != "values":
        raise TypeError(f"adapt= ranks the members' losses, which {name} lacks. Use stosag.")
    if not plain_mean and all(block.meet == "mean" for block in blocks):
        raise TypeError(f"{name} runs only the mean model, so it sees no risk. Use stosag.")
    estimator.check_form(options.precondition)
    return slots, estimator.cost(blank(slots), evaluator)
