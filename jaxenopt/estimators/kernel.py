"""Kernel StoSAG, which is this project's own and not the paper's."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import is_key
from jaxenopt._types import Numbers, PyTree
from jaxenopt.estimators.definition import Blocks, Combined, Values
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import define_estimator
from jaxenopt.estimators.gradient_field import fit_field
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.fit import root_or_zero, standardised

_MOST_BYTES = 2**31  # Of the mean model's points, which grow as d².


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
        leaves = [e.for_each_realisation("features", jnp.asarray(given))]
    elif e.xs is None:
        raise TypeError("A function can only give features of numbers. Pass them as an array.")
    else:
        leaves = jax.tree.leaves(jax.vmap(given)(e.xs))
    columns = [jnp.reshape(x, (e.realisations, -1)).astype(e.controls.dtype) for x in leaves]
    return jnp.concatenate(columns or [jnp.zeros((e.realisations, 1), e.controls.dtype)], 1).T


def _spreads(e: Ensemble) -> Array:
    return root_or_zero(((e.controls - e.mean[:, None]) ** 2).mean(1))


def _pairs(e: Ensemble) -> Blocks:
    _features(e)  # Refuses a wrong shape before anything is evaluated.
    if not e.settings.mean_model:
        return (Pairs(e.controls),)
    d = len(e.controls)
    if (needed := d * (2 * d + 1) * e.controls.dtype.itemsize) > _MOST_BYTES:
        raise ValueError(
            f"With {d:,} controls, kernel_stosag's {2 * d + 1:,} points for the mean model would "
            f"take {needed / 2**30:,.1f} GiB. Pass mean_model=False, whose memory is linear in d."
        )
    # A central difference over ±√3 standard deviations blurs a cubic as the Gaussian does.
    steps = jnp.diag(3**0.5 * _spreads(e))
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
    spreads = _spreads(e)
    members = e.controls.shape[-1]
    units = jnp.where(spreads > 0, spreads, 1)[:, None]
    steps = (pairs[0].controls - e.mean[:, None]) / units
    x, varies = standardised(_features(e))
    x = jnp.tile(
        x / jnp.sqrt(jnp.maximum(varies.sum(), 1).astype(x.dtype)), members // e.realisations
    )

    def for_objective(parts: tuple[Array, ...]) -> tuple[Array, Array]:
        baseline, own, *star = parts
        changes = own - baseline
        prior = None
        if star:
            offsets = (pairs[1].controls - e.mean[:, None]) / units
            prior = _parabolas(offsets, star[0], e.skip_failures)
        level = standardised(baseline[None], e.usable(baseline[None]))[0][0]
        kept = jnp.isfinite(changes) if e.skip_failures else jnp.ones(members, bool)
        return fit_field(x, level, steps, changes, kept, prior)

    with jax.default_matmul_precision("highest"):
        gradient, error = jax.lax.map(for_objective, (e.paired_baseline, *values))
    return Combined(gradient / units.T, error / units.T)
