"""How likely a regression's values are under each λ. See docs/explanation/automatic.md.

The values are f = Ũᵀ g + noise. Under each hypothesis, g is Gaussian with the covariance
c σ² (Ũ Ũᵀ)^(power − 1), so that its posterior mean is the solver's at λ² = 1 / (c s₁^(2 power)).
The noise's variance σ² is integrated out. A last hypothesis, Zellner's g-prior, damps nothing.

As in `solver`, one ensemble takes the SVD, and a batch a tridiagonal form of its Gram matrices.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxenopt._cpu import stored
from jaxenopt._jax.batching import FlatRoute, one_matrix_at_a_time
from jaxenopt.regression import gram, moments
from jaxenopt.regression.gram import Regressions
from jaxenopt.regression.pseudo_inverse import Cutoffs, regularised_inverse

# For each power: the ratios of the variance that the slope explains to the noise's. A finer grid
# gains under 1%. Power 2 serves correlated members, where power 1 alone errs up to 4 times more.
RATIOS = {
    1: 10 ** np.array([-1.3, -0.3, 0.5, 1.25, 2, 3, 4.2, 5.6, 7.2, 9]),
    2: 10 ** np.array([-0.5, 0.5, 1.5, 2.5]),
}
_LEAST_UNDAMPED = 1e3  # The last hypothesis takes its ratio from the residuals, but no lower one.


def _before(ratios: np.ndarray) -> np.ndarray:
    """Chances under which the share that the slope explains is Beta(0.35, 0.5).

    That leans towards noise, since damping too much costs less than damping too little.
    """
    masses = ratios**0.35 / (1 + ratios) ** 0.85 * np.gradient(np.log(ratios))
    return masses / masses.sum()


CHANCES = np.concatenate([_before(RATIOS[1]), 0.2 * _before(RATIOS[2]), [0.02]])


def _undamped(residual: Array, rank: Array, freedom: Array) -> tuple[Array, Array]:
    """The last hypothesis's misfit and log determinant. It needs a member to spare."""
    eps = float(jnp.finfo(residual.dtype).eps)
    spare = freedom - rank
    ratio = jnp.maximum(spare / jnp.maximum(rank, 1) / (residual + eps**2), _LEAST_UNDAMPED)
    # A residual of rounding stands for none, which would make the others infinitely less likely.
    log_det = rank * jnp.log1p(ratio) - jnp.where(residual < (64 * eps) ** 2, 100, 0)
    return residual + 1 / ratio, jnp.where(spare > 0, log_det, np.inf)


def _chances(misfits: Array, log_dets: Array, freedom: Array) -> tuple[Array, Array]:
    """Each hypothesis's chance given the values, along the first axis, and the log evidence."""
    before = np.log(CHANCES).astype(misfits.dtype).reshape(-1, *[1] * (misfits.ndim - 1))
    logs = stored(before - (log_dets + freedom * jnp.log(misfits)) / 2)
    best = lax.stop_gradient(logs.max(0))
    odds = stored(jnp.exp(logs - best))
    total = odds.sum(0)
    return odds / total, best + jnp.log(total)


