"""Cross-covariances, and the regression F Ũ⁺ that most estimators end in."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxenopt._checks import finite_array, on_device
from jaxenopt._cpu import inner_products, stored
from jaxenopt._types import Numbers
from jaxenopt.controls.labels import aligned, labels_along
from jaxenopt.controls.trees import library


class Fit(NamedTuple):
    """A regression that is set up but not solved, so that one factorisation can serve many λ."""

    design: Array  # Ũ: (d, n), or (d, objectives, n) if each objective has its own.
    responses: Array  # F: (objectives, n).
    divisor: ArrayLike  # Turns F Ũᵀ into a cross-covariance.
    max_rank: ArrayLike  # The most directions that the design can span.
    magnitudes: Array  # (d,): the size of the controls, which sets the design's rounding.
    power: int = 1  # 2 if λ acts on the covariance's singular values.
    centred: bool = False  # Whether each row of the design sums to zero.
    kept: Array | None = None  # (n,): the members that it was centred over, if not all.


def _unsolved(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "e.regress gives a regression that is not solved yet. To add, scale or taper it, "
        "first get its gradient as an array, with e.solve(e.regress(...))."
    )


# As a tuple, a fit would be joined or repeated.
for _operation in "add radd sub rsub mul rmul truediv matmul rmatmul neg array".split():  # noqa: SIM905
    setattr(Fit, f"__{_operation}__", _unsolved)


def _less(array: Array, level: Array) -> Array:
    """values − level. A shared level is stored first, or the loop does not vectorise."""
    return array - (stored(level) if level.shape[-1] == 1 else level)


def shifted(array: Array, kept: Array | None = None, axis: int = -1) -> Array:
    """Differences from one member, and zero where `kept`, which lacks the first axis, is false.

    They are nearly exact, so a large offset adds no rounding to what is computed from them.
    """
    if kept is None:
        return _less(array, jax.lax.index_in_dim(array, 0, axis))
    kept = kept[None]
    level = jnp.where(kept, jax.lax.stop_gradient(array), -jnp.inf).max(axis, keepdims=True)
    return jnp.where(kept, array - level, 0)


def centered(array: Array, kept: Array | None = None, axis: int = -1) -> Array:
    """As `shifted`, but from the mean."""
    return less_mean(shifted(array, kept, axis), kept, axis)


def less_mean(array: Array, kept: Array | None = None, axis: int = -1) -> Array:
    """As `centered`, for values that are `shifted` already."""
    if kept is None:
        return _less(array, array.mean(axis, keepdims=True))
    count = jnp.maximum(kept[None].sum(axis, keepdims=True), 1).astype(array.dtype)
    return jnp.where(kept[None], array - array.sum(axis, keepdims=True) / count, 0)


def anomalies_of(controls: Array) -> Array:
    """Ũ, for several estimators to share."""
    return stored(centered(controls))


def pooled(groups: Array) -> Array:
    """`(rows, K, M)` groups side by side, as `(rows, K M)`."""
    return stored(groups).reshape(len(groups), -1)


def root_or_zero(squares: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def standardised(rows: Array, kept: Array | None = None) -> tuple[Array, Array]:
    """Each row's anomalies with a mean square of one, and which rows vary by more than rounding.

    The other rows come back as zero.
    """
    finite = rows if kept is None else jnp.where(kept[None], rows, 0)
    size = jax.lax.stop_gradient(jnp.abs(finite).max(-1, keepdims=True))
    anomalies = stored(centered(rows, kept) * (1 / jnp.where(size > 0, size, 1)))
    squares = (anomalies**2).mean(-1, keepdims=True)
    steady = squares <= (2 * float(jnp.finfo(rows.dtype).eps)) ** 2
    factors = stored(jnp.where(steady, 0, jax.lax.rsqrt(jnp.where(steady, 1, squares))))
    return stored(anomalies * factors), ~steady[:, 0]


def projected_off(anomalies: Array, directions: Array) -> tuple[Array, Array]:
    """The `(d, k, n)` anomalies less their part along each of k standardised directions.

    Also the `(d, k)` sizes of those parts.
    """
    overlap = inner_products(anomalies, directions) / directions.shape[-1]
    projected = anomalies[:, None] - overlap[..., None] * directions[None]
    if projected.dtype == jnp.float32:  # Little may be left of a row, so its rounding must go too.
        left = (projected * directions[None]).mean(-1, keepdims=True)
        projected = less_mean(projected - left * directions[None])
    return projected, overlap


def restoring_stretch(anomalies: Array, projected: Array) -> Array:
    """The `(d, k)` factors that give each projected row the variance that it had."""
    before, after = stored(((anomalies**2).sum(-1)[:, None], (projected**2).sum(-1)))
    # A row that lay along the direction has only rounding left, which must not be scaled up.
    survives = after > before * (16 * float(jnp.finfo(after.dtype).eps)) ** 2
    return stored(root_or_zero(jnp.where(survives, before, 0) / jnp.where(survives, after, 1)))


def weighted_fit(
    values: Array, controls: Array, weights: Array, center: bool, magnitudes: Array
) -> Fit:
    """Weighted least squares. A member of no weight is left out, whatever its values are."""
    kept = weights != 0
    count = kept.sum(dtype=jnp.int32)
    total = count.astype(weights.dtype)
    # A mean of one keeps the cross-covariance's scale. A traced weight below zero gives NaN.
    weights = jnp.where(weights < 0, jnp.nan, weights) * (total / weights.sum())

    def scaled(array: Array) -> Array:
        own = jnp.broadcast_to(weights, array.shape)
        if center:
            array = shifted(array, kept if array.ndim == 2 else kept[None])
            array -= (own * array).sum(-1, keepdims=True) / total
        return jnp.where(own != 0, array, 0) * root_or_zero(own)

    divisor = total - (weights**2).sum() / total if center else total
    return Fit(scaled(controls), scaled(values), divisor, count - int(center), magnitudes)


def cross_products(fit: Fit) -> Array:
    """F Ũᵀ, of shape `(objectives, d)`."""
    subscripts = "on,dn->od" if fit.design.ndim == 2 else "on,don->od"
    return jnp.einsum(subscripts, fit.responses, fit.design, precision="highest")


def sum_of_secants(fit: Fit, weights: Array) -> Array:
    """Σ wₙ fₙ sₙ⁺, where each column sₙ is a design of its own, and so sₙ⁺ = sₙᵀ / ‖sₙ‖²."""
    steps = stored(fit.design)
    squares = stored((steps**2).sum(0))
    factors = stored(weights / jnp.where(squares > 0, squares, jnp.inf))
    return inner_products(fit.responses * factors[None], steps)


def cross_covariance(
    values: Numbers, us: Numbers, *, mean: Numbers | None = None, baseline: Numbers | None = None
) -> Array:
    """Estimate the covariance of f(u) with u.

    | Given | Estimate |
    | --- | --- |
    | neither | Σ f(uₙ)(uₙ − ū)ᵀ / (N − 1) |
    | `mean` | Σ f(uₙ)(uₙ − μ)ᵀ / N, which is usually noisier |
    | `mean` and `baseline` | Σ (f(uₙ) − f(μ))(uₙ − μ)ᵀ / N |

    Pandas arguments are matched by their labels.

    Args:
        values: f at each member: `(N,)` or `(N, objectives)`.
        us: The members, `(N, d)`.
        mean: The known mean μ. With it, one member is enough.
        baseline: f(μ).

    Returns:
        An array of shape `(d,)` or `(objectives, d)`.

    Examples:
        >>> print(eo.cross_covariance([1, 5], [[0], [2]]))
        [4.]
    """
    values = aligned("values", values, labels_along(us))
    mean = aligned("mean", mean, labels_along(us, -1))
    if getattr(values, "ndim", 0) == 2:
        baseline = aligned("baseline", baseline, labels_along(values, 1))
    values = finite_array("values", values)
    us = finite_array("us", us)
    if us.ndim != 2 or values.ndim not in (1, 2) or len(values) != len(us):
        raise ValueError(
            "Expected values of shape (N,) or (N, objectives) and us of shape (N, d), "
            f"but got {values.shape} and {us.shape}."
        )
    divisor = len(us) - (mean is None)
    if divisor < 1:
        raise ValueError(f"Got {len(us)} members. Pass at least 2, or 1 and the known mean=.")
    if baseline is not None and mean is None:
        raise TypeError("baseline= is f(μ), so it needs the mean= that it was run at.")
    if mean is None:
        mean = us.mean(0)
        baseline = values.mean(0)
    if baseline is not None:
        values = _less_known("baseline", baseline, values)
    steps = on_device(_less_known("mean", mean, us))
    return jnp.matmul(values.astype(steps.dtype).T, steps, precision="highest") / divisor


def _less_known(name: str, value: Numbers, rows: Array) -> Array:
    level = finite_array(name, value)
    if level.shape != rows.shape[1:]:
        raise ValueError(f"{name} must have shape {rows.shape[1:]}, but has shape {level.shape}.")
    return rows - level.astype(library(rows, level).result_type(rows))[None]
