"""Sums of errors over seeds: all that a study keeps, so that memory does not grow with them.

A difference of two errors needs a standard error too, and the covariance of every two estimators,
λ and controls would cost more than the study. Instead the squared error of seed i is added to batch
i mod B. That depends on nothing but its index, so chunks and restarts agree.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt.studies.settings import Settings

DEGREES = (2, 5, 10, 20, 45, 90)  # The limits of `within`.
ALL_SEEDS = 2**32
_MOST_KEPT = 2**21  # Numbers, in the estimates of all cases. They take 16 MiB.


def batch_count(numbers: int) -> int:
    """B, for a tally of so many errors. A wide study has fewer, to keep its files small."""
    return 64 if numbers <= 2**11 else 32 if numbers <= 2**14 else 16 if numbers <= 2**17 else 8


def widening(batches: np.ndarray) -> np.ndarray:
    """Student's factor on a standard error from so many, so that ±1.96 of it is a 95% interval."""
    from scipy.special import ndtri, stdtrit  # Slow to import.

    return stdtrit(batches - 1, 0.975) / ndtri(0.975)


class Tally(NamedTuple):
    """Sums over the seeds whose estimate is finite. Six lead with (estimator, objective)."""

    errors: np.ndarray  # (power, reg, control), of the powers 3 and 4, and any count covered.
    angles: np.ndarray  # (kind, reg): the powers 1 and 2, and the counts within each limit.
    firsts: np.ndarray  # (reg, control, batch), as are the squares.
    squares: np.ndarray
    counts: np.ndarray  # (reg, batch)
    estimates: np.ndarray  # (reg, control, seed): no sum, but a span's own, if they are wanted.
    truths: np.ndarray  # (2, objective, control): the truth and its variance, over all seeds.

    @classmethod
    def empty(
        cls, settings: Settings, objectives: int, chunk: int = ALL_SEEDS, kept: int = 0
    ) -> "Tally":
        """The tally of no seeds. A short chunk needs only some of the batches."""
        rows = len(settings.estimators), objectives
        regs = len(settings.regs)
        d = settings.controls
        batches = min(batch_count(math.prod(rows) * regs * d), chunk)
        batched = (regs, d, batches), (regs, d, batches), (regs, batches)
        sums = (2 + settings.coverage, regs, d), (2 + len(DEGREES), regs)
        shapes = *sums, *batched, (regs, d * (1 + settings.coverage), kept)
        return cls._make(map(np.zeros, [*(rows + shape for shape in shapes), (2, objectives, d)]))

    @property
    def powers(self) -> list[np.ndarray]:
        """The sums of the errors' powers from 0 to 4, which end in (reg, control)."""
        count = self.counts.sum(-1, keepdims=True)
        higher = np.moveaxis(self.errors, -3, 0)[:2]
        return [count, self.firsts.sum(-1), self.squares.sum(-1), *higher]

    def add(self, other: "Tally", start: int) -> None:
        """Add, in place, the sums of a tally whose first batch has the seed `start`."""
        for name, total, part in zip(self._fields, self, other, strict=True):
            if name == "estimates":
                continue
            first = start % total.shape[-1] if name in ("firsts", "squares", "counts") else 0
            head, tail = np.split(part, [total.shape[-1] - first], -1)
            total[..., first : first + head.shape[-1]] += head
            total[..., : tail.shape[-1]] += tail

    def scored(self, estimates: np.ndarray, truth: np.ndarray) -> "Tally":
        """With the sums of these estimates, which lead with their seeds, against another truth."""
        truth = truth[:, None]
        estimates, stated = np.split(estimates, [truth.shape[-1]], -1)
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.isfinite(np.square(estimates**2 + truth**2).sum(-1))
        estimates = np.where(finite[..., None], estimates, truth)
        errors = estimates - truth
        sums = [errors**3, errors**4]
        if stated.shape[-1]:
            inside = np.heaviside(1.96 * stated - abs(errors), 1)
            sums.append(np.where(finite[..., None], inside, 0))
        length = np.linalg.norm(truth, axis=-1, keepdims=True)
        direction = truth / np.where(length > 0, length, 1)
        along = (estimates * direction).sum(-1)
        across = np.linalg.norm(estimates - along[..., None] * direction, axis=-1)
        is_blind = (along == 0) & (length[..., 0] > 0)
        angles = finite * np.where(is_blind, np.pi / 2, np.arctan2(across, along))
        within = (finite & (angles < limit) for limit in np.radians(DEGREES))
        batches = self.counts.shape[-1]
        dealt = np.arange(len(errors))[:, None] % batches == np.arange(batches)
        return Tally(
            np.stack([each.sum(0) for each in sums], 2),
            np.stack([each.sum(0) for each in (angles, angles**2, *within)], 2),
            *(np.tensordot(each, 1.0 * dealt, (0, 0)) for each in (errors, errors**2, finite)),
            *self[-2:],
        )  # type: ignore[call-arg]


