"""Sums and polynomials that are spelled out, so that XLA fuses them with their neighbours."""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored

_FEW_PRODUCTS = 256  # More would take long to compile as one sum.


def added(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, terms)


def horner(coefficients: Sequence[float] | np.ndarray | Array, z: Array) -> Array:
    """Σⱼ cⱼ zʲ, where each cⱼ is a number or an array."""
    *lower, highest = coefficients
    total = highest * z + lower.pop() if lower else highest + 0 * z
    for coefficient in reversed(lower):
        total = total * z + coefficient
    return total


def inner_products(left: Array, right: Array) -> Array:
    """left · rightᵀ over the last axis. For a few rows, a fused sum is thrice a matmul's speed."""
    if left.shape[-2] * right.shape[-2] <= _FEW_PRODUCTS:
        left, right = stored((left, right))
        return stored((left[..., :, None, :] * right[..., None, :, :]).sum(-1))
    return jnp.einsum("...in,...jn->...ij", left, right, precision="highest")
