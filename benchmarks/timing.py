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


def _one_thread() -> None:
    import numpy  # noqa: F401  Its BLAS must be loaded to be limited.

    threadpool_limits(1)


def process_pool(workers: int = CORES) -> ProcessPoolExecutor:
    """One single-threaded process for each core, which is NumPy's fastest way to use them."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _one_thread)


def race(
    ours: Callable[[int], Any],
    baseline: Callable[..., Any],
    seeds: tuple[int, int],
    rounds: int,
) -> None:
    """Time `ours(seeds)` and `baseline(seeds, seed=i)` by turns, both warm and on every core."""
    cold = timed(ours, 2)
    print(f"jaxenopt's first call, which compiles: {cold.wall:.1f} s wall, {cold.cpu:.1f} s CPU")
    ratios = []
    with process_pool() as pool:

        def on_all_cores(count: int) -> None:
            for job in [pool.submit(baseline, count // CORES, seed=i) for i in range(CORES)]:
                job.result()

        on_all_cores(max(seeds[1] // 10, CORES))
        for _ in range(rounds):
            jax_time, numpy_time = timed(ours, seeds[0]), timed(on_all_cores, seeds[1])
            rates = seeds[0] / jax_time.wall, seeds[1] // CORES * CORES / numpy_time.wall
            ratios.append(rates[0] / rates[1])
            print(
                f"jaxenopt {rates[0]:,.0f} seeds/s ({jax_time.wall:.1f} s wall, "
                f"{jax_time.cpu:.1f} s CPU), NumPy {rates[1]:,.1f} seeds/s: {ratios[-1]:.2f} times"
            )
    print(f"Median: {statistics.median(ratios):.2f} times. Peak memory: {peak_memory():.0f} MiB")
