"""`Controls`: how the user's controls, which may be any pytree, stand in one vector.

There are two orders. The *flat* one is that of `jax.tree.leaves`, which sorts a dict's keys, and
all arithmetic uses it. The *user's* is the one in which they wrote the controls, and is shown.
Where the two would read a bare array differently, it is refused.
"""

import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxenopt._checks import finite_array, is_traced, real_array
from jaxenopt._jax.programs import call
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.labels import (
    Labels,
    Stack,
    aligned,
    is_pandas,
    labelled,
    labels_of,
)
from jaxenopt.controls.trees import (
    Flat,
    as_arrays,
    in_order_of,
    is_tree,
    library,
    with_array_leaves,
)

Path = tuple[tuple[str, str | int], ...]  # The kind of each container above a leaf, and its key.
_KEY_FIELDS = ("key", "idx", "name")  # Where JAX keeps the key of a dict, a sequence or a class.


@dataclass(frozen=True)
class Leaf:
    """One array of controls."""

    path: Path
    shape: tuple[int, ...]
    labels: tuple[Labels, ...]  # Of its axes, if it is a pandas object.
    offset: int  # In the flat vector.

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape)

    def names(self) -> list[str]:
        parts = (f".{key}" if kind == "dict" else f"[{key}]" for kind, key in self.path)
        stem = "".join(parts)
        stem = stem[1:] if stem.startswith(".") else f"u{stem}"
        axes = self.labels or tuple(tuple(range(length)) for length in self.shape)
        entries = [",".join(map(str, entry)) for entry in itertools.product(*axes)]
        if not self.path and len(self.labels) == 1 and axes[0] != tuple(range(self.shape[0])):
            return entries
        return [f"{stem}[{entry}]" for entry in entries] if self.shape else [stem]

    def cut(self, flat: Flat) -> Flat:
        """This leaf's part of `(..., d)` vectors."""
        return flat[..., self.offset : self.end].reshape(flat.shape[:-1] + self.shape)

    def matched(self, name: str, value: PyTree, absent: float | None) -> PyTree:
        """A value for this leaf, in the order of its labels."""
        axes = self.labels
        if axes and isinstance(value, Mapping):
            import pandas

            value = pandas.Series(value)
        if not is_pandas(value):
            return value
        # A Series may name the rows of a table, in place of its columns.
        down = value.ndim < len(axes) and set(value.index) == set(axes[0]) != set(axes[1])
        value = aligned(name, value, *(axes if down else axes[-value.ndim :]))
        array = value.to_numpy(float, na_value=np.nan if absent is None else absent)
        return array[:, None] if down else array


def _plain(label: object) -> str | int | float:
    return label if isinstance(label, str | int | float) else str(label)


def _leaves_of(
    given: PyTree, arrays: PyTree, leading: int, path: Path = (), offset: int = 0
) -> list[Leaf]:
    """The leaves of these arrays, in the order in which the user wrote them."""
    if jax.tree_util.all_leaves([arrays]):
        labels = given.labels if isinstance(given, Stack) else labels_of(given)[leading:]
        return [Leaf(path, arrays.shape[leading:], labels, offset)]
    children, level = jax.tree.flatten_with_path(arrays, is_leaf=lambda child: child is not arrays)
    parts = level.flatten_up_to(given)  # type: ignore[attr-defined]
    kind = type(given).__name__ if type(given) in (list, tuple) else "dict"
    branches = {}
    for ((entry,), child), part in zip(children, parts, strict=True):
        key = next((getattr(entry, name) for name in _KEY_FIELDS if hasattr(entry, name)), entry)
        step = kind, key if isinstance(key, int) else str(key)
        branches[key] = _leaves_of(part, child, leading, (*path, step), offset)
        offset = max((leaf.end for leaf in branches[key]), default=offset)
    keys = given if isinstance(given, Mapping) and set(given) == set(branches) else branches
    return [leaf for key in keys for leaf in branches[key]]


