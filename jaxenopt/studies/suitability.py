"""Finds the estimators that cannot run on a problem, or that do not estimate its gradient."""

import dataclasses
import warnings

import jax

from jaxenopt._checks import typed_key
from jaxenopt._jax.fallbacks import NoDerivativeError
from jaxenopt.estimators.functions import PlainFunction
from jaxenopt.problems.flat import known_truth
from jaxenopt.problems.problem import formula_of
from jaxenopt.studies.draws import stand_ins
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import Seed


def without_unsuited(settings: Settings) -> Settings:
    """Settings with the default estimators, less those that need what the problem lacks."""
    lacking: dict[str, str] = {}

    def inspect(key: jax.Array) -> None:
        xs, us = stand_ins(settings, min(settings.sizes), key)
        evaluator = Seed(settings, xs, us, 1).evaluator
        try:
            evaluator.mean_model()
        except TypeError:
            lacking["fragile"] = "the realisations have no mean, and the problem no x_mean="
        try:
            x = jax.tree.map(lambda leaf: leaf[0], evaluator.xs)
            evaluator.slopes(x, us[(0,) * (us.ndim - 1)])
        except NoDerivativeError:
            lacking["average_gradient"] = "JAX cannot differentiate the loss"

    if formula_of(settings.problem) is None or settings.problem.fixed_size:
        jax.eval_shape(inspect, typed_key(0))
    for name, reason in lacking.items():
        warnings.warn(f"The study leaves out {name}, since {reason}.", RuntimeWarning, stacklevel=3)
    kept = tuple(estimator for estimator in settings.estimators if estimator.name not in lacking)
    return dataclasses.replace(settings, estimators=kept)


def check_gradients(settings: Settings) -> None:
    """Refuse a preconditioned estimator. Only a truth of the user's own can be meant for it."""
    functions = [e for e in settings.estimators if isinstance(e, PlainFunction)]
    found: list[str] = []

    def inspect(key: jax.Array) -> None:
        seed = Seed(settings, *stand_ins(settings, min(settings.sizes), key), 1)
        found.extend(function.name for function in functions if seed.is_preconditioned(function))

    if functions:
        jax.eval_shape(inspect, typed_key(0))
    if not found:
        return
    message = (
        f"{found[0]} has precondition=, so it estimates a covariance times the gradient, but a "
        "study's truth is the gradient itself. Drop the option, or score eo.estimates yourself."
    )
    problem = settings.problem
    own = formula_of(problem) is None and known_truth(problem, 1.0) is not None
    if not own or settings.truth_over == "ensemble":
        raise ValueError(message)
    warnings.warn(f"{message} It is scored against your truth=.", RuntimeWarning, stacklevel=3)
