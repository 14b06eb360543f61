"""What one draw of x and u says of the true gradient.

Autodiff cannot see a jump, and a difference step blurs. Stein's identity needs only values: for
δ ~ N(0, C), the blurred gradient is E C⁻¹δ ℓ(μ + δ). So to any slope g that does not depend on δ,
the *correction* C⁻¹δ (o − δ·g) adds what g lacks, where o = [ℓ(μ + δ) − ℓ(μ − δ)] / 2. Its mean is
zero if g is right, which also tests a given truth.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._types import PyTree
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.problems.flat import difference_steps, with_spread
from jaxenopt.problems.problem import fast_key
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator
from jaxenopt.studies.settings import Settings

_DRAWS_FOR_EACH_MEMBER = 64  # So a seed's own truth has an eighth of their noise.


def _weighted(slopes: Array) -> tuple[Array, Array]:
    """The mean of two sides' finite slopes, and the share of them that are."""
    kept = stored(jnp.isfinite(slopes).astype(slopes.dtype))  # Booleans make slower loops.
    count = kept[0] + kept[1]
    finite = jnp.where(kept > 0, slopes, 0)
    return stored((finite[0] + finite[1]) / jnp.maximum(count, 1)), count / 2


def _differences(evaluator: ProblemEvaluator, steps: Array, x: PyTree, u: Array) -> Array:
    """The `(objectives, d)` central differences."""
    points = u[None, None] + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    ahead, behind = jax.vmap(jax.vmap(functools.partial(evaluator.objectives, x)))(points)
    return ((ahead - behind) / jnp.diagonal(points[0] - points[1])[:, None]).T


def _whitened(settings: Settings, steps: Array) -> Array:
    """C⁻¹ times `(d, n)` steps, and zero along what C leaves out."""
    controls = settings.problem.controls
    std = np.asarray(controls.std, float)
    inverse = 1 / np.where(std > 0, std, np.inf)[:, None]
    if controls.root.ndim == 1:
        return steps * (inverse**2).astype(steps.dtype)
    # Weak directions are mostly noise. A black box's differences see its jumps there anyway.
    root = np.linalg.pinv(inverse * controls.root, 0.1 if settings.black_box else 1e-4) * inverse.T
    return jnp.matmul((root.T @ root).astype(steps.dtype), steps, precision="highest")


def slope_terms(
    settings: Settings,
    evaluator: ProblemEvaluator,
    factor: Array | float,
    key: Array,
    shape: tuple[int, int, str],
    corrected: bool,
    given: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Slopes, their corrections and their weights, each `(objectives, d, draws)`.

    A draw comes with its mirror image, which cancels most of u's noise. One that failed weighs
    nothing. `shape` is how many to draw, how many of them to use, and their dtype. `given` stands
    in for the slopes.
    """
    drawn, count, dtype = shape
    controls = with_spread(settings.problem, factor).controls
    mean = jnp.asarray(controls.mean, dtype)[:, None]
    xs = jax.tree.map(lambda x: jnp.tile(jnp.moveaxis(x, 0, -1), drawn // len(x)), evaluator.xs)
    xs = stored(jax.tree.map(lambda x: x[..., :count], xs))

    def mirrored(key: Array) -> Array:
        us = stored(controls.sample(key, drawn, center=False, dtype=dtype)[:count].T)
        return stored(jnp.stack([us, 2 * mean - us]))

    def at(function: Callable[..., Array], *sides: Array) -> Array:
        both = jax.vmap(function, (None, *[0] * len(sides)))
        return jax.vmap(both, -1, -1, axis_name=MEMBERS)(xs, *sides)

    other = jax.random.fold_in(key, 1)
    steps = difference_steps(settings.problem, min(settings.factors))
    if given is not None:
        slopes = jnp.broadcast_to(given[..., None], (*given.shape, count))
        weights = jnp.ones_like(slopes)
    elif steps is None:
        slopes, weights = _weighted(at(evaluator.slopes, mirrored(key)))
    else:
        # Steps that vary make rounding a random error. Twice the step shows what a step costs.
        lengths = jax.random.uniform(other, (1, count), jnp.float32, 0.5, 1.5).astype(dtype)
        lengths *= np.array([[1], [2 - settings.blurred_truth]], dtype)
        unit = steps.astype(dtype)
        sides = at(lambda x, u, t: _differences(evaluator, t * unit, x, u), mirrored(key), lengths)
        slopes, weights = _weighted(sides)
        if not settings.blurred_truth:  # Richardson's extrapolation.
            near, far = jnp.where(weights[None] == 1, sides, 0)
            return near, (near - far) / 3, jnp.floor(weights)
    if not corrected:
        return slopes, 0 * slopes, weights
    points = mirrored(jax.random.fold_in(other, 1))
    ahead, behind = at(evaluator.objectives, points)
    delta = points[0] - mean
    rest = stored((ahead - behind) / 2 - (slopes * delta[None]).sum(1))[:, None]
    scale = jnp.asarray(jnp.where(factor > 0, factor, jnp.inf), dtype) ** -2
    corrections = jnp.where(jnp.isfinite(rest), rest, 0) * _whitened(settings, delta * scale)[None]
    return slopes, corrections, jnp.where(jnp.isfinite(rest), weights, 0)


def draws_for_a_member(settings: Settings) -> int:
    """About how many gradients `ensemble_truth` takes."""
    own = settings.truth_over == "ensemble"
    return own * (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER)


def ensemble_truth(
    settings: Settings,
    evaluator: ProblemEvaluator,
    size: int,
    spread: Array | float,
    key: Array,
    corrected: bool,
) -> Array:
    """The gradient averaged over one seed's realisations and all u, stacked on its variance."""
    count = -(-size // evaluator.count) * evaluator.count
    shape = count, count, settings.dtype
    repeats = max(2, draws_for_a_member(settings) // 2)

    def one(key: Array) -> Array:
        slopes, corrections, weights = slope_terms(
            settings, evaluator, spread, key, shape, corrected
        )
        return jnp.stack([((slopes + corrections) * weights).sum(-1), weights.sum(-1)])

    keys = jax.random.split(fast_key(key, 3, size), repeats)
    sums = jax.vmap(one)(keys) if isinstance(evaluator, ApartEvaluator) else jax.lax.map(one, keys)
    total, weight = sums.sum(0)
    deviations = (sums[:, 0] - sums[:, 1] * (total / weight)[None]) / weight[None]
    return jnp.stack([total / weight, (deviations**2).sum(0) * repeats / (repeats - 1)])
