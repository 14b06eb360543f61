"""The second derivatives of a Gaussian mean, from the evaluations that gave its value.

Let the mean move by a, and the spread grow by b, both in units of the spread. To second order, the
mean of f then changes by a weighted sum of its values at the same points z. The weights come from
a polynomial fit, whose mean is known exactly, and from Stein's lemma for what the fit leaves.
"""

from collections.abc import Sequence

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


def _polynomial(z: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The `(n, terms)` to fit, and the `(terms, 2d)` slopes of their means' quadratic part."""
    n, d = z.shape
    terms, most = [jnp.ones((n, 1), z.dtype)], min(n // _MEMBERS_A_TERM, _MOST_TERMS)
    terms += [z] if d + 1 <= most else []
    slopes = jnp.zeros((sum(term.shape[1] for term in terms), 2 * d), z.dtype)
    if (d + 1) * (d + 2) // 2 > most:
        return jnp.concatenate(terms, 1), slopes
    i, j = np.triu_indices(d)
    of_i, of_j = (np.eye(d, dtype=z.dtype)[index] for index in (i, j))
    # The mean of zᵢzⱼ gains aᵢaⱼ, and bᵢ² too if i = j.
    by_a, by_b = of_i * a[j][:, None] + of_j * a[i][:, None], 2 * of_i * of_j * b[None]
    quadratic = jnp.concatenate([by_a, by_b], 1)
    return jnp.concatenate([*terms, z[:, i] * z[:, j]], 1), jnp.concatenate([slopes, quadratic])


def _density_slopes(z: Array, a: Array, b: Array) -> Array:
    """The `(n, 2d)` slopes of the quadratic part of each point's ratio of densities."""
    score = jnp.concatenate([z, z**2 - 1], 1)
    along, a, b = score @ jnp.concatenate([a, b]), a[None], b[None]
    of_log = jnp.concatenate([-a - 2 * z * b, -2 * z * a + (1 - 3 * z**2) * b], 1)
    return along[:, None] * score + of_log


def _weight_slopes(change: Array, z: Array, kept: Array) -> Array:
    """The `(n, 2d)` slopes of the weights, which are linear in the change (a, b)."""
    varies = jnp.tile(z.any(0), 2).astype(z.dtype)  # A control with no spread shows nothing.
    a, b = jnp.split(change * varies, 2)
    terms, exact = _polynomial(z, a, b)
    terms = terms * kept[:, None]
    inverse = pinv(terms).T
    fitted = inverse @ exact
    # Each point meets the fit to the others. Its own residual would be too small, and so biased.
    freedom = jnp.maximum(1 - (terms * inverse).sum(1), 1e-3)
    rest = (_density_slopes(z, a, b) - fitted) * (kept / (freedom * kept.sum()))[:, None]
    return (fitted + rest - inverse @ (terms.T @ rest)) * varies[None]


# The change is always zero, so the weights and their slopes are too. This operation returns such a
# constant as it is, and carries its derivative, so only a second derivative pays for the fit. It
# is a primitive because a reversed `scan` drops the rules of `jax.custom_jvp`.
_constant_p = Primitive("blurred_order")
_constant_p.def_impl(lambda constant, *_, order: constant)
_constant_p.def_abstract_eval(lambda constant, *_, order: constant)
mlir.register_lowering(_constant_p, lambda _, constant, *rest, order: [constant])


def second_order_weights(change: Array, z: Array, kept: Array) -> Array:
    """The weight of each of the `(n, d)` points' values, for a `(2d,)` change that is zero."""
    blank = jnp.zeros_like(kept) * jax.lax.stop_gradient(change[0] + z[0, 0])  # Typed as they are.
    return _constant_p.bind(blank, change, z, kept, order=0)


def _derivative(
    primals: Sequence[Array], tangents: Sequence[Array], *, order: int
) -> tuple[Array, Array | ad.Zero]:
    (constant, change, z, kept), step = primals, tangents[1]
    same = _constant_p.bind(*primals, order=order)
    if isinstance(step, ad.Zero):
        return same, ad.Zero(jax.typeof(same).to_tangent_aval())
    if order == 0:
        blank = jnp.broadcast_to(constant[..., None], (*constant.shape, change.shape[-1]))
        slopes = _constant_p.bind(blank, change, z, kept, order=1)
        return same, (slopes * step[..., None, :]).sum(-1)
    if order == 1:
        ones = _constant_p.bind(constant[..., 0, :] + 1, change, z, kept, order=2)
        slopes_of = _weight_slopes
        for _ in step.shape[:-1]:
            slopes_of = jax.vmap(slopes_of)
        with jax.default_matmul_precision("highest"):
            return same, slopes_of(step * ones, z, kept)
    raise NotImplementedError(
        "blurred has derivatives by u and std up to the second order, but a third was asked for. "
        "Put jax.lax.stop_gradient round an inner derivative."
    )


def _batched(
    axis: PyTree, arrays: Sequence[Array], axes: Sequence[int | None], *, order: int
) -> tuple[Array, int | None]:
    if all(place is None for place in axes):
        return _constant_p.bind(*arrays, order=order), None
    given = zip(arrays, axes, strict=True)
    fronted = (batching.bdim_at_front(a, at, axis.size, axis.explicit_mesh_axis) for a, at in given)
    return _constant_p.bind(*fronted, order=order), 0


ad.primitive_jvps[_constant_p] = _derivative
batching.fancy_primitive_batchers[_constant_p] = _batched
