"""The paper's linear example."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array
from jaxenopt._types import Numbers
from jaxenopt.problems.problem import Problem
from jaxenopt.sampling.gaussian import Gaussian


def bilinear(a: Numbers | None = None, b: Numbers | None = None) -> Problem:
    """ℓ(x, u) = 1ᵀ(A x + B u), with x ~ N(0, I/4) and u ~ N(0, I/100). Its gradient is 1ᵀB.

    Args:
        a: A. By default, the 5 × 5 identity.
        b: B, with as many rows. By default, the same.

    Examples:
        >>> print(eo.problems.bilinear([[1.0]], [[2.0, 3.0]]).truth)
        [2. 3.]
    """
    a, b = (finite_array(n, np.eye(5) if m is None else m) for n, m in (("a", a), ("b", b)))
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b):
        raise ValueError(f"a and b must be matrices of equal height, but got {a.shape}, {b.shape}.")
    by_x, by_u = a.sum(0), b.sum(0)

    def loss(x: Array, u: Array) -> Array:
        return jnp.sum(jnp.asarray(by_x, x.dtype) * x) + jnp.sum(jnp.asarray(by_u, u.dtype) * u)

    return Problem(
        loss,
        uncertain=Gaussian(np.zeros(len(by_x)), std=0.5),
        controls=Gaussian(np.zeros(len(by_u)), std=0.1),
        _formula=lambda uncertain, controls: np.asarray(by_u),
        name="bilinear",
        ensemble_mean=lambda xs: lambda u: loss(xs.mean(0), u),
    )
