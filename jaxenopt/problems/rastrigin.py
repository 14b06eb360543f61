"""The paper's Rastrigin function in any dimension, sharp and blurred."""

import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import non_negative, real_array
from jaxenopt._types import Numbers


def blurred_rastrigin(u: Numbers, *, std: Numbers = 1.0) -> Array:
    """The mean of `rastrigin` under N(u, std²), in closed form. Leading axes of `u` are a batch.

    Examples:
        >>> print(eo.problems.blurred_rastrigin([[0.0, 0.0]]))
        [25.]
    """
    u = jnp.asarray(real_array("u", u))
    if not u.ndim or not u.shape[-1]:
        raise ValueError(f"Rastrigin takes a vector of controls, but u has shape {u.shape}.")
    d = u.shape[-1]
    stretch = jnp.broadcast_to(jnp.asarray([2] + [1] * (d - 1), u.dtype), u.shape)
    blur = stretch * jnp.broadcast_to(jnp.asarray(non_negative("std", std), u.dtype), u.shape)
    v = stretch * u
    ripple = jnp.cos(2 * jnp.pi * v) * jnp.exp(-2 * jnp.pi**2 * blur**2)
    return 10 * d + (v**2 + blur**2 - 10 * ripple).sum(-1)


def rastrigin(u: Numbers) -> Array:
    """Σᵢ [10 + vᵢ² − 10 cos(2π vᵢ)], with v = (2 u₁, u₂, u₃, …). Its least value is 0, at zero.

    Examples:
        >>> print(eo.problems.rastrigin([[0.0, 1.0]]))
        [1.]
    """
    return blurred_rastrigin(u, std=0.0)
