"""How a study's work is batched, from the memory budget and the kind of device."""

import math
from typing import NamedTuple

import jax

from jaxenopt._jax.batching import has_cpu_shape, prompt_effort
from jaxenopt._parallel import core_count
from jaxenopt.studies.kernel.first_stage import Layout
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.settings import Settings

_DEFAULT_MEMORY = 2**30  # For a device that does not tell what it has.
_CACHE = 2**21  # The bytes of a block that a core's cache serves well, by the generous count below.
_GPU_CHUNK = 2**16  # Seeds. Even at the least size, a kernel then outlasts its launch.
_CPU_BLOCK = 64
_CPU_CHUNK = 5 * _CPU_BLOCK  # Rows as long as a power of two would evict each other from the cache.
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


def working_bytes(settings: Settings, shapes: Shapes, size: int) -> int:
    """About how much memory one seed needs while its members exist."""
    d, objectives = settings.controls, shapes.objectives
    members = max(size, settings.problem.realisation_count(size, settings.realisations))
    numbers = (14 + 3 * objectives) * d + 12 * objectives + 3 * shapes.realisation
    return 4 * max(settings.points, 2) * members * (numbers + 2 * shapes.widest)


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
    working, results = working_bytes(settings, shapes, largest), _result_bytes(settings, shapes)
    least = working + results * (chunk or 1)
    if least > memory:
        raise too_large(largest, least, memory, chunk)
    threads = min(threads, memory // least)
    share = memory // threads
    prompt = prompt_effort(cpu) / (shapes.effort * max([1, *shapes.pairs]))
    if chunk is None and cpu:
        most = min(min((share - working) / 2, 16 * _CACHE) / results, _CHUNK_WORK / working, prompt)
        chunk = _CPU_CHUNK if most >= _CPU_CHUNK else _power_of_two(most)
    # A GPU has a second chunk in its queue, and half of each one's share is for the results.
    seeds = chunk or _power_of_two(min(_GPU_CHUNK, (share - working) / 4 / results, prompt))
    free = (share - seeds * results * (1 if cpu else 2)) // 2

    def layout(size: int) -> Layout:
        each = working_bytes(settings, shapes, size)
        most = min(_CPU_BLOCK, _CACHE // each, free // each) if cpu else free // each
        block = seeds if seeds <= most else _power_of_two(most)
        spare = max(2 * free - block * each, 0)
        pair = 8 * 2 * (shapes.widest + shapes.objectives)
        return Layout(
            seeds, block, (min(spare, _CACHE) if cpu else spare // 4) // block // pair + 1
        )

    return Allocation(tuple(map(layout, settings.sizes)), cpu, threads, share)


def compiled_bytes(compiled: jax.stages.Compiled) -> int:
    """The memory that XLA has planned for a call."""
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
