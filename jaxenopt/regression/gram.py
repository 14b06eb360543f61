"""F Ũ⁺ for a batch of ensembles from their Gram matrices, and which answers can be trusted.

LAPACK finds T in a quarter of the time of G's eigenvectors. `moments` does the same for matrices so
small that it pays to vectorise across a batch.

A Gram matrix squares the condition number and hides small singular values. So an answer counts
only if the SVD would provably have given the same, up to rounding.

The functions are written for one ensemble, and large matrices go through them under `vmap`. Small
ones carry their batch on a last axis, so that all the work vectorises across it, where LAPACK would
loop. Their short sums are spelled out, to fuse into one loop. No result depends on its neighbours.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import linalg
from jax.scipy.linalg import cho_solve

from jaxenopt._cpu import added, stored
from jaxenopt._jax.batching import FlatRoute, iterated, one_matrix_at_a_time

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


def tridiagonal_form(gram: Array, cpu: bool) -> tuple[Array, Array, Array]:
    """Q, and the diagonal and off-diagonal of T, where G = Q T Qᵀ. On a GPU, T is diagonal."""
    if not cpu:
        values, vectors = one_matrix_at_a_time(jnp.linalg.eigh)(gram)
        return vectors, values, jnp.zeros_like(values[1:])
    reflectors, diagonal, beside, factors = linalg.tridiagonal(gram.T)
    # LAPACK forms Q sooner than it applies the reflections to a few columns.
    basis = jnp.pad(linalg.householder_product(reflectors[1:, :-1], factors), (1, 0))
    return basis.at[0, 0].set(1), diagonal, beside


def _by_reflections(gram: Array, right: Array, regs: Array, power: int) -> Damped:
    basis, diagonal, beside = tridiagonal_form(gram, True)
    size = diagonal.sum()
    size = jnp.where(size == 0, 1, size)
    diagonal = diagonal / size
    beside = jnp.pad(beside / size, (0, 1))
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


SMALL = 16  # Up to this many rows, vectorising across ensembles beats LAPACK.
FEW_MEMBERS = 32
_MOST_INFLATION = {"float32": 100.0, "float64": 1e4}  # Of the rounding, besides four a row.
_LARGE = {True: 32, False: 128}  # On a CPU or not: above so many rows, it is the quicker way to s₁.
CLEAR_OF_CUTOFF = 16  # The least eigenvalue over the squared cutoff, for the SVD to keep it too.
MOST_ERROR = 1e-3  # Relative. With more, the bound on that eigenvalue is itself unreliable.
_DAMPED_SLACK = 30  # How far a damped value's effect may pass the rounding that is allowed anyway.


class Regressions(NamedTuple):
    """The numbers of one regression, or of a batch of them."""

    design: Array  # Ũ: (d, n)
    responses: Array  # F: (objectives, n)
    regs: Array  # (regs,)
    truncate: Array
    magnitudes: Array  # (d,)
    max_rank: Array


class Form(NamedTuple):
    """What is known of a regression before its numbers are."""

    power: int  # 2 if λ acts on the covariance's singular values.
    centred: bool  # Whether each row of the design sums to zero.
    damped: bool | None  # Whether λ is above zero, or None if it is traced.
    ranked: bool  # Whether the rank is wanted.


class _Solved(NamedTuple):
    """The solutions of A x = b, where A is a Gram matrix with λ's shift on its diagonal."""

    solutions: Array
    inflation: Array  # About the factor by which A magnifies rounding.
    floor: Array  # At most A's least eigenvalue.


def product(left: Array, right: Array) -> Array:
    if len(left) > SMALL or len(right) > FEW_MEMBERS:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return added(left[:, k, None] * right[k] for k in range(len(right)))


def _row_products(left: Array, right: Array) -> Array:
    """left · rightᵀ"""
    if len(left) > SMALL or left.shape[1] > FEW_MEMBERS:
        return product(left, right.swapaxes(0, 1))
    return stored(product(stored(left), stored(right).swapaxes(0, 1)))


def _identity(like: Array) -> Array:
    rows, columns = (lax.broadcasted_iota(np.int32, like.shape, axis) for axis in (0, 1))
    return (rows == columns).astype(like.dtype)


def _total(matrix: Array) -> Array:
    return matrix.sum() if len(matrix) > SMALL else added(stored(added(matrix)))


def _trace(matrix: Array) -> Array:
    if len(matrix) > SMALL:
        return matrix.ravel()[:: len(matrix) + 1].sum()
    return added(matrix[k, k] for k in range(len(matrix)))


