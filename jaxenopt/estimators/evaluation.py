"""Turns an estimator's pairs into values, for a JAX loss or for a black box."""

import abc
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, is_tracing, on_device
from jaxenopt._frozen import Frozen, trace
from jaxenopt._jaxprs import nested_bytes
from jaxenopt._programs import call
from jaxenopt._xla import stored
from jaxenopt.estimators.pairs import Pairs, as_rows, count_failures, from_rows
from jaxenopt.estimators.realisations import (
    as_arrays,
    check_has_mean,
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
_QUICKLY_COMPARED = 2**16  # Bytes of constants inside a loss's own jit.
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
        rows = call(_as_rows, (self.count,), pairs)
        return call(from_rows, (), pairs, self.rows(*rows, pairs.meet == "mean"))


def _as_rows(realisations: int, pairs: Pairs) -> tuple[np.ndarray, Array, Array]:
    return as_rows(pairs, realisations)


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
        xs = as_arrays(xs) if xs is not None else np.zeros(1, np.float32)
        if not is_numeric(xs):
            raise TypeError(
                "A JAX loss needs realisations that are numbers. For file names or other "
                "objects, wrap the function in eo.Simulator."
            )
        self.count, self.xs = count_realisations(xs), on_device(xs)
        self._x_mean = None if x_mean is None else on_device(one_like(xs, x_mean))
        self._weights, self._unflatten = weights, unflatten
        self._skip_failures, self._crossed_block = skip_failures, crossed_block
        self._frozen: dict[tuple[bool, bool], tuple[Frozen, list[Array]]] = {}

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

    def check(self, pairs: Pairs) -> None:
        if pairs.meet == "mean" and self._x_mean is None:
            check_has_mean(self.xs)

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        given = self.xs, self._x_mean, self._weights, pairs
        if is_tracing(given) or (frozen := self._freeze(pairs)) is None:
            return self.step_by_step(pairs)
        return call(_evaluate_frozen, (frozen[0], self._skip_failures), frozen[1], *given)

    def _freeze(self, pairs: Pairs) -> tuple[Frozen, list[Array]] | None:
        """The loss, or its slopes, as one pair's program. None if it is better run as it is."""
        by_mean, slopes = pairs.meet == "mean" and self._x_mean is not None, pairs.wants == "slopes"
        if (by_mean, slopes) not in self._frozen:
            x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.xs)
            u = jax.ShapeDtypeStruct(pairs.controls.shape[:1], pairs.controls.dtype)
            function = self.slopes if slopes else self.objectives
            try:
                program, results, constants = trace(
                    function, self._x_mean if by_mean else x, u, scalars=True
                )
            except (TypeError, IndexError):  # It may branch on values that only jit hides.
                return None
            if program.effects or is_traced(constants) or nested_bytes(program) > _QUICKLY_COMPARED:
                return None
            self._frozen[by_mean, slopes] = Frozen(program, results), constants
        return self._frozen[by_mean, slopes]

    def step_by_step(self, pairs: Pairs) -> tuple[Array, Array]:
        """A block's values and failures, with no program of their own."""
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


class _FrozenEvaluator(JaxEvaluator):
    """Its loss gives whichever was frozen: the objectives or their slopes."""

    def objectives(self, x: Any, u: Array) -> Array:
        return self._loss(x, u)

    slopes = objectives


def _evaluate_frozen(
    loss: Frozen, skip_failures: bool, constants: list[Array], *given: Any
) -> tuple[Array, Array]:
    *realisations, pairs = given
    function = functools.partial(loss, constants)
    return _FrozenEvaluator(function, *realisations, skip_failures=skip_failures).step_by_step(
        pairs
    )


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
