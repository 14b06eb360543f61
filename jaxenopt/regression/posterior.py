"""A regression under priors, with λ from its values, and the error of any gradient from them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxenopt._checks import non_negative_scalar
from jaxenopt._jax.sharding import varying, varying_axes
from jaxenopt._types import Numbers
from jaxenopt.regression import evidence
from jaxenopt.regression.fit import Fit, less_mean, root_or_zero
from jaxenopt.regression.gram import Regressions
from jaxenopt.regression.solver import Solver, solve

Found = TypeVar("Found")

_FREE = 0.4


@jax.tree_util.register_static
class Automatic(str):
    """The type of `reg="auto"` inside a program, where a plain string cannot be."""


AUTO = Automatic("auto")


def checked_reg(reg: Numbers | str) -> Array | Automatic:
    """A user's `reg=`."""
    if not isinstance(reg, str):
        return non_negative_scalar("reg (the Tikhonov λ)", reg)
    if reg != AUTO:
        raise TypeError(f"reg must be a number or 'auto', not {reg!r:.60}.")
    return AUTO


def in_dtype(reg: Array | Automatic, dtype: np.dtype) -> Array | Automatic:
    return reg if isinstance(reg, Automatic) else reg.astype(dtype)


class Root(NamedTuple):
    """R = diag(diagonal) + the product of the factors. R Rᵀ is a prior, up to a factor."""

    diagonal: Array
    factors: tuple[Array, ...]
    variances: Array  # The diagonal of R Rᵀ, which is about one.

    def times(self, array: Array, transposed: bool = False) -> Array:
        """R or Rᵀ times an array that leads with the controls."""
        product = array
        for factor in self.factors if transposed else reversed(self.factors):
            factor = jnp.asarray(factor.T if transposed else factor, array.dtype)
            product = jnp.tensordot(factor, product, 1, precision="highest")
        scaled = (
            jnp.asarray(self.diagonal, array.dtype).reshape(-1, *[1] * (array.ndim - 1)) * array
        )
        return scaled + product if self.factors else scaled


Priors = tuple[Root | None, ...]  # Candidates. None is no prior, and comes first.
NO_PRIOR: Priors = (None,)


def _whitened(root: Root | None, fit: Fit) -> Fit:
    """The regression for R⁻¹ g, which has no prior."""
    if root is None:
        return fit
    sizes = jax.tree.map(jnp.abs, lax.stop_gradient(root))
    magnitudes = sizes.times(fit.magnitudes, True)
    return fit._replace(design=root.times(fit.design, True), magnitudes=magnitudes)


def _restored(root: Root | None, rows: Array) -> Array:
    """R times each vector along the last axis."""
    return rows if root is None else root.times(rows.T).T


def _size(array: Array, axis: int | None = None) -> Array:
    """The largest magnitude, or one in place of zero."""
    size = lax.stop_gradient(jnp.abs(array).max(axis, keepdims=axis is not None))
    return jnp.where(size == 0, 1, size)


def _normalised(fit: Fit) -> tuple[Fit, Array]:
    """The fit with responses of length one, and their `(objectives, 1)` lengths."""
    values = less_mean(fit.responses, fit.kept) if fit.centred else fit.responses
    size = _size(values, 1)
    length = jnp.linalg.norm(lax.stop_gradient(values) / size, axis=1, keepdims=True)
    length = size * jnp.maximum(length, 1)
    return fit._replace(responses=values / length), length


def _each(function: Callable[..., Found], fit: Fit, priors: Priors) -> Found:
    """`function(design, magnitudes, freedom, responses)`, leading with (candidate, objective)."""
    freedom = jnp.asarray(fit.max_rank, jnp.int32)

    def of_candidate(design: Array, magnitudes: Array) -> Found:
        if design.ndim == 2:
            return function(design, magnitudes, freedom, fit.responses)
        each = jnp.broadcast_to(freedom, len(fit.responses)), fit.responses[:, None]
        found = jax.vmap(function, (1, None, 0, 0))(design, magnitudes, *each)
        return jax.tree.map(lambda array: array[:, 0], found)

    whitened = [_whitened(root, fit) for root in priors]
    parts = [(each.design, lax.stop_gradient(each.magnitudes)) for each in whitened]
    if len(parts) == 1:
        return jax.tree.map(lambda array: array[None], of_candidate(*parts[0]))
    return lax.map(lambda part: of_candidate(*part), jax.tree.map(lambda *a: jnp.stack(a), *parts))


class _AutomaticSolver(Solver):
    fast_route = staticmethod(evidence.fast_route)


@functools.partial(jax.jit, static_argnums=0)
def _automatic(
    centred: bool, design: Array, magnitudes: Array, freedom: Array, responses: Array
) -> tuple[Array, Array, Array]:
    zero = jnp.zeros((), design.dtype)
    arrays = tuple(Regressions(design, responses, zero[None], zero, magnitudes, freedom))
    solver = _AutomaticSolver(evidence.careful_route, (centred,))
    return solver(*varying(arrays, varying_axes(arrays)))


def _beside_none(priors: Priors) -> Priors:
    return priors if priors[0] is None else (None, *priors)


