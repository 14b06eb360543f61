"""Ensembles of uncertain parameters, given as arrays or pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced


def _is_numbers(node: Any) -> bool:
    """Whether a node is a (nested) list of scalars, which spells an array and not a pytree."""
    if isinstance(node, range):
        return True
    if not isinstance(node, list | tuple) or not node:
        return False
    return all(_is_numbers(item) or _is_scalar(item) for item in node)


def _is_scalar(item: Any) -> bool:
    return isinstance(item, int | float) or getattr(item, "shape", None) == ()


def as_arrays(xs: Any) -> Any:
    """`xs` with arrays for leaves. Concrete ones are NumPy's, so that they keep their dtype."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)

    if isinstance(xs, tuple) and all(map(_is_numbers, xs)):
        # A tuple of lists is a pytree of arrays, as a tuple of arrays is.
        arrays = [convert(item) for item in xs]
        return type(xs)(*arrays) if hasattr(xs, "_fields") else tuple(arrays)
    return jax.tree.map(convert, xs, is_leaf=_is_numbers)


def one_like(xs: Any, x: Any) -> Any:
    """One realisation in arrays, with the structure of `xs` if it has that."""
    structure: Any = jax.tree.structure(xs)
    try:
        return structure.unflatten([as_arrays(leaf) for leaf in structure.flatten_up_to(x)])
    except ValueError:
        return as_arrays(x)


def is_numeric(xs: Any) -> bool:
    """Whether JAX can hold every leaf."""
    return all(
        isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")
        for leaf in jax.tree.leaves(xs)
    )


def count_realisations(xs: Any) -> int:
    """M, the length of the leading axis that all leaves share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(xs)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "Every array in xs must lead with the same axis of M ≥ 1 realisations, "
            f"but the shapes are {shapes}."
        )
    return lengths.pop()


def check_has_mean(xs: Any) -> None:
    """Refuse to average indices or names."""
    leaves = jax.tree.leaves(xs)
    if not (is_numeric(xs) and all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)):
        raise TypeError(
            "This estimator runs the mean model, but the realisations are not all floats, so "
            "their mean may make no sense. Pass x_mean=, or cast them to floats."
        )


def mean_model(xs: Any, x_mean: Any, weights: Any = None) -> Any:
    """x̄: the one given, or else the (weighted) mean of the realisations."""
    if x_mean is not None:
        return x_mean
    check_has_mean(xs)
    if weights is None:
        return jax.tree.map(lambda leaf: leaf.mean(0), xs)

    def average(leaf: Any) -> Any:
        xp = jnp if is_traced(leaf, weights) else np
        return (xp.asarray(weights, leaf.dtype).reshape(-1, *[1] * (leaf.ndim - 1)) * leaf).sum(0)

    return jax.tree.map(average, xs)


def with_float_dtype(xs: Any, dtype: Any) -> Any:
    """`xs` in JAX arrays, with the float leaves cast."""

    def cast(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(cast, xs)
