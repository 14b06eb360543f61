"""Cheap robust problems of many kinds, on which the optimiser's defaults are chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Case(NamedTuple):
    loss: Callable[[Array, Array], Array]
    xs: Any
    start: np.ndarray
    lower: float
    upper: float
    noise: float = 0.0  # The standard deviation of what each simulation adds at random.
    smooth: Callable[[Array, Array], Array] | None = None  # The loss without its roughness.


def _normal(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def bowl(d: int, m: int, condition: float, scatter: float) -> Case:
    """A rotated quadratic with an uncertain centre, which partly lies outside the bounds."""
    axes = np.linalg.qr(_normal(1, d, d))[0] * np.geomspace(1, condition**-0.5, d)
    xs = 0.6 * _normal(2, d) + scatter * _normal(3, m, d)
    return Case(lambda x, u: (((u - x) @ axes) ** 2).sum(), xs, np.zeros(d), -1, 1)


def near_start(d: int, m: int) -> Case:
    """Bounds that are far too wide for the distance to go."""
    return bowl(d, m, 10, 0.2)._replace(lower=-10, upper=10)


def valley(d: int, m: int) -> Case:
    """Rosenbrock's, shifted by each realisation."""

    def loss(x: Array, u: Array) -> Array:
        z = u + x
        return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()

    return Case(loss, 0.1 * _normal(4, m, d), np.full(d, -1.0), -2, 2)


def ripples(d: int, m: int) -> Case:
    """A bowl with many local minima."""

    def loss(x: Array, u: Array) -> Array:
        return ((u - 1) ** 2 + 1.5 * jnp.cos(5 * (u + x))).sum()

    return Case(loss, 0.2 * _normal(5, m, d), np.full(d, -2.0), -4, 4)


def stock(d: int, m: int) -> Case:
    """Orders against uncertain demand: piecewise linear, with products of unequal worth."""
    worth = np.geomspace(1, 10, d)

    def loss(demand: Array, u: Array) -> Array:
        return worth @ (0.4 * u - jnp.minimum(u, demand))

    return Case(loss, np.exp(0.5 * _normal(6, d) + 0.3 * _normal(7, m, d)), np.full(d, 0.3), 0, 3)


def tanks(wells: int, periods: int, m: int) -> Case:
    """Wells that drain a shared, uncertain store, and produce more water as they age."""

    def loss(x: Array, u: Array) -> Array:
        def period(water: Array, rates: Array) -> tuple[Array, Array]:
            cut = jax.nn.sigmoid(5 * (water - 1))
            cash = (rates * (100 * (1 - cut) - 15 - 20 * cut)).sum()
            return water + (0.8 * rates + 0.2 * rates.mean()) * jnp.exp(x), cash

        cash = jax.lax.scan(period, jnp.zeros(wells), u.reshape(periods, wells))[1]
        return -cash @ 0.97 ** np.arange(periods)

    xs = 0.7 * _normal(8, wells) + 0.35 * _normal(9, m, wells) - 0.3
    return Case(loss, xs, np.full(wells * periods, 0.25), 0.02, 1)


def wakes(rows: int, columns: int, m: int) -> Case:
    """Yawed turbines with Gaussian wakes, under an uncertain wind direction."""
    east, north = (a.ravel() for a in np.meshgrid(5.5 * np.arange(columns), 4.0 * np.arange(rows)))
    east, north = east[:, None] - east, north[:, None] - north

    def loss(angle: Array, yaw: Array) -> Array:
        down = east * jnp.cos(angle) + north * jnp.sin(angle)
        across = north * jnp.cos(angle) - east * jnp.sin(angle)
        behind = jnp.maximum(down, 1)
        width, shift = 0.35 + 0.02 * behind, 1.3 * jnp.sin(yaw) * (1 - jnp.exp(-behind / 6))
        deficit = 0.08 * jnp.cos(yaw) / width**2 * jnp.exp(-((across - shift) ** 2) / 2 / width**2)
        speed = 1 - jnp.sqrt(jnp.where(down > 1, deficit**2, 0).sum(1) + 1e-9)
        return -(speed**3 * jnp.cos(yaw) ** 1.9).sum()

    return Case(loss, np.radians(1.5 + 3.5 * _normal(10, m)), np.zeros(rows * columns), -0.5, 0.5)


def kinked(d: int, m: int) -> Case:
    """The sum of absolute values along rotated axes."""
    axes = np.linalg.qr(_normal(11, d, d))[0] * np.geomspace(1, 0.2, d)
    xs = 0.4 * _normal(12, d) + 0.15 * _normal(13, m, d)
    return Case(lambda x, u: jnp.abs((u - x) @ axes).sum(), xs, np.zeros(d), -1, 1)


def rough(case: Case, height: float) -> Case:
    """With fine bumps that repeat exactly, as a simulator's adaptive time steps leave."""
    waves = 300 / (case.upper - case.lower) * _normal(14, 8, len(case.start))

    def loss(x: Array, u: Array) -> Array:
        return case.loss(x, u) + height / 2 * jnp.sin(waves @ u + 40 * jnp.sum(x)).sum()

    return case._replace(loss=loss, smooth=case.loss)


SUITE = {
    "bowl, d=10, M=20": bowl(10, 20, 100, 0.2),
    "bowl, d=100, M=50": bowl(100, 50, 10, 0.1),
    "bowl, d=20, M=5": bowl(20, 5, 10, 0.2),
    "bowl, d=6, M=1": bowl(6, 1, 30, 0),
    "near start, d=8, M=20": near_start(8, 20),
    "valley, d=6, M=10": valley(6, 10),
    "ripples, d=8, M=15": ripples(8, 15),
    "stock, d=10, M=40": stock(10, 40),
    "tanks, d=24, M=20": tanks(4, 6, 20),
    "tanks, d=15, M=10": tanks(5, 3, 10),
    "wakes, d=15, M=30": wakes(3, 5, 30),
    "wakes, d=6, M=10": wakes(2, 3, 10),
    "kinked, d=8, M=10": kinked(8, 10),
    "rough tanks, d=12, M=10": rough(tanks(4, 3, 10), 0.3),
    "rough bowl, d=8, M=10": rough(bowl(8, 10, 10, 0.2), 0.005),
    "noisy bowl, d=8, M=20": bowl(8, 20, 10, 0.2)._replace(noise=0.03),
    "noisy tanks, d=12, M=10": tanks(4, 3, 10)._replace(noise=1.0),
    "tanks, d=12, M=1": tanks(4, 3, 1),
    "valley, d=4, M=1": valley(4, 1),
    "tanks, d=100, M=40": tanks(10, 10, 40),
}


def robust(case: Case, u: Array) -> Array:
    return jax.vmap(case.loss, (0, None))(case.xs, u).mean()


def best_known(case: Case) -> float:
    """The least of twenty runs of L-BFGS-B on exact gradients."""
    from scipy import optimize

    case = case._replace(loss=case.smooth or case.loss)
    objective = jax.jit(jax.value_and_grad(lambda u: robust(case, u)))
    d, rng = len(case.start), np.random.default_rng(0)
    starts = [case.start, np.clip(np.ones(d), case.lower, case.upper)]
    starts += list(rng.uniform(case.lower, case.upper, (18, d)))
    bounds = [(case.lower, case.upper)] * d
    return min(optimize.minimize(objective, u, jac=True, bounds=bounds).fun for u in starts)


def budget(case: Case, each: int) -> int:
    """`each` simulations a realisation, with at least five realisations' worth."""
    return each * max(len(case.xs), 5)
