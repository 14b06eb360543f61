"""Pytrees of controls as vectors, and back. The order is that of `jax.tree.leaves`."""

import math
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef

from jaxenopt._checks import is_traced, real_array
from jaxenopt._jax.programs import call
from jaxenopt._labels import aligned, is_pandas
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


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        _is_list_of_numbers(item) or _listed_shape(item) == () for item in node
    )


def is_tree(value: PyTree, ndim: int) -> bool:
    """Whether this is a pytree, where an array of `ndim` axes would do too.

    A list or a tuple that spells such an array is that array.
    """
    if hasattr(value, "shape") or _is_list_of_numbers(value):
        return False
    shape = _listed_shape(value)
    if shape is not None and len(shape) <= ndim:
        return False
    return not jax.tree_util.treedef_is_leaf(jax.tree.structure(value))


def _array(name: str, path: KeyPath, leaf: PyTree) -> Flat:
    try:
        return real_array(name, leaf)
    except TypeError:
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but controls must be "
            "arrays of real numbers. Pass only the arrays, and put the rest back inside the loss: "
            "with equinox.partition(model, equinox.is_inexact_array) and equinox.combine, or with "
            "flax.nnx.split and flax.nnx.merge."
        ) from None


def with_array_leaves(name: str, tree: PyTree) -> PyTree:
    """The pytree with arrays of floats for leaves. Any other leaf is refused, with the remedy."""
    return jax.tree.map_with_path(
        lambda path, leaf: _array(name, path, leaf), tree, is_leaf=_is_list_of_numbers
    )


def _joined(parts: list[Flat]) -> Array:
    xp, dtype = library(*parts), np.result_type(*(part.dtype for part in parts))
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    return xp.concatenate([xp.asarray(part, dtype) for part in parts], -1)


@dataclass(frozen=True)
class Structure:
    """How one point's vector is divided among the leaves of a pytree."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, name: str, points: PyTree, leading: int = 0) -> "Structure":
        """That of these points, whose leaves share so many leading axes."""
        leaves, tree = jax.tree.flatten(with_array_leaves(name, points))
        shapes = [leaf.shape for leaf in leaves]
        if len({shape[:leading] for shape in shapes}) > 1 or any(len(s) < leading for s in shapes):
            axes = "axis of N members" if leading == 1 else "two axes, (M, K)"
            raise ValueError(
                f"Every array in {name} must lead with the same {axes}, but the shapes are "
                f"{shapes!s:.200}. Draw them with eo.Gaussian(controls, std=...).sample."
            )
        structure = cls(tree, tuple(shape[leading:] for shape in shapes))
        if not structure.size:
            raise ValueError(f"{name} holds no controls. Give at least one number.")
        return structure

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> list[str]:
        """One for each entry of the vector, such as `layer.weight[0,1]`."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (f"[{','.join(map(str, index))}]" if index else "")
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def _mismatch(self, name: str, value: PyTree) -> ValueError:
        return ValueError(
            f"{name} must match the controls, which are {self.tree!s:.200} with the shapes "
            f"{list(self.shapes)!s:.200}, but it is {value!r:.200}."
        )

    def flatten(self, name: str, points: PyTree) -> Flat:
        """The `(..., d)` vectors of points that have this structure, after any leading axes."""
        leaves, tree = jax.tree.flatten(with_array_leaves(name, _by_name(points)))
        if tree != self.tree:
            raise self._mismatch(name, points)
        lead = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        if [leaf.shape for leaf in leaves] != [lead + shape for shape in self.shapes]:
            raise self._mismatch(name, points)
        sizes = map(math.prod, self.shapes)
        return _joined([leaf.reshape(*lead, n) for leaf, n in zip(leaves, sizes, strict=True)])

    def broadcast(self, name: str, value: PyTree) -> Flat:
        """A vector, from one number for all controls, for each branch or for each entry."""
        given = with_array_leaves(name, _by_name(value))
        try:
            return self.filled(name, given)
        except ValueError:
            raise self._mismatch(name, value) from None

    def filled(self, name: str, arrays: PyTree) -> Array:
        """`broadcast`, for a pytree of arrays. It raises ValueError if they do not fit."""
        whole = self.tree.unflatten([0] * len(self.shapes))
        leaves = [real_array(name, a) for a in jax.tree.leaves(jax.tree.broadcast(arrays, whole))]
        parts = zip(leaves, self.shapes, strict=True)
        return _joined([library(a).broadcast_to(a, shape).ravel() for a, shape in parts])

    def unflatten(self, flat: Flat) -> PyTree:
        """The pytree of `(..., d)` vectors. Leading axes stay in front."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return self.tree.unflatten(
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )


def _by_name(value: PyTree) -> PyTree:
    """A Series meets named controls as a dict does."""
    return dict(value.items()) if is_pandas(value) else value


def matched(name: str, value: PyTree, like: PyTree) -> PyTree:
    """`value`, with each pandas leaf in the order of the labels of the same leaf of `like`."""
    labelled = {path: leaf for path, leaf in jax.tree.leaves_with_path(like) if is_pandas(leaf)}

    def match(path: KeyPath, leaf: PyTree) -> PyTree:
        if path not in labelled or not is_pandas(leaf):
            return leaf
        return aligned(name, leaf, *(axis.tolist() for axis in labelled[path].axes[-leaf.ndim :]))

    return jax.tree.map_with_path(match, value) if labelled else value


def in_brief(tree: PyTree) -> str:
    """One line, with the numbers of vectors and the shapes of larger arrays."""

    def leaf(array: PyTree) -> str:
        large = getattr(array, "ndim", 0) > 1 or is_traced(array)
        return f"{array.dtype}{list(array.shape)}" if large else str(array)

    return " ".join(str(jax.tree.map(leaf, tree)).replace("'", "").split())


def restored(structure: Structure | None, flat: Flat) -> PyTree:
    """A result in the user's form. Outside jit it takes one program, and not one for each leaf."""
    if structure is None:
        return flat
    if isinstance(flat, np.ndarray):
        return structure.unflatten(flat)
    return call(Structure.unflatten, (structure,), flat)
