"""How a study's work is batched, from the memory budget and the kind of device."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._jax.batching import has_cpu_shape, prompt_effort
from jaxenopt._jax.server import LONG_ROW
from jaxenopt._parallel import core_count
from jaxenopt.estimators.functions import PlainFunction
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.stages import Layout
from jaxenopt.studies.truth import draws_for_a_seed

_DEFAULT_MEMORY = 2**30  # For a device that does not tell what it has.
_CACHE = 2**21  # The bytes of a block that a core's cache serves well, by the generous count below.
_SPLIT_CACHE = (
    2**26
)  # Split, a block takes the host a millisecond, which smaller ones would not repay.
_GPU_CHUNK = 2**16  # Seeds. Even at the least size, a kernel then outlasts its launch.
_CPU_BLOCK = 64
_CPU_CHUNK = 5 * _CPU_BLOCK  # Rows as long as a power of two would evict each other from the cache.
# A loss of more effort takes few seeds at a time. Nothing else about it shapes the split stages.
_COSTLY, _COSTLY_CHUNK = 2**17, 8
_COMPILING = 2**29  # Numbers that go through memory while the stage of one size compiles.
_EQUATIONS = 400  # A loss of so many operations doubles that time.
_CHUNK_WORK = 2**30  # Bytes that a CPU passes through in a chunk. It keeps Ctrl-C prompt.


class Room(NamedTuple):
    """What a study's batches are cut to fit."""

    cpu: bool
    threads: int
    memory: int  # Bytes, for all threads together.

    @classmethod
    def of(cls, devices: list[jax.Device], threads: int | None, memory: int | None) -> "Room":
        """By default, a thread for each core or GPU, and over half of what a GPU has free."""
        cpu = has_cpu_shape(devices[0].platform)
        threads = threads or (max(core_count(), len(devices)) if cpu else len(devices))
        free = [_free_bytes(device) for device in devices[:threads]]
        # As a power of two, it gives the same programs when a little more is in use.
        default = len(free) * _power_of_two(0.9 * min(free)) if all(free) else _DEFAULT_MEMORY
        return cls(cpu, threads, memory or default)


def _free_bytes(device: jax.Device) -> int:
    usage = device.memory_stats() or {}
    return usage["bytes_limit"] - usage.get("bytes_in_use", 0) if "bytes_limit" in usage else 0


class Allocation(NamedTuple):
    """The layout of each size, and how many chunks run at once."""

    layouts: tuple[Layout, ...]
    cpu: bool
    threads: int
    memory: int  # The bytes that each thread may use.
    split: bool  # Whether the loss is compiled apart.


def choose_split(settings: Settings, shapes: Shapes, costs: np.ndarray, seeds: int) -> Shapes:
    """The shapes, with each size's pairs, and whether a CPU is to compile the loss apart.

    Then an edit compiles little, but every pair goes through memory, and shares nothing with the
    others. So a study is fused once that would take longer than compiling its stages again.
    """
    sizes = np.array(settings.sizes)
    linear = np.minimum(costs, 2 * settings.points * sizes)  # The rest is of `plain`'s kind.
    if settings.problem.ensemble_mean is not None and (linear < costs).any():
        return shapes._replace(pairs=tuple(linear.sum(0, dtype=float)))  # It asks for no pairs.
    pairs = costs.sum(0, dtype=float) + [draws_for_a_seed(settings, n) for n in settings.sizes]
    handed = settings.controls + shapes.realisation + shapes.objectives
    lost = seeds * (pairs.sum() * handed + (costs - linear).sum() * shapes.of_x_alone)
    price = _COMPILING * len(sizes) * (1 + shapes.equations / _EQUATIONS)
    # Fused, the members are innermost, where a loss's sums over many controls do not vectorise.
    long = lost > price and settings.controls <= LONG_ROW
    return shapes._replace(pairs=tuple(pairs), split=bool(settings.black_box) or not long)


def working_bytes(settings: Settings, shapes: Shapes, size: int) -> int:
    """About how much memory one seed needs while its members exist."""
    d, objectives = settings.controls, shapes.objectives
    members = max(size, settings.problem.realisation_count(size, settings.realisations))
    numbers = (14 + 3 * objectives) * d + 12 * objectives + 3 * shapes.realisation
    return 4 * max(settings.points, 2) * members * (numbers + 2 * shapes.widest)


