"""What a problem's closed forms were given for, so that a changed copy does not inherit them."""

import hashlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._jax.frozen import identity
from jaxenopt._jax.keys import keys_as_words
from jaxenopt._types import Loss, PyTree
from jaxenopt.controls.labels import Labels
from jaxenopt.sampling.gaussian import Gaussian

Formula = Callable[[PyTree, Gaussian], np.ndarray | None]  # None where it does not hold.


class ClosedForm(NamedTuple):
    """A built-in problem's truth, as a function of `uncertain` and `controls`."""

    formula: Formula


def sum_of(uncertain: PyTree, controls: Gaussian) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and variances of x + u, if both are Gaussian vectors of one length."""
    if not isinstance(uncertain, Gaussian) or not hasattr(controls.mean, "shape"):
        return None
    if getattr(uncertain.mean, "shape", None) != controls.mean.shape:
        return None
    mean, std = np.array([[g.mean, g.std] for g in (uncertain, controls)], float).swapaxes(0, 1)
    return mean.sum(0), (std**2).sum(0)


class Origin(NamedTuple):
    """A problem's parts, as they were when it was made."""

    loss: Loss
    gradient: Loss | None
    ensemble_mean: Loss | None
    truth: PyTree
    formula: Formula | None
    digests: dict[str, Hashable]  # Of `uncertain`, `controls` and `truth`.
    columns: Labels | None  # Of a fixed ensemble that came as a DataFrame.


def is_function(value: object) -> bool:
    """Whether it is a function, and not a pytree of arrays that can be called, such as a model."""
    return callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))


def digest(tree: PyTree) -> Hashable:
    """Equal for trees of the same functions and numbers. Passing through jit does not change it."""

    def of_leaf(leaf: PyTree) -> Hashable:
        if callable(leaf):
            return (leaf,)
        if is_traced(leaf):
            return object()
        array = np.asarray(keys_as_words(leaf))
        if array.dtype.kind not in "biuf":
            return repr(array.tolist())
        with np.errstate(over="ignore"):
            return array.shape, hashlib.sha256(array.astype(np.float32).tobytes()).digest()

    return tuple(map(of_leaf, jax.tree.leaves(tree)))


def same_trace(first: Loss, second: Loss, arguments: Callable[[], tuple[PyTree, ...]]) -> bool:
    """Whether two losses provably compute the same, as a function and a wrapper of it do."""
    if first is second:
        return True
    try:
        shapes = jax.eval_shape(arguments)
        return identity(first, *shapes) == identity(second, *shapes)
    except Exception:  # The old loss may fail in any way on the new problem's draws.
        return False
