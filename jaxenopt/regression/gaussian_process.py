"""Gaussian-process regression with unit noise and a prior of several weighted components.

It is stated twice, by features and by kernels, so that the smaller matrix is the one factorised.
Both forms give the posterior of d linear targets, for several columns of observations at once.
"""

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


def _factor(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor of I + matrix, and the log of its determinant."""
    # In float32 the rounding of a large matrix can outweigh the identity.
    ridge = 1 + 2 * float(jnp.finfo(matrix.dtype).eps) * jnp.trace(matrix)
    lower = one_matrix_at_a_time(jax.lax.linalg.cholesky)(
        matrix + ridge * jnp.eye(len(matrix), dtype=matrix.dtype), symmetrize_input=False
    )
    return lower, jnp.log(jnp.diagonal(lower)).sum()


def _forward(lower: Array, *parts: Array) -> list[Array]:
    """lower⁻¹ times each part."""
    solved = one_matrix_at_a_time(solve_triangular)(lower, jnp.concatenate(parts, 1), lower=True)
    return jnp.split(solved, np.cumsum([part.shape[1] for part in parts[:-1]]), 1)


class ByFeatures:
    """The weight-space form, from each component's `(features, n)` basis and target weights."""

    def __init__(self, bases: list[Array], targets: list[Array], observations: Array) -> None:
        self._basis = jnp.concatenate(bases)
        self._targets = jnp.concatenate(targets)
        self._component = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
        self._observations = observations
        self._gram = self._basis @ self._basis.T
        self._projections = self._basis @ observations

    def __call__(self, variances: Array, residuals: bool = False) -> Posterior:
        sizes = jnp.sqrt(variances)[self._component][:, None]
        lower, half_log_det = _factor(sizes * self._gram * sizes.T)
        members = slice(None if residuals else 0)
        parts = self._projections, self._targets, self._basis[:, members]
        fitted, targets, basis = _forward(lower, *(sizes * part for part in parts))
        misfit = jnp.maximum((self._observations**2).sum(0) - (fitted**2).sum(0), 0)
        freedom = jnp.maximum(1 - (basis**2).sum(0), 1e-6)[:, None]
        held_out = (self._observations[members] - basis.T @ fitted) / freedom
        return Posterior(
            half_log_det,
            misfit,
            fitted.T @ targets,
            (targets**2).sum(0),
            basis.T @ targets,
            held_out,
        )


class ByKernels:
    """The function-space form, from each component's covariances with data and targets."""

    def __init__(self, kernels: Array, crosses: Array, priors: Array, observations: Array) -> None:
        self._parts = (kernels, crosses, priors)
        self._observations = observations

    def __call__(self, variances: Array, residuals: bool = False) -> Posterior:
        kernel, cross, prior = (jnp.tensordot(variances, part, 1) for part in self._parts)
        lower, half_log_det = _factor(kernel)
        members = jnp.eye(len(lower), len(lower) if residuals else 0, dtype=lower.dtype)
        fitted, targets, inverse = _forward(lower, self._observations, cross, members)
        variance = jnp.maximum(prior - (targets**2).sum(0), 0)
        held_out = inverse.T @ fitted / (inverse**2).sum(0)[:, None]
        return Posterior(
            half_log_det,
            (fitted**2).sum(0),
            fitted.T @ targets,
            variance,
            inverse.T @ targets,
            held_out,
        )
