"""Designs of signs from Hadamard matrices, whose rows are orthogonal and whose columns are too.

Ramaswamy, Fonseca, Leeuwenburgh, Siraj and Van den Hof (2020), "Improved sampling strategies for
ensemble-based optimization", draw ensembles from them.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

_LARGEST_TABLE = 512  # Rows. A larger matrix comes from doubling one, and is never formed.


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _jacobsthal(q: int) -> np.ndarray | None:
    """Whether a − b is a square in the field of q elements, for a prime or a prime's square."""
    p = q if _is_prime(q) else math.isqrt(q)
    if p < 3 or not _is_prime(p) or q not in (p, p * p):
        return None
    character = np.full(p, -1)
    character[np.arange(p) ** 2 % p] = 1
    character[0] = 0
    high, low = (digit[:, None] - digit for digit in np.divmod(np.arange(q), p))
    # An element of the larger field is low + high·√r, and is a square if its norm is.
    return character[(low if q == p else low**2 - character.argmin() * high**2) % p]


def _paley(order: int) -> np.ndarray | None:
    """The matrix of this order from either of Paley's constructions, if one applies."""
    if order == 1:
        return np.ones((1, 1), int)
    if order % 4 == 0 and (core := _jacobsthal(order - 1)) is not None:
        skew = np.pad(core, (1, 0))
        skew[0, 1:] = 1
        skew[1:, 0] = -1
        return skew + np.eye(order, dtype=int)
    if order % 8 == 4 and (core := _jacobsthal(order // 2 - 1)) is not None:
        conference = np.pad(core, (1, 0), constant_values=1)
        conference[0, 0] = 0
        zeros = np.kron(conference == 0, [[1, -1], [-1, -1]])
        return np.kron(conference, [[1, 1], [1, -1]]) + zeros
    return None


@functools.cache
def _least_matrix(rows: int) -> tuple[np.ndarray, int]:
    """A table whose first column is constant, and how often to double it to have so many rows."""
    for order in itertools.count(rows):
        for doublings in reversed(range((order & -order).bit_length())):
            size = order >> doublings
            if size <= _LARGEST_TABLE and (table := _paley(size)) is not None:
                return (table * table[:, :1]).astype(np.int8), doublings
    raise AssertionError("Every power of two has one.")


def rademacher(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Independent signs."""
    return 2 * (jax.random.bits(key, shape, np.uint32) >> 31).astype(dtype) - 1


def hadamard(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Random rows of the least matrix that is large enough, as members, with random signs."""
    d, n = shape
    table, doublings = _least_matrix(max(d, n))
    order = len(table) << doublings
    keys = jax.random.split(key, 4)
    spare = int(n > d)  # Then the constant column is left out, and the others are balanced.
    members = jax.random.permutation(keys[0], np.arange(order, dtype=np.int32))[None, :n]
    controls = jax.random.permutation(keys[1], np.arange(spare, order, dtype=np.int32))[:d, None]
    # Sylvester's doubling flips an entry's sign for each low bit that its row and column share.
    flips = jax.lax.population_count(members & controls & (2**doublings - 1)) & 1
    entries = jnp.asarray(table, dtype)[members >> doublings, controls >> doublings]
    entries *= (1 - 2 * flips.astype(dtype)) * rademacher(keys[2], (d, 1), dtype)
    return entries if spare else entries * rademacher(keys[3], (1, n), dtype)
