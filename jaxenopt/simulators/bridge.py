"""Carries an estimator's pairs from JAX to a simulator, and its values back."""

from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, on_device
from jaxenopt._types import Unflatten
from jaxenopt.evaluation.evaluator import Evaluator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.simulators.guard import Outcome
from jaxenopt.simulators.realisations import Realisations


class Runner(Protocol):
    """What an evaluator needs of a `Simulator`."""

    objectives: int | None

    def simulate(
        self, xs: Realisations, indices: np.ndarray, points: np.ndarray, unflatten: Unflatten | None
    ) -> Iterator[tuple[np.ndarray, Outcome]]: ...


@jax.custom_jvp
def _opaque(operands: Any) -> Any:
    return operands


@_opaque.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError("A Simulator has no derivative. Use an estimator, or eo.blurred.")


def _as_words(array: Array) -> Array:
    """A callback's thread may have x64 off and round 64-bit numbers, so they travel as halves."""
    wide = array.dtype.itemsize == 8
    return jax.lax.bitcast_convert_type(array, jnp.uint32) if wide else array


def _from_words(words: Any, dtype: Any) -> np.ndarray:
    words = np.ascontiguousarray(words)
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words


class SimulatorEvaluator(Evaluator):
    """Runs concrete pairs at once, and traced ones through a callback."""

    def __init__(self, simulator: Runner, xs: Realisations, unflatten: Unflatten | None) -> None:
        self._simulator, self.realisations, self._unflatten = simulator, xs, unflatten
        self.count, self.xs = xs.count, np.zeros(1, np.float32) if xs.absent else xs.numbers
        self._objectives = simulator.objectives
        self.scalar = self._objectives is None

    def mean_model(self) -> Any:
        return self.realisations.mean_model()

    def check(self, pairs: Pairs) -> None:
        if pairs.wants == "slopes":
            raise TypeError(
                "average_gradient needs derivatives by autodiff, which a Simulator does not have. "
                "Use an estimator that regresses, such as stosag."
            )
        super().check(pairs)

    def value(self, x: Any, u: Array) -> Array:
        xs = None if self.realisations.absent else jax.tree.map(lambda a: jnp.asarray(a)[None], x)
        single = SimulatorEvaluator(self._simulator, Realisations(xs), self._unflatten)
        values = single.listed(Pairs(u[:, None], indices=np.zeros(1, int)))[0]
        return values[0] if single.scalar else values

    def weigh(self, weights: Array) -> None:
        self.realisations.weights = weights

    def listed(self, pairs: Pairs) -> Array:
        mean_model, indices = pairs.meet == "mean", pairs.indices
        xs = self.mean_model() if mean_model else self.realisations.arrays
        active, count = True if pairs.active is None else pairs.active, pairs.controls.shape[1]
        if is_traced(pairs, xs):
            return self._call_back(
                indices, pairs.controls.T, jnp.broadcast_to(active, count), xs, mean_model
            )
        points = np.asarray(pairs.controls).T
        values = self._run(
            self.realisations, np.asarray(indices), points, np.broadcast_to(active, count)
        )
        return on_device(values.astype(points.dtype))

    def _run(
        self, xs: Realisations, indices: np.ndarray, points: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        needed, found = np.flatnonzero(active), []
        runs = self._simulator.simulate(xs, indices[needed], points[needed], self._unflatten)
        for rows, outcome in runs:
            self.first_error = self.first_error or outcome.error
            if outcome.values is not None and not np.isnan(outcome.values).all():
                found.append((needed[rows], outcome.values))
        if found and self._objectives is None:
            self._objectives, self.scalar = found[0][1][0].size, found[0][1].ndim == 1
        values = np.full((len(indices), self._objectives or 1), np.nan)
        for rows, part in found:
            if part[0].size != self._objectives:
                raise ValueError(
                    f"The simulator returned {part[0].size} objectives, where {self._objectives} "
                    "were expected. Return as many each time, and under jit or vmap say how many "
                    "with Simulator(fn, objectives=...)."
                )
            values[rows] = part.reshape(len(rows), -1)
        return values

    def _call_back(
        self, indices: Any, points: Array, active: Array, xs: Any, mean_model: bool
    ) -> Array:
        self._objectives = objectives = self._objectives or 1
        count, met = len(points), None
        if is_traced(xs):  # Then they travel with their pairs.
            met = jax.tree.map(
                lambda x: jnp.stack([x] * count) if mean_model else jnp.asarray(x)[indices], xs
            )
        operands = jnp.asarray(indices, jnp.int32), points, active, met
        dtypes = jax.tree.map(lambda array: array.dtype, operands)
        result = jax.eval_shape(_as_words, jnp.zeros((count, objectives), points.dtype))
        dtype = points.dtype

        def on_host(words: Any) -> np.ndarray:
            arrays = jax.tree.map(_from_words, words, dtypes)
            lead = arrays[0].shape  # vmap adds axes, and all their pairs run as one batch.
            indices, points, active, met = jax.tree.map(
                lambda array: array.reshape(-1, *array.shape[len(lead) :]), arrays
            )
            if met is None:
                values = self._run(self.realisations, indices, points, active)
            else:
                values = self._run(Realisations(met), np.arange(len(points)), points, active)
            return values.astype(dtype).view(result.dtype).reshape(*lead, *result.shape[1:])

        words = jax.tree.map(_as_words, _opaque(operands))
        values = jax.pure_callback(on_host, result, words, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(values, dtype)
