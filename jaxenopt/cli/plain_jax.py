"""The benchmark's baselines: two studies as a careful user would write them in plain JAX.

The estimators share their draws, evaluations and factorisations, and `plain` has a closed form. In
the paper's study, members are on the last axis, so that XLA's inner loops are long, and barriers
keep it from computing an array again in each consumer.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as kept

from jaxenopt._cpu import added, one_blas_thread
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.programs import callers_settings, default_platform
from jaxenopt._parallel import core_count
from jaxenopt._types import Keywords
from jaxenopt.problems import hermite, rosenbrock
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SIZES

_WIDE = rosenbrock(200)
WIDE_STUDY: Keywords = {
    "problem": _WIDE,
    "estimators": ("paired", "stosag", "fragile", "mirrored"),
    "sizes": (20, 50, 100),
}
_PAPER = hermite()
_ORDERS = range(7)
_REGS = np.array(PAPER_REGS)
# Without these, XLA drops the barriers and hands the sums to a library that stores their terms.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_eigh = one_matrix_at_a_time(jnp.linalg.eigh)  # An old jaxlib may hang without it.


def hermites(z: Array) -> list[Array]:
    h = [jnp.ones_like(z), 2 * z]
    for k in range(1, 6):
        h.append(2 * z * h[k] - 2 * k * h[k - 1])
    return h


def over_controls(terms: list[Array]) -> Array:
    """From a `(d, seed, member)` array for each order, to `(order, seed, member)`."""
    return kept(jnp.stack(kept(list(map(added, terms)))))


def centred(a: Array) -> Array:
    return kept(a - kept(a.mean(-1, keepdims=True)))


def products(left: Array, right: Array) -> Array:
    """The sums over members, `(..., seed, control)`. `right` is `(..., control, seed, member)`."""
    return kept((kept(left)[..., None, :, :] * kept(right)).sum(-1)).mT


def gram(a: Array) -> Array:
    return jnp.moveaxis(products(a, a[..., None, :, :, :]), -3, -2)


def filtered(g: Array, c: Array, on_covariance: bool = False) -> Array:
    """Tikhonov solutions for every λ, stacked first."""
    e, q = _eigh(g)
    e = jnp.maximum(e, 0)
    regs = _REGS.reshape((-1,) + (1,) * c.ndim)
    top = e[..., -1:]
    w = e / (e**2 + (regs * top) ** 2) if on_covariance else 1 / (e + regs**2 * top)
    controls = range(c.shape[-1])
    rotated = kept(kept(added(c[..., i, None] * q[..., i, :] for i in controls)) * kept(w))
    return added(rotated[..., i, None] * q[..., i] for i in controls)


def paper_estimates(x: Array, u: Array, v: Array) -> dict[str, Array]:
    """From `(control, seed, member)` arrays, with centred u, to `(reg, order, seed, control)`."""
    n = x.shape[-1]
    w = kept(u - v)
    f_u, f_v, f_mu, f_back = (over_controls(hermites(x + a)) for a in (u, v, 0, -u))
    means = kept([h.mean(-1, keepdims=True) for h in hermites(x)])
    plain = [added(comb(k, j) * means[k - j] * (2 * u) ** j for j in range(k + 1)) for k in _ORDERS]
    same = {
        "plain": over_controls(plain),
        "fragile": over_controls(hermites(kept(x.mean(-1, keepdims=True)) + u)),
        "paired": f_u,
        "stosag": f_u - f_mu,
        "mirrored": (f_u - f_back) / 2,
    }
    solved = filtered(gram(u), jnp.stack([products(f, u) for f in same.values()]))
    out = dict(zip(same, solved.swapaxes(0, 1), strict=True))
    across = products(f_u - f_v, w)
    out["two_sided"] = filtered(gram(w), across)
    out["hybrid"] = filtered((gram(u) + gram(v)) / (2 * n - 1), across / (2 * n), True)
    rank_one = products(f_u - f_v, w * kept(1 / added(w**2))) / n
    out["average_lls"] = rank_one / (1 + _REGS[:, None, None, None] ** 2)
    h = hermites(x + u)
    slopes = jnp.stack([2 * k * h[k - 1].mean(-1).T for k in _ORDERS])
    out["average_gradient"] = jnp.broadcast_to(kept(slopes), out["hybrid"].shape)
    if n <= 2:
        return out | {"decorrelated": out["paired"]}
    psi = centred(f_mu)
    norm = (psi**2).sum(-1)[..., None]
    along = kept(products(psi, u) / jnp.where(norm > 1e-10, norm, jnp.inf))
    p = kept(u - psi[:, None] * along.mT[..., None])
    p = kept(p * kept(jnp.sqrt((u**2).sum(-1) / (p**2).sum(-1)))[..., None])
    f = over_controls([hermites(x + p[k])[k] for k in _ORDERS])
    return out | {"decorrelated": filtered(gram(p), products(f, p))}


def _paper_errors(key: Array, size: int, seeds: int) -> Array:
    """`(estimator, reg, order, seed, control)`"""
    z = kept(jax.random.normal(key, (3, 5, seeds, size), jnp.float32)).astype(float)
    x, u, v = kept((_PAPER.uncertain.mean[:, None, None] + z[0] / 2, z[1] / 10, z[2] / 10))
    found = paper_estimates(x, centred(u), centred(v))
    return kept(jnp.stack(kept([found[name] for name in PAPER_ESTIMATORS])) - _PAPER.truth[:, None])


def _wide_errors(key: Array, size: int, seeds: int) -> Array:
    """`(estimator, reg, seed, control)`, from the members' Gram matrix."""
    mean = _WIDE.controls.mean
    z = jax.random.normal(key, (2, seeds, size, len(mean)), jnp.float32).astype(float)
    x = z[0] / 4
    steps = (z[1] - z[1].mean(1, keepdims=True)) / 10
    loss = jnp.vectorize(_WIDE.loss, signature="(d),(d)->()")
    own = loss(x, mean + steps)
    of_mean_model = loss(x.mean(1, keepdims=True), mean + steps)
    values = own, own - loss(x, mean), of_mean_model, (own - loss(x, mean - steps)) / 2
    e, q = _eigh(steps @ steps.mT)
    gains = 1 / (e + _REGS[:, None, None] ** 2 * e[:, -1:])
    rotated = jnp.einsum("esn,snk->esk", centred(jnp.stack(values)), q)
    return jnp.einsum("esk,rsk,snk,snd->ersd", rotated, gains, q, steps) - _WIDE.truth


