"""The study on Rosenbrock with d = 10, in batched NumPy, with no closed form of the loss's mean.

It shares draws, evaluations and factorisations as `numpy_study` does. Arrays are (control, seed,
member), the loss works in place on blocks that fit the cache, and the gradient is written out.
"""

import numpy as np

from benchmarks.studies.numpy_study import NAMES, REGS, SIZES, cross, filtered

D = 10
MEAN, X_STD, U_STD = np.linspace(-1, 1, D)[:, None, None], 0.25, 0.1


def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    z = x + u
    valley = z[:-1] * z[:-1]
    valley -= z[1:]
    z -= 1
    squares = "i...,i...->..."
    return 100 * np.einsum(squares, valley, valley) + np.einsum(squares, z[:-1], z[:-1])


def mean_gradient(z: np.ndarray) -> np.ndarray:
    valley = z[1:] - z[:-1] ** 2
    gradient = np.zeros(z.shape[:2])
    gradient[:-1] = -400 * (valley * z[:-1]).mean(-1) + 2 * z[:-1].mean(-1) - 2
    gradient[1:] += 200 * valley.mean(-1)
    return gradient.T


def crossed(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The mean loss over all realisations, at each member."""
    _, seeds, n = u.shape
    total = np.zeros((seeds, n))
    rows = max(1, min(n, 6000 // n))
    batch = max(1, 6000 // (n * rows))
    for s in range(0, seeds, batch):
        some = slice(s, s + batch)
        for m in range(0, n, rows):
            total[some] += loss(x[:, some, m : m + rows, None], u[:, some, None]).sum(1)
    return total / n


def centred(a: np.ndarray) -> np.ndarray:
    return a - a.mean(-1, keepdims=True)


def estimates(x: np.ndarray, u: np.ndarray, v: np.ndarray, plain: bool) -> dict[str, np.ndarray]:
    """Name: (reg, seed, control), from anomalies u and v."""
    n, w = x.shape[-1], u - v
    at_mean = x + MEAN

    def gram(a: np.ndarray) -> np.ndarray:
        return a.swapaxes(0, 1) @ a.transpose(1, 2, 0)

    def products(f: np.ndarray, a: np.ndarray) -> np.ndarray:
        return cross(f, a.transpose(1, 2, 0))

    f_u, f_v, f_mu = loss(at_mean, u), loss(at_mean, v), loss(x, MEAN)
    same = {
        "fragile": loss(at_mean.mean(-1, keepdims=True), u),
        "paired": f_u,
        "stosag": f_u - f_mu,
        "mirrored": (f_u - loss(at_mean, -u)) / 2,
    }
    if plain:
        same["plain"] = crossed(at_mean, u)
    gram_u = gram(u)
    solved = filtered(gram_u, products(np.stack(list(same.values())), u))
    out = dict(zip(same, solved.swapaxes(0, 1), strict=True))
    both = products(f_u - f_v, w)
    out["two_sided"] = filtered(gram(w), both)
    out["hybrid"] = filtered((gram_u + gram(v)) / (2 * n - 1), both / (2 * n), on_covariance=True)
    rank_one = products((f_u - f_v) / np.einsum("isn,isn->sn", w, w), w) / n
    out["average_lls"] = rank_one / (1 + REGS[:, None, None] ** 2)
    out["average_gradient"] = np.broadcast_to(mean_gradient(at_mean + u), out["hybrid"].shape)
    out["decorrelated"] = out["paired"]
    if n > 2:
        psi = centred(f_mu)
        p = u - psi * (products(psi, u).T / (psi**2).sum(-1))[..., None]
        p *= np.sqrt(np.einsum("sii->is", gram_u) / np.einsum("isn,isn->is", p, p))[..., None]
        out["decorrelated"] = filtered(gram(p), products(loss(at_mean, p), p))
    return out


def study(seeds: int, truth: np.ndarray, plain: bool, seed: int = 0) -> np.ndarray:
    """Sums of error^1, ^2 and ^4 over seeds: (power, estimator, size, reg, control)."""
    rng = np.random.default_rng(seed)
    sums = np.zeros((3, len(NAMES), len(SIZES), len(REGS), D))
    for i, n in enumerate(SIZES):
        step = max(1, min(256, 4000 // n))
        for start in range(0, seeds, step):
            z = rng.standard_normal((3, D, min(step, seeds - start), n))
            found = estimates(X_STD * z[0], U_STD * centred(z[1]), U_STD * centred(z[2]), plain)
            for name, gradients in found.items():
                error = gradients - truth
                square = error * error
                sums[:, NAMES.index(name), i] += error.sum(1), square.sum(1), (square**2).sum(1)
    return sums
