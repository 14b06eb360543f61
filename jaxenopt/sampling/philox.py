"""Philox keys. On a CPU they draw and compile faster than JAX's default, Threefry."""

import functools
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

# These cannot compile the high half of a product, which JAX's Philox uses, for several devices.
_NO_SHARDED_PHILOX = jaxlib.version.__version_info__ < (0, 12, 1)
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_INCREMENTS = (0x9E3779B9, 0xBB67AE85)


def philox(key: Array) -> Array:
    """The key's Philox twin."""
    portable = _NO_SHARDED_PHILOX and jax.device_count() > 1
    impl = portable_philox() if portable else "philox4x32"
    return jax.random.wrap_key_data(jax.random.key_data(key)[-2:], impl=impl)


@jax.jit
def words_at(key: Array, places: Array) -> Array:
    """Those of the words that `jax.random.bits` gives a Philox key's data. It needs 64 bits."""
    # In wide words, whose upper halves are left as they fall, a round needs no shuffles.
    first, second = key.astype(np.uint64)
    zero = jnp.zeros(places.shape, np.uint64)
    words = [zero, places.astype(np.uint64), zero, zero]
    for turn in range(10):
        one, other = (
            (word & np.uint64(2**32 - 1)) * np.uint64(multiplier)
            for word, multiplier in zip(words[::2], _MULTIPLIERS, strict=True)
        )
        words = [
            (other >> 32) ^ words[1] ^ (first + np.uint64(turn * _INCREMENTS[0])),
            other,
            (one >> 32) ^ words[3] ^ (second + np.uint64(turn * _INCREMENTS[1])),
            one,
        ]
    return functools.reduce(jnp.bitwise_xor, words).astype(np.uint32)


def _product(multiplier: int, word: Array) -> tuple[Array, Array]:
    """The high and the low word of a product, from halves of 16 bits."""
    a, b = map(np.uint32, divmod(multiplier, 2**16))
    c, d = word >> 16, word & 0xFFFF
    middle = a * d + (b * d >> 16)
    high = a * c + (middle >> 16) + ((b * c + (middle & 0xFFFF)) >> 16)
    return high, np.uint32(multiplier) * word


def _hash(key: Array, place: int, counter: Array) -> list[Array]:
    """Salmon and others' Philox4x32-10, of a counter in one of the four places."""

    def turn(number: Array, words: list[Array]) -> list[Array]:
        first, second = (key[i] + number * np.uint32(_INCREMENTS[i]) for i in (0, 1))
        (high, low), (other_high, other_low) = map(_product, _MULTIPLIERS, words[::2])
        return [other_high ^ words[1] ^ first, other_low, high ^ words[3] ^ second, low]

    zero = (counter ^ key[0]) * 0  # Typed as the results will be, wherever they are sharded.
    words = [zero + counter if index == place else zero for index in range(4)]
    # Unrolled, the rounds would take XLA minutes to compile.
    return lax.fori_loop(np.uint32(0), np.uint32(10), turn, words)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width != 32:
        raise NotImplementedError("These keys give words of 32 bits.")
    hashed = _hash(key, 1, _counters(shape))
    return functools.reduce(jnp.bitwise_xor, hashed).astype(np.uint32)


def _fold_in(key: Array, number: Array | int) -> Array:
    return jnp.stack(_hash(key, 3, jnp.asarray(number, jnp.uint32))[:2], -1)


@functools.cache
def portable_philox() -> Hashable:
    """A kind of key that gives the words of JAX's Philox, and compiles anywhere."""
    return define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
        split=lambda key, shape: _fold_in(key, _counters(shape)),
        random_bits=_bits,
        fold_in=_fold_in,
        name="jaxenopt_philox",
        tag="philox",
    )
