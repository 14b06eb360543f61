"""The gradient that a study aims at, as an average of exact ones."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.programs import memoised
from jaxenopt._jax.stages import Staged
from jaxenopt._types import PyTree
from jaxenopt.evaluation.jax_loss import MEMBERS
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
    xs = stored(jax.tree.map(lambda x: jnp.tile(jnp.moveaxis(x, 0, -1), count // len(x)), xs))
    return both, jax.vmap(jax.vmap(function, (None, 0)), -1, -1, axis_name=axis_name)(xs, both)


def draws_for_a_member(settings: Settings) -> int:
    """About how many gradients `ensemble_truth` takes."""
    own = settings.truth_over == "ensemble"
    return own * (settings.truth_draws or _DRAWS_FOR_EACH_MEMBER)


def ensemble_truth(
    settings: Settings, evaluator: ProblemEvaluator, size: int, spread: Array | float, key: Array
) -> Array:
    """The gradient averaged over one seed's realisations and all u, stacked on its variance.

    Each is averaged with its mirror image, which cancels most of u's noise.
    """
    members = -(-size // evaluator.count) * evaluator.count
    repeats = max(2, draws_for_a_member(settings) // 2)
    given = evaluator.slopes, evaluator.xs, with_spread(settings.problem, spread).controls

    def one(key: Array) -> Array:
        return _at_mirrored_points(*given, key, members, settings.dtype)[1].mean((0, -1))

    keys = jax.random.split(fast_key(key, 3, size), repeats)
    means = jax.vmap(one)(keys) if isinstance(evaluator, ApartEvaluator) else jax.lax.map(one, keys)
    return jnp.stack([means.mean(0), means.var(0, ddof=1) / repeats])


class TruthFinder:
    """The problem's own truth, or means of exact gradients. One program serves every spread.

    The draws come in calls, each of some batches, each of so many mirrored members.
    """

    def __init__(self, runtime: Runtime, shapes: Shapes, threads: int, split: bool) -> None:
        self._settings = settings = runtime.settings
        self._runtime = runtime
        self._threads = threads  # One call keeps only one core busy.
        self._evaluator = ApartEvaluator if split else ProblemEvaluator
        self._program = memoised(self._prepared)
        self._checked: dict[tuple[int, float], np.ndarray] = {}  # Left by the check for jumps.

        own = settings.truth_over == "ensemble"  # Then each seed has its own.
        known = [0 if own else known_truth(settings.problem, f) for f in settings.truth_factors]
        self._drawn = [place for place, truth in enumerate(known) if truth is None]
        self._may_jump = shapes.may_jump and (own or self._drawn)
        zeros = np.zeros((shapes.objectives, settings.controls))
        values = np.stack([zeros if truth is None else zeros + truth for truth in known])
        # The closed forms, and zeros where there is none.
        self.start = Truth(values, 0 * values, 0, 0 if self._drawn else ALL_SEEDS)

        handed = zeros.size + shapes.realisation
        width = handed + shapes.widest
        affordable = int(_CALL_EFFORT / (2 * _BATCHES * shapes.effort))
        whole = settings.problem.fixed_size or 1  # Whole passes leave no sampling error in x.
        self._members = self._page = max(min(2**17 // width, 2**10, affordable) // whole, 1) * whole
        if split and not settings.black_box:
            # A costly loss uses only the first members, so what draws them need not know of it.
            self._page = max(min(2**17 // handed, 2**10) // whole, 1) * whole
        self._at_once = min(2 ** max(18 - (self._page * handed).bit_length(), 0), _FEW_BATCHES)
        self._batches = _BATCHES if self._members <= affordable else _FEW_BATCHES
        self._each = 2 * self._members * self._batches  # The draws of a call.
        # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
        enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
        self._most = math.ceil((settings.truth_draws or enough) / self._each) * self._each
        self._is_costly = shapes.effort > _CHEAP
        # Whether it takes only the draws that the seeds need. A cheap loss takes all at once.
        self.follows_the_seeds = self._is_costly and settings.truth_draws is None

    def wanted(self, truth: Truth, seeds: int, least: np.ndarray | None) -> tuple[int, int]:
        """The draws for a study of so many seeds, and the seeds that those will serve.

        The truth is to be as precise as the mean over the seeds of the best estimator. `least` is
        its RMS error for each spread and objective, once some seeds have shown it.
        """
        # That is enough for exact gradients, unless centring the members helps them a lot.
        draws = 2.0 * max(self._settings.sizes) * seeds
        if least is not None:
            shares = truth.error.mean(-1) / np.where(least > 0, least, np.inf)
            draws = min(truth.draws * seeds * shares.max() ** 2, _MOST_GROWTH * draws)
        draws = math.ceil(max(draws, truth.draws, 1) / self._each) * self._each
        if self.follows_the_seeds and draws < self._most:
            return draws, seeds
        return self._most, ALL_SEEDS

    def refined(self, truth: Truth, draws: int) -> Iterator[Truth]:
        """The truth after each further call, until it has so many draws."""
        drawn = self._drawn
        factors = [self._settings.truth_factors[place] for place in drawn]

        def of_call(call: int) -> np.ndarray:
            found = {factor: self._gradients(call, factor) for factor in set(factors)}
            return np.stack([found[factor] for factor in factors], 2)

        calls = range(truth.draws // self._each, draws // self._each)
        n = calls.start * self._batches
        origin = truth.value[drawn]
        weight = np.float64(n * self._members)
        total = 0.0  # Of the batches' deviations from the origin, as are the squares.
        squares = (truth.error[drawn] * weight) ** 2 * (n - 1) / max(n, 1)
        with ThreadPoolExecutor(self._threads) as pool:
            for call, (sums, counts) in enumerate(pool.map(of_call, calls), calls.start + 1):
                weight = weight + counts.sum(0)
                if not weight.all():
                    source = (
                        "Central differences give" if self._settings.black_box else "Autodiff gives"
                    )
                    raise ValueError(
                        f"{source} the loss no finite gradient. Mend it, or pass truth=."
                    )
                if not n:
                    origin = sums.sum(0) / weight
                n += self._batches
                deviations = sums - counts * origin
                total += deviations.sum(0)
                squares += (deviations**2).sum(0)
                value, error = truth.value.copy(), truth.error.copy()
                value[drawn] = origin + total / weight
                error[drawn] = np.sqrt(np.maximum(squares - total**2 / n, 0) * n / (n - 1)) / weight
                yield Truth(value, error, call * self._each, truth.serves)
        if lost := 1 - weight.min() / (self._members * n):
            message = f"The truth leaves out {lost:.2%} of its draws, whose gradient is not finite."
            warnings.warn(message, RuntimeWarning, stacklevel=5)

    def misses_a_slope(self) -> bool:
        """Whether the loss's values show a slope that autodiff does not, by Stein's lemma."""
        if not self._may_jump:
            return False
        calls = range(2 if self._is_costly and self._batches == _BATCHES else 4)
        with ThreadPoolExecutor(self._threads) as pool, np.errstate(invalid="ignore"):
            for factor in self._settings.factors:
                gaps = np.concatenate(list(pool.map(functools.partial(self._gaps, factor), calls)))
                error = gaps.std(0, ddof=1) / len(gaps) ** 0.5
                if (np.abs(gaps.mean(0)) > _JUMP_ERRORS * error).any():
                    return True
        return False

    def _gaps(self, factor: float, call: int) -> np.ndarray:
        """Each batch's sum of (u − μ) ℓ − C ∇ℓ. The lemma fails with the loss, and gives NaN."""
        sums, counts = self._checked[call, factor] = self._gradients(call, factor)
        products, sizes = self._run(True, call, factor)
        root = factor * np.asarray(self._settings.problem.controls.root)
        sums = np.where(counts == self._members, sums, np.nan)
        with np.errstate(invalid="ignore"):
            gaps = products - (sums @ root @ root.T if root.ndim > 1 else sums * root**2)
        # A loss that is exact but for rounding has no noise for that to hide in.
        return np.where(np.abs(gaps) <= 1e-6 * sizes, 0, gaps)

    def _gradients(self, call: int, factor: float) -> np.ndarray:
        found = self._checked.get((call, factor))
        return self._run(False, call, factor) if found is None else found

    def _run(self, stein: bool, call: int, factor: float) -> np.ndarray:
        """`_batch` for all of a call, as `(2, batches, objectives, d)`."""
        groups = np.arange(self._batches, dtype=np.uint32).reshape(-1, self._at_once)
        given = np.uint32(call), np.int64(self._members), np.float64(factor)
        with self._runtime.entered():
            program = functools.partial(self._program(stein), {MEMBERS: self._members})
            return np.concatenate([program(batches, *given) for batches in groups], 1)

    def _prepared(self, stein: bool) -> Callable[..., Array]:
        batches = jax.vmap(functools.partial(self._batch, stein), (0, None, None, None), 1)
        given = np.zeros(self._at_once, np.uint32), np.uint32(0), np.int64(0), np.float64(0)
        return self._runtime.prepared(Staged(batches, *given), quick=False)

    def _batch(
        self, stein: bool, batch: Array, call: Array, members: Array, factor: Array
    ) -> Array:
        """Over its first `members`: the sum of the finite gradients, and their count.

        For `stein`, the sums of (u − μ) ℓ and of its magnitude.
        """

        def folded(last: Array) -> Array:
            path = jnp.stack([np.uint32(_STREAM), call, batch, last])
            start = typed_key(jnp.asarray(self._settings.key))
            # As a loop, the hash is compiled once.
            return jax.lax.scan(lambda key, n: (jax.random.fold_in(key, n), None), start, path)[0]

        problem = with_spread(self._settings.problem, factor)
        x_key, u_key = jax.vmap(folded)(jnp.arange(2, dtype=np.uint32))
        count = problem.fixed_size or problem.realisation_count(self._page)
        xs = problem.draw_realisations(x_key, count, "float64")
        evaluator = self._evaluator(self._settings, xs)
        function = evaluator.objectives if stein else evaluator.slopes
        given = evaluator.xs, problem.controls, fast_key(u_key, 0, 0), self._page
        points, (ahead, behind) = _at_mirrored_points(function, *given, "float64", MEMBERS)
        used = (jnp.arange(self._page) < members)[None, None]
        if stein:
            terms = jnp.where(used, (ahead - behind)[:, None] * (points[:1] - points[1:]) / 4, 0)
            return jnp.stack([terms.sum(-1), jnp.abs(terms).sum(-1)])
        terms = stored((ahead + behind) / 2)
        # Booleans make slower loops.
        kept = stored((used & jnp.isfinite(terms).all(1, keepdims=True)).astype(terms.dtype))
        return jnp.stack(jnp.broadcast_arrays(jnp.where(kept > 0, terms, 0).sum(-1), kept.sum(-1)))
