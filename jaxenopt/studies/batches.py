"""Squared errors summed over batches of seeds, whose scatter gives a difference its standard error.

The covariance of every two estimators, λ and controls would cost more than the study. Instead seed
i is added to batch i mod B. That depends on nothing but its index, so chunks and restarts agree.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu.formulas import added
from jaxenopt.studies.settings import Settings

_FEW_SLICES = 16


def batch_count(numbers: int) -> int:
    """B, for a tally of so many errors. A wide study has fewer, to keep its files small."""
    return 64 if numbers <= 2**11 else 32 if numbers <= 2**14 else 16 if numbers <= 2**17 else 8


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
        """Add, in place, what `dealt` made of the seeds from `start` on."""
        for total, part in zip(self, chunk, strict=True):
            first = start % total.shape[-1]
            fitting = min(part.shape[-1], total.shape[-1] - first)
            total[..., first : first + fitting] += part[..., :fitting]
            total[..., : part.shape[-1] - fitting] += part[..., fitting:]


def dealt(array: Array, count: int) -> Array:
    """The last axis, of seeds, dealt in turn to at most `count` batches and summed in each."""
    seeds = array.shape[-1]
    if seeds <= count:
        return array
    if seeds % count:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -seeds % count)])
    if seeds > _FEW_SLICES * count:
        return array.reshape(*array.shape[:-1], -1, count).sum(-2)
    # Spelled out, the sum is one loop along the batches.
    return added(array[..., i : i + count] for i in range(0, seeds, count))


def _students_factor(freedom: np.ndarray) -> np.ndarray:
    """The 97.5% point of Student's t over the normal's, by Fisher's series above 2 freedoms."""
    z2, v = 1.959964**2, np.maximum(freedom, 1)
    terms = (z2 + 1) / 4, np.polyval([5, 16, 3], z2) / 96, np.polyval([3, 19, 17, -15], z2) / 384
    series = 1 + sum(term / v**power for power, term in enumerate(terms, 1))
    return np.select([v == 1, v == 2], [12.7062 / z2**0.5, 4.30265 / z2**0.5], series)


def jackknife(batches: Batches, seeds: np.ndarray) -> np.ndarray:
    """Each batch's pull on the RMS error. The squares sum to its variance, also for differences.

    The batches may hold only some of the `seeds` that the error was measured on. The pulls are
    widened so that ±1.96 standard errors, which are themselves rough, make a 95% interval.
    """
    sizes = batches.seeds[..., None, :]
    total, filled = sizes.sum(-1, keepdims=True), (sizes > 0).sum(-1, keepdims=True)
    total = np.where(filled > 1, total, np.nan)
    squares, others = batches.square.sum(-1, keepdims=True), 1 - sizes / total
    without = np.sqrt(np.maximum(squares - batches.square, 0) / (total - sizes))
    pulls = (np.sqrt(squares / total) - without) * others
    pulls -= pulls.sum(-1, keepdims=True) * sizes / total
    freedom = (others * sizes / total).sum(-1, keepdims=True)
    share = total / np.maximum(seeds[..., None, None], 1)
    return pulls * (_students_factor(filled - 1) * np.sqrt(share / freedom))