Errors = Callable[[Array, int, int], Array]


@functools.cache
def _program(errors: Errors, size: int, seeds: int, cpu: bool) -> Callable[[Array, int], Array]:
    @jax.numpy_rank_promotion("allow")
    @jax.default_matmul_precision("highest")
    def sums(key: Array, start: int) -> Array:
        found = errors(jax.random.fold_in(jax.random.fold_in(key, size), start), size, seeds)
        return jnp.stack([(found**power).sum(-2) for power in (1, 2, 4)])

    return jax.jit(sums, compiler_options=_CPU_OPTIONS if cpu and errors is _paper_errors else {})


def _study(errors: Errors, seeds: int, sizes: Sequence[int], d: int, seed: int) -> np.ndarray:
    cpu = default_platform() == "cpu"
    most_seeds, most_numbers = (64, 20_000) if cpu else (2**15, 2**24)  # In one call.
    key = jax.random.key(seed, impl="philox4x32")
    settings = callers_settings(x64=True)

    def run(program: Callable[[Array, int], Array], start: int) -> np.ndarray:
        with settings():
            return np.asarray(program(key, start))

    sums = []
    with one_blas_thread(), ThreadPoolExecutor(core_count() if cpu else 1) as pool:
        for size in sizes:
            step = min(seeds, most_seeds, 2 ** int(np.log2(max(most_numbers / size / d, 1))))
            of_chunk = functools.partial(run, _program(errors, size, step, cpu))
            sums.append(sum(pool.map(of_chunk, range(0, seeds, step))))
    return np.stack(sums, 2)


def paper_study(seeds: int, sizes: Sequence[int] = PAPER_SIZES, seed: int = 0) -> np.ndarray:
    """The sums of the errors' powers 1, 2 and 4, for a number of seeds that is a power of two.

    Their axes are (power, estimator, size, reg, order, control), and they have JAX's default dtype.
    """
    return _study(_paper_errors, seeds, sizes, 5, seed)


def wide_study(seeds: int) -> np.ndarray:
    """The same for `WIDE_STUDY`, with no axis of orders."""
    return _study(_wide_errors, seeds, WIDE_STUDY["sizes"], len(_WIDE.truth), 0)
