"""`estimate`: any estimator's gradient, with its status and cost."""

import functools

import jax
import jax.numpy as jnp

from jaxenopt._checks import finite_array, is_traced
from jaxenopt._types import Loss, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.catalogue import EstimatorLike, resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.flattening import Options, flat_call
from jaxenopt.estimators.functions import PlainFunction, count_calls
from jaxenopt.estimators.outcome import Estimate, no_answer
from jaxenopt.evaluation.evaluator import BlackBox, with_names
from jaxenopt.evaluation.realisations import columns_of, in_one_order
from jaxenopt.status import Status, first_status, readable


def estimate(
    estimator: EstimatorLike, loss: Loss, xs: PyTree, us: PyTree = None, **options: PyTree
) -> Estimate:
    """Run an estimator, leaving failed evaluations out, and report how it went.

    Numerical trouble comes back as a status, under jit too. The one exception is a `Simulator`
    that fails too often to give any gradient outside jit, which raises `EvaluationError`.

    Args:
        estimator: An estimator, its name, or your own function of `(loss, xs, us)`.
        loss: `loss(x, u)`.
        xs: The realisations. Leave them out for a function of the controls alone.
        us: The members. If they are a pytree, your own function gets them as vectors.
        **options: Passed to the estimator.

    Examples:
        >>> loss = lambda x, u: jnp.log(x) + 3 * u[0]
        >>> result = eo.estimate(eo.stosag, loss, [1.0, 2.0, -1.0], [[0.0], [1.0], [2.0]])
        >>> print(result.gradient, result.status, result.evaluations, result.failures)
        [3.] SOME_FAILED 6 2
    """
    if us is None:
        us = xs
        xs = None
    if isinstance(estimator, functools.partial) and isinstance(estimator.func, Estimator):
        options = estimator.keywords | options
        estimator = estimator.func
    found = resolve(estimator)
    if isinstance(found, PlainFunction):
        result = _from_function(found, loss, xs, us, options)
    else:
        result = found.run(True, loss, xs, us, options)
    concrete = not is_traced(result.status)
    if isinstance(loss, BlackBox) and concrete and result.status == Status.FAILED:
        raise no_answer(result)
    return result


def _from_function(
    function: PlainFunction, loss: Loss, xs: PyTree, us: PyTree, options: Options
) -> Estimate:
    flat = flat_call(loss, xs, us, options, bool(function.groups))
    run = function.with_options(flat.options)
    us = finite_array("us", flat.us)
    if isinstance(loss, BlackBox):
        evaluations = loss.evaluations
        failures = loss.failures
        gradient = jax.block_until_ready(run(flat.loss, xs, us))
        evaluations = loss.evaluations - evaluations
        failures = loss.failures - failures
        error = loss.first_error if failures else None
        if is_traced(gradient):
            evaluations = count_calls(run, flat.loss, xs, us)
    else:
        xs, _ = in_one_order(xs)
        named = with_names(flat.loss, 0, columns_of(xs))
        xs = jax.tree.map(jnp.asarray, as_arrays(xs))
        gradient = run(named, xs, us)
        evaluations = count_calls(run, named, xs, us)
        failures = 0
        error = None
    status = first_status(
        (~jnp.isfinite(gradient).all(), Status.FAILED), (failures > 0, Status.SOME_FAILED)
    )
    gradient = restored(flat.structure, gradient)
    return Estimate(gradient, readable(status), evaluations, failures, first_error=error)
