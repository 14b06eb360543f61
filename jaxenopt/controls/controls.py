"""`Controls`: how the user's controls, which may be any pytree, stand in one vector.

There are two orders. The *flat* one is that of `jax.tree.leaves`, which sorts a dict's keys, and
all arithmetic uses it. The *user's* is the one in which they wrote the controls, and is shown.
"""

import copy
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef, SequenceKey

from jaxenopt._checks import finite_array, is_traced, real_array
from jaxenopt._jax.programs import call
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.labels import Labels, aligned, entries, is_pandas, labels_along
from jaxenopt.controls.trees import (
    Flat,
    as_arrays,
    in_order_of,
    is_tree,
    library,
    with_array_leaves,
)

Shapes = tuple[tuple[int, ...], ...]


class Leaf(NamedTuple):
    """One array of controls."""

    path: tuple[tuple[str, str | int], ...]  # The kind of each container above it, and its key.
    shape: tuple[int, ...]
    labels: tuple[Labels, ...]  # Of its axes, if it is a pandas object.
    offset: int  # In the flat vector.

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))

    def names(self) -> list[str]:
        parts = (f".{key}" if kind == "dict" else f"[{key}]" for kind, key in self.path)
        stem = "".join(parts)
        stem = stem[1:] if stem.startswith(".") else f"u{stem}"
        axes = self.labels or tuple(tuple(range(length)) for length in self.shape)
        entries = [",".join(map(str, entry)) for entry in itertools.product(*axes)]
        if not self.path and len(self.labels) == 1 and axes[0] != tuple(range(self.shape[0])):
            return entries
        return [f"{stem}[{entry}]" for entry in entries] if self.shape else [stem]

    def cut(self, flat: np.ndarray) -> PyTree:
        """This leaf's part of `(..., d)` vectors."""
        return self.label(flat[..., self.span].reshape(flat.shape[:-1] + self.shape))

    def label(self, array: PyTree) -> PyTree:
        """An array that ends in this leaf's shape, with the leaf's pandas labels."""
        if not self.labels:
            return array
        from jaxenopt.controls.labelled import labelled

        return labelled(np.asarray(array), self.labels)


def _plain(label: object) -> str | int | float:
    return label if isinstance(label, str | int | float) else str(label)


def _descend(node: PyTree, key: object) -> tuple[PyTree, int, tuple[str, str | int]]:
    """The child at a key of JAX's, its rank where JAX has reordered it, and a step of its path."""
    if isinstance(key, DictKey) and isinstance(node, Mapping):
        name = key.key if isinstance(key.key, int) else str(key.key)
        return node[key.key], list(node).index(key.key), ("dict", name)
    if isinstance(key, SequenceKey) and isinstance(node, Sequence):
        return node[key.idx], key.idx, ("tuple" if isinstance(node, tuple) else "list", key.idx)
    name = key.name if isinstance(key, GetAttrKey) else str(getattr(key, "key", key))
    return getattr(node, name, None), -1, ("dict", name)


def _leaves_of(given: PyTree, arrays: PyTree, leading: int) -> tuple[Leaf, ...]:
    """The leaves of these arrays, in the order in which the user wrote them."""
    ranked, offset, first_seen = [], 0, dict[tuple[object, ...], int]()
    for keys, array in jax.tree.leaves_with_path(arrays):
        node, ranks, path = given, [], []
        for key in keys:
            node, rank, step = _descend(node, key)
            path.append(step)
            ranks.append(first_seen.setdefault(tuple(path), offset) if rank < 0 else rank)
        labels = tuple(tuple(a.tolist()) for a in node.axes[leading:]) if is_pandas(node) else ()
        if isinstance(node, np.ndarray):
            labels = getattr(node, "labels", ())
        ranked.append((ranks, Leaf(tuple(path), array.shape[leading:], labels, offset)))
        offset = ranked[-1][1].span.stop
    return tuple(leaf for _, leaf in sorted(ranked, key=lambda pair: pair[0]))


def _matched(name: str, value: PyTree, like: PyTree, absent: float | None) -> PyTree:
    """`value` in the order of the labels of `like`, with `absent` in place of None."""
    if is_pandas(like) and isinstance(value, Mapping):
        import pandas

        value = pandas.Series(value)
    if is_pandas(value) and isinstance(like, dict):
        value = dict(value.items())
    if is_pandas(value):
        axes = [labels_along(like, axis) for axis in range(like.ndim)] if is_pandas(like) else []
        down = value.ndim < len(axes) and set(value.index) == set(like.index) != set(like.columns)
        value = aligned(name, value, *(axes if down else axes[-value.ndim :]))
        array = value.to_numpy(float, na_value=np.nan if absent is None else absent)
        return array[:, None] if down else array
    if isinstance(value, dict) and isinstance(like, dict):
        parts = {key: _matched(name, part, like.get(key), absent) for key, part in value.items()}
        same = copy.copy(like) if parts.keys() == like.keys() else {}  # JAX tells its kinds apart.
        same.update(parts)
        return same
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        parallel = isinstance(like, list | tuple) and len(like) == len(value)
        pairs = zip(value, like if parallel else [None] * len(value), strict=True)
        return type(value)(_matched(name, *pair, absent) for pair in pairs)
    if value is None:
        return absent
    structure: object = jax.tree.structure(value)
    if not jax.tree_util.all_leaves([value]) and structure == jax.tree.structure(like):
        return jax.tree.map(lambda part, own: _matched(name, part, own, absent), value, like)
    return value


