"""The gradient that a study aims at, over the distributions of x and u."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._jax.barrier import stored_in_order
from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.jaxprs import work
from jaxenopt._jax.programs import PROGRAMS, configuration
from jaxenopt._jax.xla import LITTLE_WORK, compile_tuned
from jaxenopt._types import PyTree
from jaxenopt.problems.problem import fast_key
from jaxenopt.studies.exact import mirrored_slopes
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.shared_work import ProblemEvaluator

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES = 32  # In each call. Their scatter gives the standard error.


class Truth(NamedTuple):
    """E ∇ℓ with its standard error, both `(objectives, d)`. A closed form takes no draws."""

    value: np.ndarray
    error: np.ndarray
    draws: int = 0


def distribution_truth(settings: Settings, shapes: Shapes, threads: int) -> Truth:
    """The problem's own truth, or else one from autodiff. Zeros if each seed has its own."""
    zeros = np.zeros((shapes.objectives, settings.controls))
    if settings.truth_over == "ensemble":
        return Truth(zeros, zeros)
    if settings.problem.truth is not None:
        return Truth(np.asarray(settings.problem.truth, float).reshape(zeros.shape), zeros)
    return _autodiff_truth(settings, shapes, threads)


def _in_threads(run: Callable[[int], PyTree], calls: int, threads: int) -> Iterator[PyTree]:
    """The results of the calls, in their order. One call keeps only one core busy."""

    def on_host(call: int) -> PyTree:
        with jax.enable_x64(True):
            return jax.device_get(run(call))

    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, calls, 8 * threads):
            yield from pool.map(on_host, range(first, min(first + 8 * threads, calls)))


def _autodiff_truth(settings: Settings, shapes: Shapes, threads: int) -> Truth:
    problem = settings.problem
    width = shapes.objectives * settings.controls + shapes.realisation + shapes.widest
    # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
    enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
    members = min(max(1, 2**17 // width), 2**10)
    # Whole passes over a fixed ensemble leave no sampling error in x.
    count = problem.fixed_size or problem.realisation_count(members)
    members = max(members // count, 1) * count
    calls = -(-(settings.truth_draws or enough) // (2 * members * _BATCHES))

    def batch(key: Array) -> tuple[Array, Array]:
        x_key, u_key = jax.random.split(key)
        xs = problem.draw_realisations(x_key, count, "float64")
        evaluator = ProblemEvaluator(problem, jax.tree.map(lambda x: stored_in_order(x.T).T, xs), 1)
        slopes = mirrored_slopes(settings, evaluator, fast_key(u_key, 0, 0), members, "float64")
        finite = jnp.isfinite(slopes).all(1, keepdims=True)
        finite = stored_in_order(finite.astype(slopes.dtype))  # Booleans make slower loops.
        return jnp.where(finite > 0, slopes, 0).sum(-1), finite.sum(-1)

    def batches(key: Array, call: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(typed_key(key), _STREAM), call)
        return jax.lax.map(batch, jax.random.split(key, _BATCHES))

    key, platform = settings.key, jax.default_backend()
    program = Snapshot(batches, key, np.uint32(0))
    quick = calls * work(program.frozen.program) <= LITTLE_WORK
    run = PROGRAMS.once(
        (program.identity, quick, configuration()),
        lambda: compile_tuned(program, platform, key, np.uint32(0), quick=quick),
    )
    origin: Any = None
    totals = np.zeros((3, shapes.objectives, settings.controls))
    for sums, counts in _in_threads(lambda call: run(key, np.uint32(call)), calls, threads):
        if origin is None:
            if not counts.sum(0).all():
                raise ValueError(
                    "Autodiff gives the loss no finite gradient. Mend the loss, or pass truth=."
                )
            origin = sums.sum(0) / counts.sum(0)
        deviations = sums - counts * origin
        totals += np.stack(np.broadcast_arrays(counts, deviations, deviations**2)).sum(1)
    (weight, total, squares), n = totals, calls * _BATCHES
    error = np.sqrt(np.maximum(squares - total**2 / n, 0) * n / (n - 1)) / weight
    truth = Truth(origin + total / weight, error, 2 * members * n)
    if lost := 1 - weight.min() / (members * n):
        message = f"The truth leaves out {lost:.2%} of its draws, whose gradient is not finite."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if not truth.value.any() and not error.any():
        message = "Autodiff gives a gradient of zero everywhere. If the loss jumps, pass truth=."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return truth
