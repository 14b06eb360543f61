"""Tikhonov solutions for many small Gram matrices at once. LAPACK would loop over them.

Every array has the batch on its last axis, so all the work vectorises. One reduction G = Q T Qᵀ
to a tridiagonal T serves every λ, which then costs O(d). Short sums are spelled out, so that they
fuse into one loop along the batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._xla import stored, stored_in_order

_MOST_ITERATIONS = 200  # A repeated eigenvalue slows Laguerre's method from cubic to linear.


class Factors(NamedTuple):
    """All that the solutions for every λ need of one Gram matrix."""

    basis: Array  # Q: (d, d, batch)
    beside: Array  # T's off-diagonal: (d − 1, batch)
    pivots: list[Array]  # d reciprocals, each (regs, batch)


def _dot(left: Any, right: Any) -> Array:
    return stored(sum(left[i] * right[i] for i in range(len(left))))  # type: ignore[return-value]


def _reduce(gram: Array) -> tuple[Array, Array]:
    """T and Q, by Householder's reflections."""
    d = len(gram)
    rows = jnp.arange(d)[:, None]

    def reflect(k: Array, matrices: tuple[Array, Array]) -> tuple[Array, Array]:
        t, q = matrices
        column = stored(jnp.where(rows > k, t[k], 0))
        head, length = column[k + 1], jnp.sqrt(_dot(column, column))
        half_square = length * (length + jnp.abs(head))
        scale = stored(jax.lax.rsqrt(jnp.where(half_square > 0, half_square, jnp.inf)))
        lead = stored(jnp.where(head < 0, -length, length))
        v = stored(jnp.where(rows == k + 1, column + lead[None], column) * scale[None])
        pulled = _dot(t, v[:, None])
        w = stored(pulled - _dot(pulled, v)[None] / 2 * v)
        turned = _dot(q.swapaxes(0, 1), v[:, None])
        return t - v[:, None] * w[None] - w[:, None] * v[None], q - turned[:, None] * v[None]

    identity = jnp.broadcast_to(np.eye(d)[..., None], gram.shape)
    return jax.lax.fori_loop(0, max(d - 2, 0), reflect, (gram, identity))


def _largest_eigenvalue(diagonal: Array, beside: Array) -> Array:
    """Laguerre's method on the characteristic polynomial. From above, it falls monotonically."""
    d, squares = len(diagonal), stored(beside**2)

    def refine(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, _, top = state
        # The polynomial and two derivatives, of the last two leading minors.
        older: Any = (1, 0, 0)
        p: Any = (top - diagonal[0], 1, 0)
        for k in range(1, d):
            gap, square = top - diagonal[k], squares[k - 1]
            lower = 0, p[0], 2 * p[1]
            p, older = [gap * p[i] + lower[i] - square * older[i] for i in range(3)], p
        spread = jnp.maximum((d - 1) * ((d - 1) * p[1] ** 2 - d * p[0] * p[2]), 0)
        above = (p[0] > 0) & (p[1] > 0)
        step = jnp.where(above, d * p[0] / (p[1] + jnp.sqrt(spread)), 0)
        return count + 1, step, top - step

    reach = jnp.pad(jnp.abs(beside), ((1, 1), (0, 0)))
    bound = (diagonal + reach[1:] + reach[:-1]).max(0)  # Gershgorin's.
    return jax.lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & (state[1] > 1e-13).any(),
        refine,
        (0, jnp.ones_like(bound), bound),
    )[2]


def factorise(gram: Array, regs: Array, squared: bool) -> Factors:
    """The factors of a `(d, d, batch)` Gram matrix.

    λ adds λ² s₁² to the diagonal. If it is `squared`, and so acts on the covariance, it adds
    i λ s₁², since e / (e² + c²) is the real part of 1 / (e + i c).
    """
    d = len(gram)
    size = sum(gram[i, i] for i in range(d))
    size = stored(jnp.where(size == 0, 1, size))
    t, basis = _reduce(gram / size[None, None])
    entries = t.reshape(d * d, -1)
    diagonal, beside = stored((entries[:: d + 1], entries[1 :: d + 1]))
    top = _largest_eigenvalue(diagonal, beside)
    top = jnp.where(top == 0, 1, top)[None] * size[None]
    diagonal, beside = stored((diagonal * size[None], beside * size[None]))
    shift = regs[:, None] * top
    shift = jax.lax.complex(0 * shift, shift) if squared else regs[:, None] * shift
    pivots: list[Array] = []
    for k in range(d):
        pivot = diagonal[k][None].astype(shift.dtype) + shift
        if k:
            coupling = beside[k - 1][None].astype(shift.dtype)
            pivot -= coupling * (coupling * pivots[-1])
        pivots.append(stored_in_order(1 / pivot))
    return Factors(basis, beside, pivots)


def solve(factors: Factors, cross: Array) -> Array:
    """The `(regs, d, batch)` solutions for a `(d, batch)` right-hand side."""
    basis, beside, pivots = factors
    d, dtype = len(basis), pivots[0].dtype
    right, beside = _dot(basis, cross[:, None]).astype(dtype), beside.astype(dtype)
    y = [stored(right[0][None] * pivots[0])]
    for k in range(1, d):
        y.append(stored((right[k][None] - beside[k - 1][None] * y[-1]) * pivots[k]))
    for k in reversed(range(d - 1)):
        y[k] = stored(y[k] - beside[k][None] * pivots[k] * y[k + 1])
    parts = [stored(jnp.real(part)) for part in y]
    return stored_in_order(sum(parts[k][:, None] * basis[None, :, k] for k in range(d)))