def _joined(parts: list[Flat]) -> Array:
    xp, dtype = library(*parts), np.result_type(*(part.dtype for part in parts))
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    return xp.concatenate([xp.asarray(part, dtype) for part in parts], -1)


def _unflattened(tree: PyTreeDef, shapes: Shapes, flat: Flat) -> PyTree:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return tree.unflatten(
        flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
        for end, shape in zip(ends, shapes, strict=True)
    )


class InFlatOrder(np.ndarray):
    """A matrix over the controls that the library made, so that its order needs no warning."""


@dataclass(frozen=True)
class Controls:
    """The names, the order and the shape of the controls. Two are equal if their vectors match."""

    tree: PyTreeDef
    shapes: Shapes  # In the flat order.
    leaves: tuple[Leaf, ...] = field(compare=False)  # In the user's.
    dtype: np.dtype = field(compare=False)
    given: PyTree = field(default=None, compare=False)
    splits_tuples: bool = field(default=False, compare=False)  # Whether (1.0, 2.0) is two leaves.

    @classmethod
    def _of(cls, given: PyTree, arrays: PyTree, leading: int, splits_tuples: bool) -> "Controls":
        leaves, tree = jax.tree.flatten(arrays)
        dtype = np.result_type(*(leaf.dtype for leaf in leaves)) if leaves else float
        return cls(
            tree,
            tuple(leaf.shape[leading:] for leaf in leaves),
            _leaves_of(given, arrays, leading),
            jax.dtypes.canonicalize_dtype(dtype),
            given,
            splits_tuples,
        )

    @classmethod
    def like(cls, start: PyTree) -> "Controls":
        """The controls of a run with this start."""
        arrays = jax.tree.map(lambda leaf: finite_array("start", leaf), as_arrays(start))
        return cls._of(start, arrays, 0, False)._unless_empty("start")

    @classmethod
    def shown(cls, points: PyTree, leading: int = 0) -> "Controls":
        """The controls of a result's points, whose leaves have so many leading axes."""
        return cls._of(points, as_arrays(points), leading, False)

    @classmethod
    def of(cls, name: str, points: PyTree, leading: int = 0) -> "Controls":
        """The controls of a mean, or of members whose leaves share so many leading axes."""
        arrays = with_array_leaves(name, points)
        shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
        if len({shape[:leading] for shape in shapes}) > 1 or any(len(s) < leading for s in shapes):
            axes = "axis of N members" if leading == 1 else "two axes, (M, K)"
            raise ValueError(
                f"Every array in {name} must lead with the same {axes}, but the shapes are "
                f"{shapes!s:.200}. Draw them with eo.Gaussian(controls, std=...).sample."
            )
        return cls._of(points, arrays, leading, True)._unless_empty(name)

    def _unless_empty(self, name: str) -> "Controls":
        if not self.size:
            raise ValueError(f"{name} holds no controls. Give at least one number.")
        return self

    def to_json(self) -> Json:
        return [
            leaf._replace(labels=tuple(tuple(map(_plain, axis)) for axis in leaf.labels))._asdict()
            for leaf in self.leaves
        ]

    @classmethod
    def from_json(cls, stored: Json) -> "Controls":
        """Stored controls. Their own classes are not at hand, so `rebuild` presents them."""

        def leaf(path: Json, shape: Json, labels: Json, offset: int) -> Leaf:
            return Leaf(tuple(map(tuple, path)), tuple(shape), tuple(map(tuple, labels)), offset)

        leaves = tuple(leaf(**fields) for fields in stored)
        shapes = tuple(leaf.shape for leaf in sorted(leaves, key=_flat_rank))
        return cls(jax.tree.structure([0] * len(leaves)), shapes, leaves, np.dtype(float))

    # Names and order.

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def names(self) -> list[str]:
        """A name for each control, in the user's order."""
        return [name for leaf in self.leaves for name in leaf.names()]

    @cached_property
    def order(self) -> np.ndarray:
        """Where each of `names` is in the flat vector."""
        return np.concatenate([np.arange(leaf.span.start, leaf.span.stop) for leaf in self.leaves])

    @property
    def is_reordered(self) -> bool:
        """Whether the two orders differ."""
        return bool((np.diff(self.order) < 0).any())

    @cached_property
    def flat_labels(self) -> list[PyTree]:
        """What labels a pandas object should have, to stand for the flat vector."""
        only = self.leaves[0]
        if not only.path and len(only.labels) == 1:
            return list(only.labels[0])
        return [self.names[position] for position in np.argsort(self.order)]

    @property
    def paths(self) -> list[str]:
        """JAX's own names for the flat vector's entries, such as `layers.0.weight[0,1]`."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (f"[{','.join(map(str, index))}]" if index else "")
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def is_named(self) -> bool:
        """Whether the names are the user's, and not mere positions."""
        return any(leaf.labels or "dict" in dict(leaf.path) for leaf in self.leaves)

    @property
    def is_labelled(self) -> bool:
        """Whether any came in a pandas object."""
        return any(map(is_pandas, jax.tree.leaves(self.given)))

    # From the user's forms to vectors.

    def _mismatch(self, name: str, value: PyTree) -> ValueError:
        return ValueError(
            f"{name} must match the controls, which are {self.tree!s:.200} with the shapes "
            f"{list(self.shapes)!s:.200}, but it is {value!r:.200}."
        )

    def flatten(self, point: PyTree) -> Array:
        """The vector of a point from `unflatten`."""
        return jnp.concatenate([jnp.ravel(a).astype(self.dtype) for a in jax.tree.leaves(point)])

    def vectors(self, name: str, points: PyTree) -> Flat:
        """The `(..., d)` vectors of a user's points, after any leading axes."""
        named = dict(points.items()) if is_pandas(points) else points
        leaves, tree = jax.tree.flatten(with_array_leaves(name, named))
        if tree != self.tree:
            raise self._mismatch(name, points)
        lead = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        if [leaf.shape for leaf in leaves] != [lead + shape for shape in self.shapes]:
            raise self._mismatch(name, points)
        sizes = map(math.prod, self.shapes)
        return _joined([leaf.reshape(*lead, n) for leaf, n in zip(leaves, sizes, strict=True)])

    def broadcast(self, name: str, value: PyTree, absent: float | None = None) -> Array:
        """A vector, from one number for all controls, for each branch or for each entry.

        `absent` stands in for None.
        """
        matched = _matched(name, value, self.given, absent)
        whole = self.tree.unflatten([0] * len(self.shapes))
        try:
            arrays = with_array_leaves(name, matched) if self.splits_tuples else as_arrays(matched)
            leaves = [
                real_array(name, a) for a in jax.tree.leaves(jax.tree.broadcast(arrays, whole))
            ]
            parts = zip(leaves, self.shapes, strict=True)
            return _joined([library(a).broadcast_to(a, shape).ravel() for a, shape in parts])
        except ValueError:
            if self.splits_tuples:
                raise self._mismatch(name, value) from None
            raise ValueError(
                f"{name} must be one number or match start, whose shapes are "
                f"{list(self.shapes)!s:.200}, but it is {value!r:.80}."
            ) from None

    def by_label(self, name: str, table: PyTree) -> PyTree:
        """A pandas object that has the controls along each axis, in the flat order."""
        own = set(table.index)
        labels = self.paths if own == set(self.paths) != set(self.flat_labels) else self.flat_labels
        if not self.is_named and not self.leaves[0].path and own != set(labels):
            return table
        return aligned(name, table, labels, labels)

    def covariance(self, cov: PyTree) -> PyTree:
        """Variances or a matrix, in the flat order. An unlabelled one is in that order already."""
        if is_tree(cov, 2):
            return self.broadcast("cov", cov)
        if is_pandas(cov) and set(cov.index) != set(range(len(cov))) - set(self.flat_labels):
            return self.by_label("cov", cov)
        if self.is_reordered and not isinstance(cov, InFlatOrder) and not is_traced(cov):
            array = np.asarray(cov)
            fits = array.ndim and set(array.shape) == {self.size}
            if fits and (array != array[np.ix_(*[self.order] * array.ndim)]).any():
                remedy = "a DataFrame with the controls' names on both axes, or a dict of variances"
                self._warn_of_order("cov", "sorted", self.flat_labels, remedy)
        return cov

    def rows(self, name: str, matrix: PyTree) -> np.ndarray:
        """A matrix with a column for each control, in the flat order.

        An unlabelled one is in the user's order. A labelled one may leave out its zeros.
        """
        if is_pandas(matrix) and matrix.axes[-1].tolist() != list(range(matrix.shape[-1])):
            rows = [matrix] if matrix.ndim == 1 else (row for _, row in matrix.iterrows())
            return np.array([self._row(name, row) for row in rows]).reshape(-1, self.size)
        if is_pandas(matrix) and set(matrix.axes[-1]) == set(self.flat_labels):
            return np.atleast_2d(np.asarray(matrix[self.flat_labels], float))
        listed = matrix if isinstance(matrix, list | tuple) else [matrix]
        if listed and all(isinstance(row, Mapping) for row in listed):
            return np.array([self._row(name, row) for row in listed])
        array = np.atleast_2d(np.asarray(getattr(matrix, "toarray", lambda: matrix)(), float))
        if array.shape[1:] != (self.size,):
            raise ValueError(
                f"{name} has {array.shape[-1]} columns, but there are {self.size} controls. Give "
                "it a column for each, in their order."
            )
        flat = array[:, np.argsort(self.order)]
        if not np.array_equal(flat, array, equal_nan=True):
            self._warn_of_order(name, "your", self.names, "eo.LinearConstraint({name: factor}, …)")
        return flat

    def _row(self, name: str, factors: PyTree) -> np.ndarray:
        """A constraint's row, from factors by a control's name or by an array's key."""
        row, places = np.zeros(self.size), {label: n for n, label in enumerate(self.flat_labels)}
        for key, factor in factors.items():
            if key in places:
                row[places[key]] += np.asarray(factor, float).item()
            elif isinstance(self.given, Mapping) and key in self.given:
                branch = dict.fromkeys(self.given, 0.0) | {key: factor}
                row += self.broadcast(name, branch, absent=0.0)
            else:
                raise ValueError(
                    f"{name} names {key!r}, which is no control. Choose from {self.names!r:.200}."
                )
        return row

    def _warn_of_order(self, name: str, which: str, names: list[PyTree], remedy: str) -> None:
        warnings.warn(
            f"{name} has no labels, so it is read in {which} order: {names!r:.160}. A covariance "
            "follows a dict's sorted keys, and a linear constraint the order that you wrote. To "
            f"be unambiguous, give {remedy}.",
            stacklevel=4,
        )

    # From vectors to the user's forms.

    def unflatten(self, flat: Flat) -> PyTree:
        """The pytree of `(..., d)` vectors. Leading axes stay in front."""
        return _unflattened(self.tree, self.shapes, flat)

    def present(self, flat: Flat) -> PyTree:
        """As `unflatten`, but a NumPy vector gets the user's order of keys, and labels."""
        tree = self.unflatten(flat)
        return self.dress(tree) if isinstance(flat, np.ndarray) else tree

    def dress(self, tree: PyTree) -> PyTree:
        """Concrete controls from `unflatten`, in the user's order and with their labels."""
        pairs = zip(sorted(self.leaves, key=_flat_rank), jax.tree.leaves(tree), strict=True)
        return in_order_of(self.given, self.tree.unflatten(a.label(b) for a, b in pairs))

    def by_name(self, tree: PyTree) -> PyTree:
        """Traced controls, with each array that came with labels as a dict of its last axis."""
        pairs = zip(sorted(self.leaves, key=_flat_rank), jax.tree.leaves(tree), strict=True)
        return self.tree.unflatten(entries(a.labels[-1], b) if a.labels else b for a, b in pairs)

    def rebuild(self, flat: np.ndarray) -> PyTree:
        """The controls in dicts, lists and tuples, where their own classes are not at hand."""

        def nest(leaves: Sequence[Leaf], depth: int) -> PyTree:
            if len(leaves[0].path) == depth:
                return leaves[0].cut(flat)
            groups = itertools.groupby(leaves, lambda leaf: leaf.path[depth][1])
            children = {key: nest(list(group), depth + 1) for key, group in groups}
            kind = leaves[0].path[depth][0]
            if kind == "dict":
                return children
            return (tuple if kind == "tuple" else list)(children.values())

        return nest(self.leaves, 0)


def _flat_rank(leaf: Leaf) -> tuple[int, int]:
    return leaf.offset, leaf.span.stop


def on_host(points: PyTree, leading: int = 0) -> np.ndarray:
    """The `(..., d)` vectors of a result's points, which lead with so many other axes."""
    leaves = map(np.asarray, jax.tree.leaves(points))
    return np.concatenate(
        [a.reshape(*a.shape[:leading], math.prod(a.shape[leading:])) for a in leaves], -1
    )


def restored(controls: Controls | None, flat: Flat) -> PyTree:
    """A result in the user's form. Outside jit it takes one program, and not one for each leaf."""
    if controls is None:
        return flat
    if isinstance(flat, np.ndarray):
        return controls.unflatten(flat)
    return call(_unflattened, (controls.tree, controls.shapes), flat)
