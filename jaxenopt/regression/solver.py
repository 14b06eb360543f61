"""The one solver of F Ũ⁺, for every estimate, descent and study.

One ensemble takes the careful route, an SVD, and so do derivatives. Under `vmap`, the batch takes
the fast route together, and only an ensemble whose answer cannot be trusted takes the careful one.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxenopt._checks import is_traced
from jaxenopt._cpu import block_size
from jaxenopt._jax.batching import FlatRoute, Target, batchwise, in_blocks, in_turn
from jaxenopt._jax.frozen import trace
from jaxenopt._jax.sharding import varying, varying_axes
from jaxenopt._types import Keywords
from jaxenopt.regression.fast_route import Form, Regressions, fast_route
from jaxenopt.regression.fit import Fit, less_mean
from jaxenopt.regression.gram import FEW_MEMBERS, SMALL
from jaxenopt.regression.pseudo_inverse import (
    Cutoffs,
    Inversion,
    regularised_inverse,
)
from jaxenopt.regression.tridiagonal import damped_solutions

_BATCHED_SVD = 32  # Rows and columns, up to which CUDA's library takes a batch in one call.
# From this λ on, λ itself bounds the condition number, so that no answer needs checking.
_FIRM_REG = {"float64": 1e-3, "float32": 0.01}
_FEW = 8  # So few small ensembles are sooner solved one by one than the fast route is compiled.


def _careful_route(form: Form, given: Regressions) -> tuple[Array, Array]:
    """One regression's `(regs, objectives, d)` solutions, and the rank of its design."""
    cutoffs = Cutoffs(given.truncate, given.magnitudes, given.max_rank)

    def solve_at(reg: Array) -> tuple[Array, Array]:
        method = Inversion(form.power, bool(form.damped))
        inverse, rank = regularised_inverse(given.design, reg, cutoffs, method)
        return jnp.matmul(given.responses, inverse, precision="highest"), rank.astype(jnp.int32)

    if len(given.regs) == 1:
        solution, rank = solve_at(given.regs[0])
        return solution[None], rank
    solutions, ranks = jax.vmap(solve_at)(given.regs)
    return solutions, ranks[0]


def _one_by_one(form: Form, given: Regressions, found: list[Array], trusted: Array) -> list[Array]:
    """The results, with each that is not trusted solved again. The others pay nothing."""

    def first_after(index: Array) -> Array:
        return jnp.where(trusted | (places <= index), size, places).min()

    def mend(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        found, index = state
        at: Keywords = {"index": index, "allow_negative_indices": False}
        pick = functools.partial(jax.lax.dynamic_index_in_dim, axis=axis, keepdims=False, **at)
        update = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0, **at)
        mended = _careful_route(form, jax.tree.map(pick, held))
        return list(map(update, found, mended)), first_after(index)

    # The loop takes the arrays in the order that the fast route holds them, which saves a copy.
    size, axis = len(trusted), -1 if max(given.design.shape[1:]) <= FEW_MEMBERS else 0
    held = jax.tree.map(lambda batch: jnp.moveaxis(batch, 0, axis), given)
    places = jnp.arange(size, dtype=jnp.int32)
    return jax.lax.while_loop(
        lambda state: state[1] < size, mend, (found, first_after(jnp.int32(-1)))
    )[0]


def _on_a_gpu(form: Form, given: Regressions, found: list[Array], trusted: Array) -> list[Array]:
    """As `_one_by_one`, with no loop unless one is needed, and none for small matrices."""

    def mend() -> list[Array]:
        if max(given.design.shape[1:]) > _BATCHED_SVD:
            return _one_by_one(form, given, found, trusted)
        solutions, ranks = jax.vmap(functools.partial(_careful_route, form))(given)
        return [
            jnp.where(trusted[:, None, None, None], found[0], solutions),
            jnp.where(trusted, found[1], ranks),
        ]

    return jax.lax.cond(trusted.all(), lambda: found, mend)


@dataclass(frozen=True)
class _Solver(FlatRoute):
    form: Form

    def run(self, target: Target, *arrays: Array) -> Sequence[Array]:
        size, d, n = arrays[0].shape
        if target.cpu and min(d, n) <= SMALL and size < _FEW:
            return jax.lax.map(functools.partial(_careful_route, self.form), Regressions(*arrays))

        def solve_block(block: Regressions) -> Sequence[Array]:
            *found, trusted = fast_route(block, self.form, target.cpu)
            return (_one_by_one if target.cpu else _on_a_gpu)(self.form, block, found, trusted)

        most = 2 * block_size(max(d, arrays[1].shape[1]) * n) if target.has_cache else size
        return in_blocks(solve_block, Regressions(*arrays), most)


