"""Ways to draw ensembles of unit variance, as `(d, n)` matrices with a member in each column.

Ramaswamy, Fonseca, Leeuwenburgh, Siraj and Van den Hof (2020), "Improved sampling strategies for
ensemble-based optimization", draw ensembles from them.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import one_of
from jaxenopt._cpu import horner, stored
from jaxenopt._jax.batching import one_matrix_at_a_time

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


_Shape = tuple[int, int]
_SOBOL_MAX_CONTROLS = 21201  # SciPy's table of direction numbers ends there.


def _mirrored(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    d, n = shape
    half = normals(key, (d, n // 2), dtype)
    both = half[:, None] * np.array([1, -1], dtype)[None, :, None]
    return jnp.pad(both.reshape(d, -1), ((0, 0), (0, n % 2)))


def _orthogonal(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    d, n = shape
    draws = normals(key, shape, dtype)
    offset = draws.mean(1, keepdims=True)
    left, _, right = one_matrix_at_a_time(jnp.linalg.svd)(draws - offset, full_matrices=False)
    rank = min(d, n - 1)
    frame = jnp.matmul(left[:, :rank], right[:rank], precision="highest")
    return offset + frame * ((n - 1) * d / rank) ** 0.5


def _from_fractions(fractions: Array) -> Array:
    edge = 2.0**-24
    return jax.scipy.special.ndtri(jnp.clip(fractions, edge, 1 - edge))


def _latin_hypercube(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    order_key, offset_key = jax.random.split(key)
    strata = jnp.broadcast_to(jnp.arange(shape[1], dtype=dtype), shape)
    strata = jax.random.permutation(order_key, strata, axis=1, independent=True)
    offsets = jax.random.uniform(offset_key, shape, jnp.float32).astype(dtype)
    return _from_fractions((strata + offsets) / shape[1])


def _sobol(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    """SciPy's points under a linear scramble and digital shift, done here to be traceable."""
    from scipy.stats import qmc  # Slow to import, and few callers need it.

    d, n = shape
    digits = (n - 1).bit_length()  # The first n points have no digits beyond these.
    points = (qmc.Sobol(d, scramble=False).random_base2(digits)[:n].T * 2.0**32).astype(np.uint32)
    noise = jax.random.bits(key, (digits + 1, d, 1), jnp.uint32)
    scrambled = jnp.broadcast_to(noise[digits], shape)
    for digit in range(digits):
        bit = np.uint32(1 << (31 - digit))
        column = bit | (noise[digit] & (bit - np.uint32(1)))
        scrambled ^= jnp.where((points & bit) > 0, column, np.uint32(0))
    return _from_fractions(((scrambled >> 9).astype(dtype) + 0.5) / 2**23)


SCHEMES: dict[str, Callable[[Array, _Shape, DTypeLike], Array]] = {
    "random": normals,
    "mirrored": _mirrored,
    "whitened": _orthogonal,
    "orthogonal": _orthogonal,
    "sobol": _sobol,
    "latin_hypercube": _latin_hypercube,
    "rademacher": rademacher,
    "hadamard": hadamard,
}
OF_SIGNS = ("rademacher", "hadamard")  # Their draws are ±1, and not Gaussian.


def check_scheme(sampling: str, d: int, n: int, center: bool) -> None:
    """Refuse a scheme that cannot give `n` members of `d` controls."""
    one_of("sampling scheme", sampling, SCHEMES)
    if n < 2 and (center or sampling in ("mirrored", "whitened", "orthogonal")):
        raise ValueError(
            "One member would be the mean itself. Draw at least 2 members, "
            "or pass center=False with random sampling."
        )
    if sampling == "whitened" and n <= d:
        raise ValueError(
            f"An exact sample covariance needs more members than controls, but got {n} and {d}. "
            f"Draw at least {d + 1}, or use sampling='orthogonal'."
        )
    if sampling == "sobol" and d > _SOBOL_MAX_CONTROLS:
        raise ValueError(
            f"Sobol points exist for up to {_SOBOL_MAX_CONTROLS} controls, not {d}. "
            "Use sampling='latin_hypercube'."
        )


def side_by_side(draw: Callable[[Array], Array], streams: Array) -> Array:
    """A grouped estimator's `(d, K, n)` points: K whole ensembles, each from its own stream."""
    return jax.vmap(draw, out_axes=1)(streams)


def shuffled(points: Array, key: Array, sampling: str) -> Array:
    """`(d, K, n)` points, with each group's made independent.

    Two scramblings of one Sobol point are strongly related, so each later ensemble is reordered.
    """
    if sampling != "sobol":
        return points
    key = jax.random.fold_in(key, np.uint32(2**32 - 3))
    ensembles = jnp.unstack(points, axis=1)
    later = (
        jax.random.permutation(jax.random.fold_in(key, k), each, axis=1)
        for k, each in enumerate(ensembles[1:])
    )
    return jnp.stack([ensembles[0], *later], 1)


def standard_normal(
    key: Array, shape: _Shape, dtype: DTypeLike, sampling: str, center: bool
) -> Array:
    """Draw an ensemble from N(0, I)."""
    check_scheme(sampling, *shape, center)
    draws = SCHEMES[sampling](key, shape, dtype)
    return draws - draws.mean(1, keepdims=True) if center else draws
