"""Regularised pseudo-inverses whose derivatives stay finite at repeated singular values."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import finite_array, is_traced, non_negative_scalar
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.programs import call
from jaxenopt._jax.sharding import replicated, varying, varying_axes
from jaxenopt._types import Numbers


class Cutoffs(NamedTuple):
    """Which singular values to drop, beyond those that the SVD's own rounding explains."""

    truncate: Array  # Relative to the largest.
    magnitudes: Array  # Of the numbers that each row was computed from, which set its rounding.
    max_rank: Array | int


def _spectrum(matrix: Array, cutoffs: Cutoffs) -> tuple[Array, Array, Array, Array, Array]:
    """The SVD as left vectors, s/s₁, right vectors and s₁, and which s are not rounding noise."""
    left, values, right = one_matrix_at_a_time(jnp.linalg.svd)(matrix, full_matrices=False)
    top = jnp.where(values[0] > 0, values[0], 1)
    rows, columns = matrix.shape
    eps = float(jnp.finfo(matrix.dtype).eps)
    along = jnp.linalg.norm(left * (cutoffs.magnitudes / top)[:, None], axis=0)
    noise = eps * jnp.maximum(4 * max(rows, columns) ** 0.5, along * (rows**0.5 + columns**0.5) / 2)
    within_rank = jnp.arange(len(values), dtype=jnp.int32) < cutoffs.max_rank
    return left, values / top, right.T, top, (values / top > noise) & within_rank


def _gains(ratio: Array, kept: Array, reg: Array, power: int) -> Array:
    """What replaces 1/s, for s and λ relative to s₁. With power 2, λ acts on s²."""
    ratio = jnp.where(kept, ratio, 1)
    return jnp.where(kept, ratio ** (2 * power - 1) / (ratio ** (2 * power) + reg**2), 0)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _filtered(matrix: Array, reg: Array, cutoffs: Cutoffs, power: int) -> tuple[Array, Array]:
    left, ratio, right, top, resolved = _spectrum(matrix, cutoffs)
    gains = _gains(ratio, resolved & (ratio >= cutoffs.truncate), reg, power)
    inverse = jnp.matmul(right * gains[None], left.T, precision="highest") / top
    return inverse, resolved.sum().astype(matrix.dtype)


@_filtered.defjvp
def _filtered_jvp(power: int, primals: tuple, tangents: tuple) -> tuple:
    """The Daleckii-Krein formula: divided differences of the gain replace the SVD's derivative."""
    matrix, reg, cutoffs = primals
    left, ratio, right, top, resolved = _spectrum(matrix, cutoffs)
    eps = float(jnp.finfo(matrix.dtype).eps)
    # A firm λ makes the gain smooth through s = 0, so null directions have a derivative too.
    kept = (resolved | (reg > eps**0.25)) & (ratio >= cutoffs.truncate)
    ratio = jnp.maximum(ratio, eps)
    gain, slope = jax.jvp(lambda s: _gains(s, kept, reg, power), (ratio,), (jnp.ones_like(ratio),))
    by_reg = jax.jacfwd(_gains, 2)(ratio, kept, reg, power)
    gap = ratio[:, None] - ratio[None]
    total = ratio[:, None] + ratio[None]
    close = jnp.abs(gap) <= eps ** (1 / 3) * total
    quotient = (gain[:, None] - gain[None]) / jnp.where(close, 1, gap)
    symmetric = jnp.where(close, (slope[:, None] + slope[None]) / 2, quotient)
    skew = (gain[:, None] + gain[None]) / total
    with jax.default_matmul_precision("highest"):
        change = tangents[0].T / top
        inner = right.T @ change @ left
        core = (symmetric * (inner + inner.T) + skew * (inner - inner.T)) / 2
        # λ is relative to s₁, which moves by inner[0, 0].
        core += jnp.diag(by_reg * (tangents[1] + power * reg * inner[0, 0]))
        damped = gain / ratio
        outside = ((change @ left - right @ inner) * damped[None]) @ left.T
        outside += (right * damped[None]) @ (right.T @ change - inner @ left.T)
        tangent = (right @ core @ left.T + outside) / top
    inverse, rank = _filtered(*primals, power)
    return (inverse, rank), (tangent, jnp.zeros_like(rank))


def _in_units(
    matrix: Array, reg: Array, cutoffs: Cutoffs, power: int, units: Array
) -> tuple[Array, Array]:
    cutoffs = cutoffs._replace(magnitudes=jnp.where(matrix.any(1), cutoffs.magnitudes / units, 0))
    inverse, rank = _filtered(matrix / units[:, None], reg, cutoffs, power)
    return inverse / units[None], rank


