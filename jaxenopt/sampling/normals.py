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


def normals(
    key: Array, shape: tuple[int, int], dtype: DTypeLike, distinct: Array | None = None
) -> Array:
    """Independent N(0, 1) draws by the Box-Muller transform.

    Three random words give two radii of 32 bits and two angles of 16, and so four draws, whose
    tails end at 6.7 standard deviations. The radii are found in float32, so both precisions get
    the same draws up to float32's rounding.

    With `distinct`, which may be traced, they are the draws for that many columns, repeated.
    """
    rows, columns = shape
    quarter = -(-columns // 4)
    words = jax.random.bits(key, (rows * 3 * quarter,), np.uint32)
    if distinct is not None:  # A Philox word depends only on its position.
        stride = (distinct + 3) // 4
        starts = np.arange(3 * rows, dtype=np.int32).reshape(rows, 3, 1, 1) * stride
        places = starts + np.arange(quarter, dtype=np.int32).reshape(1, 1, 1, -1)
        words = words.at[places.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
    words = stored(words).reshape(rows, 3, 1, quarter)
    fraction = (words[:, :2].astype(jnp.float32) + 0.5) * 2.0**-32
    radius = stored(jnp.sqrt(-2 * jnp.log(fraction)))
    halves = (words[:, 2:] << np.array([0, 16], np.uint32).reshape(1, 2, 1, 1)) & np.uint32(
        0xFFFF0000
    )
    # As signed words, angles wrap round by themselves. A quarter turn gives a radius's second draw.
    turned = halves + np.array([2**15, 2**15 + 2**30], np.uint32).reshape(1, 1, 2, 1)
    angle = jax.lax.bitcast_convert_type(turned, jnp.int32).astype(dtype) * 2.0**-32
    folded = 0.25 - jnp.abs(angle)  # cos(2πt) = sin(2π(¼ − |t|))
    draws = stored(radius.astype(dtype) * folded * horner(_SINE, folded**2)).reshape(rows, -1)
    if distinct is None:
        return draws[:, :columns]
    part, place = jnp.divmod(np.arange(columns, dtype=np.int32) % distinct, stride)
    return draws[:, stored(part * quarter + place)]
