"""The gradient that a study aims at, as an average of exact ones."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.programs import Memo
from jaxenopt._jax.stages import Staged
from jaxenopt._parallel import in_order
from jaxenopt._types import PyTree
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.evaluation.realisations import count_realisations
from jaxenopt.problems.flat import known_truth, with_spread
from jaxenopt.problems.problem import fast_key
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator, Runtime
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import ALL_SEEDS, Truth

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES, _FEW_BATCHES = 32, 8  # In each call. Their scatter gives the standard error.
_CALL_EFFORT = 2**31  # Of the losses in a call, whose gradients then take some seconds.
_CHEAP = 2**11  # The effort of a loss whose million gradients take no longer than compiling them.
_MOST_GROWTH = 16  # An exact estimator's error is the truth's own, and would ask for no end of it.
_CALLS_TO_CHECK = 4
_DRAWS_FOR_EACH_MEMBER = 64  # So a seed's own truth has an eighth of their noise.
_JUMP_ERRORS = 6  # Standard errors. Every control is tested, and none should warn by chance.


def _at_mirrored_points(
    function: Callable[[PyTree, Array], Array],
    xs: PyTree,
    controls: Gaussian,
    key: Array,
    count: int,
    dtype: str,
    axis_name: str | None = None,
) -> tuple[Array, Array]:
    """`(2, d, count)` draws and their mirror images, and the function at both."""
    us = stored(controls.sample(key, count, center=False, dtype=dtype).T)
    both = stored(jnp.stack([us, 2 * jnp.asarray(controls.mean, dtype)[:, None] - us]))
    repeats = count // count_realisations(xs)
    xs = stored(jax.tree.map(lambda x: jnp.tile(jnp.moveaxis(x, 0, -1), repeats), xs))
    return both, jax.vmap(jax.vmap(function, (None, 0)), -1, -1, axis_name=axis_name)(xs, both)


def draws_for_a_seed(settings: Settings, size: int) -> int:
    """About how many gradients `ensemble_truth` takes."""
    own = settings.truth_over == "ensemble"
    return own * size * (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER)


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, spread: Array | float, key: Array
) -> tuple[Array, Array]:
    """The gradient averaged over one seed's realisations and all u, and its variance.

    Each is averaged with its mirror image, which cancels most of u's noise.
    """
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER) // 2)
    given = evaluator.slopes, evaluator.xs, with_spread(settings.problem, spread).controls

    def one(key: Array) -> Array:
        return _at_mirrored_points(*given, key, members, settings.dtype)[1].mean((0, -1))

    keys = jax.random.split(fast_key(key, 3, size), repeats)
    means = jax.vmap(one)(keys) if isinstance(evaluator, ApartEvaluator) else jax.lax.map(one, keys)
    return means.mean(0), means.var(0, ddof=1) / repeats


def _batches(
    evaluator_of: Callable[[PyTree], ProblemEvaluator],
    settings: Settings,
    page: int,
    stein: bool,
    call: Array,
    batches: Array,
    members: Array,
    factor: Array,
) -> Array:
    """For these batches of a call, and the first `members` of each: sums and counts of terms.

    They are of the finite gradients, or for `stein` of (u − μ) ℓ, with the sum of their sizes.
    """
    problem = with_spread(settings.problem, factor)

    def one(batch: Array) -> Array:
        def folded(last: Array) -> Array:
            path = jnp.stack([np.uint32(_STREAM), call, batch, last])
            start = typed_key(jnp.asarray(settings.key))
            # As a loop, the hash is compiled once.
            return jax.lax.scan(lambda key, n: (jax.random.fold_in(key, n), None), start, path)[0]

        x_key, u_key = jax.vmap(folded)(jnp.arange(2, dtype=np.uint32))
        count = problem.fixed_size or problem.realisation_count(page)
        evaluator = evaluator_of(problem.draw_realisations(x_key, count, "float64"))
        function = evaluator.objectives if stein else evaluator.slopes
        given = evaluator.xs, problem.controls, fast_key(u_key, 0, 0), page
        points, (ahead, behind) = _at_mirrored_points(function, *given, "float64", MEMBERS)
        used = (jnp.arange(page) < members)[None, None]
        if stein:
            terms = jnp.where(used, (ahead - behind)[:, None] * (points[:1] - points[1:]) / 4, 0)
            return jnp.stack([terms.sum(-1), jnp.abs(terms).sum(-1)])
        terms = stored((ahead + behind) / 2)
        # Booleans make slower loops.
        kept = stored((used & jnp.isfinite(terms).all(1, keepdims=True)).astype(terms.dtype))
        return jnp.stack(jnp.broadcast_arrays(jnp.where(kept > 0, terms, 0).sum(-1), kept.sum(-1)))

    return jax.vmap(one, out_axes=1)(batches)


class TruthFinder:
    """The problem's own truth, or means of exact gradients. One program serves every spread."""

    def __init__(self, runtime: Runtime, shapes: Shapes, threads: int, split: bool) -> None:
        settings, problem = runtime.settings, runtime.settings.problem
        self._runtime, self._settings, self._threads = runtime, settings, threads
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
        handed = shapes.objectives * settings.controls + shapes.realisation
        width = handed + shapes.widest
        # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
        enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
        affordable = int(_CALL_EFFORT / (2 * _BATCHES * effort))
        whole = problem.fixed_size or 1  # Whole passes over it leave no sampling error in x.
        self._members = max(min(2**17 // width, 2**10, affordable) // whole, 1) * whole
        # A costly loss uses only the first members, so that what draws them need not know of it.
        self._page = max(min(2**17 // handed, 2**10) // whole, 1) * whole
        self._page = self._page if split and not settings.black_box else self._members
        self._evaluator_of = functools.partial(
            ApartEvaluator if split else ProblemEvaluator, settings
        )
        self._at_once = min(2 ** max(18 - (self._page * handed).bit_length(), 0), _FEW_BATCHES)
        self._batches = _BATCHES if self._members <= affordable else _FEW_BATCHES
        self._each = 2 * self._members * self._batches  # The draws of a call.
        self._most = self._whole_calls(settings.truth_draws or enough)
        self._is_costly = effort > _CHEAP
        # They serve both the check for jumps and the truth.
        self._first_calls: dict[tuple[int, float], np.ndarray] = {}
        self._programs = Memo()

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

    def _sums(self, call: int, factor: float) -> np.ndarray:
        """The sums of each batch's finite gradients, and their number: `(2, batches, rows, d)`.

        If the loss may jump, the first calls have further rows, for E[(u − μ) ℓ] − C E[∇ℓ], which
        is zero unless it does.
        """
        sums = self._run(False, call, factor)
        if not self._may_jump or call >= _CALLS_TO_CHECK:
            return sums
        products, sizes = self._run(True, call, factor)
        root = factor * np.asarray(self._settings.problem.controls.root)
        total = np.where(sums[1] == self._members, sums[0], np.nan)
        gaps = products - (total @ root @ root.T if root.ndim > 1 else total * root**2)
        # A loss that is exact but for rounding has no noise for that to hide in.
        gaps[np.abs(gaps) <= 1e-6 * sizes] = 0
        return np.concatenate([sums, [gaps, np.full_like(gaps, self._members)]], 2)

    def _run(self, stein: bool, call: int, factor: float) -> np.ndarray:
        groups = np.arange(self._batches, dtype=np.uint32).reshape(-1, self._at_once)
        given = [(np.uint32(call), g, np.int64(self._members), np.float64(factor)) for g in groups]

        def prepare() -> Callable[..., Array]:
            batches = functools.partial(
                _batches, self._evaluator_of, self._settings, self._page, stein
            )
            return self._runtime.prepared(Staged(batches, *given[0]), quick=False)

        program = self._programs.once(stein, prepare)
        return np.concatenate([program({MEMBERS: self._members}, *each) for each in given], 1)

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

        def of_factor(call: int, factor: float) -> np.ndarray:
            if (found := self._first_calls.get((call, factor))) is None:
                with self._runtime.entered(), np.errstate(invalid="ignore"):
                    found = self._sums(call, factor)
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
