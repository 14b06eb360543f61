"""Timing, and a NumPy baseline's use of every core."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from importlib import metadata
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Timing(NamedTuple):
    wall: float
    cpu: float  # Of this process alone.
    result: Any


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Timing:
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return Timing(time.perf_counter() - wall, time.process_time() - cpu, result)


def peak_memory(who: int = resource.RUSAGE_SELF) -> float:
    """The largest resident size so far, in MiB, of this process or of its children."""
    peak = resource.getrusage(who).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def describe_machine() -> None:
    import jax

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy"))
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    print(f"Python {platform.python_version()}, {versions}, {CORES} cores, devices: {devices}")


def _one_thread(cores: "multiprocessing.Queue[int] | None") -> None:
    import numpy  # noqa: F401  Its BLAS must be loaded to be limited.

    threadpool_limits(1)
    if cores is not None:
        os.sched_setaffinity(0, {cores.get()})


def process_pool(workers: int = CORES, pinned: bool = False) -> ProcessPoolExecutor:
    """One single-threaded process for each core, which is NumPy's fastest way to use them.

    XLA takes a thread for each core that it may use, unless its process is `pinned` to one.
    """
    spawn, cores = multiprocessing.get_context("spawn"), None
    if pinned:
        cores = spawn.Queue()
        for core in os.sched_getaffinity(0):
            cores.put(core)
    return ProcessPoolExecutor(workers, spawn, _one_thread, (cores,))


class Baseline(NamedTuple):
    name: str
    study: Callable[..., object]  # Of `(seeds, seed=i)`.
    seeds: int  # For each core, in each round.
    pinned: bool = False


def race(ours: Callable[[int], object], seeds: int, baselines: list[Baseline], rounds: int) -> None:
    """Time `ours(seeds)` and each baseline by turns, all warm and on every core."""
    cold = timed(ours, seeds)  # A shorter study may be compiled otherwise.
    print(f"jaxenopt's first call, with compiling: {cold.wall:.1f} s wall, {cold.cpu:.1f} s CPU")
    with ExitStack() as stack:
        pools = {each: stack.enter_context(process_pool(pinned=each.pinned)) for each in baselines}

        def on_all_cores(baseline: Baseline, count: int) -> None:
            for job in [
                pools[baseline].submit(baseline.study, count, seed=i) for i in range(CORES)
            ]:
                job.result()

        for each in baselines:
            print(f"{each.name}'s first call: {timed(on_all_cores, each, 64).wall:.1f} s wall")
        ratios = []
        for _ in range(rounds):
            rate = seeds / timed(ours, seeds).wall
            others = [CORES * b.seeds / timed(on_all_cores, b, b.seeds).wall for b in baselines]
            ratios.append([rate / other for other in others])
            listed = (f"{b.name} {other:,.1f}" for b, other in zip(baselines, others, strict=True))
            print(f"Seeds a second: jaxenopt {rate:,.0f}, {', '.join(listed)}", flush=True)
    for each, found in zip(baselines, zip(*ratios, strict=True), strict=True):
        print(f"Median: {statistics.median(found):.2f} times {each.name}")
    print(f"Peak memory: {peak_memory():.0f} MiB")
