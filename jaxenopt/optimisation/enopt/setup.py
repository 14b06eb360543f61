"""What stays the same from step to step: the task, EnOpt's options, and what a step costs."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._types import PyTree
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import count_calls
from jaxenopt.optimisation.enopt.options import Choices, Options, choose
from jaxenopt.optimisation.enopt.scores import Scores
from jaxenopt.optimisation.task import risk
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.schemes import Unshuffled, shuffled, side_by_side, standard_normal


@dataclass(frozen=True, eq=False)
class Setup:
    """EnOpt, set up for one task."""

    task: Task
    options: Choices
    slots: int  # The realisations, with repeats, that the estimator sees.
    gradient_cost: int

    @classmethod
    def of(cls, task: Task, given: Options) -> "Setup":
        """Mistakes are refused here, before any evaluation."""
        options = choose(given, task)
        setup = cls(task, options, *_slots_and_cost(task, options))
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
        return self.options.adaptive and self.options.optimizer is None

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

    def draw(self, key: Array) -> Array:
        """A step's standard normal members, in columns."""
        controls, options = self.task.controls, self.options

        def members(key: Array) -> Array:
            shape = controls.size, options.size
            return standard_normal(key, shape, controls.dtype, options.sampling, True)

        if not options.estimator.groups:
            return members(key)
        scheme = options.sampling if options.adaptive else Unshuffled(options.sampling)
        return shuffled(side_by_side(members, jax.random.split(key)), key, scheme)

    def value(self, scores: Scores) -> Array:
        """The robust objective of these scores."""
        return scores.value(self.task.risk, self.task.weights)


def ensemble_of(
    task: Task, options: Choices, controls: Array, slots: Array, **fields: PyTree
) -> Ensemble:
    """An estimator's inputs, for perturbations in a `Frame` and the realisations dealt to them."""
    return Ensemble(
        controls,
        jnp.zeros(len(controls), controls.dtype),
        len(slots),
        xs=jax.tree.map(lambda x: jnp.asarray(x)[slots], task.evaluator.xs),
        settings=getattr(options.estimator, "settings", None),
        slots=slots,
        dealt_from=task.count,
        skip_failures=True,
        **fields,
    )


def _slots_and_cost(task: Task, options: Choices) -> tuple[int, int]:
    """Each member has a realisation of its own, unless it is to meet them all."""
    estimator, evaluator, size = options.estimator, task.evaluator, options.size
    name, dtype, plain_mean = estimator.name, task.controls.dtype, task.risk is risk.mean

    def blank(slots: int) -> Ensemble:
        shape = task.controls.size, *[2] * bool(estimator.groups), size
        make = functools.partial(ensemble_of, task, options)
        return jax.eval_shape(make, jax.ShapeDtypeStruct(shape, dtype), np.zeros(slots, np.int32))

    if not isinstance(estimator, Estimator):
        special = options.adapt or options.precondition == "cross" or not plain_mean
        if special or evaluator.xs is None:
            raise TypeError(
                f"{name} is a plain function, so it needs realisations that are numbers, and "
                "cannot serve adapt=, risk= or the 'cross' form. Write it with define_estimator."
            )
        slots = size if estimator.groups else math.gcd(size, options.sample)
        known = {"baseline": np.zeros(slots, dtype), "reg": 0.1, "x_mean": task.x_mean}
        known["key"] = typed_key(0)
        return slots, count_calls(
            lambda loss, e: estimator(loss, e.xs, e.controls.T, mean=e.mean, **known),
            evaluator.value,
            blank(slots),
        )
    blocks = estimator.planned_pairs(blank(size), evaluator)
    if options.adapt and blocks[0].wants != "values":
        raise TypeError(f"adapt= ranks the members' losses, which {name} lacks. Use stosag.")
    if not plain_mean and all(block.meet == "mean" for block in blocks):
        raise TypeError(f"{name} runs only the mean model, so it sees no risk. Use stosag.")
    estimator.check_form(options.precondition)
    slots = options.sample if any(block.meet == "all" for block in blocks) else size
    return slots, estimator.cost(blank(slots), evaluator)