def _filled(value: PyTree, absent: float | None) -> PyTree:
    """The value with `absent` in place of None, also inside lists and tuples."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value) in (list, tuple):
        return type(value)(_filled(item, absent) for item in value)
    return absent if value is None else value


def _for_each_leaf(value: PyTree, node: PyTree, absent: float | None) -> Iterator[PyTree]:
    """The part of a value that applies to each leaf under a node, in the flat order."""
    value = _filled(value, absent)
    if jax.tree_util.all_leaves([node]):
        yield value
        return
    if isinstance(node, dict) and hasattr(value, "items"):
        named = dict(value.items())
        value = copy.copy(node) if named.keys() == node.keys() else {}  # JAX tells its kinds apart.
        value.update(named)
    children, level = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    parts = [value] * len(children)
    if is_tree(value, 0):
        parts = level.flatten_up_to(value)  # type: ignore[attr-defined]
    for part, child in zip(parts, children, strict=True):
        yield from _for_each_leaf(part, child, absent)


def as_vectors(points: PyTree, leading: int = 0) -> Array:
    """The `(..., d)` vectors of a pytree whose leaves lead with so many other axes.

    They are in NumPy, unless a leaf is traced.
    """
    xp = library(points)
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(points)]
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    parts = [a.reshape(*a.shape[:leading], math.prod(a.shape[leading:])) for a in leaves]
    return xp.concatenate(parts, -1, dtype=dtype)


def _unflattened(tree: PyTreeDef, leaves: tuple[Leaf, ...], flat: Flat) -> PyTree:
    return tree.unflatten(leaf.cut(flat) for leaf in leaves)


class InFlatOrder(np.ndarray):
    """A covariance that the library made, so that its order is known.

    It stays one in arithmetic with its like, with numbers, and with multiples of the identity.
    """

    def __getitem__(self, key: PyTree) -> PyTree:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: np.ndarray, context: PyTree = None, *_: object) -> PyTree:
        operands = context[1] if context else ()
        others = (np.asarray(a) for a in operands if not isinstance(a, InFlatOrder))
        known = array.shape == self.shape and all(map(_has_no_order, others))
        return array.view(InFlatOrder) if known else np.asarray(array)[()]


def _has_no_order(array: np.ndarray) -> bool:
    """Whether a number, a vector or a matrix is the same in any order of the controls."""
    if array.ndim != 2:
        return array.min() == array.max()
    return np.array_equal(array, np.where(np.eye(*array.shape), array[0, 0], array[0, -1]))


# The structures that the library has made a covariance for. A traced matrix carries no mark, so
# for these it may well be that one, scaled or passed through jit.
_MARKED: set[PyTreeDef] = set()


@dataclass(frozen=True, eq=False)
class Controls:
    """The names, the order and the shape of the controls."""

    given: PyTree  # As the user wrote them.
    tree: PyTreeDef
    _flat_leaves: tuple[Leaf, ...]
    leaves: list[Leaf]  # In the user's order.
    dtype: np.dtype

    @classmethod
    def _of(cls, name: str, given: PyTree, arrays: PyTree, leading: int) -> "Controls":
        leaves = _leaves_of(given, arrays, leading)
        if not any(leaf.end for leaf in leaves):
            raise ValueError(f"{name} holds no controls. Give at least one number.")
        flat_leaves = sorted(leaves, key=lambda leaf: (leaf.offset, leaf.end, leaf.path))
        flat, tree = jax.tree.flatten(arrays)
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(array.dtype for array in flat)))
        return cls(given, tree, tuple(flat_leaves), leaves, dtype)

    @classmethod
    def like(cls, start: PyTree) -> "Controls":
        """The controls of a run with this start."""
        arrays = jax.tree.map(lambda leaf: finite_array("start", leaf), as_arrays(start))
        return cls._of("start", start, arrays, 0)

    @classmethod
    def labelled(cls, labels: Labels | None) -> "Controls | None":
        """The controls of a vector with these labels, if it has any."""
        return cls.like(labelled(np.zeros(len(labels)), (labels,))) if labels else None

    @classmethod
    def shown(cls, points: PyTree, leading: int = 0) -> "Controls":
        """The controls of a result's points, whose leaves have so many leading axes."""
        return cls._of("The result", points, as_arrays(points), leading)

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
        return cls._of(name, points, arrays, leading)

    def to_json(self) -> Json:
        return [
            vars(leaf) | {"labels": tuple(tuple(map(_plain, axis)) for axis in leaf.labels)}
            for leaf in self.leaves
        ]

    @classmethod
    def from_json(cls, stored: Json) -> "Controls":
        """Stored controls. Their own classes are not at hand, so dicts stand in for them."""

        def leaf(path: Json, shape: Json, labels: Json, offset: int) -> Leaf:
            return Leaf(tuple(map(tuple, path)), tuple(shape), tuple(map(tuple, labels)), offset)

        def nest(leaves: Sequence[Leaf], depth: int) -> PyTree:
            if len(leaves[0].path) == depth:
                return leaves[0]
            groups = itertools.groupby(leaves, lambda leaf: leaf.path[depth][1])
            children = {key: nest(list(group), depth + 1) for key, group in groups}
            kind = leaves[0].path[depth][0]
            if kind == "dict":
                return children
            return (tuple if kind == "tuple" else list)(children.values())

        leaves = [leaf(**fields) for fields in stored]
        given = nest(leaves, 0)
        flat_leaves, tree = jax.tree.flatten(given)
        return cls(given, tree, tuple(flat_leaves), leaves, np.dtype(float))

    # Names and order.

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays, in the flat order."""
        return [leaf.shape for leaf in self._flat_leaves]

    @property
    def labels(self) -> list[Labels | None]:
        """Of each array's last axis, in the flat order."""
        return [leaf.labels[-1] if leaf.labels else None for leaf in self._flat_leaves]

    @property
    def size(self) -> int:
        return max(leaf.end for leaf in self.leaves)

    @cached_property
    def names(self) -> list[str]:
        """A name for each control, in the user's order."""
        return [name for leaf in self.leaves for name in leaf.names()]

    @cached_property
    def order(self) -> np.ndarray:
        """Where each of `names` is in the flat vector."""
        return np.concatenate([np.arange(leaf.offset, leaf.end) for leaf in self.leaves])

    @property
    def is_reordered(self) -> bool:
        """Whether the two orders differ."""
        return bool((np.diff(self.order) < 0).any())

    @cached_property
    def flat_labels(self) -> list[Hashable]:
        """What labels a pandas object should have, to stand for the flat vector."""
        only = self.leaves[0]
        if not only.path and len(only.labels) == 1:
            return list(only.labels[0])
        return [self.names[position] for position in np.argsort(self.order)]

    @property
    def paths(self) -> list[str]:
        """JAX's own names for the flat vector's entries, such as `layers.0.weight[0,1]`."""
        return [
            ".".join(str(key) for _, key in leaf.path)
            + (f"[{','.join(map(str, index))}]" if index else "")
            for leaf in self._flat_leaves
            for index in np.ndindex(leaf.shape)
        ]

    @property
    def is_named(self) -> bool:
        """Whether the names are the user's, and not mere positions."""
        return any(leaf.labels or "dict" in dict(leaf.path) for leaf in self.leaves)

    # From the user's forms to vectors.

    def _mismatch(self, name: str, value: PyTree) -> ValueError:
        return ValueError(
            f"{name} must match the controls, which are {self.tree!s:.200} with the shapes "
            f"{self.shapes!s:.200}, but it is {value!r:.200}. Give it their form and names."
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
        parts = self.tree.flatten_up_to(named)  # type: ignore[attr-defined]
        for place, (leaf, part) in enumerate(zip(self._flat_leaves, parts, strict=True)):
            if leaf.labels and is_pandas(part):
                axes = (None, *leaf.labels)[-part.ndim :]
                leaves[place] = real_array(name, aligned(name, part, *axes))
        lead = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        if [leaf.shape for leaf in leaves] != [lead + shape for shape in self.shapes]:
            raise self._mismatch(name, points)
        return as_vectors(leaves, len(lead))

    def broadcast(self, name: str, value: PyTree, absent: float | None = None) -> Array:
        """A vector, from one number for all controls, for each branch or for each entry.

        `absent` stands in for None.
        """
        if len(labels_of(value)) == 1 and set(value.index) == set(self.flat_labels):
            return Leaf((), (self.size,), (tuple(self.flat_labels),), 0).matched(
                name, value, absent
            )

        def for_leaf(leaf: Leaf, part: PyTree) -> Flat:
            part = leaf.matched(name, part, absent)
            if isinstance(part, Mapping):
                raise self._mismatch(name, value)
            array = real_array(name, part)
            try:
                return library(array).broadcast_to(array, leaf.shape)
            except ValueError:
                raise self._mismatch(name, value) from None

        try:
            parts = list(_for_each_leaf(value, self.tree.unflatten(self._flat_leaves), absent))
        except ValueError:
            raise self._mismatch(name, value) from None
        return as_vectors(list(map(for_leaf, self._flat_leaves, parts)))

    def _has_names(self, value: PyTree) -> bool:
        """Whether it is a mapping, or has labels that are more than pandas' own numbering."""
        return isinstance(value, Mapping) or any(
            own != tuple(range(len(own))) or set(own) == set(self.flat_labels)
            for own in labels_of(value)
        )

    def spelling(self, labels: Iterable[Hashable]) -> Sequence[Hashable]:
        """`flat_labels`, or `paths` if these labels are written that way."""
        own = set(labels)
        return (
            self.paths
            if own >= set(self.paths) and not own >= set(self.flat_labels)
            else self.flat_labels
        )

    def unambiguous(self, name: str, array: PyTree, axes: int = 1) -> PyTree:
        """A bare array whose last axes run over the controls, if both orders read it the same."""
        if not self.is_reordered:
            return array
        given = real_array(name, array)
        if given.shape[-axes:] != (self.size,) * axes:
            return array  # Its shape is for the caller to judge.
        other = (..., *np.ix_(*[self.order] * axes))
        if is_traced(given) or not np.array_equal(given, given[other], equal_nan=True):
            raise ValueError(
                f"{name} has no labels, and the controls have two orders: you wrote "
                f"{self.names!r:.120}, which JAX sorts to {self.flat_labels!r:.120}. Give it "
                "the controls' names, as a dict, a Series or a DataFrame (for a constraint, in "
                "eo.LinearConstraint). Or put the controls in an OrderedDict, which JAX leaves in "
                "your order. A covariance that jaxenopt made needs no names, also after NumPy "
                "arithmetic with numbers, the identity or its like."
            )
        return array

    def marked(self, cov: Flat) -> Flat:
        """A covariance that is in the flat order, in a form that `covariance` will accept."""
        if len(self.leaves) == 1:
            return cov
        _MARKED.add(self.tree)
        return cov if is_traced(cov) else np.asarray(cov).view(InFlatOrder)

    def covariance(self, cov: PyTree, name: str = "cov") -> PyTree:
        """Variances or a matrix, in the flat order."""
        if is_tree(cov, 2):
            return self.broadcast(name, cov)
        if self._has_names(cov):
            labels = self.spelling(itertools.chain(*labels_of(cov)))
            if not self.is_named and not self.leaves[0].path and set(cov.index) != set(labels):
                labels = cov.index.tolist()  # Its own two axes must still agree.
            return aligned(name, cov, labels, labels)
        axes = real_array(name, cov).ndim
        if isinstance(cov, InFlatOrder) or (axes == 2 and is_traced(cov) and self.tree in _MARKED):
            return cov
        return self.unambiguous(name, cov, axes) if axes else cov

    def rows(self, name: str, matrix: PyTree) -> np.ndarray:
        """A matrix with a column for each control, in the flat order.

        A labelled one may leave out its zeros.
        """
        listed = matrix if isinstance(matrix, list | tuple) else [matrix]
        if len(labels_of(matrix)) == 2:
            listed = [row for _, row in matrix.iterrows()]
        if all(map(self._has_names, listed)):
            return np.array([self._row(name, row) for row in listed]).reshape(-1, self.size)
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        array = np.atleast_2d(np.asarray(dense, float))
        if array.shape[1:] != (self.size,):
            raise ValueError(
                f"{name} has {array.shape[-1]} columns, but there are {self.size} controls. Give "
                "it a column for each, in their order."
            )
        return self.unambiguous(name, array)

    def _row(self, name: str, factors: PyTree) -> np.ndarray:
        """A constraint's row, from factors by a control's name or by an array's key."""
        row = np.zeros(self.size)
        places = {label: place for place, label in enumerate(self.flat_labels)}
        branches = {}
        for key, factor in factors.items():
            if key in places:
                row[places[key]] += np.asarray(factor, float).item()
            elif isinstance(self.given, Mapping) and key in self.given:
                branches[key] = factor
            else:
                raise ValueError(
                    f"{name} names {key!r}, which is no control. Choose from {self.names!r:.200}."
                )
        if branches:
            row += self.broadcast(name, dict.fromkeys(self.given, 0.0) | branches, absent=0.0)
        return row

    # From vectors to the user's forms.

    def unflatten(self, flat: Flat) -> PyTree:
        """The pytree of `(..., d)` vectors. Leading axes stay in front."""
        return _unflattened(self.tree, self._flat_leaves, flat)

    def present(self, flat: Flat) -> PyTree:
        """As `unflatten`, but a NumPy vector gets the user's order of keys, and labels."""
        tree = self.unflatten(flat)
        return self.dress(tree) if isinstance(flat, np.ndarray) else tree

    def dress(self, tree: PyTree) -> PyTree:
        """Concrete controls from `unflatten`, in the user's order and with their labels."""
        labels = (leaf.labels for leaf in self._flat_leaves)
        arrays = map(labelled, jax.tree.leaves(tree), labels)
        return in_order_of(self.given, self.tree.unflatten(arrays))


def on_host(points: PyTree, leading: int = 0) -> np.ndarray:
    """As `as_vectors`, for a result's points, which are concrete."""
    return np.asarray(as_vectors(points, leading))


def restored(controls: Controls | None, flat: Flat) -> PyTree:
    """A result in the user's form. Outside jit it takes one program, and not one for each leaf."""
    if controls is None:
        return flat
    leaves = controls.tree, controls._flat_leaves
    tree = (
        _unflattened(*leaves, flat)
        if isinstance(flat, np.ndarray)
        else call(_unflattened, leaves, flat)
    )
    return in_order_of(controls.given, tree)
