"""The Gaussian distribution of controls or parameters, and coordinates that standardise it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import finite_array, non_negative, single_key, whole_number
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.programs import call
from jaxenopt._types import KeyLike, PyTree
from jaxenopt.controls.controls import Controls, restored
from jaxenopt.controls.labels import Labels, aligned, labelled, labels_along
from jaxenopt.controls.trees import Flat, in_brief, is_tree, library
from jaxenopt.sampling.schemes import check_scheme, shuffled, side_by_side, standard_normal

_MOST_DENSE = 20_000  # Controls. Such a matrix is 3.2 GB, and finding its root takes several.


def check_dense(d: int) -> None:
    """Refuse a d × d covariance that is too large."""
    if d > _MOST_DENSE:
        raise ValueError(
            f"A covariance matrix can have at most {_MOST_DENSE:,} rows, but this one has {d:,}. "
            "Give std= for independent controls, or use fewer."
        )


def _tolerance(matrix: Array) -> float:
    """How far from symmetric and semi-definite any matrix may be."""
    return max(1e-6, len(matrix) * float(jnp.finfo(matrix.dtype).eps))


def _rounding(cov: Array) -> Array:
    """How far each entry may be from the number that it stands for, by the digits that all have.

    They may be cut to six or more significant digits or decimals, or to float32. A round entry,
    such as a correlation's 1, is taken at its word, and so is a matrix of three digits.
    """
    xp = library(cov)
    kind = jnp.finfo(cov.dtype)
    sizes = xp.abs(cov)
    leading = 10 ** xp.floor(xp.log10(xp.where(sizes > 0, sizes, 1)))

    def is_multiple(unit: Array | float) -> Array:
        counts = sizes / unit
        return xp.abs(counts - xp.round(counts)) <= 3 * kind.eps * counts

    last = xp.zeros_like(sizes)
    for digits in range(6, kind.precision + 1):
        for unit in (10.0**-digits, leading * 10.0 ** (1 - digits)):
            last = xp.where(is_multiple(unit).all(), xp.maximum(last, unit), last)
    is_exact = is_multiple(leading / 100).all() | is_multiple(xp.where(last > 0, 1000 * last, 1))
    is_narrow = (sizes.astype(np.float32).astype(cov.dtype) == sizes).all()
    eps = xp.where(is_narrow, float(np.finfo(np.float32).eps), kind.eps)
    typed = xp.minimum(last / 2, sizes / 100)  # A coarser one cannot show a correlation to be 1.
    return xp.maximum(xp.where(is_exact, 0, typed), 3 * eps * sizes)


def _roots_and_vectors(matrix: Array, noise: Array | float) -> tuple[Array, Array]:
    """Of its eigenvalues, those that are no more than rounding count as zero."""
    xp: ModuleType = np if isinstance(matrix, np.ndarray) else jnp
    eigh = np.linalg.eigh if xp is np else one_matrix_at_a_time(jnp.linalg.eigh)
    _, vectors = eigh(matrix)
    # Rayleigh quotients, since the error of eigh's own small values grows with the largest.
    with jax.default_matmul_precision("highest"):
        values = (vectors * (matrix @ vectors)).sum(0)
    # Independent errors give eigenvalues of about the norm of a row of them.
    floor = 1.5 * xp.sqrt((noise * vectors**2).sum(0))
    valid = (values >= -floor - _tolerance(matrix) * values[-1]).all()
    roots = xp.where(valid, xp.sqrt(xp.where(values > floor, values, 0)), np.nan)
    return roots, cast(Array, vectors)


@jax.custom_jvp
def symmetric_root(matrix: Array, noise: Array | float = 0.0) -> Array:
    """The symmetric square root, or NaN if there is none.

    `noise` is a column with the sum of each row's squared rounding errors.
    """
    roots, vectors = _roots_and_vectors(matrix, noise)
    return jnp.matmul(vectors * roots[None], vectors.T, precision="highest")


@symmetric_root.defjvp
def _symmetric_root_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The derivative of eigh is infinite at repeated eigenvalues, but that of the root is not.
    roots, vectors = _roots_and_vectors(*primals)
    sums = roots[:, None] + roots[None]
    with jax.default_matmul_precision("highest"):
        rotated = vectors.T @ tangents[0] @ vectors / jnp.where(sums > 0, sums, jnp.inf)
        return symmetric_root(*primals), vectors @ rotated @ vectors.T


def covariance_root(cov: Array, name: str = "cov") -> Array:
    """R with R Rᵀ = cov, and of its rank. It goes through the correlations, to be free of units."""
    xp = library(cov)
    tolerance = _tolerance(cov)
    with np.errstate(all="ignore"):
        errors = _rounding(cov if xp is np else jax.lax.stop_gradient(cov))
    cov = cov.astype(np.float64) if xp is np else cov
    variances = xp.abs(xp.diag(cov))
    units = xp.sqrt(xp.where(variances == 0, 1, variances))
    spreads = xp.where(variances == 0, 0, units)[:, None]
    correlation = cov / xp.outer(units, units)
    noise = ((errors / xp.outer(units, units)) ** 2).sum(1, keepdims=True)
    if xp is not np:
        return spreads * symmetric_root(correlation, noise)
    if np.abs(correlation - correlation.T).max() > tolerance:
        raise ValueError(f"{name} is not symmetric. Pass the covariance, not a factor of it.")
    roots, vectors = _roots_and_vectors(correlation, noise)
    if np.isnan(roots).any():
        raise ValueError(
            f"{name} is not positive semi-definite: scaled to unit variances, it has the "
            f"eigenvalue {np.linalg.eigvalsh(correlation)[0]:.3g}. Check its entries, or clip its "
            "eigenvalues at zero."
        )
    return spreads * (vectors * roots) @ vectors.T


@jax.tree_util.register_pytree_node_class
class Gaussian:
    """The distribution N(mean, C). It is a pytree, and samples are differentiable in it.

    Pandas arguments are matched by their labels. Samples are arrays, in the order of `mean`.

    Args:
        mean: A vector of d numbers, or a pytree of arrays. Samples take its form and its dtype.
        std: The standard deviation: one number, or one for each control. For a pytree, it may
            also be one for each leaf or branch.
        cov: In place of `std`: variances, or a d × d matrix, which may be singular. Samples then
            have its rank. For a dict whose keys are not in sorted order, it must name the controls,
            as a DataFrame or a dict of variances.

    Attributes:
        root: The d standard deviations, or a d × d matrix R with R Rᵀ = C.
        labels: The controls' pandas labels, if they have any.

    Examples:
        >>> controls = eo.Gaussian([0.0, 1.0], std=0.1)
        >>> controls.sample(jax.random.key(0), 20).shape
        (20, 2)
        >>> eo.Gaussian({"rates": [1.0, 2.0], "depth": 9.0}, std=0.1).sample(0, 20)["depth"].shape
        (20,)
    """

    mean: PyTree
    root: Flat
    labels: Labels | None = None

    def __init__(self, mean: PyTree, *, std: PyTree = None, cov: PyTree = None) -> None:
        if (std is None) == (cov is None):
            raise TypeError("Give exactly one of std= and cov=.")
        name, spread = ("std", std) if cov is None else ("cov", cov)
        if getattr(cov, "ndim", 0) == 2:
            check_dense(len(cov))
        structure = Controls.of("mean", mean) if is_tree(mean, 1) else None
        if structure is None:
            self.labels = labels_along(mean) or labels_along(spread)
            if self.labels and isinstance(spread, Mapping):
                spread = type(mean)(spread)
            spread = aligned(name, spread, self.labels, self.labels)
        else:
            mean = structure.vectors("mean", mean)
            if cov is not None or labels_along(std):
                spread = structure.covariance(spread, name)
            else:
                spread = structure.broadcast(name, std)
        mean = finite_array("mean", mean)
        spread = finite_array(name, spread)
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(
                f"mean must be a vector of shape (d,), but has shape {mean.shape}. "
                "Put an array of any other shape in a dict."
            )
        d = len(mean) if mean.ndim else max(spread.shape, default=1)
        shapes = [(), (d,)] if cov is None else [(), (d,), (d, d)]
        if spread.shape not in shapes:
            raise ValueError(
                f"{name} has shape {spread.shape}, but the mean has {d} entries. "
                f"Give it one of the shapes {shapes}."
            )
        self.mean = restored(structure, library(mean).broadcast_to(mean, (d,)))
        if spread.ndim == 2:
            self.root = covariance_root(spread)
        else:
            xp = library(spread)
            spread = non_negative(name, spread)
            spread = xp.where(spread < 0, np.nan, spread) if cov is None else xp.sqrt(spread)
            self.root = xp.broadcast_to(spread, (d,))

    @property
    def std(self) -> PyTree:
        """The standard deviation of each control, in the form of `mean`."""
        std = self.root if self.root.ndim == 1 else (self.root**2).sum(1) ** 0.5
        return restored(structure_of(self), std)

    @property
    def cov(self) -> Flat:
        """The d × d covariance matrix. For a pytree, it is in the order of `jax.tree.leaves`."""
        root = self.root
        check_dense(len(root))
        with jax.default_matmul_precision("highest"):
            cov = library(root).diag(root**2) if root.ndim == 1 else root @ root.T
        structure = structure_of(self)
        return cov if structure is None else structure.marked(cov)

    def sample(
        self,
        key: KeyLike,
        shape: int | tuple[int, ...],
        *,
        center: bool = True,
        sampling: str = "random",
        dtype: DTypeLike | None = None,
    ) -> PyTree:
        """Draw an ensemble, with a member in each row.

        Args:
            key: A JAX key or an integer.
            shape: N, or (M, K) for K ensembles of M members, each treated on its own.
            center: Shift the ensemble so that its sample mean is `mean`.
            sampling: `"random"`; `"mirrored"` (pairs about the mean, which an odd member out sits
                on); `"whitened"` (the sample covariance is exact, for N > d); `"orthogonal"`
                (whitened within the directions that any N can span); `"sobol"` (scrambled, and
                best when N is a power of 2); `"latin_hypercube"`; `"rademacher"` (random steps of
                ±1 standard deviation); or `"hadamard"` (such steps, as orthogonal as N allows).
            dtype: Overrides the dtype of `mean`.

        Returns:
            An array of shape `(N, d)` or `(M, K, d)`, or a pytree whose leaves lead with N or
            (M, K).
        """
        counts = shape if isinstance(shape, tuple | list) else (shape,)
        if len(counts) not in (1, 2):
            raise ValueError(f"shape must be N or (M, K), but got {shape}.")
        members, *groups = (whole_number("The number of members", count) for count in counts)
        mean = flattened(self).mean
        dtype = jax.dtypes.canonicalize_dtype(mean.dtype if dtype is None else dtype)
        arrays = (library(a).asarray(a, dtype) for a in (mean, self.root))
        check_scheme(sampling, len(mean), members, center)
        static = members, tuple(groups), sampling, bool(center)
        return restored(structure_of(self), call(_sample, static, single_key(key), *arrays))

    def __repr__(self) -> str:
        spread = f"std={self.root}" if np.ndim(self.root) < 2 else "cov=..."
        return f"Gaussian(mean={in_brief(self.mean)}, {spread})"

    def tree_flatten(self) -> tuple[tuple[PyTree, Flat], Labels | None]:
        return (self.mean, self.root), self.labels

    @classmethod
    def tree_unflatten(cls, labels: Labels | None, leaves: tuple[PyTree, Flat]) -> "Gaussian":
        gaussian = object.__new__(cls)  # JAX rebuilds pytrees from leaves that no check would pass.
        gaussian.mean, gaussian.root = leaves
        gaussian.labels = labels
        return gaussian


def structure_of(gaussian: Gaussian) -> Controls | None:
    """The `Controls` of a Gaussian's mean, or None for a vector."""
    return None if hasattr(gaussian.mean, "shape") else Controls.of("mean", gaussian.mean)


