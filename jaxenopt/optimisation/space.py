"""The controls as one vector, with their bounds."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array, is_traced, real_array
from jaxenopt.estimators.realisations import as_arrays


def _refuse(broken: Any, message: str, *vectors: Any) -> None:
    """Raise for the first control where `broken` holds, if that is known yet."""
    if not is_traced(broken) and broken.any():
        index = int(broken.argmax())
        raise ValueError(message.format(*(f"{v[index]:g}" for v in vectors), i=index))


@dataclass(frozen=True, eq=False)
class Space:
    """The structure of a pytree of controls, and the box that it stays in."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    lower: Any = -np.inf
    upper: Any = np.inf

    @classmethod
    def of(cls, controls: Any, lower: Any = None, upper: Any = None) -> "Space":
        """The space of controls like these. Bounds may be scalars, or pytrees that match."""
        leaves, structure = jax.tree.flatten(as_arrays(controls))
        leaves = [finite_array("start", leaf) for leaf in leaves]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("start holds no controls. Give at least one number.")
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(leaf.dtype for leaf in leaves)))
        space = cls(structure, tuple(leaf.shape for leaf in leaves), dtype)
        low = space.broadcast("lower", -np.inf if lower is None else lower)
        high = space.broadcast("upper", np.inf if upper is None else upper)
        if not is_traced(low, high):
            message = "Control {i} has a lower bound of {} and an upper of {}. Make lower ≤ upper."
            _refuse(~(low <= high), message, low, high)
            inner = _rounded(low, dtype, np.inf), _rounded(high, dtype, -np.inf)
            low, high = (np.where(inner[0] <= inner[1], a, low.astype(dtype)) for a in inner)
        return cls(structure, space.shapes, dtype, low.astype(dtype), high.astype(dtype))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def broadcast(self, name: str, tree: Any) -> Any:
        """A value for each control, from one for all, for each leaf or for each entry."""
        whole = self.structure.unflatten([0] * len(self.shapes))
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(as_arrays(tree), whole))
            xp: Any = jnp if is_traced(leaves) else np
            parts = zip(leaves, self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(real_array(name, a), s).ravel() for a, s in parts]
            )
        except ValueError:
            raise ValueError(
                f"{name} must be one number or match start, whose shapes are {list(self.shapes)}, "
                f"but it is {tree!r:.80}."
            ) from None

    def flatten(self, tree: Any) -> Array:
        """The controls as a vector."""
        return jnp.concatenate(
            [jnp.ravel(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        )

    def unflatten(self, flat: Any) -> Any:
        """The pytree of a NumPy or JAX vector. Leading axes stay in front."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return self.structure.unflatten(
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def clip(self, points: Array) -> Array:
        """Points `(..., d)` moved inside the bounds."""
        bounds = (jnp.broadcast_to(bound, points.shape) for bound in (self.lower, self.upper))
        return jnp.clip(points, *bounds)

    def check_start(self, start: Any) -> tuple[Array, Any]:
        """The start as a vector, and whether it is inside the bounds, up to their rounding."""
        flat = self.broadcast("start", start).astype(self.dtype)
        slack = 2 * float(jnp.finfo(self.dtype).eps) * abs(flat)
        inside = (self.lower - slack <= flat) & (flat <= self.upper + slack)
        message = "Control {i} starts at {}, outside its bounds [{}, {}]. Start inside them."
        _refuse(~inside, message, flat, self.lower, self.upper)
        return flat, inside.all()


def _rounded(bound: np.ndarray, dtype: Any, inwards: float) -> np.ndarray:
    """The bound in `dtype`, never outside the one given."""
    with np.errstate(over="ignore"):
        cast = bound.astype(dtype)
    outside = cast < bound if inwards > 0 else cast > bound
    return np.where(outside, np.nextafter(cast, np.asarray(inwards, dtype)), cast)
