"""The user's controls, which may be any pytree, as one vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array
from jaxenopt._labels import aligned, is_pandas, labels_along
from jaxenopt._types import PyTree
from jaxenopt.evaluation.naming import Naming, entries, in_order_of
from jaxenopt.evaluation.realisations import as_arrays
from jaxenopt.sampling.structure import Structure


def _matched(name: str, value: PyTree, like: PyTree, absent: float | None) -> PyTree:
    """`value` in the order of the labels of `like`, with `absent` in place of None."""
    if is_pandas(like) and isinstance(value, Mapping):
        import pandas

        value = pandas.Series(value)
    if is_pandas(value) and isinstance(like, dict):
        value = dict(value.items())
    if is_pandas(value):
        axes = [labels_along(like, axis) for axis in range(like.ndim)] if is_pandas(like) else []
        down = value.ndim < len(axes) and set(value.index) == set(like.index) != set(like.columns)
        value = aligned(name, value, *(axes if down else axes[-value.ndim :]))
        array = value.to_numpy(float, na_value=np.nan if absent is None else absent)
        return array[:, None] if down else array
    if isinstance(value, dict) and isinstance(like, dict):
        return {key: _matched(name, part, like.get(key), absent) for key, part in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        parallel = isinstance(like, list | tuple) and len(like) == len(value)
        pairs = zip(value, like if parallel else [None] * len(value), strict=True)
        return type(value)(_matched(name, *pair, absent) for pair in pairs)
    return absent if value is None else value


@dataclass(frozen=True, eq=False)
class Controls:
    """A run's controls: their structure, their precision, and the user's names for them."""

    structure: Structure
    dtype: np.dtype
    given: PyTree = None  # As the user wrote them, for their names and order.

    @classmethod
    def like(cls, controls: PyTree) -> "Controls":
        """The structure of these."""
        leaves, tree = jax.tree.flatten(as_arrays(controls))
        leaves = [finite_array("start", leaf) for leaf in leaves]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("start holds no controls. Give at least one number.")
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(leaf.dtype for leaf in leaves)))
        return cls(Structure(tree, tuple(leaf.shape for leaf in leaves)), dtype, controls)

    @property
    def size(self) -> int:
        return self.structure.size

    @cached_property
    def naming(self) -> Naming:
        return Naming.of(self.given)

    @property
    def is_labelled(self) -> bool:
        """Whether any came in a pandas object."""
        return any(map(is_pandas, jax.tree.leaves(self.given)))

    def broadcast(self, name: str, tree: PyTree, absent: float | None = None) -> Array:
        """A value for each control, from one for all, for each leaf or for each entry.

        `absent` stands in for None.
        """
        tree = _matched(name, tree, self.given, absent)
        try:
            return self.structure.filled(name, as_arrays(tree))
        except ValueError:
            shapes = list(self.structure.shapes)
            raise ValueError(
                f"{name} must be one number or match start, whose shapes are {shapes}, "
                f"but it is {tree!r:.80}."
            ) from None

    def flatten(self, tree: PyTree) -> Array:
        """The controls as a vector."""
        return jnp.concatenate(
            [jnp.ravel(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        )

    def unflatten(self, flat: Array | np.ndarray) -> PyTree:
        """The pytree of a NumPy or JAX vector. Leading axes stay in front."""
        return self.structure.unflatten(flat)

    def present(self, flat: Array | np.ndarray) -> PyTree:
        """As `unflatten`, but a NumPy vector gets the user's order of keys, and labels."""
        tree = self.unflatten(flat)
        return self.dress(tree) if isinstance(flat, np.ndarray) else tree

    def by_name(self, tree: PyTree) -> PyTree:
        """Traced controls, with each array that came with labels as a dict of its last axis."""
        leaves = self.naming.in_flat_order
        return self.structure.tree.unflatten(
            entries(leaf.labels[-1], array) if leaf.labels else array
            for leaf, array in zip(leaves, jax.tree.leaves(tree), strict=True)
        )

    def dress(self, tree: PyTree) -> PyTree:
        """Concrete controls from `unflatten`, in the user's order and with their labels."""
        pairs = zip(self.naming.in_flat_order, jax.tree.leaves(tree), strict=True)
        return in_order_of(self.given, self.structure.tree.unflatten(a.label(b) for a, b in pairs))