def names_of(gaussian: Gaussian) -> Controls | None:
    """As `structure_of`, but also for a vector that has labels."""
    return structure_of(gaussian) or Controls.labelled(gaussian.labels)


def flattened(gaussian: Gaussian) -> Gaussian:
    """The same distribution, of vectors."""
    if (structure := structure_of(gaussian)) is None:
        return gaussian
    return Gaussian.tree_unflatten(None, (structure.vectors("mean", gaussian.mean), gaussian.root))


def with_root(gaussian: Gaussian, root: Flat) -> Gaussian:
    """The same mean, with another spread."""
    return Gaussian.tree_unflatten(gaussian.labels, (gaussian.mean, root))


def scaled(gaussian: Gaussian, factor: float | Array) -> Gaussian:
    """The same mean, with every standard deviation multiplied."""
    xp = library(gaussian.root, factor)
    return with_root(gaussian, xp.asarray(gaussian.root, xp.asarray(factor).dtype) * factor)


def _permuted(gaussian: Gaussian, own: Sequence[Hashable], wanted: Sequence[Hashable]) -> Gaussian:
    """The distribution of vectors, with the controls that are labelled `own` in another order."""
    order = aligned("cov", labelled(np.arange(len(own)), (tuple(own),)), wanted).to_numpy()
    flat = flattened(gaussian)
    return Gaussian.tree_unflatten(None, (flat.mean[order], flat.root[order]))


