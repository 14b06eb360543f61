"""Solves regressions from their moments, Ũ Ũᵀ and Ũ Fᵀ, whose shapes do not depend on N.

One reduction Ũ Ũᵀ = Q T Qᵀ to a tridiagonal T serves every λ, which then costs O(d). The solver's
arrays have the batch on their last axis, so all the work vectorises, where LAPACK would loop. Short
sums are spelled out, so that they fuse into one loop along the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import added, stored
from jaxenopt._jax.batching import iterated

MOST_ROWS = 12  # Its short sums are spelled out, and would soon take long to compile.
# A repeated eigenvalue slows Laguerre's method from cubic to linear. With twelve rows, each step
# then leaves at most 0.54 of the error.
_MOST_ITERATIONS = 56
_LEAST_STEP = 1e-13


class Factors(NamedTuple):
    """G = Q T Qᵀ, which serves every λ."""

    basis: Array  # Q: (d, d, batch)
    diagonal: Array  # Of T: (d, batch)
    beside: Array  # T's off-diagonal: (d − 1, batch)
    top: Array  # s₁²: (batch,)


def _by_objective(design: Array) -> Array:
    return stored(design.reshape(len(design), -1, design.shape[-1]))


def gram_triangle(design: Array) -> Array:
    """The upper triangle of Ũ Ũᵀ, row after row: `(entries, 1 or objectives)`."""
    design = _by_objective(design)
    left, right = (
        design.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for index in np.triu_indices(len(design))
    )
    return stored((left * right).sum(-1))


def cross_sums(design: Array, responses: Array) -> Array:
    """Ũ Fᵀ: `(d, objectives)`."""
    return stored((_by_objective(design) * stored(responses)[None]).sum(-1))


def _dot(left: Array, right: Array) -> Array:
    return stored(added(left[i] * right[i] for i in range(len(left))))


def _reduce(gram: Array) -> tuple[Array, Array]:
    """T and Q, by Householder's reflections."""
    d = len(gram)
    rows = jnp.arange(d)[:, None]

    def reflect(k: Array, matrices: tuple[Array, Array]) -> tuple[Array, Array]:
        t, q = matrices
        column = stored(jnp.where(rows > k, t[k], 0))
        head = column[k + 1]
        length = jnp.sqrt(_dot(column, column))
        half_square = length * (length + jnp.abs(head))
        scale = stored(jax.lax.rsqrt(jnp.where(half_square > 0, half_square, jnp.inf)))
        lead = stored(jnp.where(head < 0, -length, length))
        v = stored(jnp.where(rows == k + 1, column + lead[None], column) * scale[None])
        pulled = _dot(t, v[:, None])
        w = stored(pulled - _dot(pulled, v)[None] / 2 * v)
        turned = _dot(q.swapaxes(0, 1), v[:, None])
        return t - v[:, None] * w[None] - w[:, None] * v[None], q - turned[:, None] * v[None]

    identity = jnp.broadcast_to(np.eye(d, dtype=gram.dtype)[..., None], gram.shape)
    return jax.lax.fori_loop(0, d - 2, reflect, (gram, identity)) if d > 2 else (gram, identity)


def _largest_eigenvalue(diagonal: Array, beside: Array, cpu: bool) -> Array:
    """Laguerre's method on the characteristic polynomial. From above, it falls monotonically."""
    d = len(diagonal)
    squares = stored(beside**2)
    if d <= 2:
        return (diagonal[0] + diagonal[-1]) / 2 + jnp.sqrt(
            (diagonal[0] - diagonal[-1]) ** 2 / 4 + squares.sum(0)
        )

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, top = state
        # The polynomial and two derivatives, of the last two leading minors.
        older: Sequence[Array | int] = (1, 0, 0)
        p: Sequence[Array | int] = (top - diagonal[0], 1, 0)
        for k in range(1, d):
            gap = top - diagonal[k]
            square = squares[k - 1]
            lower = 0, p[0], 2 * p[1]
            p, older = [gap * p[i] + lower[i] - square * older[i] for i in range(3)], p
        spread = jnp.maximum((d - 1) * ((d - 1) * p[1] ** 2 - d * p[0] * p[2]), 0)
        above = (p[0] > 0) & (p[1] > 0) & (last > _LEAST_STEP)
        step = jnp.where(above, d * p[0] / (p[1] + jnp.sqrt(spread)), 0)
        return step, top - step

    reach = jnp.pad(jnp.abs(beside), ((1, 1), (0, 0)))
    bound = (diagonal + reach[1:] + reach[:-1]).max(0)  # Gershgorin's.
    start = jnp.ones_like(bound), bound
    return iterated(refine, start, lambda state: state[0] > _LEAST_STEP, _MOST_ITERATIONS, cpu)[1]


def factorise(gram: Array, cpu: bool) -> Factors:
    """The factors of a `(d, d, batch)` Gram matrix."""
    d = len(gram)
    size = added(gram[i, i] for i in range(d))
    size = stored(jnp.where(size == 0, 1, size))
    t, basis = _reduce(gram / size[None, None])
    entries = t.reshape(d * d, -1)
    diagonal, beside = stored((entries[:: d + 1], entries[1 :: d + 1]))
    top = _largest_eigenvalue(diagonal, beside, cpu)
    return Factors(
        basis, diagonal * size[None], beside * size[None], jnp.where(top == 0, 1, top) * size
    )


def pivots(factors: Factors, regs: Array, squared: bool) -> Array:
    """The reciprocals of the pivots of T with each λ's shift, as `(d, regs, batch)`.

    λ adds λ² s₁² to the diagonal. If it is `squared`, and so acts on the covariance, it adds
    i λ s₁², since e / (e² + c²) is the real part of 1 / (e + i c).
    """
    shift = regs[:, None] * factors.top[None]
    shift = stored(jax.lax.complex(0 * shift, shift) if squared else regs[:, None] * shift)

    def eliminate(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        diagonal, coupling = (entry[None].astype(shift.dtype) for entry in row)
        return (1 / (diagonal + shift - coupling * (coupling * above)),) * 2

    rows = factors.diagonal, jnp.pad(factors.beside, ((1, 0), (0, 0)))
    return jax.lax.scan(eliminate, jnp.zeros_like(shift), rows)[1]


def solve(factors: Factors, pivots: Array, cross: Array) -> Array:
    """The `(regs, d, batch)` solutions for a `(d, batch)` right-hand side."""
    basis = factors.basis
    d = len(cross)
    right, beside = (a.astype(pivots.dtype) for a in (_dot(basis, cross[:, None]), factors.beside))
    y = [right[0][None] * pivots[0]]
    for k in range(1, d):
        y.append((right[k][None] - beside[k - 1][None] * y[-1]) * pivots[k])
    y[-1] = stored(y[-1])  # Or each control's loop would do both sweeps again.
    for k in reversed(range(d - 1)):
        y[k] = stored(y[k] - beside[k][None] * pivots[k] * y[k + 1])
    terms = (jnp.real(y[k])[:, None] * basis[None, :, k] for k in range(d))
    return stored(added(terms))
