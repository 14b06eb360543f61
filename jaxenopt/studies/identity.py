"""Recognises a study that computes the same as an earlier one, without tracing all of it."""

from collections.abc import Hashable

import jax
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._jax.frozen import Snapshot
from jaxenopt._types import PyTree
from jaxenopt.estimators.catalogue import is_ours
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.studies.draws import stand_ins
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import Seed


def _users_part(settings: Settings, key: Array) -> list[PyTree]:
    """Calls each function of the user's that a seed calls, at every shape that it meets."""
    problem, met = settings.problem, set()
    ours = [estimator for estimator in settings.estimators if is_ours(estimator)]
    results = [jax.tree.leaves(problem.controls), *(estimator.settings for estimator in ours)]
    if isinstance(problem.uncertain, Gaussian):
        results.append(problem.uncertain)
    for size in settings.sizes:
        xs, us = stand_ins(settings, size, key)
        seed = Seed(settings, xs, us, 1)
        results += [xs, us, *(seed.outcome(e) for e in settings.estimators if not is_ours(e))]
        kinds = {
            kind
            for e in ours
            for block in seed.planned_pairs(e)
            for kind in (block.meet, block.wants)
        }
        evaluator, u = seed.evaluator, us[(0,) * (us.ndim - 1)]
        if "all" in kinds and problem.ensemble_mean is not None:
            results.append(problem.ensemble_mean(evaluator.xs)(u))
        x = jax.tree.map(lambda leaf: leaf[0], evaluator.xs)
        if (types := repr(jax.tree.map(jax.typeof, x))) not in met:
            met.add(types)
            results.append(evaluator.objectives(x, u))
            if "slopes" in kinds or settings.truth_over == "ensemble":
                results.append(evaluator.slopes(x, u))
            if "mean" in kinds:
                results.append(evaluator.objectives(evaluator.mean_model(), u))
    return results


def study_identity(settings: Settings) -> Hashable:
    """It differs between two studies unless their seeds are the same function of their keys.

    The scheme is left for the caller to add, and a program takes the spread as an argument.
    """
    halves = [(e.pairs, e.combine) if is_ours(e) else None for e in settings.estimators]
    traced = Snapshot(lambda key: _users_part(settings, key), typed_key(0)).identity
    free = dict.fromkeys(("key", "sampling", "spreads", "blurred_truth"))
    return traced, *halves, repr(settings.described() | free)
