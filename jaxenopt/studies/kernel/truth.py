"""The gradient that a study aims at, as an average of exact ones."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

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
from jaxenopt.problems.black_box import with_differences
from jaxenopt.problems.flat import known_truth, with_spread
from jaxenopt.problems.problem import Problem, fast_key
from jaxenopt.sampling.gaussian import Gaussian, times_covariance
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.kernel.lowering import lowered
from jaxenopt.studies.kernel.seed import ProblemEvaluator, members_last
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.sums import ALL_SEEDS, Truth

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES, _FEW_BATCHES = 32, 8  # In each call. Their scatter gives the standard error.
_CALL_EFFORT = 2**31  # Of the losses in a call, whose gradients then take some seconds.
_CHEAP = 2**11  # The effort of a loss whose million gradients take no longer than compiling them.
_MOST_GROWTH = 16  # An exact estimator's error is the truth's own, and would ask for no end of it.
_CALLS_TO_CHECK = 4
_DRAWS_FOR_EACH_MEMBER = 64  # So a seed's own truth has an eighth of their noise.
_JUMP_ERRORS = 6  # Standard errors. Every control is tested, and none should warn by chance.


def _mirrored_points(controls: Gaussian, key: Array, count: int, dtype: str) -> tuple[Array, Array]:
    """`(d, count)` draws, and their mirror images."""
    us = stored(controls.sample(key, count, center=False, dtype=dtype).T)
    return us, 2 * jnp.asarray(controls.mean, dtype)[:, None] - us


def _mean_slopes(evaluator: ProblemEvaluator, points: tuple[Array, Array]) -> Array:
    """Exact gradients, each averaged with its mirror image, which cancels most of u's noise."""
    forward, backward = (evaluator.values(Pairs(u, wants="slopes")) for u in points)
    return stored((forward + backward) / 2)


def _differentiable(settings: Settings) -> Problem:
    return with_differences(settings.problem, min(settings.factors))


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, spread: Array | float, key: Array
) -> tuple[Array, Array]:
    """The gradient averaged over one seed's realisations and all u, and its variance."""
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER) // 2)
    controls, problem = with_spread(settings.problem, spread).controls, _differentiable(settings)

    def one(key: Array) -> Array:
        fresh = ProblemEvaluator(problem, evaluator.xs, 1, settings.wide)
        return _mean_slopes(fresh, _mirrored_points(controls, key, members, settings.dtype)).mean(
            -1
        )

    means = jax.lax.map(one, jax.random.split(fast_key(key, 3, size), repeats))
    return means.mean(0), means.var(0, ddof=1) / repeats


def _batch(
    settings: Settings, count: int, members: int, stein: Array | None, factor: Array, key: Array
) -> tuple[Array, Array]:
    """The sums of a batch's finite gradients, and their number.

    Unless `stein` is None there are further rows. If it is true, they have those of
    E[(u − μ) ℓ] − C E[∇ℓ], which is zero unless the loss jumps.
    """
    problem, (x_key, u_key) = with_spread(_differentiable(settings), factor), jax.random.split(key)
    xs = members_last(problem.draw_realisations(x_key, count, "float64"))
    evaluator = ProblemEvaluator(problem, xs, 1, settings.wide)
    points = _mirrored_points(problem.controls, fast_key(u_key, 0, 0), members, "float64")
    terms = _mean_slopes(evaluator, points)
    finite = jnp.isfinite(terms).all(1, keepdims=True)
    finite = stored(finite.astype(terms.dtype))  # Booleans make slower loops.
    found = jnp.where(finite > 0, terms, 0).sum(-1), finite.sum(-1)
    if stein is None:
        return found

    def differences() -> Array:
        forward, backward = (evaluator.values(Pairs(u)) for u in points)
        return forward - backward

    changes = jax.lax.cond(stein, differences, lambda: jnp.zeros_like(terms[:, 0]))
    products = changes[:, None] * (points[0] - points[1])[None] / 4
    gaps = products.sum(-1) - times_covariance(terms.sum(-1), problem.controls)
    # A loss that is exact but for rounding has no noise for that to hide in.
    gaps = jnp.where(jnp.abs(gaps) <= 1e-6 * jnp.abs(products).sum(-1), 0, gaps)
    counts = jnp.full_like(found[1], members)
    return jnp.concatenate([found[0], gaps]), jnp.concatenate([found[1], counts])


