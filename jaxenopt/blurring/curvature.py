"""The second derivatives of `blurred`, as weights on the values at its points z.

Let the mean move by a, and the spread grow by b, both in units of the spread. With a covariance, b
is a matrix: half its change, in the units that make it the identity. The weights come from a
polynomial fit, whose mean is known exactly, and from Stein's lemma for what the fit leaves.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxenopt._types import PyTree
from jaxenopt.regression.pseudo_inverse import pinv

_MEMBERS_A_TERM = 3  # With fewer, a fit adds more noise than it takes out.
_MOST_TERMS = 600
_FEWEST = 4  # Points in all.
_BALANCED = 20  # Points for each control.


def _degree(n: int, d: int) -> int:
    """The degree of the polynomial that n points can afford to fit."""
    most = min(n // _MEMBERS_A_TERM, _MOST_TERMS)
    return sum(math.comb(d + degree, d) <= most for degree in (1, 2))


def _polynomial(z: Array, change: Array) -> tuple[Array, Array]:
    """The `(n, terms)` to fit, and the `(terms, changes)` slopes of their means' quadratic part."""
    n, d = z.shape
    degree = _degree(n, d)
    i, j = np.triu_indices(d * (degree == 2))
    terms = jnp.hstack([jnp.ones_like(z[:, :1]), z[:, : d * (degree > 0)], z[:, i] * z[:, j]])
    # The mean of zᵢzⱼ gains aᵢaⱼ, and a spread's bᵢ² too if i = j.
    own = (i == j) & (len(change) == 2 * d)
    slopes = jax.jacrev(lambda c: c[i] * c[j] + jnp.where(own, c[d + i] ** 2, 0))(change)
    return terms, jnp.pad(slopes, ((terms.shape[1] - len(i), 0), (0, 0)))


def widening(b: Array, z: Array) -> tuple[Array, Array]:
    """b times one point z, and the part of its ratio of densities that is linear in b."""
    if len(b) == len(z):
        return b * z, (z**2 - 1) @ b
    b = b.reshape(len(z), -1)
    return b @ z, z @ b @ z - jnp.trace(b)


def _density(change: Array, z: Array) -> Array:
    """The quadratic part of one point's ratio of densities, by its Hermite terms."""
    a, b = jnp.split(change, [len(z)])
    moved = z @ a
    turned, widened = widening(b, z)
    second = (moved**2 - a @ a + (turned @ turned - b @ b) * int(len(b) == len(z))) / 2
    third = moved * widened - 2 * a @ turned
    fourth = widened**2 / 2 + b @ b - 2 * turned @ turned
    return second + third + fourth


def _weight_slopes(sampling: str, change: Array, z: Array, kept: Array) -> Array:
    """The `(n, changes)` slopes of the weights, which are linear in the change (a, b)."""
    n, d = z.shape
    # A control with no spread shows nothing.
    varies = jnp.tile(z.any(0), len(change) // d).astype(z.dtype)
    change *= varies
    terms, exact = _polynomial(z, change)
    terms = terms * kept[:, None]
    inverse = pinv(terms).T
    fitted = inverse @ exact
    density = jax.vmap(jax.grad(_density), (None, 0))(change, z)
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
    """The weight of each of the `(n, d)` points' values, for a change (a, b) that is zero."""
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
