"""`blurred`: a function's Gaussian mean, whose derivative is the ensemble gradient.

Let the mean move by a, and the spread grow by b, both in units of the spread. To second order, the
mean of f then changes by a weighted sum of its values at the same points z. The weights come from
a polynomial fit, whose mean is known exactly, and from Stein's lemma for what the fit leaves.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxenopt._checks import (
    finite_array,
    is_traced,
    non_negative,
    single_key,
    whole_number,
)
from jaxenopt._jax.programs import call
from jaxenopt._jax.sharding import on_their_mesh
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.definition import Ensemble
from jaxenopt.estimators.estimator import SWALLOWED, is_swallowed, rounding_of
from jaxenopt.evaluation.evaluator import BlackBox, called, returned_array
from jaxenopt.evaluation.jax_loss import bind, bits_for, for_caller, precision_for
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.posterior import checked_reg, solve_with
from jaxenopt.regression.pseudo_inverse import pinv
from jaxenopt.sampling.gaussian import Frame
from jaxenopt.sampling.schemes import OF_SIGNS, check_scheme, standard_normal
from jaxenopt.status import EvaluationError

_MEMBERS_A_TERM = 3  # With fewer, a fit adds more noise than it takes out.
_MOST_TERMS = 600
_FEWEST = 4  # Points in all.
_BALANCED = 20  # Points for each control.


def _degree(n: int, d: int) -> int:
    """The degree of the polynomial that n points can afford to fit."""
    most = min(n // _MEMBERS_A_TERM, _MOST_TERMS)
    return sum(math.comb(d + degree, d) <= most for degree in (1, 2))


def _polynomial(z: Array, change: Array) -> tuple[Array, Array]:
    """The `(n, terms)` to fit, and the `(terms, 2d)` slopes of their means' quadratic part."""
    n, d = z.shape
    degree = _degree(n, d)
    i, j = np.triu_indices(d * (degree == 2))
    terms = jnp.hstack([jnp.ones_like(z[:, :1]), z[:, : d * (degree > 0)], z[:, i] * z[:, j]])
    # The mean of zᵢzⱼ gains aᵢaⱼ, and bᵢ² too if i = j.
    slopes = jax.jacrev(lambda c: c[i] * c[j] + jnp.where(i == j, c[d + i] ** 2, 0))(change)
    return terms, jnp.pad(slopes, ((terms.shape[1] - len(i), 0), (0, 0)))


def _centring_gain(n: int, d: int, power: int) -> float:
    """The share of a Hermite term of this power that a point's residual shows, after centring.

    Centring gives two points the correlation ρ, so the fit to the others knows a little of it.
    """
    degree = _degree(n, d)
    rho = -1 / (n - 1)
    seen = (math.comb(power, j) * rho ** (power - j) * (1 - rho) ** j for j in range(degree + 1))
    return 1 - sum(seen) if power > degree else 1.0


def _density(gains: Sequence[float], change: Array, z: Array) -> Array:
    """The quadratic part of one point's ratio of densities, by its Hermite terms."""
    a, b = jnp.split(change, 2)
    q = z**2 - 1
    moved = z @ a
    widened = q @ b
    second = (moved**2 - a @ a + q @ b**2) / 2
    third = moved * widened - 2 * (z * a) @ b
    fourth = widened**2 / 2 + (1 - 2 * z**2) @ b**2
    return second / gains[0] + third / gains[1] + fourth / gains[2]


