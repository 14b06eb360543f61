"""A slope with no bias, from Gaussian points z and their values.

By Stein's lemma, the mean gradient is b + E[(f(z) − a − b·z) z] for any plane a + b·z that does not
depend on z. So each point meets the plane of those that are independent of it. A poor plane adds
noise, and nothing else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike

from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt.regression.fit import less_mean
from jaxenopt.sampling.schemes import standard_normal

_IN_HALVES = ("sobol", "latin_hypercube")  # Their points are independent only of another draw's.
WHITENED = ("whitened", "orthogonal")  # Their points are centred, and not quite Gaussian.


class CrossFit(NamedTuple):
    """For each of f's entries."""

    slopes: Array  # (entries, d)
    residuals: Array  # (entries, n): each over the number of points, from a plane without it.
    tilt: Array  # What the planes add to the mean value, as the points' own mean is not zero.


def draws_for(key: Array, d: int, n: int, dtype: DTypeLike, sampling: str) -> Array:
    """`(d, n)` standard normal points, laid out as `cross_fitted` takes them."""
    if sampling not in _IN_HALVES:
        return standard_normal(key, (d, n), dtype, sampling, sampling in WHITENED)
    halves = zip(jax.random.split(key), (n // 2, n - n // 2), strict=True)
    return jnp.hstack([standard_normal(own, (d, m), dtype, sampling, False) for own, m in halves])


@one_matrix_at_a_time
def _influence(z: Array, count: Array) -> Array:
    """`(d, n)`: each value's weight in the slope, for so many independent differences."""
    d, n = z.shape
    # With few points, an undamped plane would be wild. The damping cannot depend on them.
    shift = jnp.maximum(1.5 * d + 3.5 - count, 0) / 2
    gram = z @ z.T if d <= n else z.T @ z
    gram += jnp.diag(shift + (gram.diagonal() == 0).astype(z.dtype))
    factor = jax.lax.linalg.cholesky(gram), True
    return cho_solve(factor, z) if d <= n else cho_solve(factor, z.T).T


def _each_left_out(z: Array, values: Array, kept: Array, centred: bool) -> CrossFit:
    """The fits without each point follow from the one with all, by Sherman and Morrison."""
    count = kept.sum(dtype=z.dtype)
    design, responses = (
        less_mean(jnp.where(kept[None], each, 0), kept)
        if centred
        else jnp.where(kept[None], each, 0)
        for each in (z, values)
    )
    influence = _influence(design, count - int(centred))
    slopes = responses @ influence.T
    freedom = 1 - (influence * design).sum(0) - int(centred) / count
    residuals = (responses - slopes @ design) / (freedom * count)[None]
    centre = z.mean(1, where=kept[None])
    tilt = slopes @ centre - residuals @ (influence * z).sum(0)
    return CrossFit(slopes + residuals @ (z - influence).T, residuals, tilt)


def _by_pairs(z: Array, values: Array, kept: Array) -> CrossFit:
    """A pair's difference shows the slope, and its sum the rest. An odd point out is not used."""
    pairs = z.shape[1] // 2
    ahead, behind, _ = jnp.split(values, [pairs, 2 * pairs], 1)
    both = kept[:pairs] & kept[pairs : 2 * pairs]
    steps = (z[:, :pairs] - z[:, pairs : 2 * pairs]) / 2
    slopes = _each_left_out(steps, (ahead - behind) / 2, both, False).slopes
    sums = less_mean(jnp.where(both[None], ahead + behind, 0), both)
    halves = sums / (4 * jnp.maximum(both.sum(dtype=z.dtype) - 1, 1))
    residuals = jnp.pad(jnp.tile(halves, 2), ((0, 0), (0, z.shape[1] % 2)))
    return CrossFit(slopes, residuals, jnp.zeros_like(values[:, 0]))


def _by_halves(z: Array, values: Array, kept: Array) -> CrossFit:
    total = kept.sum(dtype=z.dtype)

    def part(own: Array, other: Array) -> CrossFit:
        count = other.sum(dtype=z.dtype)
        design = less_mean(jnp.where(other[None], z, 0), other)
        slopes = jnp.where(other[None], values, 0) @ _influence(design, count - 1).T
        planes = slopes @ z
        level = (values - planes).sum(1, where=other[None], keepdims=True) / jnp.maximum(count, 1)
        residuals = jnp.where(own[None], values - planes - level, 0) / total
        share = own.sum(dtype=z.dtype) / total
        tilt = planes.sum(1, where=own[None]) / total
        return CrossFit(share * slopes + residuals @ z.T, residuals, tilt)

    first = np.arange(len(kept)) < len(kept) // 2
    halves = kept & first, kept & ~first
    return jax.tree.map(jnp.add, part(*halves), part(*halves[::-1]))


def cross_fitted(z: Array, values: Array, kept: Array, sampling: str) -> CrossFit:
    """From the points of `draws_for`, their `(entries, n)` values, and which of them count."""
    if sampling == "mirrored":
        return _by_pairs(z, values, kept)
    if sampling in _IN_HALVES:
        return _by_halves(z, values, kept)
    return _each_left_out(z, values, kept, True)