def _handed_bytes(settings: Settings, shapes: Shapes, size: int) -> float:
    """About how much more it needs for what comes back from a loss that is compiled apart."""
    slopes = draws_for_a_seed(settings, size) * settings.controls * (2 + shapes.objectives)
    return 16 * (shapes.pairs[settings.sizes.index(size)] * shapes.objectives + slopes)


def without_the_loss(settings: Settings, shapes: Shapes) -> Shapes:
    """The shapes as split stages see them. Only an estimator that is a function holds the loss."""
    if any(isinstance(estimator, PlainFunction) for estimator in settings.estimators):
        return shapes
    return shapes._replace(widest=0, work=0, effort=1)


def _result_bytes(settings: Settings, shapes: Shapes) -> int:
    """About how much memory one seed's estimates need until they are tallied."""
    estimates = (3 * len(settings.estimators) + 2) * len(settings.regs)
    return 8 * estimates * shapes.objectives * settings.controls


def _power_of_two(limit: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(limit, 1))))


def too_large(size: int, needed: float, memory: float, chunk: int | None) -> ValueError:
    """The error for a request that the budget cannot hold."""
    what = f"A chunk of {chunk} seeds" if chunk and chunk > 1 else "One seed"
    return ValueError(
        f"{what} at size {size} needs about {needed / 2**20:,.1f} MiB, but the memory budget is "
        f"{memory / 2**20:,.1f} MiB. Lower the sizes, the controls, the objectives"
        f"{' or chunk_size' if chunk else ''}, or raise memory= (--memory)."
    )


def allocate(settings: Settings, shapes: Shapes, room: Room, chunk: int | None) -> Allocation:
    """Batches that suit the device, and keep all threads together within the memory.

    Every size has the same chunk, so that one program of the second stage serves them all.
    """
    largest, (cpu, threads, memory) = max(settings.sizes), room
    split = shapes.split and (cpu or bool(settings.black_box))
    split = split and 4 * threads * _handed_bytes(settings, shapes, largest) <= memory
    longest = _COSTLY_CHUNK if split and shapes.effort > _COSTLY else _CPU_CHUNK
    shapes = without_the_loss(settings, shapes) if split else shapes

    def seed_bytes(size: int) -> int:
        handed = _handed_bytes(settings, shapes, size) if split else 0
        return working_bytes(settings, shapes, size) + int(handed)

    working, results = seed_bytes(largest), _result_bytes(settings, shapes)
    least = working + results * (chunk or 1)
    if least > memory:
        raise too_large(largest, least, memory, chunk)
    threads = min(threads, memory // least)
    share = memory // threads
    prompt = prompt_effort(cpu) / (shapes.effort * max([1, *shapes.pairs]))
    if chunk is None and cpu:
        most = min(min((share - working) / 2, 16 * _CACHE) / results, _CHUNK_WORK / working, prompt)
        chunk = longest if most >= longest else _power_of_two(most)
    # A GPU has a second chunk in its queue, and half of each one's share is for the results.
    seeds = chunk or _power_of_two(min(_GPU_CHUNK, (share - working) / 4 / results, prompt))
    free = (share - seeds * results * (1 if cpu else 2)) // 2

    def layout(size: int) -> Layout:
        each = seed_bytes(size)
        most = _SPLIT_CACHE // each if split else min(_CPU_BLOCK, _CACHE // each)
        most = min(most, free // each) if cpu else free // each
        block = seeds if seeds <= most else _power_of_two(most)
        if split:
            return Layout(seeds, seeds // 2 if block < seeds // 2 <= most else block, 0)
        spare = max(2 * free - block * each, 0)
        pair = 8 * 2 * (shapes.widest + shapes.objectives)
        return Layout(
            seeds, block, (min(spare, _CACHE) if cpu else spare // 4) // block // pair + 1
        )

    return Allocation(tuple(map(layout, settings.sizes)), cpu, threads, share, split)
