"""An estimate with its diagnostics, and how a bare call reports trouble."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxenopt._checks import is_traced
from jaxenopt.status import EvaluationError, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. It is a pytree.

    Attributes:
        gradient: `(d,)` or `(objectives, d)`. NaN if the status is `FAILED` or `INVALID_INPUT`.
        status: A `Status`.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that raised an error, timed out, or gave NaN or infinity.
        baseline: ℓ(X, μ), of shape `(M,)` or `(M, objectives)`, if the estimator has it. For
            `mirrored` and `two_sided` it is approximated by the mean of the two sides.
        standard_error: One for each entry of the gradient, from `kernel_stosag`.
        first_error: Why the first failed simulation failed, outside jit.
    """

    gradient: Any
    status: Any
    evaluations: Any
    failures: Any
    baseline: Any = None
    standard_error: Any = None
    first_error: str | None = field(default=None, metadata={"static": True})


def no_answer(estimate: Estimate) -> EvaluationError:
    """The error for an estimate whose status is FAILED."""
    if estimate.failures == 0:
        return EvaluationError("The gradient is not finite. Check the baseline, or scale the loss.")
    cause = (
        f"The first error: {estimate.first_error}"
        if estimate.first_error
        else "The loss gave NaN or infinity. Use eo.estimate to leave such pairs out."
    )
    return EvaluationError(
        f"No gradient: {estimate.failures} of {estimate.evaluations} evaluations failed. {cause}"
    )


def gradient_or_raise(estimate: Estimate) -> Any:
    """The bare gradient. It has no room for a status, so trouble is raised or warned of."""
    if is_traced(estimate.status):
        return estimate.gradient
    if estimate.status == Status.FAILED:
        raise no_answer(estimate)
    if estimate.status == Status.INVALID_INPUT:
        raise ValueError("us must be finite, reg at least 0, and truncate from 0 to 1.")
    if estimate.status == Status.NO_SPREAD:
        message = (
            "The members are equal up to rounding, so the gradient says nothing. "
            "Widen the spread, or use float64."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if estimate.status == Status.SOME_FAILED:
        message = (
            f"{estimate.failures} of {estimate.evaluations} simulations failed and were left out. "
            f"The first error: {estimate.first_error}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return estimate.gradient
