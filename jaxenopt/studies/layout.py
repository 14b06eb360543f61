"""How a study's work is batched, from the memory budget and the kind of device."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._jax.batching import has_cpu_shape, prompt_effort
from jaxenopt._jax.programs import LITTLE_WORK
from jaxenopt._jax.stages import LONG_ROW
from jaxenopt._parallel import core_count
from jaxenopt.estimators.catalogue import PlainFunction
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.loss import Entering
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.slopes import draws_for_a_member
from jaxenopt.studies.stages import Layout

_DEFAULT_MEMORY = 2**30  # For a device that does not tell what it has.
_CACHE = 2**21  # The bytes of a block that a core's cache serves well, by the generous count below.
_SPLIT_CACHE = 2**26  # Split, a block takes the host a millisecond, which less would not repay.
_GPU_CHUNK = 2**16  # Seeds. Even at the least size, a kernel then outlasts its launch.
_CPU_BLOCK = 64
_CPU_CHUNK = 5 * _CPU_BLOCK  # Rows as long as a power of two would evict each other from the cache.
# A loss of more effort takes few seeds at a time. Nothing else about it shapes the split stages.
_COSTLY, _COSTLY_CHUNK = 2**17, 8
_COMPILING = 2**29  # Numbers that go through memory while the stage of one size compiles.
_EQUATIONS = 400  # A loss of so many operations doubles that time.
_CHUNK_WORK = 2**30  # Bytes that a CPU passes through in a chunk. It keeps Ctrl-C prompt.
_TRIAL_SEEDS = 2000


class Resources(NamedTuple):
    """What a study's batches are cut to fit."""

    cpu: bool
    threads: int
    memory: int  # Bytes, for all threads together.

    @classmethod
    def of(cls, devices: list[jax.Device], threads: int | None, memory: int | None) -> "Resources":
        """By default, a thread for each core or GPU, and over half of what a GPU has free."""
        cpu = has_cpu_shape(devices[0].platform)
        threads = threads or max(core_count() if cpu else 1, len(devices))
        usages = (device.memory_stats() or {} for device in devices[:threads])
        free = [usage.get("bytes_limit", 0) - usage.get("bytes_in_use", 0) for usage in usages]
        # As a power of two, it gives the same programs when a little more is in use.
        default = len(free) * _power_of_two(0.9 * min(free)) if min(free) > 0 else _DEFAULT_MEMORY
        return cls(cpu, threads, memory or default)


class Allocation(NamedTuple):
    """The layout of each size, and how many chunks run at once."""

    layouts: dict[int, Layout]
    threads: int
    memory: int  # The bytes that each thread may use.
    split: bool


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))


def too_large(size: int, needed: float, memory: float, chunk: int | None = None) -> ValueError:
    """The error for a request that the budget cannot hold."""
    what = f"A chunk of {chunk} seeds" if chunk and chunk > 1 else "One seed"
    return ValueError(
        f"{what} at size {size} needs about {needed / 2**20:,.1f} MiB, but the memory budget is "
        f"{memory / 2**20:,.1f} MiB. Lower the sizes, the controls, the objectives"
        f"{' or chunk_size' if chunk else ''}, or raise memory= (--memory)."
    )


