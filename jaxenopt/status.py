"""How an estimate or a run ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree


class Status(enum.IntEnum):
    """The outcome of `estimate` or `minimize`.

    Under jit or in a batch it is an integer array, which compares equal to these members.

    Attributes:
        OK: The estimate is sound, or the run can go on.
        SOME_FAILED: Failed evaluations were left out of the estimate.
        RANK_DEFICIENT: The members span fewer directions than their number allows.
        NO_SPREAD: The perturbations are zero, or rounding swallows them or their effect.
        FAILED: Too few evaluations succeeded to give any answer.
        INVALID_INPUT: A traced argument was negative, out of bounds or not finite.
        BUDGET_SPENT: The budget cannot pay for another step.
        STEPS_DONE: The run took all its steps.
        TOO_MANY_FAILURES: The share of successes fell below `min_success`.
        DIVERGED: The optimiser proposed controls that are not finite.
        STOPPED: The callback asked the run to stop.
        EXECUTOR_FAILED: Some simulations never ran to their end. They stay open, to be resumed.
        CONVERGED: The gain still expected fell below `tolerance`.
        NO_RESPONSE: The loss never changed, however far the controls were perturbed.
        NO_PROGRESS: The run used all it was given, and found nothing better than the start.
    """

    OK = 0
    SOME_FAILED = 1
    RANK_DEFICIENT = 2
    NO_SPREAD = 3
    FAILED = 4
    INVALID_INPUT = 5
    BUDGET_SPENT = 6
    STEPS_DONE = 7
    TOO_MANY_FAILURES = 8
    DIVERGED = 9
    STOPPED = 10
    EXECUTOR_FAILED = 11
    CONVERGED = 12
    NO_RESPONSE = 13
    NO_PROGRESS = 14

    def __str__(self) -> str:
        return self.name


class EvaluationError(RuntimeError):
    """The loss failed so often that there is no answer to give."""


def first_status(*cases: tuple[PyTree, Status], default: PyTree = Status.OK) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(default, jnp.int32)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def readable(status: PyTree) -> PyTree:
    """A `Status` member if the code is one concrete number."""
    return status if is_traced(status) or np.ndim(status) else Status(int(np.asarray(status)))
