"""Carries an estimator's pairs from JAX to a simulator, and its values back."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, on_device
from jaxenopt._types import PyTree, Unflatten
from jaxenopt.evaluation.evaluator import Evaluator
from jaxenopt.evaluation.outputs import VALUE, Outputs
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.simulators.batch import Batch, Finished, summary
from jaxenopt.simulators.realisations import Realisations


@jax.custom_jvp
def _opaque(operands: PyTree) -> PyTree:
    return operands


@_opaque.defjvp
def _refuse_derivative(*_: PyTree) -> PyTree:
    raise TypeError("A Simulator has no derivative. Use an estimator, or eo.blurred.")


def _as_words(array: Array) -> Array:
    """A callback's thread may have x64 off and round 64-bit numbers, so they travel as halves."""
    wide = array.dtype.itemsize == 8
    return jax.lax.bitcast_convert_type(array, jnp.uint32) if wide else array


def _from_words(words: PyTree, dtype: np.dtype) -> np.ndarray:
    words = np.ascontiguousarray(words)
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words


class SimulatorEvaluator(Evaluator):
    """Runs concrete pairs at once, and traced ones through a callback."""

    def __init__(
        self,
        simulate: Callable[[Batch, Callable[[Finished], object]], None],
        objectives: int | None,
        xs: Realisations,
        unflatten: Unflatten | None,
    ) -> None:
        self._simulate = simulate
        self._objectives = objectives
        self._unflatten = unflatten
        self.realisations = xs
        self.count = xs.count
        self.xs = np.zeros(1, np.float32) if xs.absent else xs.numbers
        self.scalar = objectives is None
        self.labels = xs.labels

    def mean_model(self) -> PyTree:
        return self.realisations.mean_model()

    def check(self, pairs: Pairs) -> None:
        if pairs.wants == "slopes":
            raise TypeError(
                "average_gradient needs derivatives by autodiff, which a Simulator does not have. "
                "Use an estimator that regresses, such as stosag."
            )
        super().check(pairs)

    def value(self, x: PyTree, u: Array) -> Array:
        xs = None if self.realisations.absent else jax.tree.map(lambda a: jnp.asarray(a)[None], x)
        values = self.each(xs, u[None])[0]
        return values[0] if self.scalar else values

    def each(self, xs: PyTree, points: Array) -> Array:
        """The `(pairs, objectives)` values of these realisations, each at its own row of points."""
        held = self._holding(None if self.realisations.absent else xs)
        return self._listed(held, Pairs(points.T, indices=np.arange(len(points)) % held.count))

    def _holding(self, xs: PyTree) -> Realisations:
        """Other realisations, whose entries have the same names."""
        others = Realisations(xs)
        others.axes = self.realisations.axes
        return others

    def weigh(self, weights: Array) -> None:
        self.realisations.weights = weights

    def listed(self, pairs: Pairs) -> Array:
        return self._listed(self.realisations, pairs)

    def _listed(self, realisations: Realisations, pairs: Pairs) -> Array:
        xs = realisations.mean_model() if pairs.meet == "mean" else realisations.arrays
        active = True if pairs.active is None else pairs.active
        count = pairs.controls.shape[1]
        if is_traced(pairs, xs):
            return self._call_back(realisations, pairs, jnp.broadcast_to(active, count), xs)
        points = np.asarray(pairs.controls).T
        values = self._run(
            realisations, np.asarray(pairs.indices), points, np.broadcast_to(active, count)
        )
        return on_device(values.astype(points.dtype))

    def _run(
        self, xs: Realisations, indices: np.ndarray, points: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        needed = np.flatnonzero(active)
        ended: list[Finished] = []
        batch = Batch(xs, indices[needed], points[needed], self._unflatten, needs=self.needs)
        self._simulate(batch, ended.append)
        found = []
        for rows, outputs, errors, *_ in ended:
            if self.first_error is None and any(errors):
                self.first_error = summary(next(filter(None, errors)))
            if (
                outputs
                and np.isfinite(outputs.values).any()
                and not (outputs.texts and all(errors))
            ):
                found.append((needed[rows], self._objectives_of(outputs)))
        values = np.full((len(indices), 1 if self.select else self._objectives or 1), np.nan)
        for rows, part in found:
            values[rows] = np.where(np.isfinite(part), part, np.nan)
        return values

    def _objectives_of(self, outputs: Outputs) -> np.ndarray:
        """The objectives, in the order of the first result."""
        if self.select is not None:
            return self.select(outputs).reshape(-1, 1)
        count = len(outputs.names)
        if self._objectives is None:
            self._objectives = count
            self.scalar = outputs.names == (VALUE,)
        self.names = self.names or outputs.names
        if count != self._objectives or (count > 1 and set(outputs.names) != set(self.names)):
            raise ValueError(
                f"The simulator returned {count} objectives, where {self._objectives} were "
                "expected. Return the same ones each time, and under jit or vmap say how many "
                "with Simulator(fn, objectives=...)."
            )
        return outputs.columns(self.names) if count > 1 else outputs.values

    def _call_back(
        self, realisations: Realisations, pairs: Pairs, active: Array, xs: PyTree
    ) -> Array:
        self._objectives = 1 if self.select else self._objectives or 1
        points = pairs.controls.T
        met = None  # Traced realisations travel with their pairs.
        if is_traced(xs) and pairs.meet == "mean":
            met = jax.tree.map(lambda x: jnp.stack([x] * len(points)), xs)
        elif is_traced(xs):
            met = jax.tree.map(lambda x: jnp.asarray(x)[pairs.indices], xs)
        operands = jnp.asarray(pairs.indices, jnp.int32), points, active, met
        dtypes = jax.tree.map(lambda array: array.dtype, operands)
        dtype = points.dtype
        result = jax.eval_shape(_as_words, jnp.zeros((len(points), self._objectives), dtype))

        def on_host(words: PyTree) -> np.ndarray:
            arrays = jax.tree.map(_from_words, words, dtypes)
            lead = arrays[0].shape  # vmap adds axes, and all their pairs run as one batch.
            indices, points, active, met = jax.tree.map(
                lambda array: array.reshape(-1, *array.shape[len(lead) :]), arrays
            )
            if met is None:
                values = self._run(realisations, indices, points, active)
            else:
                values = self._run(self._holding(met), np.arange(len(points)), points, active)
            return values.astype(dtype).view(result.dtype).reshape(*lead, *result.shape[1:])

        words = jax.tree.map(_as_words, _opaque(operands))
        values = jax.pure_callback(on_host, result, words, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(values, dtype)
