"""Evaluates a loss that JAX can trace, and picks the evaluator and the precision for any loss."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import has_64_bits, is_traced, is_tracing, on_device
from jaxenopt._cpu import stored
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.jaxprs import nested_bytes
from jaxenopt._jax.programs import Frozen, trace
from jaxenopt._jax.sharding import (
    explicit_sharding,
    replicated,
    split_last_axis,
    types_of,
    varying,
    varying_axes,
)
from jaxenopt._jax.widths import depends_on_width, in_64_bits
from jaxenopt._types import Loss, PyTree, Unflatten
from jaxenopt.controls.trees import as_arrays
from jaxenopt.evaluation.evaluator import (
    BlackBox,
    Evaluator,
    aligned_mean,
    at_pair,
    check_has_mean,
    columns_of,
    count_realisations,
    in_one_order,
    is_numeric,
    one_like,
    returned_array,
    with_names,
)
from jaxenopt.evaluation.outputs import traced_outputs
from jaxenopt.evaluation.pairs import Pairs, count_failures

_FEW_OBJECTIVES = 12  # Up to so many, each is compiled apart.
_QUICKLY_COMPARED = 2**16  # Bytes of constants inside a loss's own jit.
CROSSED_BLOCK = 2**14  # Pairs evaluated at once when every member meets every realisation.
MEMBERS = "jaxenopt members"  # The name of each `vmap` over members or realisations.


def _members() -> str | None:
    """Only a trace needs the name, and outside one JAX 0.12's `debug_nans` recurses on it."""
    return MEMBERS if is_tracing() else None


class JaxEvaluator(Evaluator):
    """Evaluates a JAX loss with members on the last axis, where XLA vectorises well."""

    def __init__(
        self,
        loss: Loss,
        xs: PyTree,
        x_mean: PyTree = None,
        *,
        unflatten: Unflatten | None = None,
        skip_failures: bool = False,
        crossed_block: int = CROSSED_BLOCK,
    ) -> None:
        if not callable(loss):
            raise TypeError(f"The loss must be a function, not {loss!r:.60}.")
        xs, self.labels = in_one_order(xs)
        x_mean = aligned_mean(xs, x_mean)
        loss = with_names(loss, 0, columns_of(xs))
        self._loss = lambda x, u, absent=xs is None: at_pair(loss, *(u,) if absent else (x, u))
        xs = as_arrays(xs) if xs is not None else np.zeros(1, np.float32)
        if not is_numeric(xs):
            raise TypeError(
                "A JAX loss needs realisations that are numbers. For file names or other "
                "objects, wrap the function in eo.Simulator."
            )
        self.count = count_realisations(xs)
        self.xs = replicated(on_device(xs))
        self._split = next(filter(None, map(explicit_sharding, jax.tree.leaves(xs))), None)
        self.x_mean = None if x_mean is None else on_device(one_like(xs, x_mean))
        self._unflatten = unflatten
        self._skip_failures = skip_failures
        self._crossed_block = crossed_block

    def objectives(self, x: PyTree, u: Array) -> Array:
        """The loss as a vector."""
        return one_matrix_at_a_time(self._objectives)(x, u)

    def _objectives(self, x: PyTree, u: Array) -> Array:
        return self._checked(x, u).reshape(-1).astype(u.dtype)

    def _checked(self, x: PyTree, u: Array) -> Array:
        try:
            value = self._loss(x, u if self._unflatten is None else self._unflatten(u))
        except (jax.errors.JAXTypeError, jax.errors.TracerIntegerConversionError) as error:
            raise TypeError(
                "JAX cannot trace the loss. Write it with jax.numpy, or wrap it in eo.Simulator."
            ) from error
        if self.select is not None:
            value = self.select(traced_outputs(value, u.dtype))
        elif isinstance(value, Mapping):
            raise TypeError(
                f"The loss returns a dict of {list(value)}, but a gradient needs a number or a "
                "vector. Pick the outputs, as in lambda x, u: loss(x, u)[name]."
            )
        value = returned_array("The loss", value)
        if value.ndim > 1 and value.size == 1:
            value = value.reshape(())
        if value.ndim > 1 or value.size == 0 or jnp.iscomplexobj(value):
            raise ValueError(
                "The loss must return a real scalar or a vector of objectives, "
                f"but returned {value.dtype} of shape {value.shape}."
            )
        self.scalar = value.ndim == 0
        return value

    def slopes(self, x: PyTree, u: Array) -> Array:
        """The `(objectives, d)` derivatives of the loss with respect to u."""
        return one_matrix_at_a_time(functools.partial(_jacobian, self._objectives))(x, u)

    def depends_on_width(self, u: Array) -> bool:
        """Whether 64 bits make another function of the loss, at controls like these."""
        return depends_on_width(trace(self._objectives, self._type_of_x(), u)[0])

    def _type_of_x(self) -> PyTree:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.xs)

    def listed(self, pairs: Pairs) -> Array:
        function = self.slopes if pairs.wants == "slopes" else self.objectives
        points = pairs.controls.T
        if pairs.meet == "mean":
            return jax.vmap(function, (None, 0))(self.mean_model(), points)
        return stored(jax.vmap(function)(jax.tree.map(lambda x: x[pairs.indices], self.xs), points))

    def value(self, x: PyTree, u: Array) -> Array:
        values = self.objectives(x, u)
        return values[0] if self.scalar else values

    def check(self, pairs: Pairs) -> None:
        if pairs.meet == "mean" and self.x_mean is None:
            check_has_mean(self.xs)

    def frozen(self, pairs: Pairs) -> tuple[Frozen, list[Array]] | None:
        """One pair's program for blocks like this, and its constants, for a `FrozenEvaluator`.

        None if the loss is better run as it is.
        """
        x = self._type_of_x()
        u = jax.ShapeDtypeStruct(pairs.controls.shape[:1], pairs.controls.dtype)
        if self.x_mean is not None and jax.eval_shape(lambda: self.x_mean) != x:
            return None
        function = self.slopes if pairs.wants == "slopes" else self._checked
        try:
            program, results, constants = trace(function, x, u, scalars=True)
        except (TypeError, IndexError):  # It may branch on values that only jit hides.
            return None
        if program.effects or is_traced(constants) or nested_bytes(program) > _QUICKLY_COMPARED:
            return None
        return Frozen(program, results), constants

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        if pairs.meet == "all" and self._skip_failures:
            return super().__call__(pairs)
        values = stored(self.values(pairs))
        return values, count_failures(pairs, values)

    def values(self, pairs: Pairs) -> Array:
        """A block's values. Where every realisation is met, one failure spoils the mean."""
        if pairs.meet == "all":
            return self.crossed(pairs.controls)
        x_axis = None if pairs.meet == "mean" else -1
        if pairs.meet == "mean":
            xs = self.mean_model()
        elif pairs.indices is not None:
            xs = jax.tree.map(lambda x: jnp.moveaxis(x[pairs.indices], 0, -1), self.xs)
        else:
            repeats = pairs.controls.shape[-1] // self.count
            xs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), self.xs)
            xs = stored(jax.tree.map(lambda x: jnp.tile(x, repeats), xs) if repeats > 1 else xs)
        function = self.slopes if pairs.wants == "slopes" else self.objectives
        over_members = jax.vmap(function, (x_axis, -1), -1, axis_name=_members())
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
        if self._split is None or pairs.meet == "mean":
            return over_members(xs, pairs.controls)
        # Each device evaluates its own realisations, and all of them get the values.
        split = functools.partial(split_last_axis, like=self._split)
        return replicated(over_members(*jax.tree.map(split, (xs, pairs.controls))))

    def crossed(self, controls: Array) -> Array:
        """The mean over all realisations at each column, in blocks that never hold M × N values."""
        most = min(max(1, self._crossed_block // controls.shape[-1]), self.count)
        block = next(size for size in range(most, 0, -1) if self.count % size == 0)
        at_members = jax.vmap(self.objectives, (None, -1), -1, axis_name=_members())

        def sums(xs: PyTree) -> tuple[Array, Array]:
            values = stored(jax.vmap(at_members, (0, None), axis_name=_members())(xs, controls))
            # Summing apart from each realisation's level keeps a large offset from adding rounding.
            level = stored(values[..., :1])
            return (values - level).sum(0), level.sum(0)

        if block == self.count:
            total = sums(self.xs)
        else:
            blocks = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[1:]), self.xs)
            one = types_of(lambda: sums(jax.tree.map(lambda x: x[0], blocks)))
            zeros = varying(tuple(jnp.zeros(t.shape, t.dtype) for t in one), varying_axes(one))
            total, _ = jax.lax.scan(
                lambda total, xs: (jax.tree.map(jnp.add, total, sums(xs)), None), zeros, blocks
            )
        return total[0] / self.count + total[1] / self.count