def in_order(gaussian: Gaussian, labels: Labels | None) -> Gaussian:
    """The distribution of vectors, for members with these columns, or with no labels."""
    structure = structure_of(gaussian)
    if structure and labels:
        return _permuted(gaussian, structure.spelling(labels), labels)
    if labels and gaussian.labels:
        return _permuted(gaussian, gaussian.labels, labels)
    if structure:
        structure.unambiguous("us", gaussian.root, gaussian.root.ndim)
    return flattened(gaussian)


def for_controls(gaussian: Gaussian, controls: Controls) -> Gaussian:
    """The distribution of the flat vectors of these controls."""
    if structure_of(gaussian):
        controls.vectors("cov's mean", gaussian.mean)  # Refuses that of other controls.
    elif gaussian.labels and gaussian.labels != tuple(range(controls.size)):
        return _permuted(gaussian, gaussian.labels, controls.spelling(gaussian.labels))
    else:
        controls.unambiguous("cov", gaussian.root, gaussian.root.ndim)
    return flattened(gaussian)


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

    if not groups:
        return draw(key).T
    return shuffled(side_by_side(draw, jax.random.split(key, *groups)), key, sampling).T


def shifted_and_scaled(z: Array, mean: Array, root: Array) -> Array:
    """Standard normal columns made into those of N(mean, R Rᵀ)."""
    z = root[:, None] * z if root.ndim == 1 else jnp.matmul(root, z, precision="highest")
    return mean[:, None] + z