def solve_with(
    fit: Fit,
    reg: ArrayLike | Automatic,
    priors: Priors = NO_PRIOR,
    truncate: ArrayLike = 0.0,
    *,
    damped: bool | None = None,
    ranked: bool = False,
) -> tuple[Array, Array]:
    """As `solve`. The values weigh the candidates, and under `AUTO` each λ too."""
    if isinstance(reg, Automatic):
        priors = _beside_none(priors)
    else:
        fixed = functools.partial(solve, reg=reg, truncate=truncate, damped=damped, ranked=ranked)
        solutions, ranks = zip(*(fixed(_whitened(root, fit)) for root in priors), strict=True)
        if len(priors) == 1:
            return _restored(priors[0], solutions[0]), ranks[0]
    normal, length = _normalised(fit)
    found, logs, found_ranks = _each(functools.partial(_automatic, fit.centred), normal, priors)
    if isinstance(reg, Automatic):
        solutions = tuple(found * length[None])
        ranks = tuple(found_ranks)
    gradients = jnp.stack(list(map(_restored, priors, solutions)), -3)
    with jax.numpy_rank_promotion("allow"):
        return (jax.nn.softmax(logs, 0)[..., None] * gradients).sum(-3), ranks[0]


def _variance(root: Root | None, design: Array, values: Array, found: evidence.Averaged) -> Array:
    """Of one objective's gradient, under one candidate: from the noise, and from what is unseen."""
    d, n = design.shape
    influence = found.influence
    level, lean = found.scales

    def squares(columns: Array) -> Array:
        return _restored(root, columns.T) ** 2

    # Each member's own expected square of noise, since that varies between them.
    noise = (values - found.gradient @ design) ** 2 + found.noise * (influence.T * design).sum(0)
    if d <= n:
        missed = jnp.eye(d, dtype=design.dtype) - influence.T @ design.T
        unseen = squares(missed).sum(0)
        missed @= design
    else:  # The same with no d × d matrix.
        missed = design - influence.T @ (design.T @ design)
        seen = (_restored(root, influence) * _restored(root, (design + missed).T)).sum(0)
        unseen = jnp.maximum((1 if root is None else root.variances.astype(seen.dtype)) - seen, 0)
    return jnp.stack([noise @ squares(influence.T), level * unseen + lean * squares(missed).sum(0)])


def expected_angle(gradient: Array, mean: Array, variance: Array) -> Array:
    """The median angle in degrees between each row and a Gaussian truth."""
    gradient = gradient / _size(gradient, -1)
    length = root_or_zero((gradient**2).sum(-1, keepdims=True))
    direction = gradient / jnp.where(length == 0, 1, length)
    along = (mean * direction).sum(-1, keepdims=True)
    median = (1 - 2 / (9 * max(gradient.shape[-1] - 1, 1))) ** 3  # Of χ², over its mean.
    across = (mean - along * direction) ** 2 + median * variance * jnp.maximum(1 - direction**2, 0)
    return jnp.degrees(jnp.arctan2(root_or_zero(across.sum(-1)), along[..., 0]))


class Errors(NamedTuple):
    """What a regression's values say of a gradient."""

    standard_error: Array
    angle: Array
    reg: Array  # The mean λ under `AUTO`.


@jax.numpy_rank_promotion("allow")
@jax.default_matmul_precision("highest")
def errors_of(gradient: Array, fit: Fit, priors: Priors) -> Errors:
    """For any `(..., objectives, d)` gradients. ± 1.96 standard errors is a 95% interval."""
    priors = _beside_none(priors)
    unit = _size(fit.design)
    fit = fit._replace(design=fit.design / unit, magnitudes=fit.magnitudes / unit)
    fit, length = _normalised(fit)
    found = _each(jax.vmap(evidence.averaged, (None, None, None, 0)), fit, priors)
    freedom = jnp.maximum(jnp.asarray(fit.max_rank, unit.dtype), 1).reshape(-1, 1)
    # The members of a group repeat each other's residuals.
    count = (fit.design != 0).any(0).sum(-1, dtype=unit.dtype).reshape(-1, 1)

    def variance_under(index: int, root: Root | None) -> Array:
        design = _whitened(root, fit).design
        each = jax.vmap(functools.partial(_variance, root), (None if design.ndim == 2 else 1, 0, 0))
        parts = each(design, fit.responses, jax.tree.map(lambda array: array[index], found))
        return parts[:, 0] * jnp.maximum(count / freedom, 1) + parts[:, 1]

    chances = jax.nn.softmax(found.evidence, 0)[..., None]
    means = jnp.stack(list(map(_restored, priors, found.gradient)))
    variances = jnp.stack(list(map(variance_under, range(len(priors)), priors)))
    mean = (chances * means).sum(0)
    variance = (chances * (variances + (means - mean) ** 2)).sum(0)
    gradient = gradient * (unit / length)
    # Student's factor, as a series. The values fix two scales, and their noise has heavy tails,
    # so only a share of the spare freedom counts.
    series = np.array([1.53, 1.3, 1.44, 1.21, 1], unit.dtype)
    spread = root_or_zero(variance) * jnp.polyval(series, 1 / (1 + _FREE * (freedom - 1)))
    # Far from the posterior's mean, only one of its tails is outside the interval.
    error = jnp.maximum(spread, (jnp.abs(gradient - mean) + 1.645 * spread) / 1.96)
    reg = (chances[..., 0] * found.reg).sum(0)
    return Errors(error * (length / unit), expected_angle(gradient, mean, variance), reg)
