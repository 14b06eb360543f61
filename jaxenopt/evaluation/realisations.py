"""Ensembles of uncertain parameters, given as arrays or pytrees."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxenopt._types import PyTree
from jaxenopt.controls.labels import Labels, aligned, labels_along, labels_of
from jaxenopt.controls.trees import Flat, as_arrays, library


def in_one_order(xs: PyTree) -> tuple[PyTree, Labels | None]:
    """`xs` with the rows of all its pandas objects in one order, and the labels of those rows."""
    if isinstance(xs, list):
        if not xs or not all(len(labels_of(x)) == 1 for x in xs):
            return xs, None
        import pandas

        xs = pandas.DataFrame([aligned("A realisation", x, labels_along(xs[0])) for x in xs])
    parts = xs.values() if isinstance(xs, dict) else xs if isinstance(xs, tuple) else [xs]
    labels = next(filter(None, map(labels_along, parts)), None)
    if labels is None or labels_of(xs):
        return xs, labels
    return jax.tree.map(lambda part: aligned("A part of xs", part, labels), xs), labels


def columns_of(xs: PyTree) -> Labels | None:
    """The names of a realisation's entries, if `xs` is a DataFrame."""
    axes = labels_of(xs)
    return axes[1] if len(axes) == 2 else None


def aligned_mean(xs: PyTree, x_mean: PyTree) -> PyTree:
    """A labelled mean model, in the order of the realisations' own names."""
    if isinstance(xs, dict) and labels_of(x_mean):
        return dict(x_mean.items())
    if columns_of(xs) and isinstance(x_mean, Mapping):
        import pandas

        x_mean = pandas.Series(x_mean)
    return aligned("x_mean", x_mean, columns_of(xs))


def one_like(xs: PyTree, x: PyTree) -> PyTree:
    """One realisation in arrays, with the structure of `xs` if it has that."""
    structure: PyTree = jax.tree.structure(xs)
    try:
        return structure.unflatten([as_arrays(leaf) for leaf in structure.flatten_up_to(x)])
    except ValueError:
        return as_arrays(x)


def is_numeric(xs: PyTree) -> bool:
    """Whether JAX can hold every leaf."""
    return all(
        isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")
        for leaf in jax.tree.leaves(xs)
    )


def count_realisations(xs: PyTree) -> int:
    """M, the length of the leading axis that all leaves share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(xs)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "Every array in xs must lead with the same axis of M ≥ 1 realisations, "
            f"but the shapes are {shapes}."
        )
    return lengths.pop()


def check_has_mean(xs: PyTree) -> None:
    """Refuse to average indices or names."""
    leaves = jax.tree.leaves(xs)
    if not (is_numeric(xs) and all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)):
        raise TypeError(
            "This estimator runs the mean model, but the realisations are not all floats, so "
            "their mean may make no sense. Pass x_mean=, or cast them to floats."
        )


def mean_model(xs: PyTree, x_mean: PyTree, weights: Flat | None = None) -> PyTree:
    """x̄: the one given, or else the (weighted) mean of the realisations."""
    if x_mean is not None:
        return x_mean
    check_has_mean(xs)

    def average(leaf: Flat) -> Flat:
        if weights is None:
            return leaf.mean(0)
        shares = library(leaf, weights).asarray(weights, leaf.dtype)
        return (shares.reshape(-1, *[1] * (leaf.ndim - 1)) * leaf).sum(0)

    return jax.tree.map(average, xs)


def with_float_dtype(xs: PyTree, dtype: DTypeLike) -> PyTree:
    """`xs` in JAX arrays, with the float leaves cast."""

    def cast(leaf: PyTree) -> jax.Array:
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(cast, xs)