def most_inflation(gram: Array) -> float:
    return _MOST_INFLATION[gram.dtype.name] + 4 * len(gram)


def _by_sweeps(matrix: Array, sides: Array) -> _Solved:
    """By the sweep operator, whose d symmetric Gauss-Jordan updates of rank one invert it."""

    def sweep(k: Array, a: Array) -> Array:
        row = lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, allow_negative_indices=False)
        row = stored(row - (lax.broadcasted_iota(k.dtype, row.shape, 0) == k).astype(a.dtype))
        return a - stored(row * stored(1 / pivot))[:, None] * row

    # With no pivot above one, the 1 that is taken off each row causes no cancellation.
    unit = stored(1 / _trace(matrix))
    rows = len(matrix)
    swept = lax.fori_loop(np.int32(0), np.int32(rows), sweep, matrix * unit, unroll=rows <= 2)
    inverse = (2 * _identity(matrix) - swept) * unit
    sizes = jnp.abs(inverse)
    return _Solved(product(inverse, sides), _trace(sizes * matrix), 1 / _trace(sizes))


def _by_cholesky(matrix: Array, sides: Array) -> _Solved:
    """That it also succeeds with a smaller diagonal proves the inflation, or else that is NaN."""
    factorise = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    most = most_inflation(matrix)
    margin = jnp.diagonal(matrix) / most
    proof = 0 * factorise((matrix - jnp.diag(margin)).T)[-1, -1]
    return _Solved(cho_solve((factorise(matrix.T), True), sides), most + proof, margin.min())


def _largest_eigenvalue(gram: Array, cpu: bool) -> Array:
    """s₁², by squaring the matrix until only its leading eigenvectors are left."""
    precision = jnp.finfo(gram.dtype)
    rows = len(gram)
    mean = _trace(gram) / rows
    departure = gram * stored(1 / jnp.where(mean > 0, mean, 1)) - _identity(gram)
    # No eigenvalue is further than this from their mean, and with two rows both are that far.
    reach = jnp.sqrt(_total(departure**2) * ((rows - 1) / rows))
    if rows <= 2:
        return mean * (1 + reach)
    # Taking off the least that they can be spreads eigenvalues that lie close together.
    reach = stored(jnp.minimum(reach + 8 * rows * float(precision.eps), 1))
    spread = departure * (1 / reach) + _identity(gram)

    def mixed(power: Array) -> Array:
        """Whether it is not yet of rank one, where tr(A²) = (tr A)²."""
        total = _trace(power)
        return (total < 1 - float(precision.eps) ** 0.5) & (total > 0)

    def square(power: Array) -> Array:
        factor = stored(jnp.where(mixed(power), 1 / _trace(power) ** 2, 0))
        return jnp.where(factor > 0, product(power, power) * factor, power)

    # Eigenvalues that k squarings cannot part differ by less than 2⁻ᵏ.
    power = iterated(square, spread / (2 * rows), mixed, precision.nmant - 4, cpu)
    return jnp.where(mean > 0, _total(power * gram) / _trace(power), mean)


def _by_elimination(
    gram: Array, right: Array, regs: Array, form: Form, cpu: bool
) -> tuple[_Solved, Array]:
    """The solutions for each λ, and s₁² if any λ needs it."""
    top = jnp.zeros_like(regs[0]) if form.damped is False else _largest_eigenvalue(gram, cpu)
    eliminate = FlatRoute(_by_cholesky) if len(gram) > SMALL else _by_sweeps

    def solve(reg: Array) -> _Solved:
        shift = reg**2 * top * _identity(gram)
        if form.power == 1 or form.damped is False:
            return eliminate(gram + shift, right)
        # At λ = 0 the square is not needed, and would only cost accuracy.
        factor = jnp.where(reg > 0, gram / top, _identity(gram))
        return eliminate(product(factor, gram) + shift, product(factor, right))

    return lax.map(solve, regs), top


def _by_one_factorisation(
    gram: Array, right: Array, regs: Array, form: Form, cpu: bool
) -> tuple[_Solved, Array]:
    """The same for a large matrix, where one factorisation serves every λ."""
    solve = FlatRoute(functools.partial(damped_solutions, power=form.power, cpu=cpu))
    solutions, top, least = solve(gram, right.T, regs)
    shift = regs**2 * top
    floor = top * jnp.maximum(least / top, 0) ** form.power + shift
    return _Solved(solutions.mT, (top + shift) / floor, floor), top


