"""The paper's study as a careful JAX user would write it, with public functions only.

It has the sharing and the closed forms of `numpy_study`. Members are on the last axis, so that
XLA's inner loops are long, and barriers keep it from computing an array again in each consumer.
"""

import functools
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as kept

from benchmarks.studies.numpy_study import (
    NAMES,
    ORDERS,
    REGS,
    SIZES,
    TRUTH,
    U_STD,
    X_MEAN,
    X_STD,
    D,
)

MEMBERS = 4000  # In one call.
# Without these, XLA drops the barriers and hands the sums to a library that stores their terms.
OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def hermites(z: Array) -> list[Array]:
    h = [jnp.ones_like(z), 2 * z]
    for k in range(1, 6):
        h.append(2 * z * h[k] - 2 * k * h[k - 1])
    return h


def over_controls(terms: list[Array]) -> Array:
    """From a `(d, seed, member)` array for each order, to `(order, seed, member)`."""
    return kept(jnp.stack(kept([sum(term) for term in terms])))


def centred(a: Array) -> Array:
    return kept(a - kept(a.mean(-1, keepdims=True)))


def products(left: Array, right: Array) -> Array:
    """The sums over members, `(..., seed, control)`. `right` is `(..., control, seed, member)`."""
    return kept((kept(left)[..., None, :, :] * kept(right)).sum(-1)).mT


def gram(a: Array) -> Array:
    return jnp.moveaxis(products(a, a[..., None, :, :, :]), -3, -2)


def filtered(g: Array, c: Array, on_covariance: bool = False) -> Array:
    """Tikhonov solutions for every λ, stacked first."""
    e, q = jnp.linalg.eigh(g)
    e, regs = jnp.maximum(e, 0), REGS.reshape((-1,) + (1,) * c.ndim)
    top = e[..., -1:]
    w = e / (e**2 + (regs * top) ** 2) if on_covariance else 1 / (e + regs**2 * top)
    rotated = kept(kept(sum(c[..., i, None] * q[..., i, :] for i in range(D))) * kept(w))
    return sum(rotated[..., i, None] * q[..., i] for i in range(D))


def estimates(x: Array, u: Array, v: Array) -> dict[str, Array]:
    """From `(control, seed, member)` arrays, with centred u, to `(reg, order, seed, control)`."""
    n, w = x.shape[-1], kept(u - v)
    f_u, f_v, f_mu, f_back = (over_controls(hermites(x + a)) for a in (u, v, 0, -u))
    means = kept([h.mean(-1, keepdims=True) for h in hermites(x)])
    plain = [sum(comb(k, j) * means[k - j] * (2 * u) ** j for j in range(k + 1)) for k in ORDERS]
    same = {
        "plain": over_controls(plain),
        "fragile": over_controls(hermites(kept(x.mean(-1, keepdims=True)) + u)),
        "paired": f_u,
        "stosag": f_u - f_mu,
        "mirrored": (f_u - f_back) / 2,
    }
    solved = filtered(gram(u), jnp.stack([products(f, u) for f in same.values()]))
    out, across = dict(zip(same, solved.swapaxes(0, 1), strict=True)), products(f_u - f_v, w)
    out["two_sided"] = filtered(gram(w), across)
    out["hybrid"] = filtered((gram(u) + gram(v)) / (2 * n - 1), across / (2 * n), True)
    rank_one = products(f_u - f_v, w * kept(1 / sum(w**2))) / n
    out["average_lls"] = rank_one / (1 + REGS[:, None, None, None] ** 2)
    h = hermites(x + u)
    slopes = jnp.stack([2 * k * h[k - 1].mean(-1).T for k in ORDERS])
    out["average_gradient"] = jnp.broadcast_to(kept(slopes), out["hybrid"].shape)
    if n <= 2:
        return out | {"decorrelated": out["paired"]}
    psi = centred(f_mu)
    norm = (psi**2).sum(-1)[..., None]
    along = kept(products(psi, u) / jnp.where(norm > 1e-10, norm, jnp.inf))
    p = kept(u - psi[:, None] * along.mT[..., None])
    p = kept(p * kept(jnp.sqrt((u**2).sum(-1) / (p**2).sum(-1)))[..., None])
    f = over_controls([hermites(x + p[k])[k] for k in ORDERS])
    return out | {"decorrelated": filtered(gram(p), products(f, p))}


@functools.partial(jax.jit, static_argnums=(2, 3), compiler_options=OPTIONS)
def _chunk(key: Array, start: int, size: int, seeds: int) -> Array:
    key = jax.random.fold_in(jax.random.fold_in(key, size), start)
    z = kept(jax.random.normal(key, (3, D, seeds, size), jnp.float32)).astype(float)
    x, u, v = kept((X_MEAN[:, None, None] + X_STD * z[0], U_STD * z[1], U_STD * z[2]))
    found = estimates(x, centred(u), centred(v))
    errors = kept(jnp.stack(kept([found[name] for name in NAMES])) - TRUTH[:, None])
    return jnp.stack([(errors**power).sum(3) for power in (1, 2, 4)])


def study(seeds: int, sizes: tuple[int, ...] = SIZES, seed: int = 0) -> np.ndarray:
    """The sums of `numpy_study.study`, for a multiple of 64 seeds, on one core."""
    key, sums = jax.random.key(seed, impl="philox4x32"), []
    with jax.enable_x64(True):
        for size in sizes:
            step = min(64, 2 ** int(np.log2(MEMBERS / size)))
            sums.append(sum(np.asarray(_chunk(key, i, size, step)) for i in range(0, seeds, step)))
    return np.stack(sums, 2)
