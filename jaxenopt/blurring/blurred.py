"""`blurred` itself: its points, their values, and the terms that carry its derivatives."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import (
    finite_array,
    is_traced,
    non_negative,
    real_array,
    single_key,
    whole_number,
)
from jaxenopt._jax.programs import call
from jaxenopt._jax.sharding import on_their_mesh
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.blurring.cross_fitting import WHITENED, CrossFit, cross_fitted, draws_for
from jaxenopt.blurring.curvature import second_order_weights, widening
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.definition import Ensemble
from jaxenopt.estimators.estimator import SWALLOWED, is_swallowed, rounding_of
from jaxenopt.evaluation.evaluator import BlackBox, called, returned_array
from jaxenopt.evaluation.jax_loss import bind, bits_for, for_caller, precision_for
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.posterior import Automatic, checked_reg, solve_with
from jaxenopt.regression.pseudo_inverse import pinv
from jaxenopt.sampling.gaussian import Frame, Gaussian, check_dense, covariance_root, for_controls
from jaxenopt.sampling.schemes import OF_SIGNS, check_scheme
from jaxenopt.status import EvaluationError


def _evaluate(
    f: Loss, controls: Controls, frame: Frame, draws: Array, for_slopes: bool
) -> tuple[Array, Array, Array]:
    """f's mean, its `(entries, n)` values less that, and which of them count.

    Failures and rounding are raised or warned of. Under jit they can only show as NaN.
    """
    black_box = isinstance(f, BlackBox)
    shapes = []

    def entries(u: PyTree) -> Array:
        value = returned_array("f", f(u))
        shapes.append(value.shape)
        return value.ravel()

    size = draws.shape[1]
    evaluator = bind(
        f if black_box else entries, None, None, controls.unflatten, skip_failures=True
    )
    pairs = Pairs(frame.outward(draws.T).T, indices=np.zeros(size, np.int32), wide=True)
    with bits_for(evaluator):
        values = jnp.asarray(evaluator.listed(pairs)).T
        finite = jnp.isfinite(values).all(0)
        kept = finite | (not black_box)
        mean = values.mean(1, where=kept[None])
        anomalies = jnp.where(kept[None], values - mean[:, None], 0).astype(draws.dtype)
        mean = mean.astype(draws.dtype)
        if not is_traced(finite, frame.lost):
            if frame.lost:
                raise ValueError(SWALLOWED)
            _report(size - int(finite.sum()), size, evaluator.first_error)
        if for_slopes and not is_traced(values, frame):
            ensemble = Ensemble(pairs.controls, frame.mean, 1)
            rounding = call(rounding_of, (1,), ensemble, (pairs,), (values,))
            if (
                rounding.faint.all()
                and is_swallowed(rounding, 1, evaluator, frame.mean, pairs).any()
            ):
                raise EvaluationError(SWALLOWED)
    return mean.reshape(shapes[0] if shapes else () if evaluator.scalar else -1), anomalies, kept


def _report(failures: int, size: int, first_error: str | None) -> None:
    message = f"{failures} of {size} evaluations failed. The first error: {first_error or 'NaN'}"
    if failures > (size - 2 if first_error else 0):
        raise EvaluationError(message)
    if failures:
        warnings.warn(message, RuntimeWarning, stacklevel=5)


def _regressed(
    frame: Frame, z: Array, values: Array, kept: Array | None, reg: Array | Automatic
) -> Array:
    """The slopes of one fit to all points."""
    origin = jnp.where(frame.spread > 0, frame.mean / frame.unit, 0)
    fit = Ensemble(z, frame.mean, 1, origin=origin).regress(values, z, weights=kept)
    return solve_with(fit, reg)[0]


def _spread_of(controls: Controls, std: PyTree, cov: PyTree) -> tuple[Array, Array | None]:
    """The standard deviations, and the covariance if it is a matrix."""
    if cov is None:
        return controls.broadcast("std", 1.0 if std is None else std), None
    d = controls.size
    if isinstance(cov, Gaussian):
        gaussian = for_controls(cov, controls)
        cov = gaussian.cov if gaussian.root.ndim == 2 else gaussian.root**2
    else:
        cov = finite_array("cov", controls.covariance(cov))
    if cov.shape not in ((), (d,), (d, d)):
        raise ValueError(f"cov must have shape ({d}, {d}) to match u, but has {cov.shape}.")
    if cov.ndim < 2 or d == 1:
        return non_negative("cov", cov).ravel() ** 0.5 * np.ones(d, cov.dtype), None
    check_dense(d)
    return abs((jax.lax.stop_gradient(cov) if is_traced(cov) else cov).diagonal()) ** 0.5, cov


def blurred(
    f: Loss,
    *,
    std: PyTree = None,
    cov: PyTree = None,
    size: int = 50,
    sampling: str = "random",
    reg: Numbers | str = 0.0,
    has_aux: bool = False,
) -> Callable[..., PyTree]:
    """Give a function without a useful derivative one that training can follow.

    The result is `smooth(key, u, *args, **kwargs)`, whose value estimates E f(u + std·ε). Its
    derivatives with respect to u, `std` and `cov` come from the same evaluations, and have no bias
    at any size. Their noise is large unless `size` is well above the number of entries in u, so use
    `vmap` for a function that acts on each entry apart. The other arguments get ordinary autodiff.

    Second derivatives come from the same evaluations too. For a quadratic of up to 30 entries,
    those with respect to u and `std` are exact once `size` is three times its (d + 1)(d + 2)/2
    terms. They are noisier than the first, and `reg` does not act on them. At small sizes,
    `"mirrored"` sampling suits them best, and schemes other than it and `"random"` bias them.
    A third derivative raises `NotImplementedError`.

    Args:
        f: `f(u, *args, **kwargs)`, giving an array: JAX code, or a `Simulator` of u. u may be a
            pytree.
        std: The spread: one number, or like u. By default 1.
        cov: In place of `std`: variances, a matrix over the entries of u, or a `Gaussian`. If it
            is singular, the derivatives are those within its span.
        size: The evaluations in each call.
        sampling: A scheme of `Gaussian.sample`, other than the two of signs. `"whitened"` and
            `"orthogonal"` give points that are not quite Gaussian, and so have a bias at small
            sizes, as does `"mirrored"` at an odd size or below 4.
        reg: Above 0, or `"auto"`: the derivative with respect to u is a regression with this
            Tikhonov λ, in units of the spreads. It has less noise, and is biased towards zero.
        has_aux: Whether f returns `(value, aux)`. Then so does `smooth`, with the `aux` of one more
            evaluation, at u itself.

    Examples:
        >>> smooth = eo.blurred(lambda u: u > 0, std=1.0, size=4096, sampling="sobol")
        >>> value, slope = jax.value_and_grad(smooth, 1)(jax.random.key(0), 0.0)
        >>> print(f"{value:.2f} {slope:.2f}")
        0.50 0.40
    """
    if not callable(f):
        raise TypeError(f"blurred needs a function, not {f!r:.60}.")
    if std is not None and cov is not None:
        raise TypeError("Give std= or cov=, not both.")
    size = whole_number("size", size, 2)
    damping = checked_reg(reg)
    check_scheme(sampling, 1, size, True)
    if sampling in OF_SIGNS:
        raise ValueError(
            f"blurred averages over a Gaussian, but {sampling!r} takes only steps of ±std. "
            "Use sampling='orthogonal'."
        )
    for leaf in jax.tree.leaves(std):
        non_negative("std", leaf)

    def slopes_of(frame: Frame, z: Array, values: Array, kept: Array) -> CrossFit:
        regressed = functools.partial(
            _regressed, frame, z, values, kept if isinstance(f, BlackBox) else None, damping
        )
        is_damped = isinstance(damping, Automatic) or damping != 0
        if sampling not in WHITENED:
            found = cross_fitted(z, values, kept, sampling)
            if is_traced(is_damped) or is_damped:
                found = found._replace(slopes=jnp.where(is_damped, regressed(), found.slopes))
            return found
        slopes = regressed()
        freedom = kept.sum(dtype=z.dtype) - 1
        residuals = jnp.where(kept[None], values - slopes @ z, 0) / freedom
        unseen = jnp.maximum(z.any(1).sum(dtype=z.dtype) / freedom, 1)  # Its span is random.
        return CrossFit(slopes * jnp.where(is_damped, 1, unseen), residuals, 0 * values[:, 0])

    def estimate(key: Array, u: PyTree, function: Loss) -> Array:
        for leaf in jax.tree.leaves(as_arrays(u)):
            finite_array("u", leaf)
        controls = Controls.like(u)
        dtype = controls.dtype
        spread, matrix = _spread_of(controls, std, cov)
        live = Frame(jnp.asarray(controls.broadcast("u", u), dtype), jnp.asarray(spread, dtype))
        frame = jax.lax.stop_gradient(live)
        z = draws_for(key, controls.size, size, dtype, sampling)
        # These are zero, and carry the derivatives.
        moved, widened = ((a - b) / frame.unit for a, b in zip(live, frame, strict=True))
        with jax.default_matmul_precision("highest"):
            if matrix is None:
                steps = z
                z = frame.applied(z)
            else:
                fixed = jax.lax.stop_gradient(matrix) if is_traced(matrix) else matrix
                root = (
                    jnp.asarray(covariance_root(real_array("cov", fixed)), dtype)
                    / frame.unit[:, None]
                )
                steps = root @ z
                inverse = pinv(root) / frame.unit[None]
                moved = inverse @ (live.mean - frame.mean)
                if is_traced(matrix):
                    half = inverse @ (matrix - fixed).astype(dtype) @ inverse.T / 2
                    widened = ((half + half.T) / 2).ravel()
        mean, values, kept = _evaluate(function, controls, frame, steps, is_traced(live, matrix))
        with jax.default_matmul_precision("highest"):
            slopes, residuals, tilt = slopes_of(frame, z, values, kept)
            by_spread = jax.vmap(widening, (None, 1))(widened, z)[1]
            change = jnp.concatenate([moved, widened])
            weights = second_order_weights(change, z.T, kept.astype(dtype), sampling)
            changes = slopes @ moved + residuals @ by_spread + values @ weights - tilt
        sound = ~frame.lost & (frame.spread >= 0).all()
        return (mean + changes.reshape(mean.shape)) * jnp.where(sound, 1, jnp.nan).astype(dtype)

    def smooth(key: KeyLike, u: PyTree, *args: PyTree, **kwargs: PyTree) -> PyTree:
        if isinstance(f, BlackBox) and (args or kwargs or has_aux):
            raise TypeError(
                "A blurred Simulator takes the controls alone, and has no auxiliary output. "
                "Close over the rest."
            )

        def outputs(u: PyTree) -> tuple[PyTree, PyTree]:
            found = called("f(u, *args)", f, u, *args, **kwargs)
            if has_aux and not (isinstance(found, tuple | list) and len(found) == 2):
                raise TypeError(f"With has_aux=True, f must return a pair, not {found!r:.60}.")
            return found if has_aux else (found, None)

        with precision_for(f, u, key, std, cov), on_their_mesh(key, u, args, kwargs):
            function = f if isinstance(f, BlackBox) else lambda u: outputs(u)[0]
            value = for_caller(estimate(single_key(key), u, function))
            if not has_aux:
                return value
            controls = Controls.like(u)
            return value, outputs(controls.unflatten(jnp.asarray(controls.broadcast("u", u))))[1]

    return smooth
