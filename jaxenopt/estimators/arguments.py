"""Checks the arguments of a direct call, and lays them out for the estimator's halves."""

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import finite_array, is_traced, one_of, real_array
from jaxenopt._types import Numbers
from jaxenopt.controls.trees import library
from jaxenopt.estimators.definition import Definition
from jaxenopt.sampling.gaussian import Gaussian


def control_columns(
    estimator: Definition, members: Numbers, mask: Numbers | None, realisations: int
) -> tuple[Array, Array | None]:
    """`us` and `mask` with members on the last axis."""
    us = real_array("us", members)
    name = estimator.name
    if mask is not None and estimator.groups != "any":
        raise TypeError(f"{name} takes no mask=. Use generalized_stosag for unequal groups.")
    if estimator.groups is None:
        if us.ndim != 2 or us.shape[1] == 0:
            raise ValueError(
                f"{name} needs us of shape (N, d), with a member in each row, but got {us.shape}."
            )
        if len(us) < 2:
            raise ValueError(f"{name} needs at least 2 members, but us has shape {us.shape}.")
        return _in_columns(us), None
    k = "2" if estimator.groups == "two" else "K ≥ 2"
    grouped = us.ndim == 3 and len(us) == realisations and us.shape[1] >= 2 and us.shape[2] > 0
    if not grouped or (estimator.groups == "two" and us.shape[1] != 2):
        raise ValueError(
            f"{name} needs us of shape (M, {k}, d), a group of points for each of the "
            f"M = {realisations} realisations, but got {us.shape}. "
            f"Draw them with controls.sample(key, ({realisations}, 2))."
        )
    if mask is None:
        return _in_columns(us), None
    used = _checked_mask(mask, us.shape)
    xp = library(us, used)
    # Padding may be anything, even NaN, so a real point of its group stands in for it.
    first = us[xp.arange(len(us)), xp.argmax(used, 1)]
    return _in_columns(xp.where(used[..., None], us, first[:, None])), used.T


def _in_columns(us: Array) -> Array:
    us = finite_array("us", us)
    return us.astype(jax.dtypes.canonicalize_dtype(us.dtype)).T


def _checked_mask(given: Numbers, shape: tuple[int, ...]) -> Array:
    mask = real_array("mask", given) != 0
    if mask.shape != shape[:2]:
        raise ValueError(f"mask must have shape {shape[:2]} to match us, but has {mask.shape}.")
    if not is_traced(mask) and (mask.sum(1) < 2).any():
        raise ValueError(
            f"mask leaves realisation {mask.sum(1).argmin()} with fewer than 2 points, which "
            "say nothing of a slope. Give it 2, or drop it from xs and us."
        )
    return mask


def checked_mean(given: Numbers, controls: Array) -> Array:
    """A given μ, as a vector."""
    d = len(controls)
    mean = finite_array("mean", given)
    if mean.shape not in ((), (d,)):
        raise ValueError(f"mean must have shape ({d},) to match us, but has shape {mean.shape}.")
    return mean.astype(controls.dtype) * np.ones(d, controls.dtype)


def checked_baseline(given: Numbers, realisations: int, dtype: DTypeLike) -> Array:
    """A known ℓ(X, μ) as `(objectives, M)`."""
    baseline = real_array("baseline", given)
    if baseline.ndim not in (1, 2) or len(baseline) != realisations:
        raise ValueError(
            f"baseline is ℓ(X, μ), so it must have shape ({realisations},) or "
            f"({realisations}, objectives), but has shape {baseline.shape}."
        )
    return baseline.astype(dtype).reshape(realisations, -1).T


def preconditioner(
    precondition: str | None, cov: Gaussian | Numbers | None, d: int
) -> list[Gaussian]:
    """The covariances to multiply the gradient by."""
    one_of("precondition", precondition, (None, "once", "twice", "cross"))
    times = {"once": 1, "twice": 2}.get(precondition or "", 0)
    if bool(times) != (cov is not None):
        raise TypeError("cov= and precondition='once' or 'twice' go together. Pass both or none.")
    if not times:
        return []
    gaussian = cov if isinstance(cov, Gaussian) else Gaussian(np.zeros(d), cov=cov)
    if len(gaussian.mean) != d:
        raise ValueError(f"cov describes {len(gaussian.mean)} controls, but us has {d}.")
    return [gaussian] * times
