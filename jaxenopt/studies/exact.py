"""Averages of exact gradients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import with_spread
from jaxenopt.problems.problem import fast_key
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import ProblemEvaluator

_DRAWS_FOR_EACH_MEMBER = 64


def mirrored_points(controls: Gaussian, key: Array, count: int, dtype: str) -> tuple[Array, Array]:
    """`(d, count)` draws, and their mirror images."""
    us = stored(controls.sample(key, count, center=False, dtype=dtype).T)
    return us, 2 * jnp.asarray(controls.mean, dtype)[:, None] - us


def mean_slopes(evaluator: ProblemEvaluator, points: tuple[Array, Array]) -> Array:
    """Exact gradients, each averaged with its mirror image, which cancels most of u's noise."""
    forward, backward = (evaluator.values(Pairs(u, wants="slopes")) for u in points)
    return stored((forward + backward) / 2)


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, spread: Array | float, key: Array
) -> tuple[Array, Array]:
    """The gradient averaged over one seed's realisations and all u, and its variance."""
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER) // 2)
    controls = with_spread(settings.problem, spread).controls

    def one(key: Array) -> Array:
        fresh = ProblemEvaluator(settings.problem, evaluator.xs, 1)
        return mean_slopes(fresh, mirrored_points(controls, key, members, settings.dtype)).mean(-1)

    means = jax.lax.map(one, jax.random.split(fast_key(key, 3, size), repeats))
    return means.mean(0), means.var(0, ddof=1) / repeats