def _find_units(matrix: Array, reg: Array, cutoffs: Cutoffs, power: int) -> tuple[Array, tuple]:
    """The rows' units, and the inverse and rank that they give.

    At full rank and λ = 0, scaling the rows changes nothing but the rounding. So they are scaled,
    and a control in tiny units is not mistaken for noise. If the rank then falls short, a second
    turn of the loop inverts them as they are.
    """

    def attempt(state: tuple) -> tuple:
        _, units, _ = state
        inverse, rank = _in_units(matrix, reg, cutoffs, power, units)
        harmless = (rank == matrix.any(1).sum().astype(rank.dtype)) | (units == 1).all()
        return ~harmless, jnp.where(harmless, units, 1), (inverse, rank)

    sizes = jnp.abs(matrix).max(1)
    units = jnp.where((sizes > 0) & (reg == 0) & (cutoffs.truncate == 0), sizes, 1)
    zero = jnp.zeros_like(matrix[0, 0])  # Under explicit sharding, a constant would have no mesh.
    first = zero == 0, units, (jnp.zeros_like(matrix.T), zero)
    first = varying(first, varying_axes(matrix, reg, cutoffs))
    return jax.lax.while_loop(lambda state: state[0], attempt, first)[1:]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _in_own_units(matrix: Array, reg: Array, cutoffs: Cutoffs, power: int) -> tuple[Array, Array]:
    return _find_units(matrix, reg, cutoffs, power)[1]


@_in_own_units.defjvp
def _in_own_units_jvp(power: int, primals: tuple, tangents: tuple) -> tuple:
    matrix, reg, cutoffs = jax.lax.stop_gradient(primals)
    units, _ = _find_units(matrix, reg, cutoffs, power)
    return jax.jvp(partial(_in_units, power=power, units=units), primals, tangents)


def regularised_inverse(
    matrix: Array, reg: Array, cutoffs: Cutoffs, power: int, damped: bool | None
) -> tuple[Array, Array]:
    """The pseudo-inverse of a `(d, n)` matrix, and its numerical rank.

    With `power` 2, λ acts on the squares of the singular values. It is `damped` if λ is known to be
    above zero.
    """
    rows, columns = matrix.shape
    invert = _filtered if damped or rows > columns else _in_own_units
    return invert(matrix, reg, cutoffs, power)


def pinv(matrix: Numbers, *, reg: Numbers = 0.0, truncate: Numbers = 0.0) -> Array:
    """The Tikhonov-regularised or truncated pseudo-inverse.

    Each 1/s of the SVD becomes s / (s² + (λ s₁)²). Unlike `jnp.linalg.pinv`, it drops only what
    rounding explains, s < 4 ε √max(shape) s₁, unless `truncate` asks for more.

    Args:
        matrix: Any real matrix.
        reg: λ. At 0 the result is the Moore-Penrose inverse.
        truncate: Drop the singular values below this fraction of the largest.

    Examples:
        >>> print(eo.pinv([[2.0, 0.0], [0.0, 0.1]], truncate=0.1)[:, 0])
        [0.5 0. ]
    """
    matrix = finite_array("matrix", matrix)
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(f"matrix must have rows and columns, but has shape {matrix.shape}.")
    if isinstance(reg, str):
        raise TypeError("pinv has no values to find λ from, so reg must be a number.")
    reg = non_negative_scalar("reg (the Tikhonov λ)", reg)
    truncate = checked_truncation(truncate)
    return call(_pinv, (not is_traced(reg) and bool(reg > 0),), matrix, reg, truncate)


def _pinv(damped: bool, matrix: Array, reg: Array, truncate: Array) -> Array:
    tall = matrix.shape[0] > matrix.shape[1]
    wide = replicated(matrix.T if tall else matrix)
    cutoffs = Cutoffs(truncate.astype(wide.dtype), jnp.zeros(len(wide), wide.dtype), len(wide))
    inverse, _ = regularised_inverse(wide, reg.astype(wide.dtype), cutoffs, 1, damped)
    return jnp.where((reg < 0) | (truncate > 1), jnp.nan, inverse.T if tall else inverse)


def checked_truncation(truncate: Numbers) -> Array:
    """A user's `truncate=`."""
    truncate = non_negative_scalar("truncate", truncate)
    if not is_traced(truncate) and truncate > 1:
        raise ValueError(
            f"truncate is a fraction of the largest singular value, but got {truncate}. "
            "Use a number from 0 to 1."
        )
    return truncate