class Averaged(NamedTuple):
    """One objective's means over the hypotheses."""

    gradient: Array
    evidence: Array  # Its logarithm.
    rank: Array
    influence: Array  # (n, d): each value's weight in the gradient.
    noise: Array  # σ²
    scales: Array  # c σ² for each power.
    reg: Array  # The λ of power 1 that halves the same singular value.


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
@jax.default_matmul_precision("highest")
def averaged(design: Array, magnitudes: Array, freedom: Array, values: Array) -> Averaged:
    """For a design whose largest entries are about one, and values of length one or zero."""
    dtype = design.dtype
    zero = jnp.zeros((), dtype)
    cutoffs = Cutoffs(zero, magnitudes, freedom)
    undamped, rank = regularised_inverse(design, zero, cutoffs, 1, False)
    freedom = jnp.maximum(freedom, 1).astype(dtype)
    squares = one_matrix_at_a_time(jnp.linalg.svdvals)(design) ** 2
    squares = jnp.where(rank > 0, squares, 1)
    squares = jnp.where(jnp.arange(len(squares), dtype=dtype) < jnp.maximum(rank, 1), squares, 0)
    floor = float(jnp.finfo(dtype).eps) ** 2

    def of_power(power: int) -> tuple[Array, ...]:
        factors = RATIOS[power].astype(dtype) * freedom / (squares**power).sum()
        regs = lax.rsqrt(factors * squares[0] ** power)
        invert = functools.partial(regularised_inverse, cutoffs=cutoffs, power=power, damped=True)
        inverses = jax.vmap(lambda reg: invert(design, reg)[0])(regs)
        gradients = values @ inverses
        penalised = gradients if power == 1 else gradients @ undamped.T
        misfits = ((values - gradients @ design) ** 2).sum(1) + (penalised**2).sum(1) / factors
        log_dets = jnp.log1p(factors[:, None] * squares**power).sum(1)
        scales = jnp.outer(factors * misfits / freedom, np.eye(2, dtype=dtype)[power - 1])
        return inverses, gradients, misfits + floor, log_dets, scales, regs ** (1 / power)

    slope = values @ undamped
    misfit, log_det = _undamped(((values - slope @ design) ** 2).sum(), rank, freedom)
    scale = jnp.stack([slope @ slope / jnp.maximum(rank, 1), zero])
    last = (part[None] for part in (undamped, slope, misfit, log_det, scale, zero))
    inverses, *others = zip(*map(of_power, RATIOS), last, strict=True)
    gradients, misfits, log_dets, scales, regs = map(jnp.concatenate, others)
    chances, evidence = _chances(misfits, log_dets, freedom)
    shares = jnp.split(chances, np.cumsum([len(part) for part in inverses[:-1]]))
    influence = sum(map(functools.partial(jnp.tensordot, axes=1), shares, inverses), zero)
    means = (chances @ each for each in (misfits / freedom, scales, regs))
    return Averaged(chances @ gradients, evidence, rank.astype(jnp.int32), influence, *means)


@functools.partial(jax.jit, static_argnums=0)  # A route can have no constants of its own.
def careful_route(_: bool, *arrays: Array) -> tuple[Array, Array, Array]:
    """Each objective's gradient, its log evidence and the rank."""
    given = Regressions(*arrays)
    unit = lax.stop_gradient(jnp.abs(given.design).max())
    unit = jnp.where(unit > 0, unit, 1)
    one = functools.partial(averaged, given.design / unit, given.magnitudes / unit, given.max_rank)
    found = jax.vmap(one)(given.responses)
    return found.gradient / unit, found.evidence, found.rank