class Truth(NamedTuple):
    """E ∇ℓ, `(spreads, objectives, d)`. A closed form takes no draws."""

    value: np.ndarray
    terms: np.ndarray  # Independent parts of its error, on a first axis.
    draws: int
    serves: int  # The seeds that it is precise enough for. Beyond, it is refined.
    sums: np.ndarray  # The fields of `truth.Sums`. During a refinement, they are ahead of it.
    batches: int  # In the sums.

    @property
    def error(self) -> np.ndarray:
        return np.linalg.norm(self.terms, axis=0)


class Done(NamedTuple):
    """How many seeds of a case are done, and their sums."""

    seeds: int
    within_seeds: int  # That the counts within each limit are out of.
    tally: Tally


@dataclass
class Progress:
    """The truth, and what is done of each of the settings' cases."""

    truth: Truth
    cases: list[Done]
    # (case, seed, estimator, objective, reg, control). No sum gives the angles to a better truth,
    # so until the truth is final, each seed's estimates are kept.
    estimates: np.ndarray
    is_migrated: bool = False  # From a format whose truth went unchecked, and had no `firsts`.

    @classmethod
    def of_no_seeds(cls, settings: Settings, truth: Truth) -> "Progress":
        tally = Tally.empty(settings, truth.value.shape[1])
        cases = len(settings.cases)
        shape = tally.estimates.shape[:-1]
        seeds = _MOST_KEPT // (cases * math.prod(shape)) * (truth.serves < ALL_SEEDS)
        return cls(truth, [Done(0, 0, tally)] * cases, np.zeros((cases, seeds, *shape)))

    def add(self, case: int, more: Done) -> None:
        """Add seeds to a case, in one assignment, so that Ctrl-C cannot part sums from counts."""
        estimates = more.tally.estimates
        done = self.cases[case]
        self.estimates[case, done.seeds :][: estimates.shape[-1]] = np.moveaxis(estimates, -1, 0)
        more = more._replace(tally=more.tally._replace(estimates=done.tally.estimates))
        self.cases[case] = jax.tree.map(lambda a, b: a + b, done, more)

    def aim_at(self, truth: Truth, settings: Settings) -> None:
        """Take a better truth, and score the seeds so far against it."""
        cases = [
            done._replace(
                tally=done.tally.scored(own[: done.seeds], truth.value[case.spread_index])
            )
            for done, own, case in zip(self.cases, self.estimates, settings.cases, strict=True)
        ]
        vars(self).update(truth=truth, cases=cases)  # At once, so that Ctrl-C cannot part them.

    @property
    def done(self) -> list[int]:
        return [case.seeds for case in self.cases]

    @property
    def stacked(self) -> Done:
        """With a first axis of cases."""
        return jax.tree.map(lambda *parts: np.stack(parts), *self.cases)