class TruthFinder:
    """The problem's own truth, or means of exact gradients. One program serves every spread."""

    def __init__(self, settings: Settings, shapes: Shapes, threads: int) -> None:
        self._settings, self._threads, problem = settings, threads, settings.problem
        self._zeros = np.zeros((shapes.objectives, settings.controls))
        own = settings.truth_over == "ensemble"  # Then each seed has its own.
        self._known = {
            factor: self._zeros if own else known_truth(problem, factor)
            for factor in settings.truth_factors
        }
        self._drawn = [factor for factor, known in self._known.items() if known is None]
        self._may_jump, effort = (
            shapes.may_jump and (own or bool(self._drawn)),
            shapes.effort,
        )
        width = shapes.objectives * settings.controls + shapes.realisation + shapes.widest
        # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
        enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
        affordable = int(_CALL_EFFORT / (2 * _BATCHES * effort))
        members = max(1, min(2**17 // width, 2**10, affordable))
        # Whole passes over a fixed ensemble leave no sampling error in x.
        self._count = problem.fixed_size or problem.realisation_count(members)
        self._members = max(members // self._count, 1) * self._count
        self._batches = _BATCHES if self._members <= affordable else _FEW_BATCHES
        self._each = 2 * self._members * self._batches  # The draws of a call.
        self._most = self._whole_calls(settings.truth_draws or enough)
        self._is_costly = effort > _CHEAP
        # They serve both the check for jumps and the truth.
        self._first_calls: dict[tuple[int, float], Sequence[np.ndarray]] = {}

    def _whole_calls(self, draws: float) -> int:
        return math.ceil(draws / self._each) * self._each

    def start(self) -> Truth:
        """The closed forms, and zeros where there is none."""
        known = [self._known[factor] for factor in self._settings.truth_factors]
        values = np.stack([self._zeros + (0 if truth is None else truth) for truth in known])
        return Truth(values, 0 * values, 0, 0 if self._drawn else ALL_SEEDS)

    @property
    def follows_the_seeds(self) -> bool:
        """Whether it takes only the draws that they need. A cheap loss takes all at once."""
        return self._is_costly and self._settings.truth_draws is None

    def wanted(self, truth: Truth, seeds: int, least: np.ndarray | None) -> tuple[int, int]:
        """The draws for a study of so many seeds, and the seeds that those will serve.

        The truth is to be as precise as the mean over the seeds of the best estimator. `least` is
        its RMS error for each spread and objective, once some seeds have shown it.
        """
        if not self.follows_the_seeds:
            return self._most, ALL_SEEDS
        # That is enough for exact gradients, unless centring the members helps them a lot.
        draws = 2.0 * max(self._settings.sizes) * seeds
        if least is not None:
            shares = truth.error.mean(-1) / np.where(least > 0, least, np.inf)
            draws = min(truth.draws * seeds * shares.max() ** 2, _MOST_GROWTH * draws)
        draws = self._whole_calls(max(draws, truth.draws, 1))
        return (draws, seeds) if draws < self._most else (self._most, ALL_SEEDS)

    def refined(self, truth: Truth, draws: int) -> Iterator[Truth]:
        """The truth after each further call, until it has so many draws."""
        factors, lost = np.array(self._settings.truth_factors), 0.0
        calls = range(truth.draws // self._each, draws // self._each)
        places = [factors.tolist().index(factor) for factor in self._drawn]
        before = (truth.value[places], truth.error[places]) if truth.draws else None
        means = self._means(slice(len(self._zeros)), calls, self._drawn, before)
        for call, (value, error, share) in zip(calls, means, strict=True):
            values, errors, lost = truth.value.copy(), truth.error.copy(), share
            for factor, *found in zip(self._drawn, value, error, strict=True):
                values[factors == factor], errors[factors == factor] = found
            yield truth._replace(value=values, error=errors, draws=(call + 1) * self._each)
        if lost:
            message = f"The truth leaves out {lost:.2%} of its draws, whose gradient is not finite."
            warnings.warn(message, RuntimeWarning, stacklevel=6)

    @functools.cached_property
    def _program(self) -> Callable[..., PyTree]:
        calls = self._most // self._each if self._drawn else _CALLS_TO_CHECK
        batch = functools.partial(_batch, self._settings, self._count, self._members)

        def batches(key: Array, call: Array, factor: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.fold_in(typed_key(key), _STREAM), call)
            keys = jax.random.split(key, self._batches)
            stein = call < _CALLS_TO_CHECK if self._may_jump else None
            return jax.lax.map(functools.partial(batch, stein, factor), keys)

        with jax.enable_x64(True):
            arguments = self._settings.key, np.uint32(0), np.float64(1)
            program = Snapshot(batches, *arguments)
            quick = calls * work(program.frozen.program) <= LITTLE_WORK
            return PROGRAMS.once(
                (program.identity, quick, configuration()),
                lambda: lowered(program, default_platform(), quick)(),
            )

    def _means(
        self,
        rows: slice,
        calls: range,
        factors: list[float],
        before: tuple[np.ndarray, np.ndarray] | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """After each call: these rows' mean at each factor, its standard error, and the share lost.

        They go on from the mean and the standard error of the calls `before`.
        """

        run = self._program

        def of_factor(call: int, factor: float) -> Sequence[np.ndarray]:
            if (found := self._first_calls.get((call, factor))) is None:
                with jax.enable_x64(True):
                    given = self._settings.key, np.uint32(call), np.float64(factor)
                    found = np.broadcast_arrays(*run(*given))
            if call < _CALLS_TO_CHECK:
                self._first_calls[call, factor] = found
            return found

        def one(call: int) -> np.ndarray:
            return np.stack([of_factor(call, factor) for factor in factors], 2)[..., rows, :]

        n = calls.start * self._batches
        origin, error = before or (None, np.zeros(()))
        weight, total = np.float64(n * self._members), 0.0
        squares = (error * weight) ** 2 * (n - 1) / max(n, 1)
        with (
            ThreadPoolExecutor(self._threads) as pool,  # One call keeps only one core busy.
            closing(in_order(pool, one, iter(calls), self._threads)) as finished,
        ):
            for _, (sums, counts) in finished:
                if origin is None:
                    self._check_some(counts)
                    origin = sums.sum(0) / counts.sum(0)
                deviations, n = sums - counts * origin, n + self._batches
                weight, total = weight + counts.sum(0), total + deviations.sum(0)
                squares = squares + (deviations**2).sum(0)
                error = np.sqrt(np.maximum(squares - total**2 / n, 0) * n / (n - 1)) / weight
                yield origin + total / weight, error, 1 - weight.min() / (self._members * n)

    def _check_some(self, counts: np.ndarray) -> None:
        if not counts.sum(0).all():
            source = "Central differences give" if self._settings.black_box else "Autodiff gives"
            raise ValueError(f"{source} the loss no finite gradient. Mend it, or pass truth=.")

    def check_for_jumps(self) -> None:
        """Warn if the loss's values show a slope that autodiff does not, by Stein's lemma."""
        if not self._may_jump:
            return
        calls = range(2 if self._is_costly and self._batches == _BATCHES else _CALLS_TO_CHECK)
        rows, factors = slice(len(self._zeros), None), list(self._settings.factors)
        with np.errstate(invalid="ignore"):  # The lemma fails with the loss, so NaN passes.
            *_, (gap, error, _) = self._means(rows, calls, factors, None)
        if (np.abs(gap) > _JUMP_ERRORS * error).any():
            warnings.warn(
                "The loss has a slope that autodiff misses, as when it jumps, so "
                "the truth is wrong. Give the problem a truth=, as a function of the controls "
                "if the spread varies, and keep truth_over='distribution'.",
                RuntimeWarning,
                stacklevel=4,
            )