class Job(NamedTuple):
    """All that the stages depend on. `planned` fills in `pairs`, and the three after it."""

    settings: Settings
    shapes: Shapes
    memory: int | None
    chunk: int | None
    pairs: dict[int, float]  # That a seed evaluates at each size, at most.
    split: bool = False  # Whether a CPU is to compile the loss apart.
    brief: bool = False  # Whether it is over sooner unoptimised than it would be optimised.
    seeds: int = _GPU_CHUNK  # That it is likely to take.
    corrected: bool = False  # Whether each seed's own truth must be, for jumps.
    callers: Entering = nullcontext

    def planned(self, costs: np.ndarray, seeds: int) -> "Job":
        """The job, given its estimators' costs and its likely seeds.

        Split, an edit compiles little, but every pair goes through memory, and shares nothing with
        the others. So a study is fused once that would take longer than compiling its stages again.
        """
        settings = self.settings
        shapes = self.shapes
        sizes = np.array(settings.sizes)
        linear = np.minimum(costs, 2 * settings.points * sizes)
        crossed = (costs - linear).sum()  # The pairs of `plain`'s kind.
        if crossed and settings.problem.ensemble_mean is not None:  # It asks for none of them.
            pairs = linear.sum(0, dtype=float)
            split = False
        else:
            pairs = costs.sum(0, dtype=float) + draws_for_a_member(settings) * sizes
            handed = settings.controls + shapes.realisation + shapes.objectives
            lost = seeds * (pairs.sum() * handed + crossed * shapes.of_x_alone)
            price = _COMPILING * len(sizes) * (1 + shapes.equations / _EQUATIONS)
            # Fused, the members are innermost, where sums over many controls do not vectorise.
            split = bool(settings.black_box or lost <= price or settings.controls > LONG_ROW)
        job = self._replace(pairs=dict(zip(settings.sizes, pairs, strict=True)), split=split)
        compiled = job.without_the_loss() if split else job
        numbers = sum(map(compiled.seed_work, sizes)) + compiled.shapes.work * pairs.sum()
        # A large study is never brief, lest a trial on a few seeds compile useless programs.
        # The spreads do not count, so that another one needs no other program.
        return job._replace(brief=numbers * max(seeds, _TRIAL_SEEDS) <= LITTLE_WORK, seeds=seeds)

    def without_the_loss(self) -> "Job":
        """As split stages see it. Only an estimator that is a function holds the loss."""
        if any(isinstance(estimator, PlainFunction) for estimator in self.settings.estimators):
            return self
        return self._replace(shapes=self.shapes._replace(widest=0, work=0, effort=1))

    def seed_work(self, size: int) -> float:
        """A rough cost of one seed, in bytes passed through a core."""
        solving = 64 * len(self.settings.estimators) * self._gradient_numbers()
        return self._working_bytes(size) + solving + 2 * self.shapes.effort * self.pairs[size]

    def _gradient_numbers(self) -> int:
        """Those that one estimator gives for one seed."""
        return len(self.settings.regs) * self.shapes.objectives * self.settings.controls

    def _working_bytes(self, size: int) -> int:
        """About how much memory one seed needs while its members exist."""
        settings = self.settings
        shapes = self.shapes
        members = max(settings.points, 2) * max(size, settings.realisation_count(size))
        numbers = (14 + 3 * shapes.objectives) * settings.controls + 12 * shapes.objectives
        return 4 * members * (numbers + 3 * shapes.realisation + 2 * shapes.widest)

    def _handed_bytes(self, size: int) -> int:
        """About how much more it needs for what comes back from a loss that is compiled apart."""
        objectives = self.shapes.objectives
        slopes = draws_for_a_member(self.settings) * size * self.settings.controls
        return int(16 * (self.pairs[size] * objectives + slopes * (2 + objectives)))

    def allocate(self, resources: Resources) -> Allocation:
        """Batches that suit the device, and keep all threads together within the memory.

        Every size has the same chunk, so that one program of the second stage serves them all.
        """
        cpu, threads, memory = resources
        settings = self.settings
        largest = max(settings.sizes)
        split = self.split and (cpu or bool(settings.black_box))
        split = split and 4 * threads * self._handed_bytes(largest) <= memory
        job = self.without_the_loss() if split else self
        working = {
            size: job._working_bytes(size) + (job._handed_bytes(size) if split else 0)
            for size in settings.sizes
        }
        results = 8 * (3 * len(settings.estimators) + 2) * self._gradient_numbers()
        least = working[largest] + results * (self.chunk or 1)
        if least > memory:
            raise too_large(largest, least, memory, self.chunk)
        threads = min(threads, memory // least)
        share = memory // threads
        fitting = (share - working[largest]) / 2 / results
        prompt = prompt_effort(cpu) / (job.shapes.effort * max([1, *self.pairs.values()]))
        if cpu:
            most = min(fitting, 16 * _CACHE / results, _CHUNK_WORK / working[largest], prompt)
            longest = _COSTLY_CHUNK if split and self.shapes.effort > _COSTLY else _CPU_CHUNK
            chunk = self.chunk or (longest if most >= longest else _power_of_two(most))
        else:  # Its second stage holds all rows at once, so the results take twice the memory.
            most = min(_GPU_CHUNK, 2 * self.seeds - 1, fitting / 2, prompt)
            chunk = self.chunk or _power_of_two(most)
        free = (share - chunk * results * (1 if cpu else 2)) // 2

        def layout(each: int) -> Layout:
            cached = _SPLIT_CACHE // each if split else min(_CPU_BLOCK, _CACHE // each)
            most = min(cached, free // each) if cpu else free // each
            block = chunk if chunk <= most else _power_of_two(most)
            if split:
                return Layout(chunk, chunk // 2 if block < chunk // 2 <= most else block, 1, True)
            spare = max(2 * free - block * each, 0)
            spare = min(spare, _CACHE) if cpu else spare // 4
            pair = 16 * (self.shapes.widest + self.shapes.objectives)
            return Layout(chunk, block, spare // block // pair + 1, False)

        return Allocation(jax.tree.map(layout, working), threads, share, split)
