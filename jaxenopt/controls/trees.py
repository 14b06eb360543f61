"""What a user's nest of lists, dicts and arrays spells: one array, or a pytree of several."""

from types import ModuleType, UnionType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from jaxenopt._checks import is_traced, real_array
from jaxenopt._types import PyTree

Flat = Array | np.ndarray


def library(*arrays: Flat | float) -> ModuleType:
    """NumPy for concrete arrays, so that float64 settings survive while x64 is off."""
    return jnp if is_traced(arrays) else np


def _listed_shape(node: object) -> tuple[int, ...] | None:
    """The shape of a number, an array, or a rectangular nest of plain lists and tuples of them."""
    if isinstance(node, int | float | range) or hasattr(node, "shape"):
        return np.shape(node)
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return None
    shapes = set(map(_listed_shape, node)) or {()}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(node), *shape)


def _is_numbers(node: object, kinds: type | UnionType = list | tuple | range) -> bool:
    """Whether a node is a nest of scalars in these containers, and so spells one array."""
    if not isinstance(node, kinds) or not node:
        return False
    items: PyTree = node
    return all(_is_scalar(item) or _is_numbers(item, kinds) for item in items)


def _is_scalar(item: object) -> bool:
    return isinstance(item, int | float) or getattr(item, "shape", None) == ()


def is_tree(value: PyTree, ndim: int) -> bool:
    """Whether this is a pytree, where an array of `ndim` axes would do too.

    A list or a tuple that spells such an array is that array.
    """
    if hasattr(value, "shape") or _is_numbers(value, list):
        return False
    shape = _listed_shape(value)
    if shape is not None and len(shape) <= ndim:
        return False
    return not jax.tree_util.treedef_is_leaf(jax.tree.structure(value))


def with_array_leaves(name: str, tree: PyTree) -> PyTree:
    """The pytree with arrays of floats for leaves. Any other leaf is refused, with the remedy."""

    def convert(path: KeyPath, leaf: PyTree) -> Flat:
        try:
            return real_array(name, leaf)
        except TypeError:
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but controls must "
                "be arrays of real numbers. Pass only the arrays, and put the rest back inside the "
                "loss: with equinox.partition(model, equinox.is_inexact_array) and "
                "equinox.combine, or with flax.nnx.split and flax.nnx.merge."
            ) from None

    return jax.tree.map_with_path(convert, tree, is_leaf=lambda node: _is_numbers(node, list))


def as_arrays(xs: PyTree) -> PyTree:
    """`xs` with arrays for leaves. Concrete ones are NumPy's, so that they keep their dtype."""

    def convert(leaf: PyTree) -> PyTree:
        return leaf if isinstance(leaf, Array) else library(leaf).asarray(leaf)

    # A tuple of lists is a pytree of arrays, as a tuple of arrays is.
    branch = xs if isinstance(xs, tuple) and all(map(_is_numbers, xs)) else None
    return jax.tree.map(convert, xs, is_leaf=lambda node: node is not branch and _is_numbers(node))


def in_order_of(like: PyTree, tree: PyTree) -> PyTree:
    """The tree with the keys of each dict in the order that they have in `like`."""
    if type(tree) is dict and isinstance(like, dict):
        return {key: in_order_of(like[key], tree[key]) for key in like}
    if type(tree) in (list, tuple) and isinstance(like, list | tuple):
        return type(tree)(map(in_order_of, like, tree))
    return tree


def in_brief(tree: PyTree) -> str:
    """One line, with the numbers of vectors and the shapes of larger arrays."""

    def leaf(array: PyTree) -> str:
        large = getattr(array, "ndim", 0) > 1 or is_traced(array)
        return f"{array.dtype}{list(array.shape)}" if large else str(array)

    return " ".join(str(jax.tree.map(leaf, tree)).replace("'", "").split())
