"""What a user knows of a gradient before any data: `prior=`, and `guided_covariance`."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import finite_array, is_traced, non_negative, non_negative_scalar
from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, is_pandas, labels_along
from jaxenopt.controls.trees import Flat, as_arrays, is_tree, library
from jaxenopt.regression.posterior import NO_PRIOR, Priors, Root
from jaxenopt.regression.pseudo_inverse import pinv
from jaxenopt.sampling.gaussian import check_dense, covariance_root


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GuidedCovariance:
    """What `guided_covariance` returns. `np.asarray` gives it as a matrix."""

    directions: tuple[PyTree, ...]  # As the user wrote them.
    share: Array

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return (sum(map(np.size, jax.tree.leaves(self.directions[0]))),) * 2

    def root(self, controls: Controls | None) -> Root:
        """In the order of these controls, or else of the first direction."""
        first = self.directions[0]
        if controls is None and (is_pandas(first) or is_tree(first, 1)):
            controls = Controls.like(first)
        vectors = [_flat(direction, controls) for direction in self.directions]
        if len({vector.shape for vector in vectors}) > 1 or vectors[0].ndim != 1:
            raise ValueError(
                "The directions of guided_covariance must be vectors of one length, but have the "
                f"shapes {[vector.shape for vector in vectors]}."
            )
        xp = library(vectors, self.share)  # type: ignore[arg-type]
        rows = xp.stack(vectors)
        sizes = xp.abs(rows).max(1, keepdims=True)
        rows = rows / xp.where(sizes > 0, sizes, 1)
        cutoff = len(rows.T) ** 0.5 * 4 * float(np.finfo(np.float32).eps)  # Of repeated directions.
        inverse = np.linalg.pinv(rows, cutoff) if xp is np else pinv(rows, truncate=cutoff)
        along = (inverse * rows.T).sum(1)  # The diagonal of the projection onto them.
        d = len(along)
        count = xp.round(along.sum())
        is_mixed = (count > 0) & (count < d)
        inside = xp.where(is_mixed, self.share * d / xp.maximum(count, 1), 1)
        outside = xp.where(is_mixed, (1 - self.share) * d / xp.maximum(d - count, 1), 1)
        factors = inverse * (inside**0.5 - outside**0.5), rows
        return Root(outside**0.5, factors, outside + (inside - outside) * along)

    def __jax_array__(self) -> Flat:
        check_dense(self.shape[0])
        outside, (left, right), _ = self.root(None)
        xp = library(left)
        with jax.default_matmul_precision("highest"):
            change = left @ (2 * outside * right + (right @ left) @ right)
        return outside**2 * xp.eye(len(left), dtype=left.dtype) + change

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.__jax_array__(), dtype)

    def __matmul__(self, other: Flat) -> Flat:
        return self.__jax_array__() @ other


def guided_covariance(directions: PyTree, *, share: Numbers = 0.5) -> GuidedCovariance:
    """A `prior=` which says that the gradient lies near some directions, with either sign.

    Args:
        directions: One gradient, such as a cheap model's or the last step's. Or several, in a list
            or as the rows of an array. Only their span matters. Zeros give no guidance.
        share: Of the covariance's trace, which is d, that lies in their span. The rest is spread
            evenly over all other directions.

    Returns:
        The covariance. It keeps only the directions, and `np.asarray` gives the d × d matrix.

    Examples:
        >>> print(np.asarray(eo.guided_covariance([3.0, 0.0, 0.0], share=0.8)).diagonal())
        [2.4 0.3 0.3]
    """
    share = non_negative_scalar("share", share)
    if not is_traced(share) and share > 1:
        raise ValueError(f"share is a part of the trace, but got {share}. Use 0 to 1.")
    if is_pandas(directions):
        listed = [directions] if directions.ndim == 1 else [row for _, row in directions.iterrows()]
    elif is_tree(directions, 2):
        listed = directions if type(directions) is list else [directions]
    elif type(directions) is list and any(map(is_pandas, directions)):
        listed = directions
    else:
        rows = finite_array("directions", directions)
        listed = list(library(rows).atleast_2d(rows))
    if not listed or not sum(map(np.size, jax.tree.leaves(as_arrays(listed[0])))):
        raise ValueError("directions is empty. Give at least one gradient.")
    guided = GuidedCovariance(tuple(listed), share)
    guided.root(None)  # It refuses what is wrong with them.
    return guided


def _flat(value: PyTree, controls: Controls | None) -> Array:
    """A vector or a matrix over the controls, in their flat order."""
    if controls is not None:
        value = controls.covariance(value, "prior")
    elif len(getattr(value, "axes", ())) == 2:
        labels = labels_along(value)
        value = aligned("prior", value, labels, labels)
    return finite_array("prior", value)


def _root(prior: PyTree, controls: Controls | None, d: int) -> Root:
    if isinstance(prior, GuidedCovariance):
        if prior.shape != (d, d):
            raise ValueError(f"prior describes {prior.shape[0]} controls, but there are {d}.")
        return prior.root(controls)
    cov = _flat(prior, controls)
    if cov.shape not in ((d,), (d, d)):
        raise ValueError(
            f"prior is the gradient's covariance, so it must have shape ({d}, {d}), or be {d} "
            f"variances, but has shape {cov.shape}. Put several matrices in a list."
        )
    xp = library(cov)
    if cov.ndim == 2:
        check_dense(d)
        root = covariance_root(cov, "prior")
        variances = (root**2).sum(1)
    else:
        variances = non_negative("prior", cov)
        root = xp.sqrt(variances)
    largest = variances.max()
    if not is_traced(largest) and not largest:
        raise ValueError("prior is zero, which leaves no gradient possible. Leave it out.")
    root = root / largest**0.5
    if cov.ndim == 1:
        return Root(root, (), variances / largest)
    return Root(xp.zeros((), cov.dtype), (root,), variances / largest)


def _is_candidate(item: PyTree) -> bool:
    """Whether this entry of a list is more than a number or a row of a matrix."""
    return item is None or is_tree(item, 2) or np.ndim(item) == 2


def checked_priors(prior: PyTree, controls: Controls | None, d: int) -> Priors:
    """A user's `prior=`, over the flat controls. What it returns passes again as it is."""
    if prior is None:
        return NO_PRIOR
    if isinstance(prior, tuple) and prior and isinstance(prior[-1], Root):
        return prior
    is_list = isinstance(prior, list | tuple) and all(map(_is_candidate, prior))
    if is_list or getattr(prior, "ndim", 0) == 3:
        return None, *(_root(item, controls, d) for item in prior if item is not None)
    return (_root(prior, controls, d),)
