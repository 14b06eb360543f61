"""Turns an estimator's pairs into values, for a JAX loss or for a black box."""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._xla import stored
from jaxenopt.estimators.pairs import Pairs, as_rows, count_failures, from_rows
from jaxenopt.estimators.realisations import (
    as_arrays,
    count_realisations,
    is_numeric,
    mean_model,
    one_like,
)

Loss = Callable[..., Any]
Unflatten = (
    Callable[[Any], Any] | None
)  # From a vector of controls to the pytree that a loss takes.
_FEW_OBJECTIVES = 12
CROSSED_BLOCK = 2**14  # Pairs evaluated at once when every member meets every realisation.


class Evaluator(abc.ABC):
    """A loss together with its realisations."""

    count: int  # M
    xs: Any = None  # The realisations, if they are numbers.
    scalar: bool = True  # Whether the loss returns a scalar. Known after the first evaluation.
    first_error: str | None = None

    @abc.abstractmethod
    def rows(self, indices: Any, points: Array, active: Array, mean_model: bool = False) -> Array:
        """The `(pairs, objectives)` values of a list of pairs, with NaN for failures."""

    @abc.abstractmethod
    def mean_model(self) -> Any:
        """x̄, or an error if there is none."""

    @abc.abstractmethod
    def value(self, x: Any, u: Array) -> Array:
        """The loss of one pair, for an estimator that evaluates it by itself."""

    def slope_rows(self, indices: Any, points: Array) -> Array:
        """The `(pairs, objectives, d)` derivatives of a list of pairs, where there are any."""
        raise TypeError("This loss has no derivatives.")

    def check(self, pairs: Pairs) -> None:
        """Refuse a block that cannot be evaluated, before any other is."""
        if pairs.meet == "mean":
            self.mean_model()

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        """A block's values, and how many of its pairs failed."""
        return from_rows(pairs, self.rows(*as_rows(pairs, self.count), pairs.meet == "mean"))


class BlackBox(abc.ABC):
    """A loss that JAX cannot trace, and that evaluates its own pairs."""

    evaluations: int = 0
    failures: int = 0
    first_error: str | None = None

    @abc.abstractmethod
    def bind(
        self, xs: Any, x_mean: Any = None, weights: Any = None, unflatten: Unflatten = None
    ) -> Evaluator:
        """The evaluator for these realisations. `xs=None` means that there are none."""


