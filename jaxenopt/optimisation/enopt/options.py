"""EnOpt's own options: their checks, and the automatic choices."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxenopt._checks import non_negative_scalar, one_of, whole_number
from jaxenopt._types import Numbers, OptimizerLike, PyTree
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, resolve
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import stosag
from jaxenopt.optimisation.enopt import descent
from jaxenopt.optimisation.enopt.spread import ADAPTATIONS
from jaxenopt.optimisation.perturbations import default_size
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.schemes import check_scheme

_KERNEL_ALONE = functools.partial(kernel_stosag, mean_model=False)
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
    adaptive: bool = True  # Not the user's. See `safeguards`.


DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)[:-1]}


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
    adaptive: bool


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
    if regression or options.precondition == "cross" or realisations < max(d, 10) or size > 300:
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
    smoothed = options.cov is not None and options.optimizer is None and options.adaptive
    return Choices(
        options.std,
        options.cov,
        resolve(_default_estimator(options, d, sample, size) if given is None else given),
        _checked_optimizer(options.optimizer),
        size,
        non_negative_scalar("reg (λ)", descent.REG if options.reg is None else options.reg),
        sampling,
        options.precondition or ("once" if smoothed else None),
        whole_number("backtracks", options.backtracks, 0, 30),
        sample,
        options.adapt,
        options.adaptive,
    )
