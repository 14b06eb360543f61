"""Eigendecompositions of many small matrices at once. LAPACK would loop over them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._xla import stored

_MAX_SWEEPS = 30


def _rounds(d: int) -> tuple[np.ndarray, ...]:
    """A round-robin. For each round: its pairs, and each index's partner, pair and side."""
    odd = d - 1 + d % 2
    partners = (np.arange(odd)[:, None] - np.arange(odd)) % odd
    if d % 2 == 0:
        idle = np.argmax(partners == np.arange(odd), axis=1)
        partners[np.arange(odd), idle] = odd
        partners = np.column_stack([partners, idle])
    own = np.broadcast_to(np.arange(d), partners.shape)
    low, high = (index[own < partners].reshape(odd, -1) for index in (own, partners))
    pair = np.argmax(np.minimum(own, partners)[..., None] == low[:, None], axis=-1)
    return low, high, partners, pair, np.sign(own - partners)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues `(d, batch)` and vectors `(d, d, batch)` of symmetric `(d, d, batch)` matrices.

    Jacobi rotations on disjoint pairs of axes are elementwise along the batch, so they vectorise.
    """
    d = len(matrices)
    if d == 1:
        return matrices[0], jnp.ones_like(matrices)
    eye = np.eye(d, dtype=bool)[..., None]
    scale = jnp.abs(matrices).max((0, 1))
    scale = jnp.where(scale > 0, scale, 1)

    def at(array: Array, *indices: object) -> Array:
        return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def rotate(state: tuple[Array, Array], turn: Any) -> tuple[tuple[Array, Array], None]:
        (a, v), (low, high, partner, pair, side) = state, turn
        entries = a.reshape(d * d, -1)
        gap = at(entries, high * (d + 1)) - at(entries, low * (d + 1))
        coupling = 2 * at(entries, low * d + high)
        width = jnp.abs(gap) + jnp.sqrt(gap**2 + coupling**2) + 1e-100
        tangents = stored(jnp.where(gap < 0, -coupling, coupling) / width)
        cosines = stored(1 / jnp.sqrt(1 + tangents**2))
        tangent = side.astype(a.dtype)[:, None] * at(tangents, pair)
        cos = jnp.where(side[:, None] == 0, 1, at(cosines, pair))

        def turn_columns(array: Array) -> Array:
            return cos[None] * (array + tangent[None] * at(array, slice(None), partner))

        a = stored(turn_columns(a))
        return (cos[:, None] * (a + tangent[:, None] * at(a, partner)), turn_columns(v)), None

    def unfinished(state: tuple[int, tuple[Array, Array]]) -> Array:
        sweeps, (a, _) = state
        return (sweeps < _MAX_SWEEPS) & jnp.any(~eye & (jnp.abs(a) > 1e-14))

    start = matrices / scale[None, None], jnp.broadcast_to(eye, matrices.shape).astype(scale.dtype)
    rounds = tuple(table.astype(np.int32) for table in _rounds(d))

    def sweep(state: tuple[int, tuple[Array, Array]]) -> tuple[int, tuple[Array, Array]]:
        return state[0] + 1, jax.lax.scan(rotate, state[1], rounds)[0]

    _, (a, v) = jax.lax.while_loop(unfinished, sweep, (0, start))
    return a.reshape(d * d, -1)[:: d + 1] * scale[None], v
