"""Standard normal numbers, three times as fast on a CPU as `jax.random.normal`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._cpu import stored
from jaxenopt._cpu.formulas import horner

# The Taylor series of sin(2πt)/t in t², good to 1e-9 for |t| ≤ ¼. XLA's sine does not vectorise.
_SINE = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7)]


def normals(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Independent N(0, 1) draws."""
    rows, columns = shape
    words = jax.random.bits(key, (rows * 3 * -(-columns // 4),), np.uint32)
    return box_muller(stored(words).reshape(rows, 3, -1), dtype)[:, :columns]


def box_muller(words: Array, dtype: DTypeLike) -> Array:
    """`(rows, 4 n)` normal draws from `(rows, 3, n)` random words.

    Three words give two radii of 32 bits and two angles of 16, and so four draws, whose tails end
    at 6.7 standard deviations. The radii are found in float32, so both precisions get the same
    draws up to float32's rounding.
    """
    words = words[:, :, None]
    fraction = (words[:, :2].astype(jnp.float32) + 0.5) * 2.0**-32
    radius = stored(jnp.sqrt(-2 * jnp.log(fraction)))
    shifts = np.array([0, 16], np.uint32).reshape(1, 2, 1, 1)
    halves = (words[:, 2:] << shifts) & np.uint32(0xFFFF0000)
    # As signed words, angles wrap round by themselves. A quarter turn gives a radius's second draw.
    turned = halves + np.array([2**15, 2**15 + 2**30], np.uint32).reshape(1, 1, 2, 1)
    angle = jax.lax.bitcast_convert_type(turned, jnp.int32).astype(dtype) * 2.0**-32
    folded = 0.25 - jnp.abs(angle)  # cos(2πt) = sin(2π(¼ − |t|))
    draws = stored(radius.astype(dtype) * folded * horner(_SINE, folded**2))
    return draws.reshape(len(words), -1)
