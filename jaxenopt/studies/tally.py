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


def batch_count(numbers: int) -> int:
    """B, for a tally of so many errors. A wide study has fewer, to keep its files small."""
    return 64 if numbers <= 2**11 else 32 if numbers <= 2**14 else 16 if numbers <= 2**17 else 8


class Tally(NamedTuple):
    """Sums over the seeds whose estimate is finite. Four lead with (estimator, objective)."""

    errors: np.ndarray  # (power, reg, control), of the powers 1, 3 and 4.
    angles: np.ndarray  # (kind, reg): the powers 1 and 2, and the counts within each limit.
    squares: np.ndarray  # (reg, control, batch)
    counts: np.ndarray  # (reg, batch)
    truths: np.ndarray  # (2, objective, control): the truth and its variance, over all seeds.

    @classmethod
    def empty(cls, settings: Settings, objectives: int, chunk: int = ALL_SEEDS) -> "Tally":
        """The tally of no seeds. A short chunk needs only some of the batches."""
        rows = len(settings.estimators), objectives
        regs = len(settings.regs)
        d = settings.controls
        batches = min(batch_count(math.prod(rows) * regs * d), chunk)
        shapes = (3, regs, d), (2 + len(DEGREES), regs), (regs, d, batches), (regs, batches)
        return cls._make(map(np.zeros, [*(rows + shape for shape in shapes), (2, objectives, d)]))

    @property
    def powers(self) -> list[np.ndarray]:
        """The sums of the errors' powers from 0 to 4, which end in (reg, control)."""
        error, cube, fourth = np.moveaxis(self.errors, -3, 0)
        return [self.counts.sum(-1, keepdims=True), error, self.squares.sum(-1), cube, fourth]

    def add(self, other: "Tally", start: int) -> None:
        """Add, in place, a tally whose first batch has the seed `start`."""
        for name, total, part in zip(self._fields, self, other, strict=True):
            first = start % total.shape[-1] if name in ("squares", "counts") else 0
            head, tail = np.split(part, [total.shape[-1] - first], -1)
            total[..., first : first + head.shape[-1]] += head
            total[..., : tail.shape[-1]] += tail

    def moved(self, step: np.ndarray) -> "Tally":
        """With every error moved by an `(objective, 1, control)` step, by the binomial theorem.

        The batches keep no mean errors, so they share the change of the squares evenly.
        """
        sums = self.powers
        error, square, cube, fourth = (
            sum(math.comb(power, k) * sums[k] * step ** (power - k) for k in range(power))
            for power in range(1, 5)
        )
        shares = self.counts / np.maximum(sums[0], 1)
        return self._replace(
            errors=self.errors + np.stack([error, cube, fourth], -3),
            squares=self.squares + np.einsum("...c,...b->...cb", square, shares),
        )


class Truth(NamedTuple):
    """E ∇ℓ and its standard error, `(spreads, objectives, d)`. A closed form takes no draws."""

    value: np.ndarray
    error: np.ndarray
    draws: int
    serves: int  # The seeds that it is precise enough for. Beyond, it is refined.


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

    def add(self, case: int, more: Done) -> None:
        """Add seeds to a case, in one assignment, so that Ctrl-C cannot part sums from counts."""
        self.cases[case] = jax.tree.map(lambda a, b: a + b, self.cases[case], more)

    def aim_at(self, truth: Truth, settings: Settings) -> None:
        """Take a better truth. The errors so far follow it exactly, and the angles stay."""
        steps = (self.truth.value - truth.value)[:, :, None]
        cases = [
            done._replace(tally=done.tally.moved(steps[case.spread_index]))
            for done, case in zip(self.cases, settings.cases, strict=True)
        ]
        vars(self).update(truth=truth, cases=cases)  # At once, so that Ctrl-C cannot part them.

    @property
    def done(self) -> list[int]:
        return [case.seeds for case in self.cases]

    @property
    def stacked(self) -> Done:
        """With a first axis of cases."""
        return jax.tree.map(lambda *parts: np.stack(parts), *self.cases)
