"""An independent, batched NumPy statement of the paper's Hermite study.

It is the reference for the study's figures and the NumPy baseline for its
speed: one eigendecomposition per design serves every order and every
regularisation, and the plain estimator uses the Hermite addition theorem.
"""

from math import comb

import numpy as np

D = 5
X_MEAN, X_STD, U_STD = np.linspace(-2, 2, D), 0.5, 0.1
ORDERS = range(7)
SIZES = (2, 3, 5, 6, 10, 20, 100, 400, 1000)
REGS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
NAMES = (
    "average_gradient",
    "plain",
    "fragile",
    "paired",
    "stosag",
    "two_sided",
    "mirrored",
    "hybrid",
    "average_lls",
    "decorrelated",
)


def hermites(z, var=0.0):
    """Physicists' H_0..H_6 at z, or their mean under N(z, var), stacked first."""
    h = [np.ones_like(z), 2 * z]
    for k in range(1, 6):
        h.append(2 * z * h[k] - 2 * k * (1 - 2 * var) * h[k - 1])
    return np.stack(h)


def slopes(h):
    return np.stack([0 * h[0]] + [2 * k * h[k - 1] for k in range(1, 7)])


TRUTH = slopes(hermites(X_MEAN, X_STD**2 + U_STD**2))


def centred(a):
    return a - a.mean(-2, keepdims=True)


def gram(a):
    return a.swapaxes(-1, -2) @ a


def cross(f, a):
    return (f[..., None, :] @ a)[..., 0, :]


def filtered(g, c, on_covariance=False):
    """Tikhonov solutions for every entry of REGS, stacked first."""
    e, q = np.linalg.eigh(g)
    e = np.maximum(e, 0)
    lam = REGS.reshape((-1,) + (1,) * c.ndim)
    top = e[..., -1:]
    w = e / (e**2 + (lam * top) ** 2) if on_covariance else 1 / (e + lam**2 * top)
    return ((cross(c, q) * w)[..., None, :] @ q.swapaxes(-1, -2))[..., 0, :]


def estimates(x, u, v):
    """x, u, v: (seed, member, control). Returns name -> (reg, order, seed, control)."""
    n = x.shape[1]
    ell = lambda a, b: hermites(a + b).sum(-1)
    mu, uc, w = u.mean(1, keepdims=True), centred(u), u - v
    h_xu = hermites(x + u)
    f_u, f_v, f_mu = h_xu.sum(-1), ell(x, v), ell(x, mu)
    hx = hermites(x).mean(2, keepdims=True)
    powers = [np.ones_like(u)]
    for _ in range(6):
        powers.append(powers[-1] * 2 * u)
    f_plain = np.stack(
        [sum(comb(k, j) * hx[k - j] * powers[j] for j in range(k + 1)).sum(-1) for k in ORDERS]
    )
    same = dict(
        plain=f_plain,
        fragile=ell(x.mean(1, keepdims=True), u),
        paired=f_u,
        stosag=f_u - f_mu,
        mirrored=(f_u - ell(x, 2 * mu - u)) / 2,
    )
    solved = filtered(gram(uc), cross(np.stack(list(same.values())), uc))
    out = dict(zip(same, solved.swapaxes(0, 1)))
    c2 = cross(f_u - f_v, w)
    out["two_sided"] = filtered(gram(w), c2)
    pooled = gram(centred(np.concatenate([u, v], 1))) / (2 * n - 1)
    out["hybrid"] = filtered(pooled, c2 / (2 * n), on_covariance=True)
    rank_one = cross(f_u - f_v, w / (w**2).sum(-1, keepdims=True)) / n
    out["average_lls"] = rank_one / (1 + REGS[:, None, None, None] ** 2)
    out["average_gradient"] = np.broadcast_to(slopes(h_xu.mean(2)), out["hybrid"].shape)
    if n <= 2:
        out["decorrelated"] = out["paired"]
        return out
    psi = f_mu - f_mu.mean(-1, keepdims=True)
    norm = (psi**2).sum(-1)[..., None]
    p = uc - psi[..., None] * (cross(psi, uc) / np.where(norm > 1e-10, norm, np.inf))[..., None, :]
    p *= u.std(-2, keepdims=True) / p.std(-2, keepdims=True)
    f = np.stack(
        [np.polynomial.hermite.hermval(x + mu + p[k], np.eye(k + 1)[k]).sum(-1) for k in ORDERS]
    )
    out["decorrelated"] = filtered(gram(p), cross(f, p))
    return out


def study(seeds, sizes=SIZES, seed=0, chunk_members=4000):
    """Sums of error^1, ^2 and ^4 over seeds: (power, estimator, size, reg, order, control)."""
    rng = np.random.default_rng(seed)
    sums = np.zeros((3, len(NAMES), len(sizes), len(REGS), 7, D))
    for i, n in enumerate(sizes):
        step = max(1, min(256, chunk_members // n))
        for start in range(0, seeds, step):
            z = rng.standard_normal((3, min(step, seeds - start), n, D))
            got = estimates(X_MEAN + X_STD * z[0], U_STD * centred(z[1]), U_STD * centred(z[2]))
            for j, name in enumerate(NAMES):
                err = got[name] - TRUTH[:, None]
                sq = err * err
                sums[:, j, i] += err.sum(2), sq.sum(2), (sq * sq).sum(2)
    return sums
