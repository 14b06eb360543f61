"""Gaussian-process regression with unit noise and a prior of several weighted components.

It is stated twice, by features and by kernels, so that the smaller matrix is the one factorised.
Both forms give the posterior of d linear targets, for several columns of observations at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxenopt._jax.batching import one_matrix_at_a_time


class Posterior(NamedTuple):
    """The posterior under one weighting of the components, in units of the noise."""

    half_log_det: Array  # Of the observations' covariance K.
    misfit: Array  # yᵀ K⁻¹ y for each column.
    mean: Array  # (columns, d)
    variance: Array  # (d,)
    # Only if residuals are asked for.
    influence: Array  # (n, d): each observation's weight in the mean.
    held_out: Array  # (n, columns): the residuals of leaving one out.


Process = Callable[[Array, bool], Posterior]  # Of the variances, and whether to find residuals.


@one_matrix_at_a_time
def _whitened(matrix: Array, *parts: Array) -> list[Array]:
    """With L the Cholesky factor of I + matrix: log det L, and L⁻¹ times each part."""
    # In float32 the rounding of a large matrix can outweigh the identity.
    ridge = 1 + 2 * float(jnp.finfo(matrix.dtype).eps) * jnp.trace(matrix)
    matrix += ridge * jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    solved = solve_triangular(lower, jnp.concatenate(parts, 1), lower=True)
    ends = np.cumsum([part.shape[1] for part in parts[:-1]])
    return [jnp.log(jnp.diagonal(lower)).sum(), *jnp.split(solved, ends, 1)]


def by_features(bases: list[Array], weights: list[Array], observations: Array) -> Process:
    """The weight-space form, from each component's `(features, n)` basis and target weights."""
    component = np.repeat(np.arange(len(bases)), list(map(len, bases)))
    features = jnp.concatenate(bases)
    gram = features @ features.T
    shared = features @ observations, jnp.concatenate(weights)

    def posterior(variances: Array, residuals: bool) -> Posterior:
        sizes = jnp.sqrt(variances)[component][:, None]
        members = slice(None if residuals else 0)
        parts = [sizes * part for part in (*shared, features[:, members])]
        half_log_det, fitted, targets, basis = _whitened(sizes * gram * sizes.T, *parts)
        freedom = jnp.maximum(1 - (basis**2).sum(0), 1e-6)[:, None]
        return Posterior(
            half_log_det,
            jnp.maximum((observations**2).sum(0) - (fitted**2).sum(0), 0),
            fitted.T @ targets,
            (targets**2).sum(0),
            basis.T @ targets,
            (observations[members] - basis.T @ fitted) / freedom,
        )

    return posterior


def by_kernels(kernels: Array, crosses: Array, priors: Array, observations: Array) -> Process:
    """The function-space form, from each component's covariances with data and targets."""

    def posterior(variances: Array, residuals: bool) -> Posterior:
        kernel, cross, prior = (jnp.tensordot(variances, a, 1) for a in (kernels, crosses, priors))
        members = jnp.eye(len(kernel), len(kernel) if residuals else 0, dtype=kernel.dtype)
        half_log_det, fitted, targets, inverse = _whitened(kernel, observations, cross, members)
        return Posterior(
            half_log_det,
            (fitted**2).sum(0),
            fitted.T @ targets,
            jnp.maximum(prior - (targets**2).sum(0), 0),
            inverse.T @ targets,
            inverse.T @ fitted / (inverse**2).sum(0)[:, None],
        )

    return posterior
