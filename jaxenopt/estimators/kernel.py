"""Kernel StoSAG, which is this project's own. See docs/explanation/kernel-stosag.md."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_key
from jaxenopt._types import Numbers, PyTree
from jaxenopt.estimators.definition import Blocks, Combined, Ensemble, Values, check_memory
from jaxenopt.estimators.estimator import define_estimator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.fit import standardised
from jaxenopt.regression.gaussian_process import Process, by_features, by_kernels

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


def _weight_count(d: int, p: int) -> int:
    """The features of the process's weight-space form, for d controls and p features of x."""
    return d * (4 + p * (p + 3) // 2) + 1


def _process(x: Array, level: Array, steps: Array, bends: Array, y: Array) -> Process:
    """The process with the kernel (ũ·ũ′)(a + b·k + c·k² + e·k_level), and one for the curvature."""
    p, n = x.shape
    d = len(steps)
    ones = jnp.ones((1, n), x.dtype)
    of_level = jnp.stack([level, _LEVEL_SQUARED**0.5 * level**2])
    if _weight_count(d, p) < n:
        first, second = np.triu_indices(p)
        eye = jnp.eye(d, dtype=x.dtype)
        twice = np.where(first == second, 1, 2**0.5).astype(x.dtype)[:, None]
        parts = ones, x, x[first] * x[second] * twice, of_level
        bases = [(part[:, None] * steps[None]).reshape(-1, n) for part in parts]
        targets = [(part.mean(1)[:, None, None] * eye[None]).reshape(-1, d) for part in parts]
        return by_features([*bases, bends], [*targets, jnp.zeros((len(bends), d), x.dtype)], y)
    k = x.T @ x
    kernels = jnp.stack([ones.T @ ones, k, k**2, of_level.T @ of_level])
    with_mean = jnp.pad(kernels.mean(1), ((0, 1), (0, 0)))
    kernels = jnp.concatenate([kernels * (steps.T @ steps)[None], (bends.T @ bends)[None]])
    return by_kernels(kernels, with_mean[..., None] * steps.T[None], with_mean.mean(1), y)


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
    # As a concatenation, jaxlib 0.10 cannot compile it for a GPU in float32, at some shapes.
    is_last = np.arange(d + 1)[:, None] == d
    bends = jnp.where(is_last, lengths[None], jnp.pad(bends, ((0, 1), (0, 0)))) * weights
    process = _process(x, level, steps * weights, bends, (residuals * weights).T)

    grid = jnp.asarray(_grid(prior is not None), dtype)
    half_log_det, misfit, mean, variance = jax.lax.map(lambda row: process(row, False)[:4], grid)
    # The noise's own variance is integrated out, under a prior that knows no scale.
    count = kept.sum().astype(dtype)
    evidence = -half_log_det[:, None] - count / 2 * jnp.log(misfit + tiny)
    chances = jax.nn.softmax(evidence + jnp.log(jnp.asarray([_SHARE_CHANCES], dtype)), axis=None)
    gradients = (shares * slope[None])[None] + mean * emphasis[None, None]
    gradient = jnp.tensordot(chances, gradients, 2)

    between = jnp.tensordot(chances, (gradients - gradient[None, None]) ** 2, 2)
    within = (chances * misfit).sum(1) @ variance / count
    row, column = jnp.unravel_index(jnp.argmax(chances), chances.shape)
    likeliest = process(grid[row], True)
    sandwich = likeliest.held_out[:, column] ** 2 @ likeliest.influence**2
    # The posterior trusts the model. The sandwich does not, but needs many members.
    share = jnp.maximum(count / (count + _SANDWICH_MEMBERS), _LEAST_SANDWICH)
    total = between + emphasis**2 * (within + share * (sandwich - within))
    return scale * jnp.where(count > 1, gradient, jnp.nan), scale * jnp.sqrt(total + tiny)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _KernelSettings:
    mean_model: bool = field(default=True, metadata={"static": True})
    features: Numbers | Callable[[PyTree], PyTree] | None = None


def _is_data(leaf: Array) -> bool:
    """Whether it holds real numbers, and not random keys of either kind."""
    legacy_key = leaf.dtype == jnp.uint32 and leaf.shape[1:][-1:] == (2,)
    return not (is_key(leaf) or legacy_key or jnp.iscomplexobj(leaf))


def _unless_index(e: Ensemble, leaf: Array) -> Array:
    """Zeros in place of the integers 0, 1, …, M − 1, which only number the realisations."""
    if leaf.ndim != 1 or not jnp.issubdtype(leaf.dtype, jnp.integer):
        return leaf
    places = jnp.arange(e.realisations) if e.slots is None else e.slots
    return jnp.where((leaf.astype(places.dtype) == places).all(), 0, leaf)


def _features(e: Ensemble) -> Array:
    """`(p, M)` numbers that describe the realisations."""
    given = e.settings.features
    if given is None:
        leaves = [_unless_index(e, x) for x in jax.tree.leaves(e.xs) if _is_data(x)]
    elif not callable(given):
        rows = jnp.asarray(given)
        count = e.dealt_from or e.realisations
        if rows.shape[:1] != (count,):
            raise ValueError(f"features must have M = {count} rows, but has shape {rows.shape}.")
        leaves = [rows if e.slots is None else rows[e.slots]]
    elif e.xs is None:
        raise TypeError("A function can only give features of numbers. Pass them as an array.")
    else:
        leaves = jax.tree.leaves(jax.vmap(given)(e.xs))
    columns = [jnp.reshape(x, (e.realisations, -1)).astype(e.controls.dtype) for x in leaves]
    return jnp.concatenate(columns or [jnp.zeros((e.realisations, 1), e.controls.dtype)], 1).T


def _pairs(e: Ensemble) -> Blocks:
    d, n = e.controls.shape
    side = min(n, _weight_count(d, len(_features(e))))
    remedy = "Use stosag, fewer members, or fewer features=."
    check_memory(f"kernel_stosag's fit to {n:,} members", 5 * side * n, e.controls, remedy)
    if not e.settings.mean_model:
        return (Pairs(e.controls),)
    what = f"kernel_stosag's {2 * d + 1:,} points for the mean model"
    remedy = "Pass mean_model=False, whose memory is linear in d."
    check_memory(what, d * (2 * d + 1), e.controls, remedy)
    # A central difference over ±√3 standard deviations blurs a cubic as the Gaussian does.
    steps = jnp.diag(3**0.5 * e.spreads)
    star = jnp.concatenate([steps, -steps, jnp.zeros_like(steps[:, :1])], 1)
    return Pairs(e.controls), Pairs(e.mean[:, None] + star, meet="mean")


def _parabolas(offsets: Array, values: Array, skip_failures: bool) -> tuple[Array, Array]:
    """Slope and curvature along each axis. A bound or a failure may leave one side, or none."""
    d = len(offsets)
    ahead = jnp.diagonal(offsets[:, :d])
    behind = -jnp.diagonal(offsets[:, d:-1])
    sides = []
    for length, rise in ((ahead, values[:d] - values[-1]), (behind, values[-1] - values[d:-1])):
        usable = (length > 0) & (jnp.isfinite(rise) if skip_failures else True)
        slope = jnp.where(usable, rise, 0) / jnp.where(usable, length, 1)
        sides.append((jnp.where(usable, length, 0), slope))
    (ahead, forward), (behind, backward) = sides
    span = jnp.where(ahead + behind > 0, ahead + behind, 1)
    curvature = jnp.where(ahead * behind > 0, 2 * (forward - backward) / span, 0)
    slope = (ahead * forward + behind * backward) / span - curvature * (ahead - behind) / 2
    return slope, curvature


@define_estimator(_pairs, baseline=True, regularised=False, settings=_KernelSettings())
def kernel_stosag(e: Ensemble, pairs: Blocks, values: Values) -> Combined:
    """StoSAG that learns how the gradient varies with x, from the mean model's as a start.

    A Gaussian process is fitted to ℓ(xₙ, uₙ) − ℓ(xₙ, μ) − g₀·ũₙ, and its gradient is averaged over
    the realisations. There is no λ. It costs N + 2d + 1 evaluations, and M more unless `baseline=`
    is given. `estimate` also returns a `standard_error`, which is for these M realisations.

    `mean_model=False` skips g₀ and its 2d + 1 evaluations. `features=` describes the realisations
    in place of x: an array with M rows, or a function of one x. Integers in x count as numbers,
    except the indices 0, 1, …, M − 1. Random keys are ignored.

    Examples:
        >>> loss, us = lambda x, u: x**2 + 3 * u[0], [[0.0], [1.0], [-1.0]]
        >>> print(eo.kernel_stosag(loss, [1.0, 2.0, 4.0], us))
        [3.]
    """
    members = e.controls.shape[-1]
    steps = (pairs[0].controls - e.mean[:, None]) * e.scales
    x, varies = standardised(_features(e))
    x = jnp.tile(
        x / jnp.sqrt(jnp.maximum(varies.sum(), 1).astype(x.dtype)), members // e.realisations
    )

    def for_objective(parts: tuple[Array, ...]) -> tuple[Array, Array]:
        baseline, own, *star = parts
        changes = own - baseline
        prior = None
        if star:
            offsets = (pairs[1].controls - e.mean[:, None]) * e.scales
            prior = _parabolas(offsets, star[0], e.skip_failures)
        level = standardised(baseline[None], e.usable(baseline[None]))[0][0]
        kept = jnp.isfinite(changes) if e.skip_failures else jnp.ones(members, bool)
        return fit_field(x, level, steps, changes, kept, prior)

    with jax.default_matmul_precision("highest"):
        gradient, error = jax.lax.map(for_objective, (e.paired_baseline, *values))
    return Combined(gradient * e.scales.T, error * jnp.where(e.scales > 0, e.scales, 1).T)
