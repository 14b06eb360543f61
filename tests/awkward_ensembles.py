"""Ensembles that strain the solver, and a batched estimate to try on them."""

import functools

import jax
import numpy as np

import jaxenopt as eo


def given_values(x, u):
    return x


@functools.cache
def batched_paired():
    def one(values, us, reg):
        found = eo.estimate(eo.paired, given_values, values, us, reg=reg)
        return found.gradient, found.status

    return jax.jit(jax.vmap(one, (0, 0, None))), jax.jit(one)


def anomalies(rng, n, d, spectrum):
    """Centred members with these singular values."""
    left = np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, len(spectrum)))])[0][:, 1:]
    return left * spectrum @ np.linalg.qr(rng.normal(size=(d, len(spectrum))))[0].T


def awkward_batch(rng, n, d):
    us, rank = rng.normal(size=(48, n, d)), min(n - 1, d)
    for row, exponent in enumerate((1, 2, 3, 5, 8)):
        us[row] = anomalies(rng, n, d, np.logspace(0, -exponent, rank))
    us[5] = anomalies(rng, n, d, np.ones(rank))
    us[6] = anomalies(rng, n, d, np.r_[1, 1 - 1e-7, np.full(rank - 2, 0.5)])
    us[7] = np.outer(rng.normal(size=n), np.ones(d))
    us[8] *= np.logspace(0, -9, d)
    us[9, :, 0], us[10] = 3, 1
    us[11, :, 0] = 1e20 + 4e3 * us[11, :, 0]  # Lost in rounding.
    us[12] *= 1e-170
    us[13] *= 1e170
    return rng.normal(size=(48, n)), us
