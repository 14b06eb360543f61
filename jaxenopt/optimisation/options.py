"""A run's options: their checks, and the automatic choices."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax

from jaxenopt._checks import non_negative_scalar, one_of, whole_number
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import stosag
from jaxenopt.optimisation import descent, risk
from jaxenopt.optimisation.blur import ADAPTATIONS
from jaxenopt.sampling.schemes import check_scheme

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


def _checked_optimizer(optimizer: Any) -> Any:
    if optimizer is None:
        return None
    if not hasattr(optimizer, "update"):
        if not callable(optimizer):
            non_negative_scalar("optimizer, which is no optax optimiser or schedule,", optimizer)
        optimizer = optax.sgd(optimizer)
    return optax.with_extra_args_support(optimizer)


def _default_size(d: int, realisations: int, budget: float, rich: bool) -> int:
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


def completed(options: Options, d: int, count: int) -> Options:
    """The options checked and filled in, for d controls and `count` realisations."""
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
    size = size or _default_size(d, sample, budget or np.inf, bool(options.adapt))
    chosen = options.estimator
    estimator = resolve(_default_estimator(options, d, sample, size) if chosen is None else chosen)
    options = dataclasses.replace(
        options,
        estimator=estimator,
        optimizer=_checked_optimizer(options.optimizer),
        subsample=sample,
        budget=budget,
        steps=optional("steps", 1, 2**30),
        backtracks=whole_number("backtracks", options.backtracks, 0, 30),
        size=size,
        reg=non_negative_scalar("reg (λ)", descent.REG if options.reg is None else options.reg),
        # Adaptation learns from the members' different lengths, which whitening evens out.
        sampling=options.sampling or ("random" if options.adapt else "orthogonal"),
        risk=options.risk or risk.mean,
    )
    check_scheme(options.sampling or "", d, options.size or 0, True)
    return options
