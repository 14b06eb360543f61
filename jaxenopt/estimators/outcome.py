"""An estimate with its diagnostics, and how a bare call reports trouble."""

import warnings
from dataclasses import dataclass, field

import jax
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.status import EvaluationError, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. It is a pytree.

    Attributes:
        gradient: `(d,)`, `(objectives, d)` or a pytree. NaN if the status is `FAILED` or
            `INVALID_INPUT`.
        status: A `Status`.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that raised an error, timed out, or gave NaN or infinity.
        baseline: ℓ(X, μ), of shape `(M,)` or `(M, objectives)`, if the estimator has it. For
            `mirrored` and `two_sided` it is approximated by the mean of the two sides.
        standard_error: One for each entry of the gradient, from `kernel_stosag`, or from your own
            estimator's `Combined`.
        first_error: Why the first failed simulation failed, outside jit.
    """

    gradient: PyTree
    status: Status | Array
    evaluations: int | Array
    failures: int | Array
    baseline: Array | None = None
    standard_error: PyTree = None
    first_error: str | None = field(default=None, metadata={"static": True})


def no_answer(estimate: Estimate, what: str = "gradient") -> EvaluationError:
    """The error for an estimate whose status is FAILED."""
    if estimate.failures == 0:
        return EvaluationError(f"The {what} is not finite. Check the baseline, or scale the loss.")
    cause = (
        f"The first error: {estimate.first_error}"
        if estimate.first_error
        else "The loss gave NaN or infinity. Use eo.estimate to leave such pairs out."
    )
    return EvaluationError(
        f"No {what}: {estimate.failures} of {estimate.evaluations} evaluations failed. {cause}"
    )


def gradient_or_raise(estimate: Estimate, what: str = "gradient") -> PyTree:
    """The bare gradient. It has no room for a status, so trouble is raised or warned of."""
    if is_traced(estimate.status):
        return estimate.gradient
    if estimate.status == Status.FAILED:
        raise no_answer(estimate, what)
    if estimate.status == Status.INVALID_INPUT:
        raise ValueError("us must be finite, reg at least 0, and truncate from 0 to 1.")
    if estimate.status == Status.NO_SPREAD:
        message = (
            f"The members are equal up to rounding, so the {what} says nothing. "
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
