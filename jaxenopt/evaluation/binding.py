"""Picks the evaluator and the precision for a loss."""

from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np

from jaxenopt._checks import has_64_bits, is_traced, is_tracing
from jaxenopt._jax.widths import in_64_bits
from jaxenopt._types import Loss, PyTree, Unflatten
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.jax_loss import JaxEvaluator


def bind(
    loss: Loss | BlackBox,
    xs: PyTree,
    x_mean: PyTree = None,
    unflatten: Unflatten | None = None,
    *,
    skip_failures: bool,
) -> Evaluator:
    """The evaluator of any loss."""
    if isinstance(loss, BlackBox):
        return loss.bind(xs, x_mean, unflatten)
    return JaxEvaluator(loss, xs, x_mean, unflatten=unflatten, skip_failures=skip_failures)


def precision_for(
    loss: Loss | BlackBox, controls: PyTree, *others: PyTree
) -> AbstractContextManager[object]:
    """Turn x64 on if a black box is given float64 controls, unless the caller is tracing."""
    if not isinstance(loss, BlackBox) or is_tracing(controls, others):
        return nullcontext()
    dtypes = [np.asarray(leaf).dtype for leaf in jax.tree.leaves(controls)]
    return in_64_bits() if any(dtype.itemsize == 8 for dtype in dtypes) else nullcontext()


def for_caller(tree: PyTree) -> PyTree:
    """Hand 64-bit results over as NumPy arrays where JAX, with x64 off, would round them."""

    def convert(leaf: PyTree) -> PyTree:
        wide = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.dtype == np.float64
        return np.asarray(leaf) if wide else leaf

    return tree if has_64_bits() else jax.tree.map(convert, tree)
