"""F Ũ⁺ for a batch of ensembles from their Gram matrices, and which answers can be trusted.

A Gram matrix squares the condition number and hides small singular values. So an answer counts
only if the SVD would provably have given the same, up to rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._jax.batching import in_turn
from jaxenopt.regression import gram as grams
from jaxenopt.regression.gram import SeedsFirst, SeedsLast, Stack
from jaxenopt.regression.tridiagonal import damped_solutions

_MOST_INFLATION = {"float32": 100.0, "float64": 1e4}  # Of the rounding, besides four a row.
_LARGE = {True: 32, False: 128}  # On a CPU or not: above so many rows, it is the quicker way to s₁.
_CLEAR_OF_CUTOFF = 16  # The least eigenvalue over the squared cutoff, for the SVD to keep it too.
_MOST_ERROR = 1e-3  # Relative. With more, the bound on that eigenvalue is itself unreliable.
_DAMPED_SLACK = 30  # How far a damped value's effect may pass the rounding that is allowed anyway.


class Regressions(NamedTuple):
    """The numbers of one regression, or of a batch of them on a first axis."""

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


class _Normal(NamedTuple):
    """The normal equations, in units in which the controls are at most one."""

    gram: Array
    right: Array
    units: Array  # (batch, d)
    rank: Array  # What the design's rank is, if the Gram matrix is positive definite.


def _most_inflation(stack: Stack, gram: Array) -> float:
    return _MOST_INFLATION[gram.dtype.name] + 4 * gram.shape[stack.axes[0]]


def _normal_equations(stack: Stack, given: Regressions, form: Form, dual: bool) -> _Normal:
    """With fewer members than controls, Ũᵀ Ũ takes the place of Ũ Ũᵀ."""
    design, magnitudes = given.design, given.magnitudes
    units = jnp.broadcast_to(magnitudes.max(1, keepdims=True), magnitudes.shape)
    if not (dual or form.damped):  # At λ = 0, each control may have its own unit.
        exact = (given.regs == 0).all(1) & (given.truncate == 0)
        units = jnp.where(exact[:, None], magnitudes, units)
    units = jnp.where(units > 0, units, 1)
    gram = stack.row_products(*[design.mT if dual else design] * 2)
    scale = stack.of(1 / (units[:, :1, None] if dual else units[:, :, None]))
    if dual:
        right = stack.of(given.responses.mT) * scale
    else:  # Scaled before they meet, tiny responses and tiny controls do not underflow.
        least = units.min(1)
        right = stack.row_products(design, given.responses * (1 / least)[:, None, None])
        right *= stack.each(least) * scale
    gram = gram * scale * scale.swapaxes(*stack.axes)

    # Directions that the design lacks by construction get an average eigenvalue. They are those
    # of a fixed control or a failed member, and the sum of centred members.
    identity = stack.identity(gram)
    live = ((gram * identity).sum(stack.axes[1], keepdims=True) > 0).astype(gram.dtype)
    count = stack.total(live)
    rank, lacking = count, identity * (1 - live)
    if dual and form.centred:
        rank = count - 1
        lacking += live * live.swapaxes(*stack.axes) / stack.each(count)
    return _Normal(gram + lacking * stack.each(stack.trace(gram) / rank), right, units, rank)


def _by_elimination(
    stack: Stack, normal: _Normal, regs: Array, form: Form
) -> tuple[Array, Array, Array, Array]:
    """For each λ: the solutions, their inflation and floor as in `Damped`, and the shift."""
    gram, right = normal.gram, normal.right
    top = jnp.zeros_like(regs[0]) if form.damped is False else grams.largest_eigenvalue(stack, gram)
    squared = form.power == 2 and form.damped is not False

    def solve(reg: Array) -> tuple[Array, Array, Array, Array]:
        shift, matrices, sides = reg**2 * top, gram, right
        if squared:  # At λ = 0 the square is not needed, and would only cost accuracy.
            factor = jnp.where(stack.each(reg > 0), gram / stack.each(top), stack.identity(gram))
            matrices, sides = stack.product(factor, gram), stack.product(factor, right)
        matrices += stack.each(shift) * stack.identity(gram)
        solutions, inflation, floor = stack.solve(matrices, sides, _most_inflation(stack, gram))
        return stack.batch_first(solutions), inflation, floor, shift

    if len(regs) == 1:
        return jax.tree.map(lambda part: part[None], solve(regs[0]))
    return jax.lax.map(solve, regs)


def _by_one_factorisation(
    normal: _Normal, regs: Array, form: Form, cpu: bool
) -> tuple[Array, Array, Array, Array]:
    """The same for large matrices, where one factorisation serves every λ."""

    def one(gram: Array, right: Array, regs: Array) -> tuple[Array, Array, Array, Array]:
        solutions, top, least = damped_solutions(gram, right.T, regs, form.power, cpu)
        shift = regs**2 * top
        floor = top * jnp.maximum(least / top, 0) ** form.power + shift
        return solutions.mT, (top + shift) / floor, floor, shift

    found = in_turn(one, cpu)(normal.gram, normal.right, regs.T)
    return jax.tree.map(lambda part: part.swapaxes(0, 1), found)


def fast_route(given: Regressions, form: Form, cpu: bool) -> tuple[Array, Array, Array]:
    """The `(batch, regs, objectives, d)` solutions, their ranks, and which are to be trusted."""
    (_, d, n), wanted = given.design.shape, given.regs.shape[1]
    dual = d > n - form.centred
    rows, regs = n if dual else d, given.regs.T
    stack = SeedsLast(cpu) if rows <= grams.SMALL else SeedsFirst(cpu)
    normal = _normal_equations(stack, given, form, dual)
    if form.ranked and form.damped is not False:  # Only λ = 0 shows the least singular value.
        regs = jnp.concatenate([regs, jnp.zeros_like(regs[:1])])
    if rows > grams.SMALL and (len(regs) > 2 or (rows > _LARGE[cpu] and form.damped is not False)):
        solutions, inflation, floor, shift = _by_one_factorisation(normal, regs, form, cpu)
    else:
        solutions, inflation, floor, shift = _by_elimination(stack, normal, regs, form)
    solutions = solutions[:wanted]
    if dual:
        solutions = jnp.einsum("bdn,rbno->rbdo", given.design, solutions, precision="highest")
    solutions = solutions / normal.units[None, :, :, None]

    eps, size = float(jnp.finfo(solutions.dtype).eps), jnp.sqrt(stack.trace(normal.gram))[None]
    most = _most_inflation(stack, normal.gram)
    # The SVD drops singular values below these, as `pseudo_inverse` sets them.
    rounding = eps * (d**0.5 + n**0.5) / 2
    cutoff = jnp.maximum(
        rounding, size * jnp.maximum(4 * max(d, n) ** 0.5 * eps, given.truncate[None])
    )
    keeps_all = (floor - shift > _CLEAR_OF_CUTOFF * cutoff**2) & (
        normal.rank <= given.max_rank.astype(size.dtype)
    )[None]
    keeps_all &= inflation * eps < _MOST_ERROR
    # A firm λ leaves nothing of such a value, whether it is dropped or not.
    damps_all = (rounding * size < _DAMPED_SLACK * most * eps * shift) & (given.truncate == 0)[None]
    trusted = ((keeps_all | damps_all) & (inflation <= most))[:wanted].all(0)
    trusted &= keeps_all.any(0) if form.ranked else True
    # An overflow shows in the solutions, but an underflow of the Gram matrix would not.
    in_range = normal.units > float(jnp.finfo(size.dtype).tiny) ** 0.25
    trusted &= (jnp.isfinite(solutions) & in_range[None, :, :, None]).all((0, 2, 3))
    rank = jnp.minimum(normal.rank.astype(jnp.int32), given.max_rank)
    return solutions.transpose(1, 0, 3, 2), rank, trusted
