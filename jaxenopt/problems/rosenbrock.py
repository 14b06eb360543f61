"""Rosenbrock's valley, with an uncertain position."""

import numpy as np
from jax import Array

from jaxenopt._checks import whole_number
from jaxenopt._types import PyTree
from jaxenopt.problems.problem import Problem, sum_of
from jaxenopt.sampling.gaussian import Gaussian


def _loss(x: Array, u: Array) -> Array:
    z = x + u
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def _truth(uncertain: PyTree, controls: Gaussian) -> np.ndarray | None:
    moments = sum_of(uncertain, controls)
    if moments is None or max(uncertain.root.ndim, controls.root.ndim) > 1:  # Correlations count.
        return None
    here, following = moments[0][:-1], moments[0][1:]
    variance = moments[1][:-1]
    truth = np.zeros(len(here) + 1)
    truth[:-1] = 400 * (here**3 + 3 * here * variance - here * following) - 2 * (1 - here)
    truth[1:] += 200 * (following - here**2 - variance)
    return truth


def rosenbrock(d: int = 10) -> Problem:
    """ℓ(x, u) = Σᵢ 100 (zᵢ₊₁ − zᵢ²)² + (1 − zᵢ)², where z = x + u.

    Here x ~ N(0, I/16), and u ~ N(μ, I/100) with μ evenly spaced from −1 to 1.

    Examples:
        >>> eo.problems.rosenbrock(3).truth.shape
        (3,)
    """
    mean = np.linspace(-1, 1, whole_number("d", d, 2))
    return Problem(
        _loss,
        uncertain=Gaussian(np.zeros(len(mean)), std=0.25),
        controls=Gaussian(mean, std=0.1),
        _formula=_truth,
        name="rosenbrock",
    )
