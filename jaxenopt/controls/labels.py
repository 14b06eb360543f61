"""Honours pandas labels where they meet, without importing pandas."""

import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias

from jaxenopt._types import Loss, PyTree

Labels: TypeAlias = tuple[Hashable, ...]


def is_pandas(value: object) -> bool:
    """Whether this is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    # Another thread may be half way through importing it.
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in ("Series", "DataFrame"))


def labels_along(value: PyTree, axis: int = 0) -> Labels | None:
    """The labels of a pandas object's axis. Anything else has none."""
    return tuple(value.axes[axis].tolist()) if is_pandas(value) else None


def aligned(name: str, value: PyTree, *axes: Sequence[Hashable] | None) -> PyTree:
    """A pandas object with its leading axes in the order of these labels. Others pass as they are.

    An axis that pandas merely numbered 0, 1, … has no labels to honour, and goes by position.
    """
    if not is_pandas(value):
        return value
    for axis, wanted in enumerate(axes[: value.ndim]):
        own = value.axes[axis].tolist()
        if wanted is None or own == list(wanted):
            continue
        if len(set(own)) == len(own) == len(wanted) and set(own) == set(wanted):
            value = value.take([own.index(label) for label in wanted], axis=axis)
        elif list(range(len(own))) not in (own, list(wanted)):
            raise ValueError(
                f"{name} is labelled {own!r:.120}, but must have the labels {list(wanted)!r:.120}, "
                "each once. Correct them, or pass an array to go by position."
            )
    return value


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
