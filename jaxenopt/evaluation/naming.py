"""The names of controls, in the user's own order. JAX sorts a dict, and drops pandas labels."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey

from jaxenopt._labels import Labels, is_pandas
from jaxenopt._types import Json, Loss, PyTree
from jaxenopt.evaluation.realisations import as_arrays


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
        """Its part of `(..., d)` vectors."""
        return self.label(flat[..., self.span].reshape(flat.shape[:-1] + self.shape))

    def label(self, array: PyTree) -> PyTree:
        """An array that ends in its shape, with its labels."""
        if not self.labels:
            return array
        from jaxenopt.evaluation.labelled import labelled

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


@dataclass(frozen=True, eq=False)
class Naming:
    """The leaves of a pytree of controls, in the order in which the user wrote them."""

    leaves: tuple[Leaf, ...]

    @classmethod
    def of(cls, tree: PyTree, leading: int = 0) -> "Naming":
        """For controls that lead with this many other axes."""
        ranked, offset, first_seen = [], 0, dict[tuple[object, ...], int]()
        for keys, array in jax.tree.leaves_with_path(as_arrays(tree)):
            node, ranks, path = tree, [], []
            for key in keys:
                node, rank, step = _descend(node, key)
                path.append(step)
                ranks.append(first_seen.setdefault(tuple(path), offset) if rank < 0 else rank)
            labels = tuple(tuple(axis.tolist()) for axis in node.axes) if is_pandas(node) else ()
            if isinstance(node, np.ndarray):
                labels = getattr(node, "labels", ())
            ranked.append((ranks, Leaf(tuple(path), array.shape[leading:], labels, offset)))
            offset = ranked[-1][1].span.stop
        return cls(tuple(leaf for _, leaf in sorted(ranked, key=lambda pair: pair[0])))

    @cached_property
    def names(self) -> list[str]:
        """A name for each control, in the user's order."""
        return [name for leaf in self.leaves for name in leaf.names()]

    @cached_property
    def order(self) -> np.ndarray:
        """Where each of `names` is in the flat vector."""
        return np.concatenate([np.arange(leaf.span.start, leaf.span.stop) for leaf in self.leaves])

    @cached_property
    def in_flat_order(self) -> list[Leaf]:
        return sorted(self.leaves, key=lambda leaf: (leaf.offset, leaf.span.stop))

    @cached_property
    def flat_labels(self) -> list[PyTree]:
        """What labels a pandas object should have, to stand for the flat vector."""
        only = self.leaves[0]
        if not only.path and len(only.labels) == 1:
            return list(only.labels[0])
        return [self.names[position] for position in np.argsort(self.order)]

    @property
    def is_named(self) -> bool:
        """Whether the names are the user's, and not mere positions."""
        return any(leaf.labels or "dict" in dict(leaf.path) for leaf in self.leaves)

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

    def to_json(self) -> Json:
        return [
            leaf._replace(labels=tuple(tuple(map(_plain, axis)) for axis in leaf.labels))._asdict()
            for leaf in self.leaves
        ]

    @classmethod
    def from_json(cls, stored: Json) -> "Naming":
        def leaf(path: Json, shape: Json, labels: Json, offset: int) -> Leaf:
            return Leaf(tuple(map(tuple, path)), tuple(shape), tuple(map(tuple, labels)), offset)

        return cls(tuple(leaf(**fields) for fields in stored))


def in_order_of(like: PyTree, tree: PyTree) -> PyTree:
    """The tree with the keys of each dict in the order that they have in `like`."""
    if type(tree) is dict and isinstance(like, dict):
        return {key: in_order_of(like[key], tree[key]) for key in like}
    if type(tree) in (list, tuple) and isinstance(like, list | tuple):
        return type(tree)(map(in_order_of, like, tree))
    return tree


class _Entries(dict[object, PyTree]):
    def __getattr__(self, name: str) -> PyTree:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def entries(labels: Iterable[object], array: PyTree) -> PyTree:
    """A JAX array's last axis, by name."""
    return _Entries({label: array[..., position] for position, label in enumerate(labels)})


def accepting_names(loss: Loss, position: int, named: Callable[[PyTree], PyTree]) -> Loss:
    """A JAX loss that gets this argument as an array, or in its `named` form if it asks by name.

    A traced value cannot be a pandas object, and so cannot answer to both.
    """

    def either(*arguments: PyTree) -> PyTree:
        try:
            return loss(*arguments)
        except (TypeError, IndexError, AttributeError) as error:
            if not isinstance(error, AttributeError) and "string" not in str(error):
                raise
        changed = list(arguments)
        changed[position] = named(changed[position])
        return loss(*changed)

    return either
