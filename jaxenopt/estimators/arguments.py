"""Checks the arguments of a direct call, and lays them out as plain arrays."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import finite_array, is_traced, one_of, real_array
from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import Labels, aligned, labels_along, labels_of
from jaxenopt.controls.trees import is_tree, library
from jaxenopt.estimators.definition import Definition
from jaxenopt.evaluation.evaluator import BlackBox, in_one_order, of_vectors, with_names
from jaxenopt.sampling.gaussian import Gaussian, for_controls, in_order

Options = Mapping[str, PyTree]


class FlatCall(NamedTuple):
    """An estimator's arguments, with each point a vector."""

    loss: Loss
    us: Numbers
    options: Options
    structure: Controls | None  # None if the points were vectors already.
    names: Controls | None  # The same, or their labels if they have any.


def _pairing(rows: Labels, members: Labels) -> list[int] | None:
    """The order in which member n has the label of realisation n mod M, if they are labelled so.

    Members may have names of their own, which say nothing of the pairing.
    """
    places = defaultdict(list)
    for place, label in enumerate(members):
        places[label].append(place)
    turns = len(members) // len(rows)
    if len(places) == len(rows) and all(len(places.get(row, ())) == turns for row in rows):
        return [places[row][turn] for turn in range(turns) for row in rows]
    if rows * turns != members and any(isinstance(row, str) and row in places for row in rows):
        raise ValueError(
            f"us is labelled {list(members)!r:.120}, which only partly matches the realisations, "
            f"{list(rows)!r:.120}. Give each as many members, or pass an array to go by position."
        )
    return None


def flat_call(loss: Loss, xs: PyTree, us: PyTree, options: Options, grouped: bool) -> FlatCall:
    """An estimator's call with plain arrays in place of pytrees and pandas objects."""
    if not (callable(loss) or isinstance(loss, BlackBox)) or isinstance(loss, Definition):
        raise TypeError(
            f"The loss must be a function, not {loss!r:.60}. The order is estimator(loss, xs, us), "
            "or eo.estimate(estimator, loss, xs, us)."
        )
    if isinstance(xs, Gaussian) or isinstance(us, Gaussian):
        raise TypeError("xs and us are ensembles, not distributions. Draw with .sample(key, N).")
    flat = dict(options)
    _, rows = in_one_order(xs)
    us, members = in_one_order(us)
    if rows and members and (order := _pairing(rows, members)):
        us = jax.tree.map(lambda part: part.take(order) if labels_of(part) else part, us)
    for name in ("baseline", "features", "mask"):
        if own := labels_along(flat.get(name)):
            wanted = rows or (members if members and set(members) == set(own) else None)
            flat[name] = aligned(name, flat[name], wanted)
            flat[name] = flat[name] if name == "baseline" else np.asarray(flat[name])
    mean = flat.get("mean")
    cov = flat.get("cov")
    leading = 2 if grouped else 1
    if is_tree(us, leading + 1):
        structure = Controls.of("us", us, leading)
        if mean is not None:
            flat["mean"] = structure.broadcast("mean", mean)
        if isinstance(cov, Gaussian):
            flat["cov"] = for_controls(cov, structure)
        elif cov is not None:
            flat["cov"] = structure.covariance(cov)
        vectors = structure.vectors("us", us)
        return FlatCall(of_vectors(loss, structure), vectors, flat, structure, structure)
    columns = labels_along(us, -1)
    if columns:  # A dict of numbers is labelled too.
        import pandas

        mean, cov = (pandas.Series(a) if isinstance(a, Mapping) else a for a in (mean, cov))
    labels = columns or labels_along(mean)
    if mean is not None:
        flat["mean"] = aligned("mean", mean, labels)
    if isinstance(cov, Gaussian):
        flat["cov"] = in_order(cov, labels)
    elif cov is not None:
        flat["cov"] = aligned("cov", cov, labels, labels)
    vectors = np.asarray(us) if columns else us
    return FlatCall(with_names(loss, -1, columns), vectors, flat, None, Controls.labelled(labels))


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
    first = xp.asarray(us)[xp.arange(len(us)), xp.argmax(used, 1)]
    return _in_columns(xp.where(used[..., None], us, first[:, None])), used.T


def coarse_origin(members: Numbers, controls: Array) -> Array | None:
    """The size at which the controls would round as members of 16 bits have, if they are such."""
    dtype = getattr(members, "dtype", None)
    if dtype not in (jnp.float16, jnp.bfloat16):
        return None
    ratio = float(jnp.finfo(dtype).eps) / float(jnp.finfo(controls.dtype).eps)
    return ratio * abs(controls).reshape(len(controls), -1).max(1)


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
    dtype = jax.dtypes.canonicalize_dtype(dtype) if is_traced(baseline) else dtype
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
