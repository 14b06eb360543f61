"""How a study's work is batched, from the memory budget and the kind of device."""

import math
from typing import NamedTuple

import jax

from jaxenopt.studies.kernel.first_stage import Layout
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.settings import Settings

DEFAULT_MEMORY = 2**30
_CACHE = 2**21  # The bytes of a block that a core's cache serves well, by the generous count below.
_CPU_BLOCK, _ACCELERATOR_CHUNK = 64, 2**14
_CPU_CHUNK = 5 * _CPU_BLOCK  # Rows as long as a power of two would evict each other from the cache.
_CHUNK_WORK = 2**30  # Bytes that a CPU passes through in a chunk. It keeps Ctrl-C prompt.


class Allocation(NamedTuple):
    """The layout of each size, and how many chunks run at once."""

    layouts: tuple[Layout, ...]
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


def allocate(
    settings: Settings, shapes: Shapes, platform: str, threads: int, memory: int, chunk: int | None
) -> Allocation:
    """Batches that suit the device and keep all threads together within `memory`."""
    largest = max(settings.sizes)
    working, results = working_bytes(settings, shapes, largest), _result_bytes(settings, shapes)
    least = working + results * (chunk or 1)
    if least > memory:
        raise too_large(largest, least, memory, chunk)
    threads = min(threads, memory // least)
    share = memory // threads
    on_cpu = platform == "cpu"
    if chunk is None and on_cpu:
        room = min((share - working) / 2, 16 * _CACHE) / results
        most = min(room, _CHUNK_WORK / working)
        chunk = _CPU_CHUNK if most >= _CPU_CHUNK else _power_of_two(most)

    def layout(size: int) -> Layout:
        each = working_bytes(settings, shapes, size)
        seeds = chunk or _power_of_two(min(_ACCELERATOR_CHUNK, share / 2 / (each + results)))
        room = share - seeds * results
        most = min(_CPU_BLOCK, _CACHE // each, room // 2 // each) if on_cpu else room // each
        block = seeds if seeds <= most else _power_of_two(most)
        spare = max(room - block * each, 0)
        pair = 8 * 2 * (shapes.widest + shapes.objectives)
        crossed = (min(spare, _CACHE) if on_cpu else spare) // block // pair + 1
        return Layout(seeds, block, crossed)

    return Allocation(tuple(map(layout, settings.sizes)), threads, share)


def default_threads(devices: list[jax.Device], cores: int) -> int:
    """One for each core of a CPU, which XLA would not fill by itself, or one for each device."""
    return max(cores, len(devices)) if devices[0].platform == "cpu" else len(devices)


def compiled_bytes(compiled: jax.stages.Compiled) -> int:
    """The memory that XLA has planned for a call."""
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
