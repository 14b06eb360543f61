"""Ways to draw ensembles of unit variance, as `(d, n)` matrices with a member in each column."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import one_of
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt.sampling.hadamard import hadamard, rademacher
from jaxenopt.sampling.normals import normals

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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = (qmc.Sobol(d, scramble=False).random(n).T * 2.0**32).astype(np.uint32)
    digits = (n - 1).bit_length()  # The first n points have no digits beyond these.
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