def times_covariance(rows: Array, gaussian: Gaussian) -> Array:
    """rows · C, without forming a diagonal C."""
    root = jnp.asarray(gaussian.root, rows.dtype)
    if root.ndim == 1:
        return rows * root[None] ** 2
    return jnp.matmul(jnp.matmul(rows, root, precision="highest"), root.T, precision="highest")


Projection = Callable[[Array], Array]  # Moves `(..., d)` points into a feasible set.


def _anywhere(points: Array) -> Array:
    return points


class Frame(NamedTuple):
    """Coordinates with their origin at μ, and each control's spread as its unit."""

    mean: Array
    spread: Array

    @property
    def unit(self) -> Array:
        return jnp.where(self.spread > 0, self.spread, 1)

    def inward(self, points: Array) -> Array:
        """`(..., d)` points in these coordinates. An infinite bound stays so."""
        finite = jnp.isfinite(points)
        mean, unit = (jnp.broadcast_to(a, points.shape) for a in (self.mean, self.unit))
        return jnp.where(finite, (jnp.where(finite, points, 0) - mean) / unit, points)

    def outward(self, scaled: Array, project: Projection = _anywhere) -> Array:
        """`(..., d)` points in the user's units, projected."""
        mean, spread = (jnp.broadcast_to(a, scaled.shape) for a in self)
        return project(mean + spread * scaled)

    def applied(self, columns: Array, project: Projection = _anywhere) -> Array:
        """`(d, ...)` perturbations as they come out after projection and rounding."""
        return self.inward(self.outward(columns.T, project)).T

    @property
    def lost(self) -> Array:
        """Whether rounding swallows some control's perturbations, or none has any."""
        swallowed = self.spread < float(jnp.finfo(self.mean.dtype).eps) / 2 * jnp.abs(self.mean)
        return (swallowed & (self.spread > 0)).any() | (self.spread == 0).all()