def normal_equations(
    given: Regressions, units: Array, centred: bool, dual: bool
) -> tuple[Array, Array, Array]:
    """The Gram matrix and right-hand sides, and the design's rank if the matrix is definite.

    With fewer members than controls, the `dual` Ũᵀ Ũ takes the place of Ũ Ũᵀ.
    """
    if dual:
        rows = given.design.swapaxes(0, 1)
        scale = 1 / units[:1, None]
        right = given.responses.swapaxes(0, 1) * scale
    else:  # Scaled before they meet, tiny responses and tiny controls do not underflow.
        rows = given.design
        scale = 1 / units[:, None]
        least = units.min(0)
        right = _row_products(rows, given.responses * (1 / least)) * (least * scale)
    gram = _row_products(rows, rows) * scale * scale.swapaxes(0, 1)

    # Directions that the design lacks by construction get an average eigenvalue. They are those
    # of a fixed control or a failed member, and the sum of centred members.
    live = ((gram * _identity(gram)).sum(1, keepdims=True) > 0).astype(gram.dtype)
    rank = _total(live)
    lacking = _identity(gram) * (1 - live)
    if dual and centred:
        lacking += live * live.swapaxes(0, 1) / rank
        rank -= 1
    return gram + lacking * (_trace(gram) / rank), right, rank


def _route(form: Form, cpu: bool, dual: bool, given: Regressions) -> tuple[Array, Array, Array]:
    d, n = given.design.shape[:2]
    regs = given.regs
    units = given.magnitudes.max(0, keepdims=True)  # In which the controls are at most one.
    if not (dual or form.damped):  # At λ = 0, each control may have its own.
        units = jnp.where((regs == 0).all(0) & (given.truncate == 0), given.magnitudes, units)
    units = jnp.where(units > 0, units, 1)
    gram, right, rank = normal_equations(given, units, form.centred, dual)

    damped = form.damped is not False
    if form.ranked and damped:  # Only λ = 0 shows the least singular value.
        regs = jnp.concatenate([regs, jnp.zeros_like(regs[:1])])
    large = len(gram) > SMALL and (len(regs) > 2 or (len(gram) > _LARGE[cpu] and damped))
    solve = _by_one_factorisation if large else _by_elimination
    (solutions, inflation, floor), top = solve(gram, right, regs, form, cpu)
    solutions = solutions[: len(given.regs)]
    if dual:
        solutions = jnp.einsum("dn...,rno...->rdo...", given.design, solutions, precision="highest")
    solutions = solutions / units[:, None]

    precision = jnp.finfo(gram.dtype)
    eps = float(precision.eps)
    size = jnp.sqrt(_trace(gram))
    shift = regs**2 * top
    most = most_inflation(gram)
    # The SVD drops singular values below these, as `pseudo_inverse` sets them.
    rounding = eps * (d**0.5 + n**0.5) / 2
    cutoff = jnp.maximum(rounding, size * jnp.maximum(4 * max(d, n) ** 0.5 * eps, given.truncate))
    rank = rank.astype(jnp.int32)
    keeps_all = (floor - shift > CLEAR_OF_CUTOFF * cutoff**2) & (rank <= given.max_rank)
    keeps_all &= inflation * eps < MOST_ERROR
    # A firm λ leaves nothing of such a value, whether it is dropped or not.
    damps_all = (rounding * size < _DAMPED_SLACK * most * eps * shift) & (given.truncate == 0)
    trusted = ((keeps_all | damps_all) & (inflation <= most))[: len(solutions)].all(0)
    trusted &= keeps_all.any(0) if form.ranked else True
    # An overflow shows in the solutions, but an underflow of the Gram matrix would not.
    in_range = units[:, None] > float(precision.tiny) ** 0.25
    trusted &= (jnp.isfinite(solutions) & in_range).all((0, 1, 2))
    return solutions.swapaxes(1, 2), jnp.minimum(rank, given.max_rank), trusted


@jax.numpy_rank_promotion("allow")
def fast_route(given: Regressions, form: Form, cpu: bool) -> tuple[Array, Array, Array]:
    """The `(batch, regs, objectives, d)` solutions, their ranks, and which are to be trusted."""
    _, d, n = given.design.shape
    dual = d > n - form.centred
    route = functools.partial(_route, form, cpu, dual)
    if min(d, n) > SMALL:
        return jax.vmap(route)(given)
    found = route(jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), given))
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found)