@functools.partial(jax.jit, static_argnums=0)
def _solve(form: Form, given: Regressions) -> list[Array]:
    given = varying(given, varying_axes(given))
    program, _, constants = trace(functools.partial(_careful_route, form), given)
    return batchwise(program, _Solver(form), *constants, *given)


def _firm_route(power: int, cpu: bool, design: Array, responses: Array, regs: Array) -> Array:
    dual = design.shape[0] > design.shape[1]
    with jax.default_matmul_precision("highest"):
        if not dual:
            return damped_solutions(
                design @ design.T, responses @ design.T, regs, power, cpu
            ).solutions
        return damped_solutions(design.T @ design, responses, regs, power, cpu).solutions @ design.T


@dataclass(frozen=True)
class _FirmSolver(FlatRoute):
    power: int

    def run(self, target: Target, *arrays: Array) -> Sequence[Array]:
        route = functools.partial(_firm_route, self.power, target.cpu)
        return [in_turn(route, target.cpu)(*arrays)]


def solve_firmly(fit: Fit, regs: np.ndarray) -> Array:
    """The `(regs, objectives, d)` solutions for λ that `are_firm`, so that none needs checking.

    The smaller of Ũ Ũᵀ and Ũᵀ Ũ is factorised, once.
    """
    responses = less_mean(fit.responses, fit.kept) if fit.centred else fit.responses

    def solve_one(design: Array, responses: Array) -> Array:
        arrays = design, responses, jnp.asarray(regs, design.dtype)
        program = trace(functools.partial(_firm_route, fit.power, False), *arrays)[0]
        return batchwise(program, _FirmSolver(fit.power), *arrays)[0]

    if fit.design.ndim == 2:
        return solve_one(fit.design, responses)
    return jax.vmap(solve_one, (1, 0), 1)(fit.design, responses[:, None])[:, :, 0]


def are_firm(regs: Sequence[float], spread: float, dtype: str) -> bool:
    """Whether these λ lose at most the digits of 1/λ², for any members with this widest spread."""
    in_range = abs(np.log(spread)) < -np.log(np.finfo(dtype).tiny) / 4  # Of squares and their sums.
    return bool(min(regs) >= _FIRM_REG[dtype] and in_range)


def known_damping(regs: ArrayLike) -> bool | None:
    """Whether every λ is above zero, or none is. None if they differ or are traced."""
    if is_traced(regs):
        return None
    above = np.asarray(regs) != 0  # Under jit, a JAX array's own methods would be traced.
    return bool(above.all()) if above.any() == above.all() else None


def solve(
    fit: Fit,
    reg: ArrayLike,
    truncate: ArrayLike = 0.0,
    *,
    damped: bool | None = None,
    ranked: bool = False,
) -> tuple[Array, Array]:
    """F Ũ⁺, of shape `(objectives, d)`, and the rank of Ũ.

    Args:
        fit: The regression.
        reg: λ. A vector of them shares one factorisation, and adds a first axis to the solution.
        truncate: Drop the singular values below this fraction of the largest.
        damped: `known_damping(reg)`, if it was known before `reg` was traced.
        ranked: Whether the rank matters. Otherwise a batch may overstate it, and is quicker.
    """
    dtype = fit.design.dtype
    form = Form(fit.power, fit.centred, known_damping(reg) if damped is None else damped, ranked)
    regs, truncate = jnp.asarray(reg, dtype), jnp.asarray(truncate, dtype)
    magnitudes, max_rank = (
        jax.lax.stop_gradient(fit.magnitudes),
        jnp.asarray(fit.max_rank, jnp.int32),
    )

    # The design's rows sum to zero only up to rounding. A level in F would meet that rounding, and
    # come out magnified by the square of the condition number.
    responses = less_mean(fit.responses, fit.kept) if fit.centred else fit.responses

    def solve_one(design: Array, responses: Array, max_rank: Array) -> list[Array]:
        return _solve(
            form, Regressions(design, responses, regs.ravel(), truncate, magnitudes, max_rank)
        )

    if fit.design.ndim == 2:
        solutions, rank = solve_one(fit.design, responses, max_rank)
    else:  # Each objective has a design of its own.
        each = fit.design, responses[:, None], jnp.broadcast_to(max_rank, len(responses))
        solutions, rank = jax.vmap(solve_one, (1, 0, 0), [1, 0])(*each)
        solutions = solutions[:, :, 0]
    return solutions if regs.ndim else solutions[0], rank
