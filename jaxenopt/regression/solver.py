"""The one solver of F Ũ⁺, for every estimate, descent and study.

One ensemble takes the careful route, an SVD, and so do derivatives. Under `vmap`, the batch takes
the fast route together, and only an ensemble whose answer cannot be trusted takes the careful one.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxenopt._checks import is_traced
from jaxenopt._cpu import block_size
from jaxenopt._jax.batching import Flat, FlatRoute, Target, in_blocks
from jaxenopt._jax.sharding import varying, varying_axes
from jaxenopt.regression.fit import Fit, less_mean
from jaxenopt.regression.gram import (
    FEW_MEMBERS,
    SMALL,
    Form,
    Regressions,
    damped_solutions,
    fast_route,
)
from jaxenopt.regression.pseudo_inverse import Cutoffs, regularised_inverse

_BATCHED_SVD = 32  # Rows and columns, up to which CUDA's library takes a batch in one call.
# From this λ on, λ itself bounds the condition number, so that no answer needs checking.
_FIRM_REG = {"float64": 1e-3, "float32": 0.01}
_FEW = 8  # So few small ensembles are sooner solved one by one than the fast route is compiled.


def _careful_route(form: Form, *arrays: Array) -> tuple[Array, Array]:
    """One regression's `(regs, objectives, d)` solutions, and the rank of its design."""
    design, responses, regs, *cutoffs = arrays

    def solve_at(reg: Array) -> tuple[Array, Array]:
        inverse, rank = regularised_inverse(design, reg, Cutoffs(*cutoffs), form.power, form.damped)
        return jnp.matmul(responses, inverse, precision="highest"), rank.astype(jnp.int32)

    if len(regs) == 1:
        solution, rank = solve_at(regs[0])
        return solution[None], rank
    solutions, ranks = jax.vmap(solve_at)(regs)
    return solutions, ranks[0]


def _one_by_one(one: Flat, given: Regressions, found: list[Array], trusted: Array) -> list[Array]:
    """The results, with each that is not trusted solved again. The others pay nothing."""
    size = len(trusted)
    places = jnp.arange(size, dtype=jnp.int32)
    # The loop takes the arrays in the order that the fast route holds them, which saves a copy.
    axis = -1 if max(given.design.shape[1:]) <= FEW_MEMBERS else 0
    held = [jnp.moveaxis(array, 0, axis) for array in given]

    def first_after(index: ArrayLike) -> Array:
        return jnp.where(trusted | (places <= index), size, places).min()

    def mend(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        found, index = state
        mended = one(*(lax.dynamic_index_in_dim(a, index, axis, False) for a in held))
        update = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return list(map(update, found, mended)), first_after(index)

    return lax.while_loop(lambda state: state[1] < size, mend, (found, first_after(-1)))[0]


def _on_a_gpu(one: Flat, given: Regressions, found: list[Array], trusted: Array) -> list[Array]:
    """As `_one_by_one`, with no loop unless one is needed, and none for small matrices."""

    def mend() -> list[Array]:
        if max(given.design.shape[1:]) > _BATCHED_SVD:
            return _one_by_one(one, given, found, trusted)
        mended = list(jax.vmap(one)(*given))
        return jax.tree.map(functools.partial(jax.vmap(jnp.where), trusted), found, mended)

    return lax.cond(trusted.all(), lambda: found, mend)


class Solver(FlatRoute):
    """Takes `Regressions`. Its function is the careful route."""

    fast_route: Callable[..., tuple[Array, ...]] = staticmethod(fast_route)

    def run(self, target: Target, *arrays: Array) -> Sequence[Array]:
        size, d, n = arrays[0].shape
        if target.cpu and min(d, n) <= SMALL and size < _FEW:
            return super().run(target, *arrays)

        def solve_block(*block: Array) -> Sequence[Array]:
            given = Regressions(*block)
            *found, trusted = self.fast_route(given, self.static[0], target.cpu)
            return (_one_by_one if target.cpu else _on_a_gpu)(self.one, given, found, trusted)

        most = 2 * block_size(max(d, arrays[1].shape[1]) * n) if target.has_cache else size
        return in_blocks(solve_block, arrays, most)


@functools.partial(jax.jit, static_argnums=0)
def _solve(form: Form, *arrays: Array) -> tuple[Array, Array]:
    return Solver(_careful_route, (form,))(*varying(arrays, varying_axes(arrays)))


@jax.default_matmul_precision("highest")
def _firm_route(power: int, cpu: bool, design: Array, responses: Array, regs: Array) -> Array:
    if design.shape[0] > design.shape[1]:
        return damped_solutions(design.T @ design, responses, regs, power, cpu).solutions @ design.T
    return damped_solutions(design @ design.T, responses @ design.T, regs, power, cpu).solutions


class _FirmSolver(FlatRoute):
    def run(self, target: Target, *arrays: Array) -> Array:
        return FlatRoute(_firm_route, (self.static[0], target.cpu)).run(target, *arrays)


def _each_design(solve_one: Callable[..., tuple[Array, Array]], fit: Fit) -> tuple[Array, Array]:
    """The solutions and the rank, from a function of one design, its responses and `max_rank`."""
    # The design's rows sum to zero only up to rounding. A level in F would meet that rounding, and
    # come out magnified by the square of the condition number.
    responses = less_mean(fit.responses, fit.kept) if fit.centred else fit.responses
    max_rank = jnp.asarray(fit.max_rank, jnp.int32)
    if fit.design.ndim == 2:
        return solve_one(fit.design, responses, max_rank)
    each = fit.design, responses[:, None], jnp.broadcast_to(max_rank, len(responses))
    solutions, ranks = jax.vmap(solve_one, (1, 0, 0), (1, 0))(*each)
    return solutions[:, :, 0], ranks


def solve_firmly(fit: Fit, regs: np.ndarray) -> Array:
    """The `(regs, objectives, d)` solutions for λ that `are_firm`, so that none needs checking.

    The smaller of Ũ Ũᵀ and Ũᵀ Ũ is factorised, once.
    """

    def solve_one(design: Array, responses: Array, max_rank: Array) -> tuple[Array, Array]:
        solver = _FirmSolver(_firm_route, (fit.power, False))
        return solver(design, responses, jnp.asarray(regs, design.dtype)), max_rank

    return _each_design(solve_one, fit)[0]


def are_firm(regs: Sequence[float], spread: float, dtype: str) -> bool:
    """Whether these λ lose at most the digits of 1/λ², for any members with this widest spread."""
    in_range = abs(np.log(spread)) < -np.log(np.finfo(dtype).tiny) / 4  # Of squares and their sums.
    return bool(min(regs) >= _FIRM_REG[dtype] and in_range)


def known_damping(regs: ArrayLike | str) -> bool | None:
    """Whether every λ is above zero, or none is. None if they differ or are not known yet."""
    if is_traced(regs) or isinstance(regs, str):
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
    form = Form(fit.power, fit.centred, known_damping(reg) if damped is None else damped, ranked)
    regs = jnp.asarray(reg, fit.design.dtype)
    shared = regs.ravel(), jnp.asarray(truncate, regs.dtype), lax.stop_gradient(fit.magnitudes)

    def solve_one(design: Array, responses: Array, max_rank: Array) -> tuple[Array, Array]:
        return _solve(form, design, responses, *shared, max_rank)

    solutions, rank = _each_design(solve_one, fit)
    return solutions if regs.ndim else solutions[0], rank
