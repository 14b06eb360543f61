"""An SVD of small matrices from plain array operations, which a GPU runs across a batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SWEEPS = 14  # Convergence is quadratic, and sixteen rows take about eight.


def jacobi_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """As the thin `jnp.linalg.svd`, by Hestenes' rotations of pairs of rows."""
    if matrix.shape[0] > matrix.shape[1]:
        left, values, right = jacobi_svd(matrix.T)
        return right.T, values, left.T
    (rows, columns), largest = matrix.shape, jnp.abs(matrix).max()
    unit, half = jnp.where(largest > 0, largest, 1), -(-rows // 2)
    # A round-robin tournament: row i meets row half + i, and all but the first move on.
    ring = [*range(1, half), *range(2 * half - 1, half - 1, -1)]
    following = np.arange(2 * half)
    following[ring] = np.roll(ring, 1)

    def rotate(_: Array, both: Array) -> Array:
        upper, lower = both[:half, :columns], both[half:, :columns]
        overlap, excess = 2 * (upper * lower).sum(1), (upper**2 - lower**2).sum(1)
        angle = jnp.arctan2(jnp.where(excess < 0, -overlap, overlap), jnp.abs(excess)) / 2
        cos, sin, a, b = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None], both[:half], both[half:]
        return jnp.concatenate([cos * a + sin * b, cos * b - sin * a])[following]

    both = jnp.concatenate([matrix / unit, jnp.eye(rows, dtype=matrix.dtype)], 1)
    both = jnp.pad(both, ((0, rows % 2), (0, 0)))
    both = jax.lax.fori_loop(0, _SWEEPS * len(ring), rotate, both)[:rows]
    lengths = jnp.linalg.norm(both[:, :columns], axis=1)
    order = jnp.argsort(-lengths)
    both, lengths = both[order], lengths[order]
    right = both[:, :columns] / jnp.where(lengths > 0, lengths, 1)[:, None]
    return both[:, columns:].T, lengths * unit, right
