"""The paper's experiment, ℓ(x, u) = Σᵢ Hₖ(xᵢ + uᵢ) with the physicists' Hₖ, and its settings."""

from collections.abc import Callable, Sequence
from math import comb
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import whole_number
from jaxenopt._cpu import added, horner, stored
from jaxenopt._types import PyTree
from jaxenopt.problems.problem import Problem, sum_of
from jaxenopt.sampling.gaussian import Gaussian

PAPER_SIZES = (2, 3, 5, 6, 10, 20, 100, 400, 1000)
PAPER_REGS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
PAPER_ESTIMATORS = (
    "average_gradient", "plain", "fragile", "paired", "stosag",
    "two_sided", "mirrored", "hybrid", "average_lls", "decorrelated",
)  # fmt: skip
PAPER_SEEDS = 10_000  # Its figures have a million.
PAPER_STUDY = {"estimators": PAPER_ESTIMATORS, "sizes": PAPER_SIZES, "seeds": PAPER_SEEDS}


Rows = TypeVar("Rows", Array, np.ndarray)


def _even_or_odd(table: np.ndarray, z: Array) -> Array:
    """`(polynomials, d)` values. Each column has only even or only odd powers, so half suffice.

    A table for all orders at once keeps `stack` out of XLA's inner loop.
    """
    table = np.pad(table, ((0, len(table) % 2), (0, 0)))[..., None]
    even, odd = table[::2], table[1::2]
    return horner(jnp.asarray(even + odd, z.dtype), z[None] ** 2) * jnp.where(
        odd.any(0), z[None], 1
    )


def _mean_slopes(orders: Sequence[int], mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """E Hₖ′(z) = 2k hₖ₋₁, where hₖ = E Hₖ(z) obeys hₖ₊₁ = 2m hₖ − 2k (1 − 2s²) hₖ₋₁."""
    means = [np.ones_like(mean), 2 * mean]
    for k in range(1, max(orders)):
        means.append(2 * mean * means[k] - 2 * k * (1 - 2 * variance) * means[k - 1])
    return np.stack([2 * k * means[k - 1] if k else np.zeros_like(mean) for k in orders])


def hermite(orders: int | Sequence[int] = range(7)) -> Problem:
    """The paper's problem, with x ~ N([−2, …, 2], I/4) and u ~ N(0, I/100) in five dimensions.

    A study of it has the paper's estimators and sizes by default, on 10,000 seeds.

    Args:
        orders: One order, for a scalar loss, or several, each an objective.

    Examples:
        >>> print(eo.problems.hermite(2).truth)
        [-16.  -8.   0.   8.  16.]
    """
    scalar = np.ndim(orders) == 0
    degrees = [whole_number("A Hermite order", k, 0) for k in np.atleast_1d(orders).tolist()]
    if not degrees:
        raise ValueError("Give at least one Hermite order.")
    terms = max(max(degrees) + 1, 2)
    table = np.zeros((terms, len(degrees)))  # Power, order.
    for column, k in enumerate(degrees):
        table[: k + 1, column] = np.polynomial.hermite.herm2poly(np.eye(k + 1)[k])
    slopes = table[1:] * np.arange(1, terms)[:, None]
    # (x + u)ᵖ = Σⱼ C(p, j) xᵖ⁻ʲ uʲ: the weight of each moment of x in each power of u.
    shifted = np.zeros((terms, *table.shape))
    for power in range(terms):
        for j in range(power + 1):
            shifted[power - j, j] = comb(power, j) * table[power]

    def shaped(array: Rows) -> Rows:
        return array[0] if scalar else array

    def summed(polynomials: Array) -> Array:
        # Spelled out, the sum leaves XLA's inner loop to the members.
        return shaped(added(polynomials[:, i] for i in range(polynomials.shape[1])))

    def loss(x: Array, u: Array) -> Array:
        return summed(_even_or_odd(table, x + u))

    def gradient(x: Array, u: Array) -> Array:
        return shaped(_even_or_odd(slopes, x + u))

    def ensemble_mean(xs: Array) -> Callable[[Array], Array]:
        weights = jnp.asarray(shifted, xs.dtype)[..., None]
        moments = stored([(xs.T**power).mean(1)[None, None] for power in range(terms)])
        in_u = stored(added(w * moment for w, moment in zip(weights, moments, strict=True)))
        return lambda u: summed(horner(in_u, u[None]))

    def truth(uncertain: PyTree, controls: Gaussian) -> np.ndarray | None:
        moments = sum_of(uncertain, controls)
        return moments and shaped(_mean_slopes(degrees, *moments))

    return Problem(
        loss,
        uncertain=Gaussian(np.linspace(-2, 2, 5), std=0.5),
        controls=Gaussian(np.zeros(5), std=0.1),
        _formula=truth,
        objectives=[f"hermite{k}" for k in degrees],
        name="hermite",
        gradient=gradient,
        ensemble_mean=ensemble_mean,
        study_defaults=PAPER_STUDY,
    )
