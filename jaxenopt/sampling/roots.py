"""Square roots of covariance matrices, singular ones included."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._jax.lapack import one_matrix_at_a_time


def _tolerance(matrix: Array) -> float:
    """Rounding, or entries typed to six digits, can push an eigenvalue this far below zero."""
    return max(1e-6, len(matrix) * float(jnp.finfo(matrix.dtype).eps))


def _roots_and_vectors(matrix: Array) -> tuple[Array, Array]:
    values, vectors = one_matrix_at_a_time(jnp.linalg.eigh)(matrix)
    valid = values[0] >= -_tolerance(matrix) * values[-1]
    return jnp.where(valid, jnp.sqrt(jnp.maximum(values, 0)), jnp.nan), vectors


@jax.custom_jvp
def symmetric_root(matrix: Array) -> Array:
    """The symmetric square root, or NaN if there is none."""
    roots, vectors = _roots_and_vectors(matrix)
    return jnp.matmul(vectors * roots[None], vectors.T, precision="highest")


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of eigh is infinite at repeated eigenvalues, but that of the root is not.
    roots, vectors = _roots_and_vectors(primals[0])
    sums = roots[:, None] + roots[None]
    with jax.default_matmul_precision("highest"):
        rotated = vectors.T @ tangents[0] @ vectors / jnp.where(sums > 0, sums, jnp.inf)
        return symmetric_root(*primals), vectors @ rotated @ vectors.T


def covariance_root(cov: Array) -> Array:
    """R with R Rᵀ = cov. It goes through the correlations, so that units do not matter."""
    if is_traced(cov):
        variances = jnp.diag(cov)
        std = jnp.sqrt(jnp.where(variances == 0, 1, variances))
        return std[:, None] * symmetric_root(cov / jnp.outer(std, std))
    tolerance = _tolerance(cov)
    cov = cov.astype(np.float64)
    spreads = np.sqrt(np.abs(np.diag(cov)))
    units = np.where(spreads > 0, spreads, 1)
    correlation = cov / np.outer(units, units)
    if np.abs(correlation - correlation.T).max() > tolerance:
        raise ValueError("cov is not symmetric. Pass the covariance itself, not a factor of it.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -tolerance * values[-1]:
        raise ValueError(
            "cov is not positive semi-definite: scaled to unit variances, it has the eigenvalue "
            f"{values[0]:.3g}. Check its entries, or clip its eigenvalues at zero."
        )
    return cast(Array, spreads[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
