"""Fits the gradient as a function of the realisation. See docs/explanation/kernel-stosag.md."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt.regression.gaussian_process import ByFeatures, ByKernels

# The grid. Each number is a prior variance, relative to the noise's.
_EXPLAINED = (0.3, 3.0, 30.0, 300.0)  # Of the part of the gradient that follows the realisation.
_MIXES = ((0.8, 0.15, 0.05), (0.45, 0.45, 0.1), (0.15, 0.05, 0.8))  # Linear, quadratic, baseline.
_PRIOR_ERRORS = (0.02, 0.2)  # Of the prior mean's error, as a share of all variation.
_POOR_PRIOR = 5.0  # The same, where the prior mean is far off.
_NO_PRIOR = (1.0, 30.0)  # The same, where there is none.
_CURVATURE = 0.01  # Of the curvature that the mean model misses.
# Averaging over x may blur the mean model's gradient away, so shares of it are tried too.
_SHARES = (1.0, 0.5, 0.0)
_SHARE_CHANCES = (0.7, 0.2, 0.1)
_LEVEL_SQUARED = 0.2  # The weight of the baseline's square in its kernel, where its own is one.
_NOISE_FLOOR = 0.1  # Noise grows with a member's squared length, but no member is free of it.
# The sandwich variance gets half the weight at so many members, and never less than this.
_SANDWICH_MEMBERS = 400
_LEAST_SANDWICH = 0.22


def _grid(has_prior: bool) -> np.ndarray:
    """Rows of variances: constant, linear, quadratic, baseline, curvature."""
    cases = list(itertools.product(_PRIOR_ERRORS if has_prior else _NO_PRIOR, _EXPLAINED, _MIXES))
    cases += [(_POOR_PRIOR, explained, _MIXES[1]) for explained in _EXPLAINED[1::2] if has_prior]
    return np.array([(a * (1 + s), *(s * np.array(mix)), _CURVATURE) for a, s, mix in cases])


def _process(
    x: Array, level: Array, steps: Array, bends: Array, y: Array
) -> ByFeatures | ByKernels:
    """The process with the kernel (ũ·ũ′)(a + b·k + c·k² + e·k_level), and one for the curvature."""
    p, n = x.shape
    d = len(steps)
    ones = jnp.ones((1, n), x.dtype)
    of_level = jnp.stack([level, _LEVEL_SQUARED**0.5 * level**2])
    if d * (3 + p * (p + 3) // 2) + len(bends) < n:
        first, second = np.triu_indices(p)
        eye = jnp.eye(d, dtype=x.dtype)
        twice = np.where(first == second, 1, 2**0.5).astype(x.dtype)[:, None]
        parts = ones, x, x[first] * x[second] * twice, of_level
        bases = [(part[:, None] * steps[None]).reshape(-1, n) for part in parts]
        targets = [(part.mean(1)[:, None, None] * eye[None]).reshape(-1, d) for part in parts]
        return ByFeatures([*bases, bends], [*targets, jnp.zeros((len(bends), d), x.dtype)], y)
    k = x.T @ x
    kernels = jnp.stack([ones.T @ ones, k, k**2, of_level.T @ of_level])
    with_mean = jnp.pad(kernels.mean(1), ((0, 1), (0, 0)))
    kernels = jnp.concatenate([kernels * (steps.T @ steps)[None], (bends.T @ bends)[None]])
    return ByKernels(kernels, with_mean[..., None] * steps.T[None], with_mean.mean(1), y)


def fit_field(
    x: Array,
    level: Array,
    steps: Array,
    changes: Array,
    kept: Array,
    prior: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    """The gradient averaged over the members' realisations, and its standard error.

    Args:
        x: `(p, n)` features, scaled so that their mean squared length is 1.
        level: `(n,)`: ℓ(xₙ, μ), standardised.
        steps: `(d, n)`: uₙ − μ, in units of each control's spread.
        changes: `(n,)`: ℓ(xₙ, uₙ) − ℓ(xₙ, μ).
        kept: `(n,)`: the members that succeeded.
        prior: The mean model's slope and curvature along each control.
    """
    d = len(steps)
    dtype = steps.dtype
    slope, curvature = prior or (jnp.zeros(d, dtype),) * 2
    changes = jnp.where(kept, changes, 0)
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.abs(changes).max(), jnp.abs(slope).max()))
    scale = jnp.where(scale == 0, 1, scale)
    slope = slope / scale
    curvature = curvature / scale
    changes = changes / scale
    tiny = float(jnp.finfo(dtype).eps) ** 2
    shares = jnp.asarray(_SHARES, dtype)[:, None]
    residuals = changes[None] - shares * (slope @ steps + curvature @ steps**2 / 2)[None]

    # A control that does more to the mean model is expected to vary more between realisations.
    emphasis = 1 + slope**2 / ((slope**2).mean() + tiny)
    emphasis = jnp.sqrt(emphasis / emphasis.sum())
    bends = steps**2 / d
    steps = steps * emphasis[:, None]
    lengths = (steps**2).sum(0)
    noise = (lengths + _NOISE_FLOOR) * (0.5 + ((x**2).sum(0) + level**2) / 4)
    weights = jnp.where(kept, jax.lax.rsqrt(noise), 0)[None]
    bends = jnp.concatenate([bends, lengths[None]]) * weights
    process = _process(x, level, steps * weights, bends, (residuals * weights).T)

    grid = jnp.asarray(_grid(prior is not None), dtype)
    half_log_det, misfit, mean, variance = jax.lax.map(lambda row: process(row)[:4], grid)
    # The noise's own variance is integrated out, under a prior that knows no scale.
    count = kept.sum().astype(dtype)
    evidence = -half_log_det[:, None] - count / 2 * jnp.log(misfit + tiny)
    chances = jax.nn.softmax(evidence + jnp.log(jnp.asarray([_SHARE_CHANCES], dtype)), axis=None)
    gradients = (shares * slope[None])[None] + mean * emphasis[None, None]
    gradient = jnp.tensordot(chances, gradients, 2)

    between = jnp.tensordot(chances, (gradients - gradient[None, None]) ** 2, 2)
    within = (chances * misfit).sum(1) @ variance / count
    row, column = jnp.unravel_index(jnp.argmax(chances), chances.shape)
    likeliest = process(grid[row], residuals=True)
    sandwich = likeliest.held_out[:, column] ** 2 @ likeliest.influence**2
    # The posterior trusts the model. The sandwich does not, but needs many members.
    share = jnp.maximum(count / (count + _SANDWICH_MEMBERS), _LEAST_SANDWICH)
    total = between + emphasis**2 * (within + share * (sandwich - within))
    return scale * jnp.where(count > 1, gradient, jnp.nan), scale * jnp.sqrt(total + tiny)