def _weight_slopes(sampling: str, change: Array, z: Array, kept: Array) -> Array:
    """The `(n, 2d)` slopes of the weights, which are linear in the change (a, b)."""
    varies = jnp.tile(z.any(0), 2).astype(z.dtype)  # A control with no spread shows nothing.
    change *= varies
    n, d = z.shape
    terms, exact = _polynomial(z, change)
    terms = terms * kept[:, None]
    inverse = pinv(terms).T
    fitted = inverse @ exact
    gains = [_centring_gain(n, d, power) if sampling == "random" else 1 for power in (2, 3, 4)]
    density = jax.vmap(jax.grad(_density, 1), (None, None, 0))(gains, change, z)
    rest = (density - fitted) * kept[:, None]
    # A point's own residual is too small. So it meets the fit without it and its mirror image.
    freedom = 1 - (terms * inverse).sum(1, keepdims=True)
    if sampling == "mirrored":
        twin = np.r_[np.roll(np.arange(n - n % 2), n // 2), n - n % 2 : n]
        paired = (kept * kept[twin] * (twin != np.arange(n)).astype(z.dtype))[:, None]
        shared = (terms * inverse[twin]).sum(1, keepdims=True) * paired
        rest -= fitted[twin] * paired
        other = jnp.where(paired > 0, freedom[twin], 1)
        rest = other * rest + shared * rest[twin]
        freedom = freedom * other - shared**2
    rest /= jnp.maximum(freedom, 1e-3) * kept.sum()
    return (fitted + rest - inverse @ (terms.T @ rest)) * varies[None]


def _check_size(n: int, d: int, sampling: str) -> None:
    """Refuse a balanced scheme with too few points for a full quadratic, as it is biased."""
    if sampling in ("random", "mirrored"):
        least = _FEWEST
        other = ""
    else:
        quadratic = _MEMBERS_A_TERM * math.comb(d + 2, 2)
        least = min(quadratic, _BALANCED * (d + 1))
        other = " Or use sampling='mirrored'."
    if n < least:
        raise ValueError(
            f"A second derivative of blurred needs size={least} or more here, but got {n}.{other}"
        )


# The change is always zero, so the weights and their slopes are too. This operation returns such a
# constant as it is, and carries its derivative, so only a second derivative pays for the fit. It
# is a primitive because a reversed `scan` drops the rules of `jax.custom_jvp`.
_constant_p = Primitive("blurred_order")
_constant_p.def_impl(lambda constant, *_, **__: constant)
_constant_p.def_abstract_eval(lambda constant, *_, **__: constant)
mlir.register_lowering(_constant_p, lambda _, constant, *rest, **__: [constant])


def second_order_weights(change: Array, z: Array, kept: Array, sampling: str) -> Array:
    """The weight of each of the `(n, d)` points' values, for a `(2d,)` change that is zero."""
    blank = jnp.zeros_like(kept) * jax.lax.stop_gradient(change[0] + z[0, 0])  # Typed as they are.
    return _constant_p.bind(blank, change, z, kept, order=0, sampling=sampling)


def _derivative(
    primals: Sequence[Array], tangents: Sequence[Array], *, order: int, sampling: str
) -> tuple[Array, Array | ad.Zero]:
    constant, change, z, kept = primals
    step = tangents[1]
    bind = functools.partial(_constant_p.bind, sampling=sampling)
    same = bind(*primals, order=order)
    if isinstance(step, ad.Zero):
        return same, ad.Zero(jax.typeof(same).to_tangent_aval())
    if order == 0:
        blank = jnp.broadcast_to(constant[..., None], (*constant.shape, change.shape[-1]))
        slopes = bind(blank, change, z, kept, order=1)
        return same, (slopes * step[..., None, :]).sum(-1)
    if order == 1:
        _check_size(z.shape[-2], z.shape[-1], sampling)
        ones = bind(constant[..., 0, :] + 1, change, z, kept, order=2)
        slopes_of: Callable[..., Array] = functools.partial(_weight_slopes, sampling)
        for _ in step.shape[:-1]:
            slopes_of = jax.vmap(slopes_of)
        with jax.default_matmul_precision("highest"):
            return same, slopes_of(step * ones, z, kept)
    raise NotImplementedError(
        "blurred has first and second derivatives with respect to u and std, but a third was "
        "asked for. Put jax.lax.stop_gradient round an inner derivative."
    )


def _batched(
    axis: PyTree, arrays: Sequence[Array], axes: Sequence[int | None], **given: int | str
) -> tuple[Array, int | None]:
    if all(place is None for place in axes):
        return _constant_p.bind(*arrays, **given), None
    pairs = zip(arrays, axes, strict=True)
    fronted = (batching.bdim_at_front(a, at, axis.size, axis.explicit_mesh_axis) for a, at in pairs)
    return _constant_p.bind(*fronted, **given), 0


ad.primitive_jvps[_constant_p] = _derivative
batching.fancy_primitive_batchers[_constant_p] = _batched


def _evaluate(
    f: Loss, controls: Controls, frame: Frame, draws: Array, arguments: PyTree, for_slopes: bool
) -> tuple[Array, Array, Array]:
    """f's mean, its `(entries, n)` values less that, and which of them count.

    Failures and rounding are raised or warned of. Under jit they can only show as NaN.
    """
    black_box = isinstance(f, BlackBox)
    if black_box and arguments:
        raise TypeError("A blurred Simulator takes the controls alone. Close over the rest.")
    shapes = []

    def entries(u: PyTree) -> Array:
        value = returned_array("f", called("f(u, *args)", f, u, *arguments))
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


def blurred(
    f: Loss,
    *,
    std: PyTree = 1.0,
    size: int = 50,
    sampling: str = "random",
    reg: Numbers | str = 0.0,
) -> Callable[..., PyTree]:
    """Give a function without a useful derivative one that training can follow.

    The result is `smooth(key, u, *args)`, whose value estimates E f(u + std·ε). Its derivative with
    respect to u is the ensemble gradient from the same evaluations. That with respect to `std`
    follows from Stein's lemma, and `args` get ordinary autodiff.

    Second derivatives with respect to u and `std` come from the same evaluations too. For a
    quadratic of up to 30 entries they are exact, once `size` is three times its (d + 1)(d + 2)/2
    terms. They are noisier than the first, and `reg` does not act on them. At small sizes,
    `"mirrored"` sampling suits them best, and schemes other than it and `"random"` bias them.
    A third derivative raises `NotImplementedError`.

    All entries of u are regressed on together, so keep `size` above their number, and use `vmap`
    for a function that acts on each entry apart.

    Args:
        f: `f(u, *args)`, giving an array: JAX code, or a `Simulator` of u. u may be a pytree.
        std: The spread: one number, or like u.
        size: The evaluations in each call.
        sampling: A scheme of `Gaussian.sample`, other than the two of signs.
        reg: The Tikhonov λ, in units of the spreads, or `"auto"`.

    Examples:
        >>> smooth = eo.blurred(lambda u: u > 0, std=1.0, size=4096, sampling="sobol")
        >>> value, slope = jax.value_and_grad(smooth, 1)(jax.random.key(0), 0.0)
        >>> print(f"{value:.2f} {slope:.2f}")
        0.50 0.40
    """
    if not callable(f):
        raise TypeError(f"blurred needs a function, not {f!r:.60}.")
    size = whole_number("size", size, 2)
    reg = checked_reg(reg)
    check_scheme(sampling, 1, size, True)
    if sampling in OF_SIGNS:
        raise ValueError(
            f"blurred averages over a Gaussian, but {sampling!r} takes only steps of ±std. "
            "Use sampling='orthogonal'."
        )
    for leaf in jax.tree.leaves(std):
        non_negative("std", leaf)

    def estimate(key: Array, u: PyTree, arguments: tuple[PyTree, ...]) -> Array:
        for leaf in jax.tree.leaves(as_arrays(u)):
            finite_array("u", leaf)
        controls = Controls.like(u)
        dtype = controls.dtype
        live = Frame(
            *(jnp.asarray(controls.broadcast(*a), dtype) for a in (("u", u), ("std", std)))
        )
        frame = jax.lax.stop_gradient(live)
        draws = standard_normal(key, (controls.size, size), dtype, sampling, True)
        if sampling == "random":  # Centring took this much of each member's variance.
            draws *= (size / (size - 1)) ** 0.5
        mean, values, kept = _evaluate(f, controls, frame, draws, arguments, is_traced(live))
        draws = frame.applied(draws)
        origin = jnp.where(frame.spread > 0, frame.mean / frame.unit, 0)
        ensemble = Ensemble(draws, frame.mean, 1, origin=origin)
        fit = ensemble.regress(values, draws, weights=kept if isinstance(f, BlackBox) else None)
        with jax.default_matmul_precision("highest"):
            slopes = solve_with(fit, reg)[0]
            curved = jnp.where(kept[None], values - slopes @ draws, 0)
            by_spread = curved @ (draws**2 - 1).T / (kept.sum().astype(dtype) - 1)
            # These terms are zero, and carry the derivatives.
            moved, widened = ((a - b) / frame.unit for a, b in zip(live, frame, strict=True))
            weights = second_order_weights(
                jnp.concatenate([moved, widened]), draws.T, kept.astype(dtype), sampling
            )
            changes = slopes @ moved + by_spread @ widened + values @ weights
        sound = ~frame.lost & (frame.spread >= 0).all()
        return (mean + changes.reshape(mean.shape)) * jnp.where(sound, 1, jnp.nan).astype(dtype)

    def smooth(key: KeyLike, u: PyTree, *args: PyTree) -> PyTree:
        with precision_for(f, u, key, std), on_their_mesh(key, u, args):
            value = estimate(single_key(key), u, args)
        return for_caller(value)

    return smooth