class FrozenEvaluator(JaxEvaluator):
    """Evaluates the frozen program of a loss, or of its slopes if those are wanted."""

    def slopes(self, x: PyTree, u: Array) -> Array:
        return self._loss(x, u)


def _jacobian(function: Callable[[PyTree, Array], Array], x: PyTree, u: Array) -> Array:
    """The derivative with respect to u: in reverse mode, or forward if that fails.

    It is NaN where the value is not finite, though autodiff may give a number there.
    """

    def by(mode: Callable[..., Callable[..., tuple[Array, Array]]]) -> Array:
        slopes, values = mode(lambda u: (function(x, u),) * 2, has_aux=True)(u)
        return jnp.where(jnp.isfinite(values)[:, None], slopes, jnp.nan)

    try:
        return by(jax.jacrev)
    except (ValueError, NotImplementedError):
        jax.eval_shape(lambda: function(x, u))  # A fault of the function's own comes out here.
    try:
        return by(jax.jacfwd)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise NoDerivativeError(
            f"JAX cannot differentiate the loss ({str(error).splitlines()[0]:.200}), so "
            "average_gradient cannot run, and a study needs the problem's truth=, with "
            "truth_over='distribution'."
        ) from error


class NoDerivativeError(ValueError):
    """Neither mode of autodiff works on a loss."""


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


def bits_for(evaluator: Evaluator) -> AbstractContextManager[object]:
    """A black box's values are differenced in float64, whatever the controls are."""
    return nullcontext() if isinstance(evaluator, JaxEvaluator) else in_64_bits()


def for_caller(tree: PyTree) -> PyTree:
    """Hand 64-bit results over as NumPy arrays where JAX, with x64 off, would round them."""

    def convert(leaf: PyTree) -> PyTree:
        wide = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.dtype == np.float64
        return np.asarray(leaf) if wide else leaf

    return tree if has_64_bits() else jax.tree.map(convert, tree)
