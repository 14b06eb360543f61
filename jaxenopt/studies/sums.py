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
    truth: np.ndarray  # (objective, control), as is the next. Summed over all seeds.
    truth_variance: np.ndarray

    @classmethod
    def empty(cls, settings: Settings, objectives: int) -> "Tally":
        """The tally of no seeds."""
        full = len(settings.estimators), len(settings.regs), objectives, settings.controls
        shapes = [full[:3], *[full] * 4, *[full[:3]] * 2, *[full[2:]] * 2]
        return cls(*map(np.zeros, shapes))

    def plus(self, other: "Tally") -> "Tally":
        """The tally of both sets of seeds."""
        return Tally(*map(operator.add, self, other))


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


class Done(NamedTuple):
    """How many seeds of a case are done, and their sums."""

    seeds: int
    tally: Tally
    batches: Batches


@dataclass
class Progress:
    """The truth, and what is done of each of the settings' cases."""

    truth: Truth
    cases: list[Done]
    unbatched: list[int]  # The seeds of each case that came from a file of version 1.

    @classmethod
    def start(cls, settings: Settings, truth: Truth) -> "Progress":
        """The truth, and no seeds."""
        sizes, cases = (settings, truth.value.shape[1]), len(settings.cases)
        return cls(
            truth, [Done(0, Tally.empty(*sizes), Batches.empty(*sizes))] * cases, [0] * cases
        )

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
