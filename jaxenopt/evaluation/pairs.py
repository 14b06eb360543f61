"""`Pairs`, the one way to say "evaluate these"."""

import math
from dataclasses import dataclass, field
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.controls.trees import library

MEAN_MODEL = -1  # Stands for x̄ among the indices of realisations.
_SWEEPS = 20  # Of alternating means, which converge quickly unless most pairs fail.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pairs:
    """A block of control vectors, and the realisations that they meet.

    The controls have shape `(d, ..., n)`: members are columns, as in the paper. Their values come
    back with shape `(objectives, ..., n)`.

    Attributes:
        controls: The points to evaluate.
        meet: `"own"`: column n meets realisation n mod M. `"mean"`: every column meets the mean
            model. `"all"`: every column meets every realisation, and gets their mean value.
        wants: `"values"`. `"own_objective"`: the controls are `(d, objectives, n)`, and each
            objective is read at its own points, giving `(objectives, n)`. `"slopes"`: derivatives
            by autodiff, `(objectives, d, n)`.
        active: Which points, of shape `(..., n)`, are needed. By default, all.
        indices: With `meet="own"`, the realisation that each of the n columns meets instead.
    """

    controls: Array
    meet: Literal["own", "mean", "all"] = field(default="own", metadata={"static": True})
    wants: Literal["values", "own_objective", "slopes"] = field(
        default="values", metadata={"static": True}
    )
    active: Array | None = None
    indices: Array | np.ndarray | None = field(default=None, kw_only=True)
    # In a list, with 64 bits on: a black box's values stay float64, whatever the controls are.
    wide: bool = field(default=False, kw_only=True, metadata={"static": True})


Blocks = tuple[Pairs, ...]


def count_pairs(pairs: Pairs, realisations: int) -> PyTree:
    """The number of evaluations that a block costs: an integer, or a traced one."""
    active = pairs.active
    points = (
        math.prod(pairs.controls.shape[1:])
        if active is None
        else library(active).asarray(active).sum()
    )
    return points * (realisations if pairs.meet == "all" else 1)


def as_list(pairs: Pairs, realisations: int) -> Pairs:
    """The block as a list: a column for each pair, with the index of its realisation."""
    columns = pairs.controls
    shape = columns.shape[1:]
    indices: Array | np.ndarray
    if pairs.meet == "all":
        columns = columns[:, None]
        indices = np.broadcast_to(np.arange(realisations)[:, None], (realisations, *shape))
    elif pairs.meet == "mean":
        indices = np.full(shape, MEAN_MODEL)
    elif pairs.indices is None:
        indices = np.broadcast_to(np.arange(shape[-1]) % realisations, shape)
    else:
        indices = jnp.broadcast_to(pairs.indices, shape)
    columns = jnp.broadcast_to(columns, (len(columns), *indices.shape))
    active = jnp.broadcast_to(True if pairs.active is None else pairs.active, indices.shape)
    return Pairs(
        columns.reshape(len(columns), -1),
        "mean" if pairs.meet == "mean" else "own",
        "slopes" if pairs.wants == "slopes" else "values",
        active.ravel(),
        indices=indices.ravel(),
    )


def host_pairs(columns: np.ndarray, indices: np.ndarray) -> Pairs:
    """The list of these realisations, each at its own column. NumPy keeps their precision."""
    return Pairs(cast(Array, columns), indices=indices)


def pairs_at(point: Array, indices: Array, active: Array | None = None) -> Pairs:
    """The list of these realisations, all at one point."""
    columns = jnp.broadcast_to(point[:, None], (len(point), len(indices)))
    return Pairs(columns, active=active, indices=indices)


def failed_rows(results: Array) -> Array:
    """Which pairs of a list have a result that is not finite."""
    return ~jnp.isfinite(results).reshape(len(results), -1).all(1)


def from_list(pairs: Pairs, rows: Array) -> tuple[Array, Array]:
    """A block's values from the `(pairs, objectives)` results of `as_list`, and its failures."""
    shape = pairs.controls.shape[1:]
    values = rows.T.reshape(rows.shape[1], *([-1] if pairs.meet == "all" else []), *shape)
    if pairs.wants == "own_objective":
        values = jnp.einsum("oon->on", values)
    failures = count_failures(pairs, values)
    return (_mean_despite_gaps(values) if pairs.meet == "all" else values), failures


def count_failures(pairs: Pairs, values: Array) -> Array:
    """How many of the needed pairs have a value that is not finite."""
    failed = ~jnp.isfinite(values)
    if pairs.wants != "own_objective":
        failed = failed.any((0, 1) if pairs.wants == "slopes" else 0)
    if pairs.active is not None:
        failed &= jnp.broadcast_to(pairs.active, failed.shape)
    return failed.sum(dtype=jnp.int32)


def _mean_despite_gaps(values: Array) -> Array:
    """The mean of `(objectives, M, n)` values over M, with gaps filled by an additive model.

    A plain mean of the successes would make a member look good for missing a costly realisation.
    """
    kept = jnp.isfinite(values).all(0, keepdims=True)
    values = jnp.where(kept, values, 0)

    def mean(array: Array, axis: int) -> Array:
        count = jnp.maximum(kept.sum(axis, keepdims=True), 1).astype(array.dtype)
        return jnp.where(kept, array, 0).sum(axis, keepdims=True) / count

    def sweep(_: int, effects: Array) -> Array:
        return mean(values - mean(values - effects, 2), 1)

    effects = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros_like(values[:, :1]))
    met = jnp.maximum(kept.any(2).sum(), 1).astype(values.dtype)
    level = mean(values - effects, 2).sum(1) / met
    return jnp.where(kept.any(1), effects[:, 0] + level, jnp.nan)