class JaxEvaluator(Evaluator):
    """Evaluates a JAX loss with members on the last axis, where XLA vectorises well."""

    def __init__(
        self,
        loss: Loss,
        xs: Any,
        x_mean: Any = None,
        weights: Any = None,
        *,
        unflatten: Unflatten = None,
        skip_failures: bool = False,
        crossed_block: int = CROSSED_BLOCK,
    ) -> None:
        if not callable(loss):
            raise TypeError(f"The loss must be a function, not {loss!r:.60}.")
        self._loss = loss if xs is not None else lambda _, u: loss(u)
        xs = as_arrays(xs) if xs is not None else jnp.zeros(1, jnp.float32)
        if not is_numeric(xs):
            raise TypeError(
                "A JAX loss needs realisations that are numbers. For file names or other "
                "objects, wrap the function in eo.Simulator."
            )
        self.count, self.xs = count_realisations(xs), jax.tree.map(jnp.asarray, xs)
        self._x_mean = None if x_mean is None else jax.tree.map(jnp.asarray, one_like(xs, x_mean))
        self._weights, self._unflatten = weights, unflatten
        self._skip_failures, self._crossed_block = skip_failures, crossed_block

    def mean_model(self) -> Any:
        return mean_model(self.xs, self._x_mean, self._weights)

    def objectives(self, x: Any, u: Array) -> Array:
        """The loss as a vector."""
        try:
            value = self._loss(x, u if self._unflatten is None else self._unflatten(u))
        except (jax.errors.JAXTypeError, jax.errors.TracerIntegerConversionError) as error:
            raise TypeError(
                "JAX cannot trace the loss. Write it with jax.numpy, or wrap it in eo.Simulator."
            ) from error
        value = jnp.asarray(value)
        if value.ndim > 1 or value.size == 0 or jnp.iscomplexobj(value):
            raise ValueError(
                "The loss must return a real scalar or a vector of objectives, "
                f"but returned {value.dtype} of shape {value.shape}."
            )
        self.scalar = value.ndim == 0
        return value.reshape(-1).astype(u.dtype)

    def slopes(self, x: Any, u: Array) -> Array:
        """The `(objectives, d)` derivatives of the loss."""
        return jax.jacrev(self.objectives, 1)(x, u)

    def rows(self, indices: Any, points: Array, active: Array, mean_model: bool = False) -> Array:
        if mean_model:
            return jax.vmap(self.objectives, (None, 0))(self.mean_model(), points)
        return jax.vmap(self.objectives)(jax.tree.map(lambda x: x[indices], self.xs), points)

    def value(self, x: Any, u: Array) -> Array:
        values = self.objectives(x, u)
        return values[0] if self.scalar else values

    def slope_rows(self, indices: Any, points: Array) -> Array:
        return jax.vmap(self.slopes)(jax.tree.map(lambda x: x[indices], self.xs), points)

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        if pairs.meet == "all" and self._skip_failures:
            return super().__call__(pairs)
        values = self.values(pairs)
        return values, count_failures(pairs, values)

    def values(self, pairs: Pairs) -> Array:
        """A block's values. Where every realisation is met, one failure spoils the mean."""
        if pairs.meet == "all":
            return self.crossed(pairs.controls)
        if pairs.meet == "mean":
            xs, x_axis = self.mean_model(), None
        else:
            repeats = pairs.controls.shape[-1] // self.count
            xs = jax.tree.map(lambda x: jnp.tile(jnp.moveaxis(x, 0, -1), repeats), self.xs)
            x_axis = -1
        function = self.slopes if pairs.wants == "slopes" else self.objectives
        over_members = jax.vmap(function, (x_axis, -1), -1)
        if pairs.wants == "own_objective":
            objectives = pairs.controls.shape[1]
            if objectives > _FEW_OBJECTIVES:
                each = jnp.arange(objectives)
                return jax.vmap(lambda k, us: over_members(xs, us)[k], (0, 1))(each, pairs.controls)
            # A static index lets XLA skip the other objectives.
            rows = [over_members(xs, pairs.controls[:, k])[k] for k in range(objectives)]
            return jnp.stack(stored(rows))
        for _ in pairs.controls.shape[1:-1]:
            over_members = jax.vmap(over_members, (None, 1), 1)
        return over_members(xs, pairs.controls)

    def crossed(self, controls: Array) -> Array:
        """The mean over all realisations at each column, in blocks that never hold M × N values."""
        over_members = jax.vmap(self.objectives, (None, -1), -1)

        def sums(xs: Any) -> tuple[Array, Array]:
            values = jax.vmap(over_members, (0, None))(xs, controls)
            # Summing apart from each realisation's level keeps a large offset from adding rounding.
            return (values - values[..., :1]).sum(0), values[..., :1].sum(0)

        block = max(1, min(self.count, self._crossed_block // controls.shape[-1]))
        looped = (self.count - 1) // block * block
        total = sums(jax.tree.map(lambda x: x[looped:], self.xs))
        if looped:
            blocks = jax.tree.map(lambda x: x[:looped].reshape(-1, block, *x.shape[1:]), self.xs)
            total, _ = jax.lax.scan(
                lambda total, xs: (jax.tree.map(jnp.add, total, sums(xs)), None), total, blocks
            )
        return total[0] / self.count + total[1] / self.count


def bind(
    loss: Any,
    xs: Any,
    x_mean: Any = None,
    weights: Any = None,
    unflatten: Unflatten = None,
    *,
    skip_failures: bool,
) -> Evaluator:
    """The evaluator of any loss."""
    if isinstance(loss, BlackBox):
        return loss.bind(xs, x_mean, weights, unflatten)
    return JaxEvaluator(loss, xs, x_mean, weights, unflatten=unflatten, skip_failures=skip_failures)


def is_tracing(*arguments: Any) -> bool:
    """Whether an argument is traced, or jit would trace what is computed from concrete ones."""
    return is_traced(arguments, jnp.zeros(()) + 0)


def precision_for(loss: Any, controls: Any, *others: Any) -> AbstractContextManager[Any]:
    """Turn x64 on if a black box is given float64 controls, unless the caller is tracing."""
    if not isinstance(loss, BlackBox) or is_tracing(controls, others):
        return nullcontext()
    dtypes = [np.asarray(leaf).dtype for leaf in jax.tree.leaves(controls)]
    return jax.enable_x64(True) if any(dtype.itemsize == 8 for dtype in dtypes) else nullcontext()


def for_caller(tree: Any) -> Any:
    """Hand 64-bit results over as NumPy arrays where JAX, with x64 off, would round them."""

    def convert(leaf: Any) -> Any:
        wide = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.dtype == np.float64
        return np.asarray(leaf) if wide else leaf

    return tree if jax.config.jax_enable_x64 else jax.tree.map(convert, tree)  # type: ignore[attr-defined]