def _eliminated(pivots: Array, beside: Array, right: Array) -> Array:
    """The `(rows, shifts, objectives, batch)` solutions, from `moments.pivots`."""
    couplings = jnp.pad(beside, ((1, 1), (0, 0)))

    def down(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        pivot, coupling, entry = row
        return ((entry - coupling * above) * pivot[:, None],) * 2

    def up(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        pivot, coupling, entry = row
        return (entry - coupling * pivot[:, None] * below,) * 2

    blank = jnp.zeros((pivots.shape[1], *right.shape[1:]), pivots.dtype)
    halfway = lax.scan(down, blank, (pivots, couplings[:-1], right), unroll=moments.MOST_ROWS // 2)
    return lax.scan(up, blank, (pivots, couplings[1:], halfway[1]), reverse=True)[1]


def _log_of_product(factors: Array) -> Array:
    """Over the first axis. Logarithms are slow, so each takes as many as cannot overflow."""
    count = 12 if factors.dtype == np.float64 else 2
    padded = jnp.pad(factors, ((0, -len(factors) % count), (0, 0), (0, 0)), constant_values=1)
    return jnp.log(padded.reshape(-1, count, *factors.shape[1:]).prod(1)).sum(0)


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def fast_route(given: Regressions, centred: bool, cpu: bool) -> tuple[Array, ...]:
    """As `careful_route` for a batch, and which of its answers are to be trusted."""
    _, d, n = given.design.shape
    dual = d >= n - centred
    is_small = min(d, n) <= moments.MOST_ROWS
    last = functools.partial(jax.tree.map, lambda array: jnp.moveaxis(array, 0, -1))
    units = given.magnitudes.max(1, keepdims=True)
    units = jnp.where(units > 0, units, 1)
    equations = functools.partial(gram.normal_equations, centred=centred, dual=dual)
    if is_small:
        matrix, right, rank = equations(*last((given, units)))
    else:
        matrix, right, rank = last(jax.vmap(equations)(given, units))
    design, values, *_, freedom = last(given)
    freedom = freedom.astype(rank.dtype)
    unit = units[:, 0]
    rows = len(matrix)
    # In units of the mean eigenvalue, which is also that of the directions that the design lacks.
    mean = stored(jnp.trace(matrix) / rows)
    matrix /= mean
    right = right * unit if dual else right / mean
    if is_small:
        basis, diagonal, beside, _ = moments.factorise(matrix, cpu)
    else:
        reduce = FlatRoute(functools.partial(gram.tridiagonal_form, cpu=cpu))
        basis, diagonal, beside = last(jax.vmap(reduce)(jnp.moveaxis(matrix, -1, 0)))
    right = stored(gram.product(basis.swapaxes(0, 1), right))
    lacking = rows - rank

    def solved(power: int, regs: np.ndarray) -> tuple[Array, Array, Array]:
        """The shifts of T, the solutions, and the log determinants."""
        total = rank if power == 1 else (diagonal**2).sum(0) + 2 * (beside**2).sum(0) - lacking
        top = (total / freedom) ** (1 / power)
        factors = moments.Factors(basis, diagonal, beside, top)
        pivots = moments.pivots(factors, jnp.asarray(regs, top.dtype), power == 2)
        shifts = regs.astype(top.dtype)[:, None] ** (2 / power) * top
        sizes = jnp.real(pivots) if power == 1 else jnp.real(pivots) ** 2 + jnp.imag(pivots) ** 2
        filled = lacking * jnp.log1p(shifts**-power)
        log_dets = -_log_of_product(sizes * shifts**power) - filled
        return shifts[:, None], stored(_eliminated(pivots, beside, right)), log_dets[:, None]

    def gradient_of(solution: Array) -> Array:
        found = stored(gram.product(basis, stored(solution)))
        return gram.product(design, found) / (unit**2 * mean) if dual else found / unit

    shifts, solutions, log_dets = solved(1, np.append(RATIOS[1] ** -0.5, 0))
    turns, turned, more_log_dets = solved(2, RATIOS[2] ** -0.5)
    undamped = solutions[:, -1]
    if dual:
        residual = jnp.zeros_like(right[0])
        left = right
    else:
        fitted = gram.product(gradient_of(undamped).swapaxes(0, 1), design)
        residual = ((values - fitted) ** 2).sum(1)
        left = undamped * mean
    # (I + c T^power)⁻¹ times the right-hand side.
    left_over = jnp.concatenate([shifts[:-1] * solutions[:, :-1], -turns * jnp.imag(turned)], 1)
    misfits = residual + (left[:, None] * left_over).sum(0) + float(jnp.finfo(rank.dtype).eps) ** 2
    misfit, log_det = _undamped(residual, rank, freedom)
    log_dets = jnp.broadcast_to(jnp.concatenate([log_dets[:-1], more_log_dets]), misfits.shape)
    log_dets = jnp.concatenate([log_dets, log_det[None]])
    chances, evidence = _chances(jnp.concatenate([misfits, misfit[None]]), log_dets, freedom)
    solutions = jnp.concatenate([solutions[:, :-1], jnp.real(turned), undamped[:, None]], 1)
    gradient = gradient_of((chances * solutions).sum(1))

    # The diagonal of T⁻¹ follows from the pivots of eliminating from both ends.
    zero = jnp.zeros(1, rank.dtype)
    forward = moments.Factors(basis, diagonal, beside, mean)
    backward = moments.Factors(basis, diagonal[::-1], beside[::-1], mean)
    ahead, behind = (1 / moments.pivots(each, zero, False)[:, 0] for each in (forward, backward))
    inflation = jnp.abs(1 / (ahead + behind[::-1] - diagonal)).sum(0)
    eps = float(jnp.finfo(rank.dtype).eps)
    ratios = np.concatenate([*RATIOS.values(), [np.inf]]).astype(rank.dtype)[:, None, None]
    lost = (chances * jnp.minimum(ratios, inflation)).sum(0)
    # A residual that is mostly rounding must not decide the last chance.
    lost += chances[-1] * chances[:-1].sum(0) * inflation * (0 if dual else lax.rsqrt(misfit))
    trusted = (lost <= gram.most_inflation(matrix)).all(0) & (inflation * eps < gram.MOST_ERROR)
    trusted &= mean > gram.CLEAR_OF_CUTOFF * inflation * (eps * (d**0.5 + n**0.5) / 2) ** 2
    trusted &= (rank == freedom) if dual else (rank <= freedom)
    trusted &= jnp.isfinite(gradient).all((0, 1)) & (
        unit > float(jnp.finfo(unit.dtype).tiny) ** 0.25
    )
    ranks = jnp.broadcast_to(rank.astype(jnp.int32), evidence.shape)
    return gradient.T, evidence.T, ranks.T, trusted
