"""JAX's Philox words in 64-bit lanes, where one product gives both of its halves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxenopt._checks import has_64_bits
from jaxenopt._jax.keys import INCREMENTS, MULTIPLIERS
from jaxenopt._types import PyTree


def random_words(key: Array, count: int) -> Array:
    """`jax.random.bits` in 32 bits."""
    if not has_64_bits() or str(jax.random.key_impl(key)) != "philox4x32":
        return jax.random.bits(key, (count,), np.uint32)
    return _words(jax.random.key_data(key), count)


@functools.partial(jax.jit, static_argnums=1)
def _words(key: Array, count: int) -> Array:
    wide, xor = np.uint64, lax.bitwise_xor  # lax's operations are the quickest to trace.
    first, second = key.astype(wide)
    words: list[PyTree] = [wide(0)] * 4
    words[1] = jnp.arange(count, dtype=np.uint32).astype(wide)
    for _ in range(10):  # What gathers in the upper halves is never read.
        one, other = (
            lax.mul(wide(factor), lax.bitwise_and(word, wide(2**32 - 1)))
            for factor, word in zip(MULTIPLIERS, words[::2], strict=True)
        )
        high, other_high = (lax.shift_right_logical(word, wide(32)) for word in (one, other))
        words = [
            xor(other_high, xor(words[1], first)),
            other,
            xor(high, xor(words[3], second)),
            one,
        ]
        first, second = map(lax.add, (first, second), map(wide, INCREMENTS))
    return functools.reduce(jnp.bitwise_xor, words).astype(np.uint32)
