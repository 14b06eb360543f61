"""Casts and checks for users' arguments and keys. A traced value passes unchecked."""

import operator
from collections.abc import Collection
from typing import SupportsIndex, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxenopt._types import Numbers, PyTree


def is_key(leaf: object) -> bool:
    """Whether this is an array of typed keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def keys_as_words(tree: PyTree) -> PyTree:
    """The pytree, with each key replaced by its integers."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


Choice = TypeVar("Choice")

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no concrete value, as under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transformed() -> bool:
    """Whether this runs under any transformation, so that a closure may hold traced values."""
    return get_opaque_trace_state() != _NO_TRACE


def is_tracing(*trees: PyTree) -> bool:
    """Whether a leaf is traced, or jit would trace what is computed from concrete ones."""
    if trees and is_traced(trees):
        return True
    return is_transformed() and is_traced(jax.device_put(np.False_))


def has_64_bits() -> bool:
    """Whether JAX's 64-bit types are turned on in this thread."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def on_device(tree: PyTree) -> PyTree:
    """The pytree with JAX arrays for leaves. `jnp.asarray` may compile a program for each."""

    def convert(leaf: PyTree) -> Array:
        return leaf if isinstance(leaf, Array) else put(leaf)

    put = jnp.asarray if is_tracing() else jax.device_put
    return jax.tree.map(convert, tree)


def real_array(name: str, value: Numbers) -> Array:
    """A NumPy array, which keeps float64 whatever JAX's default, or a JAX one if traced."""
    try:
        array = jnp.asarray(value) if is_traced(value) else cast(Array, np.asarray(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize >= 4 else array.astype(np.float32)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.60}.")
    return array.astype(float)


def finite_array(name: str, value: Numbers) -> Array:
    """As `real_array`, refusing NaN and infinity."""
    array = real_array(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Pass finite numbers.")
    return array


def non_negative(name: str, value: Numbers) -> Array:
    """As `finite_array`, refusing negative entries."""
    array = finite_array(name, value)
    if not is_traced(array) and (array < 0).any():
        raise ValueError(f"{name} must not be negative, but got {array.min()}. Use 0 or more.")
    return array


def non_negative_scalar(name: str, value: Numbers) -> Array:
    """As `non_negative`, for one number."""
    array = non_negative(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. Use jax.vmap for several."
        )
    return array


def whole_number(name: str, value: object, minimum: int = 1, maximum: float = np.inf) -> int:
    """A static integer of at least `minimum`. A float such as 1e6 counts."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number (and static under jit), not {value!r:.60}."
        ) from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {number}.")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but got {number:,}.")
    return number


def one_of(name: str, value: Choice, choices: Collection[object]) -> Choice:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"Unknown {name} {value!r:.60}. Choose from {listed}.")
    return value


def typed_key(key: PyTree) -> Array:
    """Typed JAX keys from typed keys, legacy `PRNGKey` arrays or an integer seed."""
    if isinstance(key, int | np.integer):
        # jax.random.key drops the upper half of a seed when x64 is off.
        words = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
        return jax.random.wrap_key_data(on_device(words), impl="threefry2x32")
    if is_key(key):
        return key
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape[-1:] == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if dtype is not None and dtype.kind in "iu" and key.ndim == 0:
        return jax.random.key(key)
    raise TypeError(f"key must be an integer or made by jax.random.key, not {key!r:.60}.")


def single_key(key: PyTree) -> Array:
    """As `typed_key`, refusing a batch."""
    key = typed_key(key)
    if key.ndim:
        raise ValueError(f"Expected one key, but got shape {key.shape}. Use jax.vmap for a batch.")
    return key
