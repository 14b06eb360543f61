"""What stays the same from step to step: the task, EnOpt's options, and what a step costs."""

import math
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import count_calls
from jaxenopt.optimisation.enopt.options import Choices, Options, choose
from jaxenopt.optimisation.perturbations import Design
from jaxenopt.optimisation.task import risk
from jaxenopt.optimisation.task.scores import Scores
from jaxenopt.optimisation.task.task import Task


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
        known = {"baseline": np.zeros(slots, dtype), "reg": 0.1, "x_mean": task.x_mean}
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
