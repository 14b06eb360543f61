"""`blurred`: a function's Gaussian mean, whose derivative is the ensemble gradient."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, non_negative, non_negative_scalar, single_key, whole_number
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.sharding import on_their_mesh
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.blurring.curvature import second_order_weights
from jaxenopt.controls.controls import Controls
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.evaluation.binding import bind, for_caller, precision_for
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.solver import solve
from jaxenopt.sampling.gaussian import Frame
from jaxenopt.sampling.schemes import OF_SIGNS, check_scheme, standard_normal
from jaxenopt.status import EvaluationError


def _evaluate(
    f: Loss, controls: Controls, points: Array, arguments: tuple[PyTree, ...]
) -> tuple[Array, PyTree]:
    """f at each row, with members on the first axis, and a simulator's first error."""
    if not isinstance(f, BlackBox):
        one = one_matrix_at_a_time(
            lambda point: jnp.asarray(f(controls.unflatten(point), *arguments))
        )
        values = jax.vmap(one)(points)
        return jnp.asarray(values, controls.dtype), None
    if arguments:
        raise TypeError("A blurred Simulator takes the controls alone. Close over the rest.")
    evaluator = bind(f, None, unflatten=controls.unflatten, skip_failures=True)
    values = evaluator.listed(Pairs(points.T, indices=np.zeros(len(points), int)))
    return values[:, 0] if evaluator.scalar else values, evaluator.first_error


def _report(failures: Array, size: int, lost: Array, first_error: str | None) -> None:
    """Raise or warn of failed evaluations. Under jit they can only show as NaN."""
    if is_traced(failures, lost):
        return
    if lost:
        raise ValueError("Rounding swallows the perturbations. Widen std, or use float64.")
    message = f"{failures} of {size} evaluations failed. The first error: {first_error or 'NaN'}"
    if failures > (size - 2 if first_error else 0):
        raise EvaluationError(message)
    if failures:
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def blurred(
    f: Loss, *, std: PyTree = 1.0, size: int = 50, sampling: str = "random", reg: Numbers = 0.0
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
        reg: The Tikhonov λ, in units of the spreads.

    Examples:
        >>> smooth = eo.blurred(lambda u: u > 0, std=1.0, size=4096, sampling="sobol")
        >>> value, slope = jax.value_and_grad(smooth, 1)(jax.random.key(0), 0.0)
        >>> print(f"{value:.2f} {slope:.2f}")
        0.50 0.40
    """
    if not callable(f):
        raise TypeError(f"blurred needs a function, not {f!r:.60}.")
    size = whole_number("size", size, 2)
    reg = non_negative_scalar("reg (λ)", reg)
    check_scheme(sampling, 1, size, True)
    if sampling in OF_SIGNS:
        raise ValueError(
            f"blurred averages over a Gaussian, but {sampling!r} takes only steps of ±std. "
            "Use sampling='orthogonal'."
        )
    for leaf in jax.tree.leaves(std):
        non_negative("std", leaf)

    def estimate(key: KeyLike, u: PyTree, arguments: tuple[PyTree, ...]) -> Array:
        controls = Controls.like(u)
        dtype = controls.dtype
        live = Frame(
            *(jnp.asarray(controls.broadcast(*a), dtype) for a in (("u", u), ("std", std)))
        )
        frame = jax.lax.stop_gradient(live)
        draws = standard_normal(single_key(key), (controls.size, size), dtype, sampling, True)
        if sampling == "random":  # Centring took this much of each member's variance.
            draws *= (size / (size - 1)) ** 0.5
        values, first_error = _evaluate(f, controls, frame.outward(draws.T), arguments)
        columns = values.reshape(size, -1).T
        draws = frame.applied(draws)
        kept = jnp.isfinite(columns).all(0)
        _report(size - kept.sum(), size, frame.lost, first_error)
        if not isinstance(f, BlackBox):
            kept = jnp.ones_like(kept)
        ensemble = Ensemble(draws, frame.mean, 1, skip_failures=isinstance(f, BlackBox))
        slopes = solve(ensemble.regress(columns, draws), reg, 0.0)[0]
        count = kept.sum().astype(dtype)
        mean = jnp.where(kept[None], columns, 0).sum(1) / count
        curved = jnp.where(kept[None], columns - mean[:, None] - slopes @ draws, 0)
        by_spread = curved @ (draws**2 - 1).T / (count - 1)
        # These terms are zero, and carry the derivatives.
        moved, widened = ((a - b) / frame.unit for a, b in zip(live, frame, strict=True))
        weights = second_order_weights(
            jnp.concatenate([moved, widened]), draws.T, kept.astype(dtype), sampling
        )
        second = jnp.where(kept[None], columns - mean[:, None], 0) @ weights
        total = mean + slopes @ moved + by_spread @ widened + second
        sound = ~frame.lost & (frame.spread >= 0).all()
        return (total * jnp.where(sound, 1, jnp.nan).astype(dtype)).reshape(values.shape[1:])

    def smooth(key: KeyLike, u: PyTree, *args: PyTree) -> PyTree:
        with (
            precision_for(f, u, key, std),
            on_their_mesh(key, u, args),
            jax.default_matmul_precision("highest"),
        ):
            value = estimate(key, u, args)
        return for_caller(value)

    return smooth
