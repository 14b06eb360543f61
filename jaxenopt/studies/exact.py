"""Averages of exact gradients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._jax.barrier import stored_in_order
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.problem import fast_key
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import ProblemEvaluator

_DRAWS_FOR_EACH_MEMBER = 64


def mirrored_slopes(
    settings: Settings, evaluator: ProblemEvaluator, key: Array, members: int, dtype: str
) -> Array:
    """Exact gradients, each averaged with its mirror image, which cancels most of u's noise."""
    controls = settings.problem.controls
    us = stored_in_order(controls.sample(key, members, center=False, dtype=dtype).T)
    mirror = 2 * jnp.asarray(controls.mean, dtype)[:, None] - us
    forward, backward = (evaluator.values(Pairs(u, wants="slopes")) for u in (us, mirror))
    return stored_in_order((forward + backward) / 2)


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, key: Array
) -> tuple[Array, Array]:
    """The gradient averaged over one seed's realisations and all u, and its variance."""
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER) // 2)

    def one(key: Array) -> Array:
        fresh = ProblemEvaluator(settings.problem, evaluator.xs, 1)
        return mirrored_slopes(settings, fresh, key, members, settings.dtype).mean(-1)

    means = jax.lax.map(one, jax.random.split(fast_key(key, 3, size), repeats))
    return means.mean(0), means.var(0, ddof=1) / repeats
