"""Tikhonov solutions for one large Gram matrix, G = Q T Qᵀ, whose tridiagonal T serves every λ.

LAPACK finds T in a quarter of the time of G's eigenvectors. `moments` does the same for matrices so
small that it pays to vectorise across a batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import linalg

from jaxenopt._jax.lapack import one_matrix_at_a_time

_FEW_ROWS = 24  # Up to so many, the eigenvectors are found as quickly, by a smaller program.
_MOST_ITERATIONS = 100  # Noda's iteration converges quadratically, and mostly takes under ten.


class Damped(NamedTuple):
    """The solutions for each λ, and the ends of the Gram matrix's spectrum."""

    solutions: Array  # (regs, columns, rows)
    top: Array  # s₁²
    least: Array  # Only rounding can put it above the least eigenvalue.


def _solve_tridiagonal(diagonal: Array, beside: Array, right: Array) -> Array:
    """T⁻¹ times the `(rows, columns)`. `beside` ends in a zero."""
    return linalg.tridiagonal_solve(jnp.roll(beside, 1), diagonal, beside, right)


def _top_of_tridiagonal(diagonal: Array, beside: Array) -> Array:
    """Of a T whose norm is at most one, by Noda's inverse iteration, which falls towards it.

    The signs beside the diagonal do not change it. Without them, its eigenvector is positive, and
    any positive vector x gives the bound max (T x)ᵢ / xᵢ.
    """
    beside = jnp.abs(beside)
    eps = float(jnp.finfo(diagonal.dtype).eps)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, bound, x = state
        y = _solve_tridiagonal(bound - diagonal, -beside, x[:, None])[:, 0]
        step = (x / y).min()
        step = jnp.where(step > 0, step, 0)  # Otherwise the bound is within rounding already.
        return count + 1, step, bound - step, y * step + eps**2

    bound = (diagonal + beside + jnp.roll(beside, 1)).max()  # Gershgorin's.
    start: tuple[Array, ...] = jnp.int32(0), jnp.ones_like(bound), bound, jnp.ones_like(diagonal)
    return jax.lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & (state[1] > eps * jnp.abs(state[2])),
        refine,
        start,
    )[2]


def _by_reflections(gram: Array, right: Array, regs: Array, power: int) -> Damped:
    reflectors, diagonal, beside, factors = linalg.tridiagonal(gram.T)
    size = diagonal.sum()
    size = jnp.where(size == 0, 1, size)
    diagonal = diagonal / size
    beside = jnp.pad(beside / size, (0, 1))
    # LAPACK forms Q sooner than it applies the reflections to a few columns.
    basis = (
        jnp.pad(linalg.householder_product(reflectors[1:, :-1], factors), (1, 0)).at[0, 0].set(1)
    )
    top = _top_of_tridiagonal(diagonal, beside)
    top = jnp.where(top == 0, 1, top)
    # On the covariance, λ gives e / (e² + c²), which is the real part of 1 / (e + i c).
    shifts = regs**2 * top if power == 1 else jax.lax.complex(0 * regs, regs * top)
    # The systems of all λ stand end to end, as one.
    sides = jnp.tile(right / size @ basis, (1, len(regs))).T
    shifted = diagonal[None].astype(shifts.dtype) + shifts[:, None]
    couplings = jnp.tile(beside, len(regs))
    found = _solve_tridiagonal(
        shifted.ravel(), couplings.astype(shifts.dtype), sides.astype(shifts.dtype)
    )
    found = jnp.real(found).T.reshape(-1, len(gram)) @ basis.T
    solutions = found.reshape(len(right), len(regs), -1).swapaxes(0, 1)
    return Damped(solutions, top * size, -_top_of_tridiagonal(-diagonal, beside) * size)


def _by_eigenvectors(gram: Array, right: Array, regs: Array, power: int) -> Damped:
    values, vectors = one_matrix_at_a_time(jnp.linalg.eigh)(gram)
    top = jnp.where(values[-1] == 0, 1, values[-1])
    ratios = jnp.maximum(values / top, 0)[None]
    gains = ratios ** (power - 1) / (ratios**power + regs[:, None] ** 2) / top
    with jax.default_matmul_precision("highest"):
        return Damped((gains[:, None] * (right @ vectors)[None]) @ vectors.T, top, values[0])


def damped_solutions(gram: Array, right: Array, regs: Array, power: int, cpu: bool) -> Damped:
    """(G + λ² s₁²)⁻¹ times each row of `right`. With power 2, it is G (G² + λ² s₁⁴)⁻¹.

    Batch it by a `FlatRoute`. A GPU takes the eigenvectors, for a whole batch at once.
    """
    route = _by_reflections if cpu and len(gram) > _FEW_ROWS else _by_eigenvectors
    return route(gram, right, regs, power)
