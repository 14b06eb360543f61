"""Philox keys. On a CPU they draw and compile faster than JAX's default, Threefry."""

import functools
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array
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


def _hash(key: Array, place: int, counter: Array) -> list[Array]:
    """Salmon and others' Philox4x32-10, of a counter in one of the four places."""
    # In wide words, whose upper halves are left as they fall, a round needs no shuffles.
    first, second = key.astype(np.uint64)
    words = [jnp.zeros(counter.shape, np.uint64)] * 4
    words[place] = counter.astype(np.uint64)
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
    return words


@jax.jit
def words_at(key: Array, places: Array) -> Array:
    """Those of the words that `jax.random.bits` gives a Philox key's data."""
    with jax.enable_x64(True):
        return functools.reduce(jnp.bitwise_xor, _hash(key, 1, places)).astype(np.uint32)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width != 32:
        raise NotImplementedError("These keys give words of 32 bits.")
    return words_at(key, _counters(shape))


def _fold_in(key: Array, number: Array | int) -> Array:
    with jax.enable_x64(True):
        return jnp.stack(_hash(key, 3, jnp.uint32(number))[:2], -1).astype(np.uint32)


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
