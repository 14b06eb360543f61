"""Tikhonov inverses of a batch of Gram matrices, G = Ũ Ũᵀ.

Small matrices have the batch on their last axis, so that all the work vectorises across seeds,
where LAPACK would loop over them. No result depends on the other matrices of its batch.
"""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxenopt._cpu import stored
from jaxenopt._cpu.formulas import added
from jaxenopt._jax.batching import in_turn, iterated
from jaxenopt._jax.lapack import one_matrix_at_a_time

SMALL = 16  # Up to this many rows, vectorising across seeds beats LAPACK.
FEW_MEMBERS = 32


class Solutions(NamedTuple):
    """The solutions of A x = b, and how far they can be trusted."""

    solutions: Array
    inflation: Array  # About the factor by which A magnifies rounding.
    floor: Array  # At most A's least eigenvalue.


class Stack(abc.ABC):
    """A way to hold a batch of matrices, and to compute with it."""

    axes: tuple[int, int]  # Of the rows and the columns.

    def __init__(self, cpu: bool) -> None:
        self.cpu = cpu

    @abc.abstractmethod
    def product(self, left: Array, right: Array) -> Array:
        """Each matrix of one batch times that of the other."""

    @abc.abstractmethod
    def solve(self, matrices: Array, sides: Array, most: float) -> Solutions:
        """For positive definite matrices. An inflation above `most` may be given as NaN."""

    def row_products(self, left: Array, right: Array) -> Array:
        """left · rightᵀ in this order, from `(batch, rows, n)` arrays."""
        return self.of(jnp.matmul(left, right.mT, precision="highest"))

    def of(self, matrices: Array) -> Array:
        """`(batch, rows, columns)` in this order."""
        return jnp.moveaxis(matrices, (1, 2), self.axes)

    def batch_first(self, matrices: Array) -> Array:
        return jnp.moveaxis(matrices, self.axes, (1, 2))

    def each(self, numbers: Array) -> Array:
        """A number for each matrix, ready to multiply it."""
        return jnp.expand_dims(numbers, self.axes)

    def identity(self, like: Array) -> Array:
        rows, columns = (jax.lax.broadcasted_iota(np.int32, like.shape, a) for a in self.axes)
        return (rows == columns).astype(like.dtype)

    def total(self, matrices: Array) -> Array:
        return matrices.sum(self.axes)

    def trace(self, matrices: Array) -> Array:
        rows = self.batch_first(matrices)
        return rows.reshape(len(rows), -1)[:, :: rows.shape[1] + 1].sum(1)


class SeedsLast(Stack):
    """`(rows, columns, batch)`. Short sums are spelled out, so that they fuse into one loop."""

    axes = (0, 1)

    def product(self, left: Array, right: Array) -> Array:
        return added([left[:, k, None] * right[None, k] for k in range(len(right))])

    def row_products(self, left: Array, right: Array) -> Array:
        if left.shape[-1] > FEW_MEMBERS:
            return super().row_products(left, right)
        return stored(self.product(stored(self.of(left)), stored(self.of(right)).swapaxes(0, 1)))

    def total(self, matrices: Array) -> Array:
        return added(stored(added(matrices)))

    def trace(self, matrices: Array) -> Array:
        return added([matrices[k, k] for k in range(len(matrices))])

    def solve(self, matrices: Array, sides: Array, most: float) -> Solutions:
        inverse = self.inverse(matrices)
        sizes = jnp.abs(inverse)
        inflation, floor = self.trace(sizes * matrices), 1 / self.trace(sizes)
        return Solutions(self.product(inverse, sides), inflation, floor)

    def inverse(self, matrices: Array) -> Array:
        """The inverses, by the sweep operator: d symmetric Gauss-Jordan updates of rank one."""

        def sweep(k: Array, a: Array) -> Array:
            row = jax.lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)
            pivot = jax.lax.dynamic_index_in_dim(row, k, allow_negative_indices=False)
            row = stored(
                row - (jax.lax.broadcasted_iota(k.dtype, row.shape, 0) == k).astype(a.dtype)
            )
            return a - stored(row * stored(1 / pivot))[:, None] * row[None]

        # With no pivot above one, the 1 that is taken off each row causes no cancellation.
        unit = self.each(stored(1 / self.trace(matrices)))
        size = np.int32(len(matrices))
        swept = jax.lax.fori_loop(np.int32(0), size, sweep, matrices * unit, unroll=bool(size <= 2))
        return (2 * self.identity(matrices) - swept) * unit


class SeedsFirst(Stack):
    """`(batch, rows, columns)`, for the linear algebra libraries."""

    axes = (1, 2)

    def product(self, left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    def solve(self, matrices: Array, sides: Array, most: float) -> Solutions:
        """By Cholesky's method. That it also succeeds with a smaller diagonal proves the rest."""

        def one(matrix: Array, side: Array) -> Solutions:
            factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
            margin = jnp.diagonal(matrix) / most
            proof = 0 * factorise((matrix - jnp.diag(margin)).T)[-1, -1]  # NaN if it fails.
            return Solutions(
                cho_solve((factorise(matrix.T), True), side), most + proof, margin.min()
            )

        return in_turn(one if self.cpu else one_matrix_at_a_time(one), self.cpu)(matrices, sides)


def largest_eigenvalue(stack: Stack, gram: Array) -> Array:
    """s₁², by squaring the matrix until only its leading eigenvectors are left."""
    precision, rows = jnp.finfo(gram.dtype), gram.shape[stack.axes[0]]
    mean = stack.trace(gram) / rows
    unit = stored(1 / jnp.where(mean > 0, mean, 1))
    departure = gram * stack.each(unit) - stack.identity(gram)
    # No eigenvalue is further than this from their mean, and with two rows both are that far.
    reach = jnp.sqrt(stack.total(departure**2) * ((rows - 1) / rows))
    if rows <= 2:
        return mean * (1 + reach)
    # Taking off the least that they can be spreads eigenvalues that lie close together.
    reach = stored(jnp.minimum(reach + 8 * rows * float(precision.eps), 1))
    spread = departure * stack.each(1 / reach) + stack.identity(gram)

    def mixed(power: Array) -> Array:
        """Whether it is not yet of rank one, where tr(A²) = (tr A)²."""
        trace = stack.trace(power)
        return (trace < 1 - float(precision.eps) ** 0.5) & (trace > 0)

    def square(power: Array) -> Array:
        factor = stack.each(stored(jnp.where(mixed(power), 1 / stack.trace(power) ** 2, 0)))
        return jnp.where(factor > 0, stack.product(power, power) * factor, power)

    # Eigenvalues that k squarings cannot part differ by less than 2⁻ᵏ.
    power = iterated(square, spread / (2 * rows), mixed, precision.nmant - 4, stack.cpu)
    return jnp.where(mean > 0, stack.total(power * gram) / stack.trace(power), mean)
