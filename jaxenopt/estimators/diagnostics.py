"""`estimate`: any estimator's gradient, with its status and cost."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxenopt._checks import finite_array, is_traced
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import PlainFunction, count_calls
from jaxenopt.estimators.outcome import Estimate, no_answer
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.evaluation.realisations import as_arrays
from jaxenopt.status import Status, first_status, readable


def estimate(estimator: Any, loss: Any, xs: Any, us: Any = None, **options: Any) -> Estimate:
    """Run an estimator, leaving failed evaluations out, and report how it went.

    Numerical trouble comes back as a status, under jit too. The one exception is a `Simulator`
    that fails too often to give any gradient outside jit, which raises `EvaluationError`.

    Args:
        estimator: An estimator, its name, or your own function of `(loss, xs, us)`.
        loss: `loss(x, u)`.
        xs: The realisations. Leave them out for a function of the controls alone.
        us: The members.
        **options: Passed to the estimator.

    Examples:
        >>> loss = lambda x, u: jnp.log(x) + 3 * u[0]
        >>> result = eo.estimate(eo.stosag, loss, [1.0, 2.0, -1.0], [[0.0], [1.0], [2.0]])
        >>> print(result.gradient, result.status, result.evaluations, result.failures)
        [3.] SOME_FAILED 6 2
    """
    if us is None:
        xs, us = None, xs
    if isinstance(estimator, functools.partial) and isinstance(estimator.func, Estimator):
        estimator, options = estimator.func, estimator.keywords | options
    found = resolve(estimator)
    if isinstance(found, PlainFunction):
        result = _from_function(found.with_options(options), loss, xs, us)
    else:
        result = found.run(True, loss, xs, us, options)
    concrete = not is_traced(result.status)
    if isinstance(loss, BlackBox) and concrete and result.status == Status.FAILED:
        raise no_answer(result)
    return result


def _from_function(run: PlainFunction, loss: Any, xs: Any, us: Any) -> Estimate:
    us = finite_array("us", us)
    if isinstance(loss, BlackBox):
        before = loss.evaluations, loss.failures
        gradient = jax.block_until_ready(run(loss, xs, us))
        evaluations, failures = loss.evaluations - before[0], loss.failures - before[1]
        if is_traced(gradient):
            evaluations = count_calls(run, loss, xs, us)
    else:
        xs, us = jax.tree.map(jnp.asarray, (as_arrays(xs), us))
        gradient, evaluations, failures = run(loss, xs, us), count_calls(run, loss, xs, us), 0
    status = first_status(
        (~jnp.isfinite(gradient).all(), Status.FAILED), (failures > 0, Status.SOME_FAILED)
    )
    error = loss.first_error if failures else None
    return Estimate(gradient, readable(status), evaluations, failures, first_error=error)
