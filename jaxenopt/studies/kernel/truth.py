"""The gradient that a study aims at, as an average of exact ones."""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.jaxprs import work
from jaxenopt._jax.programs import LITTLE_WORK, PROGRAMS, configuration, default_platform
from jaxenopt._parallel import in_order
from jaxenopt._types import PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import known_truth, with_spread
from jaxenopt.problems.problem import fast_key
from jaxenopt.sampling.gaussian import Gaussian, times_covariance
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.kernel.lowering import lowered
from jaxenopt.studies.kernel.seed import ProblemEvaluator, members_last
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.sums import Truth

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES = 32  # In each call. Their scatter gives the standard error.
_CALLS_TO_CHECK = 4
_DRAWS_FOR_EACH_MEMBER = 64


def _mirrored_points(controls: Gaussian, key: Array, count: int, dtype: str) -> tuple[Array, Array]:
    """`(d, count)` draws, and their mirror images."""
    us = stored(controls.sample(key, count, center=False, dtype=dtype).T)
    return us, 2 * jnp.asarray(controls.mean, dtype)[:, None] - us


def _mean_slopes(evaluator: ProblemEvaluator, points: tuple[Array, Array]) -> Array:
    """Exact gradients, each averaged with its mirror image, which cancels most of u's noise."""
    forward, backward = (evaluator.values(Pairs(u, wants="slopes")) for u in points)
    return stored((forward + backward) / 2)


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, spread: Array | float, key: Array
) -> tuple[Array, Array]:
    """The gradient averaged over one seed's realisations and all u, and its variance."""
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER) // 2)
    controls = with_spread(settings.problem, spread).controls

    def one(key: Array) -> Array:
        fresh = ProblemEvaluator(settings.problem, evaluator.xs, 1)
        return _mean_slopes(fresh, _mirrored_points(controls, key, members, settings.dtype)).mean(
            -1
        )

    means = jax.lax.map(one, jax.random.split(fast_key(key, 3, size), repeats))
    return means.mean(0), means.var(0, ddof=1) / repeats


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


def _batch(
    settings: Settings, count: int, members: int, stein: bool, factor: Array, key: Array
) -> tuple[Array, Array]:
    """The sums of a batch's finite gradients, and their number.

    With `stein`, the sums are of E[(u − μ) ℓ] − C E[∇ℓ], which is zero unless the loss jumps.
    """
    problem, (x_key, u_key) = with_spread(settings.problem, factor), jax.random.split(key)
    xs = members_last(problem.draw_realisations(x_key, count, "float64"))
    evaluator = ProblemEvaluator(problem, xs, 1)
    points = _mirrored_points(problem.controls, fast_key(u_key, 0, 0), members, "float64")
    terms = _mean_slopes(evaluator, points)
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
            lambda: lowered(program, default_platform(), quick)(),
        )

    def _mean(
        self, run: Callable[..., PyTree], calls: int, factor: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean of the terms, its standard error, and the share that was left out."""

        def one(call: int) -> PyTree:
            with jax.enable_x64(True):
                return jax.device_get(run(self._settings.key, np.uint32(call), np.float64(factor)))

        origin, totals = np.zeros(0), np.zeros((3, 1, 1))
        with ThreadPoolExecutor(self._threads) as pool:  # One call keeps only one core busy.
            for _, (sums, counts) in in_order(pool, one, iter(range(calls)), self._threads):
                if not origin.size:
                    if not counts.sum(0).all():
                        raise ValueError(
                            "Autodiff gives the loss no finite gradient. "
                            "Mend the loss, or pass truth=."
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
