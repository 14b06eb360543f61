"""The gradient that a study aims at, as an average over draws, and the check of a given one."""

import functools
import math
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.programs import memoised, once
from jaxenopt._jax.stages import Staged
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.problems.flat import difference_steps, known_truth
from jaxenopt.problems.problem import fast_key
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator, Runtime
from jaxenopt.studies.slopes import draws_for_a_member, slope_terms
from jaxenopt.studies.tally import ALL_SEEDS, Truth, batch_count, widening

_STREAM = 2**32 - 1  # No seed has this index.
_BATCHES, _FEW_BATCHES = 32, 8  # The least to draw. Their scatter gives the standard error.
_BATCH = "batches"  # The name of their `vmap`.
_FIRST_EFFORT = 2**31  # Of the losses in the first batches, whose gradients take some seconds.
_CHEAP = 2**11  # The effort of a loss whose million gradients take no longer than compiling them.
_MOST_GROWTH = 16  # An exact estimator's error is the truth's own, and would ask for no end of it.
_ALONE = 16  # With no study, at most so many times the first batches.
_SUSPICIOUS, _CERTAIN = 0.05, 1e-5  # The chances that noise alone shows such a correction.
_FEW_EVENTS = 30  # A rarer jump cannot be told from noise, so its correction is kept.
_SLACK = 0.01  # Of a given truth's largest entry. It may be rounded, or ignore a slight blur.
_CHECKS = 32, 128, 512  # The batches of a check, which goes on only while it is suspicious.
_SHOWN = 0.2  # Seconds between two states of a truth that is being drawn.


