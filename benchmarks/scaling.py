"""Time and memory at a usual size and at ten times it. Each figure is from a fresh process.

A first run imports and compiles, and a second is measured. The memory is the whole process's.
"""

import argparse
import contextlib
import multiprocessing
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import jaxenopt as eo
from benchmarks import timing

Job = Callable[[], object]


def study(seeds: int = 4000, members: int = 100, controls: int = 10) -> tuple[Job, Job]:
    names = ["fragile", "paired", "stosag", "mirrored"]

    def run() -> object:
        problem = eo.problems.rosenbrock(controls)
        return eo.study(problem, estimators=names, sizes=members, seeds=seeds, progress=False)

    return run, run


def bowl(x: float, u: np.ndarray) -> float:
    return ((u - x) ** 2).sum()


def run_of(realisations: int, controls: int, **options: object) -> Job:
    xs, start = np.linspace(0, 1, realisations), np.zeros(controls)
    return lambda: eo.minimize(eo.Simulator(bowl), xs, start, lower=-1, upper=1, **options)


def run_controls(controls: int) -> tuple[Job, Job]:
    run = run_of(10, controls, method="enopt", size=100, steps=10)
    return run, run


def earlier(rows: int) -> tuple[Job, Job]:
    us = np.random.default_rng(0).uniform(-1, 1, (rows, 10))
    table = np.column_stack([us, (us**2).sum(1)])
    header = ",".join([*(f"u[{i}]" for i in range(10)), "value"])
    paths = Path("few.csv"), Path("all.csv")
    for path, part in zip(paths, (table[:50], table), strict=True):
        np.savetxt(path, part, "%.17g", ",", header=header, comments="")
    return tuple(run_of(1, 10, budget=20, earlier=path) for path in paths)


def jobs(count: int) -> tuple[Job, Job]:
    simulator = eo.Simulator(bowl, executor=ThreadPoolExecutor(4))

    def round_of(count: int) -> Job:
        xs = np.linspace(0, 1, count)
        return lambda: eo.evaluate(simulator, xs, np.zeros(10), checkpoint=f"{count}.npz")

    return round_of(10), round_of(count)


CASES: dict[str, tuple[int, Callable[[int], tuple[Job, Job]]]] = {
    "A study's seeds": (4000, lambda n: study(seeds=n)),
    "A study's members": (100, lambda n: study(members=n)),
    "A study's controls, with 20 members": (100, lambda n: study(500, 20, n)),
    "A run's controls": (1000, run_controls),
    "Rows of `earlier=`": (10_000, earlier),
    "Jobs of one round, with a checkpoint": (1000, jobs),
}


def measure(name: str, size: int) -> tuple[float, float]:
    """Seconds, and MiB."""
    process, ended = psutil.Process(), threading.Event()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        first, job = CASES[name][1](size)
        first()
        sizes = [process.memory_info().rss]

        def watch() -> None:
            while not ended.wait(0.005):
                sizes.append(process.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        seconds = timing.timed(job).wall
        ended.set()
    return seconds, max(sizes) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the rows")
    options = parser.parse_args()
    timing.describe_machine()
    print("| What grows | Usual size | Seconds | At ten times | Ratio | Peak MiB | At ten times |")
    for name, (usual, _) in CASES.items():
        if any(word in name for word in options.only):
            found = []
            for size in (usual, 10 * usual):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    found.append(fresh.submit(measure, name, size).result())
            (short, small), (long, large) = found
            cells = f"{short:.2f} | {long:.2f} | {long / short:.1f} | {small:.0f} | {large:.0f}"
            print(f"| {name} | {usual:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
