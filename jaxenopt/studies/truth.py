"""The gradient that a study aims at, over the distributions of x and u."""

import functools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.jaxprs import work
from jaxenopt._jax.programs import LITTLE_WORK, PROGRAMS, configuration
from jaxenopt._types import PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import known_truth, with_spread
from jaxenopt.problems.problem import fast_key
from jaxenopt.sampling.gaussian import times_covariance
from jaxenopt.studies.draws import members_last
from jaxenopt.studies.exact import mean_slopes, mirrored_points
from jaxenopt.studies.lowering import lowered
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.shared_work import ProblemEvaluator

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES = 32  # In each call. Their scatter gives the standard error.
_CALLS_TO_CHECK = 4


class Truth(NamedTuple):
    """E ∇ℓ and its standard error, `(spreads, objectives, d)`. A closed form takes no draws."""

    value: np.ndarray
    error: np.ndarray
    draws: int = 0


def distribution_truth(settings: Settings, shapes: Shapes, threads: int) -> Truth:
    """The problem's own truth, or else one from autodiff. Zeros if each seed has its own."""
    zeros = np.zeros((shapes.objectives, settings.controls))
    autodiff = functools.cache(lambda: _Autodiff(settings, shapes, threads))

    @functools.cache
    def at(factor: float) -> Truth:
        if settings.truth_over == "ensemble":
            return Truth(zeros, zeros)
        known = known_truth(settings.problem, factor)
        return (
            autodiff().truth(factor) if known is None else Truth(known.reshape(zeros.shape), zeros)
        )

    values, errors, draws = zip(*map(at, settings.truth_factors), strict=True)
    if shapes.may_jump and (any(draws) or settings.truth_over == "ensemble"):
        autodiff().check_for_jumps(settings.factors)
    return Truth(np.stack(values), np.stack(errors), max(draws))


def _in_threads(run: Callable[[int], PyTree], calls: int, threads: int) -> Iterator[PyTree]:
    """The results of the calls, in their order. One call keeps only one core busy."""

    def on_host(call: int) -> PyTree:
        with jax.enable_x64(True):
            return jax.device_get(run(call))

    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, calls, 8 * threads):
            yield from pool.map(on_host, range(first, min(first + 8 * threads, calls)))


def _batch(
    settings: Settings, count: int, members: int, stein: bool, factor: Array, key: Array
) -> tuple[Array, Array]:
    """The sums of a batch's finite gradients, and their number.

    With `stein`, the sums are of E[(u − μ) ℓ] − C E[∇ℓ], which is zero unless the loss jumps.
    """
    problem, (x_key, u_key) = with_spread(settings.problem, factor), jax.random.split(key)
    xs = members_last(problem.draw_realisations(x_key, count, "float64"))
    evaluator = ProblemEvaluator(problem, xs, 1)
    points = mirrored_points(problem.controls, fast_key(u_key, 0, 0), members, "float64")
    terms = mean_slopes(evaluator, points)
    if stein:
        forward, backward = (evaluator.values(Pairs(u)) for u in points)
        products = (forward - backward)[:, None] * (points[0] - points[1])[None] / 4
        sums = products.sum(-1) - times_covariance(terms.sum(-1), problem.controls)
        # A loss that is exact but for rounding has no noise for that to hide in.
        sums = jnp.where(jnp.abs(sums) <= 1e-6 * jnp.abs(products).sum(-1), 0, sums)
        return sums, jnp.full_like(sums, members)
    finite = jnp.isfinite(terms).all(1, keepdims=True)
    finite = stored(finite.astype(terms.dtype))  # Booleans make slower loops.
    return jnp.where(finite > 0, terms, 0).sum(-1), finite.sum(-1)


class _Autodiff:
    """Means of exact gradients over many draws. One program serves every spread."""

    def __init__(self, settings: Settings, shapes: Shapes, threads: int) -> None:
        self._settings, self._threads, problem = settings, threads, settings.problem
        width = shapes.objectives * settings.controls + shapes.realisation + shapes.widest
        # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
        enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
        members = min(max(1, 2**17 // width), 2**10)
        # Whole passes over a fixed ensemble leave no sampling error in x.
        self._count = problem.fixed_size or problem.realisation_count(members)
        self._members = max(members // self._count, 1) * self._count
        self._calls = -(-(settings.truth_draws or enough) // (2 * self._members * _BATCHES))

    def _runner(self, stein: bool, calls: int) -> Callable[..., PyTree]:
        batch = functools.partial(_batch, self._settings, self._count, self._members, stein)

        def batches(key: Array, call: Array, factor: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.fold_in(typed_key(key), _STREAM), call)
            return jax.lax.map(functools.partial(batch, factor), jax.random.split(key, _BATCHES))

        arguments = self._settings.key, np.uint32(0), np.float64(1)
        program = Snapshot(batches, *arguments)
        quick = calls * work(program.frozen.program) <= LITTLE_WORK
        return PROGRAMS.once(
            (program.identity, quick, configuration()),
            lambda: lowered(program, jax.default_backend(), quick)(),
        )

    def _mean(
        self, run: Callable[..., PyTree], calls: int, factor: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean of the terms, its standard error, and the share that was left out."""

        def one(call: int) -> PyTree:
            return run(self._settings.key, np.uint32(call), np.float64(factor))

        origin, totals = np.zeros(0), np.zeros((3, 1, 1))
        for sums, counts in _in_threads(one, calls, self._threads):
            if not origin.size:
                if not counts.sum(0).all():
                    raise ValueError(
                        "Autodiff gives the loss no finite gradient. Mend the loss, or pass truth=."
                    )
                origin = sums.sum(0) / counts.sum(0)
            deviations = sums - counts * origin
            terms = np.broadcast_arrays(counts, deviations, deviations**2)
            totals = totals + np.stack(terms).sum(1)
        (weight, total, squares), n = totals, calls * _BATCHES
        error = np.sqrt(np.maximum(squares - total**2 / n, 0) * n / (n - 1)) / weight
        return origin + total / weight, error, 1 - weight.min() / (self._members * n)

    @functools.cached_property
    def _gradients(self) -> Callable[..., PyTree]:
        return self._runner(False, self._calls)

    def truth(self, factor: float) -> Truth:
        value, error, lost = self._mean(self._gradients, self._calls, factor)
        if lost:
            message = f"The truth leaves out {lost:.2%} of its draws, whose gradient is not finite."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        return Truth(value, error, 2 * self._members * self._calls * _BATCHES)

    def check_for_jumps(self, factors: tuple[float, ...]) -> None:
        """Warn if the loss's values show a slope that autodiff does not, by Stein's lemma."""
        run = self._runner(True, _CALLS_TO_CHECK)
        for factor in factors:
            with np.errstate(invalid="ignore"):  # The lemma fails with the loss, so NaN passes.
                gap, error, _ = self._mean(run, _CALLS_TO_CHECK, factor)
            if (np.abs(gap) > 6 * error).any():
                warnings.warn(
                    "The loss has a slope that autodiff misses, as when it jumps, so "
                    "the truth is wrong. Give the problem a truth=, as a function of the controls "
                    "if the spread varies, and keep truth_over='distribution'.",
                    RuntimeWarning,
                    stacklevel=4,
                )
                return
