"""The Gaussian distribution of controls or uncertain parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import finite_array, is_traced, non_negative, single_key, whole_number
from jaxenopt._jax.programs import call
from jaxenopt.sampling.roots import covariance_root
from jaxenopt.sampling.schemes import check_scheme, side_by_side, standard_normal


@jax.tree_util.register_pytree_node_class
class Gaussian:
    """The distribution N(mean, C). It is a pytree, and samples are differentiable in it.

    Args:
        mean: A vector of d numbers. Samples take its dtype.
        std: The standard deviation: one number, or one for each control.
        cov: In place of `std`: a variance, d variances, or a d × d matrix, which may be singular.

    Attributes:
        root: The d standard deviations, or a d × d matrix R with R Rᵀ = C.

    Examples:
        >>> controls = eo.Gaussian([0.0, 1.0], std=0.1)
        >>> controls.sample(jax.random.key(0), 20).shape
        (20, 2)
    """

    mean: Any
    root: Any

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        if (std is None) == (cov is None):
            raise TypeError("Give exactly one of std= and cov=.")
        mean = finite_array("mean", mean)
        name = "std" if cov is None else "cov"
        spread = finite_array(name, std if cov is None else cov)
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(f"mean must be a vector of shape (d,), but has shape {mean.shape}.")
        d = len(mean) if mean.ndim else max(spread.shape, default=1)
        shapes = [(), (d,)] if cov is None else [(), (d,), (d, d)]
        if spread.shape not in shapes:
            raise ValueError(
                f"{name} has shape {spread.shape}, but the mean has {d} entries. "
                f"Give it one of the shapes {shapes}."
            )
        self.mean = _library(mean).broadcast_to(mean, (d,))
        if spread.ndim == 2:
            self.root = covariance_root(spread)
        else:
            xp, spread = _library(spread), non_negative(name, spread)
            spread = xp.where(spread < 0, np.nan, spread) if cov is None else xp.sqrt(spread)
            self.root = xp.broadcast_to(spread, (d,))

    @property
    def std(self) -> Any:
        """The standard deviation of each control."""
        return self.root if self.root.ndim == 1 else (self.root**2).sum(1) ** 0.5

    @property
    def cov(self) -> Any:
        """The d × d covariance matrix."""
        root, xp = self.root, _library(self.root)
        with jax.default_matmul_precision("highest"):
            return xp.diag(root**2) if root.ndim == 1 else root @ root.T

    def sample(
        self,
        key: Any,
        shape: int | tuple[int, ...],
        *,
        center: bool = True,
        sampling: str = "random",
        dtype: Any = None,
    ) -> Array:
        """Draw an ensemble, with a member in each row.

        Args:
            key: A JAX key or an integer.
            shape: N, or (M, K) for K ensembles of M members, each treated on its own.
            center: Shift the ensemble so that its sample mean is `mean`.
            sampling: `"random"`; `"mirrored"` (pairs about the mean, which an odd member out sits
                on); `"whitened"` (the sample covariance is exact, for N > d); `"orthogonal"`
                (whitened within the directions that any N can span); `"sobol"` (scrambled, and
                best when N is a power of 2); or `"latin_hypercube"`.
            dtype: Overrides the dtype of `mean`.

        Returns:
            An array of shape `(N, d)` or `(M, K, d)`.
        """
        counts = shape if isinstance(shape, tuple | list) else (shape,)
        if len(counts) not in (1, 2):
            raise ValueError(f"shape must be N or (M, K), but got {shape}.")
        members, *groups = (whole_number("The number of members", count) for count in counts)
        dtype = jax.dtypes.canonicalize_dtype(self.mean.dtype if dtype is None else dtype)
        arrays = (_library(a).asarray(a, dtype) for a in (self.mean, self.root))
        check_scheme(sampling, len(self.mean), members, center)
        static = members, tuple(groups), sampling, bool(center)
        return call(_sample, static, single_key(key), *arrays)

    def __repr__(self) -> str:
        spread = f"std={self.root}" if np.ndim(self.root) < 2 else "cov=..."
        return f"Gaussian(mean={self.mean}, {spread})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.mean, self.root), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, Any]) -> "Gaussian":
        gaussian = object.__new__(cls)  # JAX rebuilds pytrees from leaves that no check would pass.
        gaussian.mean, gaussian.root = leaves
        return gaussian


def _sample(
    members: int,
    groups: tuple[int, ...],
    sampling: str,
    center: bool,
    key: Array,
    mean: Array,
    root: Array,
) -> Array:
    def draw(key: Array) -> Array:
        z = standard_normal(key, (len(mean), members), mean.dtype, sampling, center)
        return shifted_and_scaled(z, mean, root)

    return (
        side_by_side(draw, jax.random.split(key, *groups)).transpose(2, 1, 0)
        if groups
        else draw(key).T
    )


def shifted_and_scaled(z: Array, mean: Array, root: Array) -> Array:
    """Standard normal columns made into those of N(mean, R Rᵀ)."""
    z = root[:, None] * z if root.ndim == 1 else jnp.matmul(root, z, precision="highest")
    return mean[:, None] + z


def _library(array: Any) -> Any:
    """NumPy for concrete arrays, so that float64 settings survive while x64 is off."""
    return jnp if is_traced(array) else np


def times_covariance(rows: Array, gaussian: Gaussian) -> Array:
    """rows · C, without forming a diagonal C."""
    root = jnp.asarray(gaussian.root, rows.dtype)
    if root.ndim == 1:
        return rows * root[None] ** 2
    return jnp.matmul(jnp.matmul(rows, root, precision="highest"), root.T, precision="highest")
