"""What gives pairs their values: a loss together with its realisations."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import is_traced
from jaxenopt._jax.programs import call
from jaxenopt._types import Loss, PyTree, Unflatten
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import Labels, aligned, entries, labelled, labels_along, labels_of
from jaxenopt.controls.trees import Flat, as_arrays, library
from jaxenopt.evaluation.outputs import Name, Needs, Selection, every_output
from jaxenopt.evaluation.pairs import Pairs, as_list, from_list


def called(
    name: str, function: Callable[..., PyTree], /, *given: PyTree, **options: PyTree
) -> PyTree:
    """A user's function's result. The `name` shows the arguments that it must take."""
    try:
        return function(*given, **options)
    except TypeError:
        try:
            inspect.signature(function).bind(*given, **options)
        except TypeError as error:
            raise TypeError(
                f"The function is called as {name}, which does not suit it: {error}."
            ) from None
        except ValueError:  # A built-in function may have no signature.
            pass
        raise


def at_pair(loss: Loss, *pair: PyTree) -> PyTree:
    """The loss of `(x, u)`, or of `(u,)`."""
    return called(
        "loss(x, u)" if pair[1:] else "loss(u), as there are no realisations", loss, *pair
    )


def returned_array(name: str, value: PyTree) -> Array:
    """What a user's function returned, if it is one array."""
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        kinds = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), value)
        raise TypeError(
            f"{name} must return one array of numbers, but returned {kinds!r:.80}, with shapes "
            "shown for arrays. Return the value alone, with no auxiliary output, or give "
            "eo.blurred has_aux=True."
        ) from None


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
    if isinstance(xs, dict | tuple) and len(set(map(jax.tree.structure, (xs, x_mean)))) == 1:
        return jax.tree.map(aligned_mean, xs, x_mean)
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


class Evaluator(abc.ABC):
    """A loss together with its realisations."""

    count: int  # M
    xs: PyTree = None  # The realisations, if they are numbers.
    x_mean: PyTree = None  # The mean model, if it was given.
    _weights: Array | None = None
    scalar: bool = True  # Whether the loss returns a scalar. Known after the first evaluation.
    first_error: str | None = None
    labels: Labels | None = None  # Of the realisations, if they came in pandas objects.
    names: tuple[Name, ...] = ()  # Of a black box's outputs, in the order of the objectives.
    select: Selection | None = None  # Makes the objectives of the loss's outputs.
    needs: Needs = staticmethod(every_output)  # The outputs without which an evaluation has failed.

    @abc.abstractmethod
    def listed(self, pairs: Pairs) -> Array:
        """A list's `(n, objectives)` values, NaN for a failure, or `(n, objectives, d)` slopes."""

    def weigh(self, weights: Array) -> None:
        """From now on, the mean model is the weighted mean."""
        self._weights = weights

    def mean_model(self) -> PyTree:
        """x̄, or an error if there is none."""
        return mean_model(self.xs, self.x_mean, self._weights)

    @abc.abstractmethod
    def value(self, x: PyTree, u: Array) -> Array:
        """The loss of one pair, for an estimator that evaluates it by itself."""

    def check(self, pairs: Pairs) -> None:
        """Refuse a block that cannot be evaluated, before any other is."""
        if pairs.meet == "mean":
            self.mean_model()

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        """A block's values, a black box's in float64, and how many of its pairs failed."""
        return call(from_list, (), pairs, self.listed(call(_as_list, (self.count,), pairs)))


def _as_list(realisations: int, pairs: Pairs) -> Pairs:
    return replace(as_list(pairs, realisations), wide=True)


class BlackBox(abc.ABC):
    """A loss that JAX cannot trace, and that evaluates its own pairs."""

    evaluations: int = 0
    failures: int = 0
    first_error: str | None = None

    @property
    def slots(self) -> int:
        """How many pairs it runs at once."""
        return 1

    @abc.abstractmethod
    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        """The evaluator for these realisations. `xs=None` means that there are none."""


class _FlatBlackBox(BlackBox):
    """A black box that is given vectors."""

    def __init__(self, inner: BlackBox, unflatten: Unflatten) -> None:
        self._inner = inner
        self._unflatten = unflatten

    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        return self._inner.bind(xs, x_mean, self._unflatten)

    def __call__(self, *pair: PyTree) -> PyTree:
        if is_traced(pair):
            *x, u = pair
            return self.bind([0] if x else None).value(x[0] if x else None, jnp.asarray(u))
        return _with_unflattened(self._unflatten, self._inner, *pair)  # type: ignore[arg-type]


def _with_unflattened(unflatten: Unflatten, loss: Loss, *pair: PyTree) -> PyTree:
    return at_pair(loss, *pair[:-1], unflatten(pair[-1]))


def of_vectors(loss: Loss, controls: Controls) -> Loss:
    """The same function, with a vector for its last argument."""
    if isinstance(loss, BlackBox):
        return _FlatBlackBox(loss, controls.unflatten)
    flat = functools.partial(_with_unflattened, controls.unflatten, loss)
    return flat if callable(loss) else loss


def with_names(loss: Loss, position: int, *labels: Labels | None) -> Loss:
    """A loss that may read x (position 0) or u (position −1) by the labels of each of its arrays.

    A traced array cannot answer to names. So a JAX loss gets arrays, and dicts if those fail.
    """
    if not any(labels) or not callable(loss):
        return loss
    if isinstance(loss, BlackBox):  # It keeps the names of its realisations by itself.
        (own,) = filter(None, labels)
        if position == 0 or own == tuple(range(len(own))):
            return loss
        return _FlatBlackBox(loss, functools.partial(labelled, labels=(own,)))

    def either(*pair: PyTree) -> PyTree:
        try:
            return at_pair(loss, *pair)
        except (TypeError, IndexError, AttributeError) as error:
            by_position = error
        arrays, tree = jax.tree.flatten(pair[position])
        parts = [entries(own, a) if own else a for own, a in zip(labels, arrays, strict=True)]
        named = list(pair)
        named[position] = jax.tree.unflatten(tree, parts)
        try:
            return loss(*named)
        except Exception:
            if any(getattr(part, "was_read", False) for part in parts):
                raise
        raise by_position

    return either
