"""The user's controls, which may be any pytree, as one vector."""

import math
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxenopt._checks import finite_array, is_traced, real_array
from jaxenopt._types import PyTree
from jaxenopt.evaluation.realisations import as_arrays


@dataclass(frozen=True, eq=False)
class Controls:
    """The structure of a pytree of controls."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @classmethod
    def like(cls, controls: PyTree) -> "Controls":
        """The structure of these."""
        leaves, structure = jax.tree.flatten(as_arrays(controls))
        leaves = [finite_array("start", leaf) for leaf in leaves]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("start holds no controls. Give at least one number.")
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(leaf.dtype for leaf in leaves)))
        return cls(structure, tuple(leaf.shape for leaf in leaves), dtype)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def broadcast(self, name: str, tree: PyTree) -> Array:
        """A value for each control, from one for all, for each leaf or for each entry."""
        whole = self.structure.unflatten([0] * len(self.shapes))
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(as_arrays(tree), whole))
            xp: ModuleType = jnp if is_traced(leaves) else np
            parts = zip(leaves, self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(real_array(name, a), s).ravel() for a, s in parts]
            )
        except ValueError:
            raise ValueError(
                f"{name} must be one number or match start, whose shapes are {list(self.shapes)}, "
                f"but it is {tree!r:.80}."
            ) from None

    def flatten(self, tree: PyTree) -> Array:
        """The controls as a vector."""
        return jnp.concatenate(
            [jnp.ravel(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        )

    def unflatten(self, flat: Array | np.ndarray) -> PyTree:
        """The pytree of a NumPy or JAX vector. Leading axes stay in front."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return self.structure.unflatten(
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )
