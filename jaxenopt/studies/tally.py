"""Sums of errors over seeds: all that a study keeps, so that memory does not grow with them.

A difference of two errors needs a standard error too, and the covariance of every two estimators,
λ and controls would cost more than the study. Instead the squared error of seed i is added to batch
i mod B. That depends on nothing but its index, so chunks and restarts agree.
"""

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxenopt.studies.settings import Settings

DEGREES = (2, 5, 10, 20, 45, 90)  # The limits of `within`.
ALL_SEEDS = 2**32


def batch_count(numbers: int) -> int:
    """B, for a tally of so many errors. A wide study has fewer, to keep its files small."""
    return 64 if numbers <= 2**11 else 32 if numbers <= 2**14 else 16 if numbers <= 2**17 else 8


class Tally(NamedTuple):
    """Sums over the seeds whose estimate is finite. Axes: estimator, reg, objective, control."""

    count: np.ndarray  # type: ignore[assignment]
    error: np.ndarray
    square: np.ndarray
    cube: np.ndarray
    fourth: np.ndarray
    angle: np.ndarray
    angle_square: np.ndarray
    within: np.ndarray  # Counts, with the limits in place of the control.
    truth: np.ndarray  # (objective, control), as is the next. Summed over all seeds.
    truth_variance: np.ndarray

    @classmethod
    def empty(cls, settings: Settings, objectives: int) -> "Tally":
        """The tally of no seeds."""
        full = len(settings.estimators), len(settings.regs), objectives, settings.controls
        shapes = [full[:3], *[full] * 4, *[full[:3]] * 2, (*full[:3], len(DEGREES))]
        return cls(*map(np.zeros, [*shapes, full[2:], full[2:]]))

    def plus(self, other: "Tally") -> "Tally":
        """The tally of both sets of seeds."""
        return Tally(*map(operator.add, self, other))

    def moved(self, step: np.ndarray) -> "Tally":
        """With every error moved by an `(objective, control)` step, by the binomial theorem."""
        sums = self.count[..., None], self.error, self.square, self.cube, self.fourth
        error, square, cube, fourth = (
            sum(
                (math.comb(power, k) * sums[k] * step ** (power - k) for k in range(power)),
                sums[power],
            )
            for power in range(1, 5)
        )
        return self._replace(error=error, square=square, cube=cube, fourth=fourth)


class Batches(NamedTuple):
    """Sums over each batch's finite seeds. Axes: estimator, objective, reg, control, batch."""

    square: np.ndarray
    seeds: np.ndarray  # How many. It lacks the control.

    @classmethod
    def empty(cls, settings: Settings, objectives: int) -> "Batches":
        """Those of no seeds."""
        shape = len(settings.estimators), objectives, len(settings.regs), settings.controls
        count = batch_count(math.prod(shape))
        return cls(np.zeros((*shape, count)), np.zeros((*shape[:-1], count)))

    def plus(self, other: "Batches") -> "Batches":
        """Those of both sets of seeds."""
        return Batches(self.square + other.square, self.seeds + other.seeds)

    def add_chunk(self, start: int, chunk: tuple[np.ndarray, np.ndarray]) -> None:
        """Add, in place, sums whose first batch has the seed `start`."""
        for total, part in zip(self, chunk, strict=True):
            first = start % total.shape[-1]
            fitting = min(part.shape[-1], total.shape[-1] - first)
            total[..., first : first + fitting] += part[..., :fitting]
            total[..., : part.shape[-1] - fitting] += part[..., fitting:]


class Truth(NamedTuple):
    """E ∇ℓ and its standard error, `(spreads, objectives, d)`. A closed form takes no draws."""

    value: np.ndarray
    error: np.ndarray
    draws: int = 0
    serves: int = ALL_SEEDS  # The seeds that it is precise enough for. Beyond, it is refined.


class Done(NamedTuple):
    """How many seeds of a case are done, and their sums."""

    seeds: int
    tally: Tally
    batches: Batches

    def moved(self, step: np.ndarray) -> "Done":
        """As `Tally.moved`. The batches, which keep no mean errors, share the change evenly."""
        tally = self.tally.moved(step)
        change = (tally.square - self.tally.square) / np.maximum(tally.count, 1)[..., None]
        change = change.swapaxes(1, 2)[..., None] * self.batches.seeds[..., None, :]
        squares = np.maximum(self.batches.square + change, 0)
        return Done(self.seeds, tally, self.batches._replace(square=squares))


@dataclass
class Progress:
    """The truth, and what is done of each of the settings' cases."""

    truth: Truth
    cases: list[Done]
    unbatched: list[int]  # The seeds of each case that came from a file of version 1.
    uncounted: list[int]  # Those from a file before version 3, which are not in `within`.

    @classmethod
    def start(cls, settings: Settings, truth: Truth) -> "Progress":
        """The truth, and no seeds."""
        sizes, cases = (settings, truth.value.shape[1]), len(settings.cases)
        nothing = Done(0, Tally.empty(*sizes), Batches.empty(*sizes))
        return cls(truth, [nothing] * cases, [0] * cases, [0] * cases)

    def aim_at(self, truth: Truth, settings: Settings) -> None:
        """Take a better truth. The errors so far follow it exactly, and the angles stay."""
        steps, cases = self.truth.value - truth.value, zip(self.cases, settings.cases, strict=True)
        moved = [done.moved(steps[case.spread_index]) for done, case in cases]
        vars(self).update(truth=truth, cases=moved)  # At once, so that Ctrl-C cannot part them.

    @property
    def done(self) -> list[int]:
        return [case.seeds for case in self.cases]

    @property
    def sums(self) -> Tally:
        """The tallies, stacked on a first axis of cases."""
        return Tally(*map(np.stack, zip(*(case.tally for case in self.cases), strict=True)))

    @property
    def batches(self) -> Batches:
        """The batches, stacked likewise."""
        return Batches(*map(np.stack, zip(*(case.batches for case in self.cases), strict=True)))
