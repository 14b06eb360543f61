"""Random keys among other arrays. Arithmetic and NumPy refuse them."""

import jax

from jaxenopt._types import PyTree


def is_key(leaf: object) -> bool:
    """Whether this is an array of typed keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def keys_as_words(tree: PyTree) -> PyTree:
    """The pytree, with each key replaced by its integers."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)