class Sums(NamedTuple):
    """Weighted sums over the draws of batches, which are on their first axis."""

    weights: np.ndarray
    slopes: np.ndarray
    corrections: np.ndarray
    squares: np.ndarray  # Of the deviations of the corrected slopes, as are the fourth powers.
    fourths: np.ndarray

    def mean(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and a term for each batch. Their squares sum to its variance."""
        weight = np.where(self.weights.any(0), self.weights.sum(0), np.nan)
        filled = np.maximum((self.weights > 0).sum(0), 2)
        mean = totals.sum(0) / weight
        return mean, (totals - self.weights * mean) / weight * (filled / (filled - 1)) ** 0.5

    def contradict(self, given: np.ndarray, slack: np.ndarray, chance: float) -> bool:
        """Whether they do, as `show_a_correction`. All are in units of the controls' spreads."""
        # In many dimensions, the entries show less than their sum along the truth does.
        along = Sums(self.weights[..., :1], *(np.array(self[1:]) * given).sum(-1, keepdims=True))
        of_the_sum = (slack * abs(given)).sum(-1, keepdims=True)
        return self.show_a_correction(chance, slack) or along.show_a_correction(chance, of_the_sum)

    def show_a_correction(self, chance: float, slack: np.ndarray | float = 0) -> bool:
        """Whether some mean correction is beyond the slack, and beyond what such a chance gives."""
        from scipy.special import stdtrit  # Slow to import.

        mean, terms = self.mean(self.corrections)
        limit = stdtrit(np.maximum((self.weights > 0).sum(0) - 1, 0), 1 - chance / 2 / mean.size)
        rounding = 1e-6 * np.abs(self.mean(self.slopes)[0]).max(-1, keepdims=True)
        return bool((abs(mean) > limit * np.linalg.norm(terms, axis=0) + slack + rounding).any())


class TruthFinder:
    """The problem's own truth, or one from batches of draws. One program serves every spread."""

    def __init__(self, runtime: Runtime, identity: Hashable, shapes: Shapes, threads: int) -> None:
        self._settings = settings = runtime.settings
        self._runtime = runtime
        self._identity = identity
        self._threads = threads  # One call keeps only one core busy.
        # Fused, a CPU would put the controls innermost in the gradient, and take twice as long.
        self._split = runtime.cpu or bool(settings.black_box)
        self._may_jump = shapes.may_jump
        self._program = memoised(self._prepared)

        own = settings.truth_over == "ensemble"  # Then each seed has its own.
        known = [0 if own else known_truth(settings.problem, f) for f in settings.truth_factors]
        self._drawn = [place for place, truth in enumerate(known) if truth is None]
        self._blank = zeros = np.zeros((shapes.objectives, settings.controls))
        values = np.stack([zeros if truth is None else zeros + truth for truth in known])
        groups = batch_count(values.size) if self._drawn else 0
        sums = np.zeros((len(Sums._fields), groups, *values.shape))
        # The closed forms, and zeros where there is none.
        self.start = Truth(values, 0 * values[None], 0, 0 if self._drawn else ALL_SEEDS, sums, 0)

        handed = zeros.size + shapes.realisation
        width = handed + shapes.widest
        affordable = int(_FIRST_EFFORT / (2 * _BATCHES * shapes.effort))
        asked = (settings.truth_draws or 2**62) / 2
        whole = settings.problem.fixed_size or 1  # Whole passes leave no sampling error in x.
        if settings.black_box:
            fits = asked % whole == 0 < asked - whole
            whole = whole if (fits if settings.truth_draws else whole <= sum(settings.sizes)) else 1
        self._whole = whole
        members = min(2**17 // width, 2**10, affordable, asked // _FEW_BATCHES)
        self._members = self._page = max(int(members) // whole, 1) * whole
        if not settings.black_box:
            # A costly loss uses only the first members, so what draws them need not know of it.
            self._page = max(min(2**17 // handed, 2**10) // whole, 1) * whole
        self._at_once = min(2 ** max(18 - (self._page * handed).bit_length(), 0), _FEW_BATCHES)
        self._least = _BATCHES if self._members <= affordable else max(_FEW_BATCHES // whole, 4)
        # 4096 realisations for each of the largest ensemble's make the truth's error 1/64 of its.
        enough = min(max(2**20, 2 * 4096 * max(settings.sizes)), max(2**32 // width, 2**12))
        self._most = max(math.ceil((settings.truth_draws or enough) / 2 / self._members), 2)
        # Whether it takes only the draws that the seeds need. A cheap loss takes all at once.
        self.follows_the_seeds = shapes.effort > _CHEAP and settings.truth_draws is None

    def simulations(self, seeds: int, cost: int) -> int:
        """The most that a black box runs for the truth, beside seeds that each take `cost`."""
        settings = self._settings
        differenced = settings.problem.gradient is None
        a_draw = 2 * settings.controls * differenced + settings.blurred_truth
        in_seeds = seeds * sum(case.size for case in settings.cases) * draws_for_a_member(settings)
        drawn = 2 * self._members * self._affordable(seeds * cost) * len(self._drawn)
        checked = self.draws(self._checks()[-1]) * len(self._given())
        return a_draw * (in_seeds + drawn) + checked

    def _affordable(self, simulations: int) -> int:
        """The most batches. Unless told, a black box gets about twice its study's simulations."""
        if not (self._settings.black_box and self.follows_the_seeds):
            return self._most
        each = self._members * (4 * self._settings.controls + 2) * max(len(self._drawn), 1)
        return min(max(2 * simulations // each, self._least), self._most)

    def wanted(self, truth: Truth, seeds: int, cost: int, least: np.ndarray | None) -> int:
        """The batches for a study of so many seeds, each of which takes `cost` evaluations.

        The truth is to be as precise as the mean over the seeds of the best estimator. `least` is
        its RMS error for each spread and objective, once some seeds have shown it.
        """
        if not self.follows_the_seeds:
            return self._most
        # That is enough for exact gradients, unless centring the members helps them a lot.
        draws = 2.0 * max(self._settings.sizes) * seeds
        if least is not None:
            shares = truth.error.mean(-1) / np.where(least > 0, least, np.inf)
            draws = min(truth.draws * seeds * shares.max() ** 2, _MOST_GROWTH * draws)
        batches = max(math.ceil(draws / 2 / self._members), self._least, truth.batches)
        return min(batches, self._affordable(seeds * cost))

    def draws(self, batches: int) -> int:
        return 2 * self._members * batches

    def drawing(self, truth: Truth, batches: int) -> Iterator[Truth]:
        """The truth with ever more in its sums, up to so many batches. Its value stays."""
        factors = [self._settings.truth_factors[place] for place in self._drawn]
        corrected = self._may_jump and self._settings.blurred_truth
        sums = truth.sums.copy()
        totals = sums[:3].sum(1)[:, self._drawn]
        done = truth.batches
        due = time.monotonic() + _SHOWN
        for part in self._batches(range(done, batches), factors, corrected):
            totals += part[:3].sum(1)
            own, whole = ((a[1] + a[2]) / np.maximum(a[0], 0.5) for a in (part, totals))
            part[3:] += part[0] * np.stack([(own - whole) ** 2, (own - whole) ** 4])
            for batch in part.swapaxes(0, 1):
                sums[:, done % sums.shape[1], self._drawn] += batch
                done += 1
            if done == batches or time.monotonic() > due:
                yield truth._replace(sums=sums.copy(), batches=done)
                due = time.monotonic() + _SHOWN

    def concluded(self, truth: Truth) -> Truth:
        """The truth with the value that its sums give."""
        settings = self._settings
        sums = Sums(*truth.sums[:, :, self._drawn])
        weights = sums.weights.sum(0)
        if not weights.all():
            source = "Central differences give" if settings.black_box else "Autodiff gives"
            raise ValueError(f"{source} the loss no finite gradient. Mend it, or pass truth=.")
        corrected = bool(settings.black_box) or self._jumps(sums)
        mean, terms = sums.mean(sums.slopes + corrected * sums.corrections)
        terms *= widening(np.maximum((sums.weights > 0).sum(0), 2))
        lasting = np.zeros_like(mean)  # What more draws would not take away.
        steps = difference_steps(settings.problem, min(settings.factors))
        if settings.black_box and steps is not None and not settings.blurred_truth:
            swallowed = (mean == 0) * settings.black_box.noise[:, None] / steps
            lasting = np.hypot(sums.mean(sums.corrections)[0], swallowed)
        value = truth.value.copy()
        value[self._drawn] = mean
        parts = np.zeros((len(terms) + 1, *value.shape))
        parts[:, self._drawn] = [*terms, lasting]
        return truth._replace(value=value, terms=parts, draws=self.draws(truth.batches))

    def alone(self) -> Truth:
        """The truth, where no seeds tell how precise it must be."""
        truth = self.start
        self.check(truth)
        batches = self._least if self.follows_the_seeds else self._most
        most = batches if self._settings.black_box else min(self._most, _ALONE * self._least)
        while self._drawn and batches > truth.batches:
            *_, truth = self.drawing(truth, batches)
            truth = self.concluded(truth)
            size = max(np.linalg.norm(truth.value), np.linalg.norm(truth.error) / 100, 1e-300)
            needed = batches * (np.linalg.norm(truth.error) / size / _SLACK) ** 2
            batches = min(math.ceil(1.2 * needed), most) if needed > batches else batches
        return truth

    def troubles(self, truth: Truth) -> Iterator[str]:
        """A warning, if some of the truth's draws failed."""
        kept = truth.sums[0].sum(0)[self._drawn].min(initial=np.inf)
        if truth.batches and (lost := 1 - kept / (self._members * truth.batches)) > 0:
            yield f"{lost:.2%} of the truth's draws failed, and are no part of it."

    def _jumps(self, sums: Sums) -> bool:
        """Whether the corrections are needed. If autodiff is right, they only add noise."""
        rare = sums.squares.sum(0) ** 2 < _FEW_EVENTS * sums.fourths.sum(0)
        return self._may_jump and (bool(rare.any()) or sums.show_a_correction(_SUSPICIOUS / 50))

    def misses_a_slope(self) -> bool:
        """Whether autodiff does, where no correction can be added as the truth is drawn.

        That is so for each seed's own truth, whose program must know it, and for an unblurred one.
        """
        settings = self._settings
        own = settings.truth_over == "ensemble"
        if settings.black_box or not (own or (self._drawn and not settings.blurred_truth)):
            return bool(settings.black_box and own)
        if not self._may_jump:
            return False
        parts = self._batches(range(max(self._least, _BATCHES)), list(settings.factors), True)
        sums = Sums(*np.concatenate(list(parts), 1))
        if settings.blurred_truth:
            return self._jumps(sums)
        if sums.show_a_correction(_CERTAIN):
            raise ValueError(
                "The loss has a slope that its derivative misses, as when it jumps, and its values "
                "give only the blurred gradient. Leave blurred_truth=True, or give the problem a "
                "truth= that is a function of the controls, with truth_over='distribution'."
            )
        return False

    def _given(self) -> list[int]:
        """The spreads whose truth is the user's word, and can be checked."""
        settings = self._settings
        if settings.truth_over == "ensemble" or settings.problem._formula:
            return []
        checkable = settings.blurred_truth or not settings.black_box
        return [p for p in range(len(settings.factors) * checkable) if p not in self._drawn]

    def _fewer(self, members: int) -> int:
        """So many, in a check."""
        return max(members // 8 // self._whole, 1) * self._whole

    def _checks(self) -> list[int]:
        """Rising numbers of batches. A cheap loss may go as far as its own truth would."""
        most = self._most * self._members // self._fewer(self._members)
        each = self._members if self._settings.black_box else 1  # It counts its pairs.
        counts = [min(max(count // each, 4), most) for count in _CHECKS]
        return sorted({*counts, *[most] * (not self.follows_the_seeds)})

    def check(self, truth: Truth) -> None:
        """Refuse a truth that the loss contradicts: the user's, or one from an old checkpoint."""
        settings = self._settings
        is_stored = self._may_jump and truth.draws and not settings.black_box
        std = np.asarray(settings.problem.controls.std, float)
        counts = self._checks()
        for place in [*self._given(), *(self._drawn if is_stored else ())]:
            given = truth.value[place]
            factor = settings.truth_factors[place] or settings.factors[place] / 32
            size = np.abs(given * std).max(-1, keepdims=True)
            slack = _SLACK * size + 6 * truth.error[place] * std
            sums = np.zeros((len(Sums._fields), 0, *given.shape))
            for count in counts:
                parts = self._batches(range(sums.shape[1], count), [factor], True, given)
                sums = np.concatenate([sums, *(part[:, :, 0] for part in parts)], 1)
                scaled = Sums(sums[0], *sums[1:] * std)
                if not scaled.contradict(given * std, slack, _SUSPICIOUS):
                    break
                # The truth may be right about an event that is too rare for these draws.
                rare = 8 if count == counts[-1] or settings.black_box else 2**13
                unseen = rare * size / (count * self._fewer(self._members))
                if scaled.contradict(given * std, slack + unseen, _CERTAIN):
                    raise _contradicted(given, Sums(*sums), place in self._drawn)

    def _batches(
        self,
        numbers: range,
        factors: list[float],
        corrected: bool,
        given: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """A few batches at a time: `Sums`' fields, each `(batches, factors, objectives, d)`."""
        members = self._members if given is None else self._fewer(self._members)
        box = self._settings.black_box

        def of_group(first: int) -> np.ndarray:
            live = {MEMBERS: members, _BATCH: min(numbers.stop - first, self._at_once)}
            batches = np.arange(first, first + self._at_once, dtype=np.uint32)
            with self._runtime.entered():
                program = self._program(corrected, given is not None)
                arguments = batches, self._settings.key, np.int64(members), given
                found = {
                    f: np.asarray(program(live, *arguments, np.float64(f))) for f in {*factors}
                }
            return np.stack([found[factor][:, : live[_BATCH]] for factor in factors], 2)

        run = functools.partial(box.outlasting_outages, of_group) if box else of_group
        pool = ThreadPoolExecutor(self._threads)
        try:
            yield from pool.map(run, numbers[:: self._at_once])
        finally:
            pool.shutdown(cancel_futures=True)

    def _prepared(self, corrected: bool, is_given: bool) -> Callable[..., Array]:
        one = functools.partial(self._batch, corrected)
        batches = jax.vmap(one, (0, None, None, None, None), 1, axis_name=_BATCH)
        types = np.zeros(self._at_once, np.uint32), self._settings.key, np.int64(0)
        trace = functools.partial(
            Staged, batches, *types, self._blank if is_given else None, np.float64(0)
        )
        name = self._identity, corrected, is_given, self._page, self._settings.blurred_truth
        staged = once((*name, *self._runtime.key), trace) if self._split else trace()
        return self._runtime.prepared(staged, quick=is_given)

    def _batch(
        self,
        corrected: bool,
        batch: Array,
        key: Array,
        members: Array,
        given: Array | None,
        factor: Array,
    ) -> Array:
        """`Sums` over its first `members`."""

        def folded(last: Array) -> Array:
            path = jnp.stack([np.uint32(_STREAM), batch, last])
            # As a loop, the hash is compiled once.
            return jax.lax.scan(
                lambda k, n: (jax.random.fold_in(k, n), None), typed_key(key), path
            )[0]

        problem = self._settings.problem
        x_key, u_key = jax.vmap(folded)(jnp.arange(2, dtype=np.uint32) + 2 * (given is not None))
        page = self._page
        used = page if self._split else self._members  # Split, the host skips the spare ones.
        if given is not None:
            page, used = map(self._fewer, (page, used))
        count = min(problem.fixed_size or problem.realisation_count(page), page)
        xs = problem.draw_realisations(x_key, count, "float64")
        evaluator = (ApartEvaluator if self._split else ProblemEvaluator)(self._settings, xs)
        draws = fast_key(u_key, 0, 0), (page, used, "float64")
        slopes, corrections, weights = slope_terms(
            self._settings, evaluator, factor, *draws, corrected, given
        )
        weights = stored(jnp.where((jnp.arange(used) < members)[None, None], weights, 0))
        sums = [(weights * part).sum(-1) for part in (1, slopes, corrections)]
        mean = stored((sums[1] + sums[2]) / jnp.maximum(sums[0], 0.5))
        squares = (slopes + corrections - mean[..., None]) ** 2
        return jnp.stack([*sums, (weights * squares).sum(-1), (weights * squares**2).sum(-1)])


def _contradicted(given: np.ndarray, sums: Sums, is_stored: bool) -> ValueError:
    mean, terms = sums.mean(sums.corrections)
    with np.printoptions(precision=3, threshold=12):
        found = f"{np.squeeze(given + mean)} ± {np.squeeze(np.linalg.norm(terms, axis=0))}"
        message = f"is {np.squeeze(given)}, but the loss's own values give {found}."
    if is_stored:
        return ValueError(
            f"The checkpoint's truth {message} It missed a jump. Pass overwrite=True."
        )
    return ValueError(
        f"The problem's truth {message} It must be the gradient averaged over x and over the "
        "controls' spread. Correct it, or leave it out for the study to find. If a rare event "
        "explains the difference, raise truth_draws=."
    )
