"""This checkout beside an earlier revision: two processes take turns on all cores."""

import argparse
import functools
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks import timing
from benchmarks.studies import numpy_study

ROOT = Path(__file__).parents[2]
SIZES = 2, 3, 5, 6, 10, 20, 100, 400, 1000
# The seeds of a round, and the options.
STUDIES = {
    "The paper's study": (20_000, {}),
    "The same in float32": (20_000, {"dtype": "float32"}),
    "Rosenbrock without plain": (
        20_000,
        {"estimators": [n for n in numpy_study.NAMES if n != "plain"]},
    ),
    "Rosenbrock with plain": (2560, {"estimators": numpy_study.NAMES}),
}


def checkout(revision: str, folder: str) -> None:
    """Put that revision's package in the folder."""
    archive = subprocess.check_output(["git", "archive", revision, "jaxenopt"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def _prefer(folder: str) -> None:
    sys.path.insert(0, folder)


@contextmanager
def fresh_processes(revision: str) -> Iterator[list[Callable[..., Any]]]:
    """What runs a call in a new process: one on this checkout, and one on that revision."""

    def run(folder: str, *call: Any) -> Any:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, _prefer, (folder,)) as pool:
            return pool.submit(*call).result()

    with tempfile.TemporaryDirectory() as old:
        checkout(revision, old)
        yield [functools.partial(run, folder) for folder in (str(ROOT), old)]


def _study(name: str) -> tuple[float, float]:
    import jaxenopt as eo

    seeds, options = STUDIES[name]
    problem = eo.problems.hermite()
    if "Rosenbrock" in name:  # A bare loss, whose truth is found by autodiff.
        known = eo.problems.rosenbrock(10)
        problem = eo.Problem(known.loss, uncertain=known.uncertain, controls=known.controls)
    run = timing.timed(eo.study, problem, sizes=SIZES, seeds=seeds, progress=False, **options)
    return run.wall, timing.peak_memory()


def _compile_stosag(row: int) -> float:
    import jax

    from benchmarks.estimators import batched_stosag

    with jax.enable_x64(True):
        members = jax.ShapeDtypeStruct(batched_stosag.SHAPES[row // 2], float)
        one = functools.partial(batched_stosag.eo.stosag, batched_stosag.loss, reg=row % 2 / 10)
        return timing.timed(lambda: jax.jit(jax.vmap(one)).lower(members, members).compile()).wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--revision", default="b862a90")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the rows")
    options = parser.parse_args()
    timing.describe_machine()
    pool = functools.partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _prefer)
    with tempfile.TemporaryDirectory() as old, pool((str(ROOT),)) as now, pool((old,)) as then:
        checkout(options.revision, old)

        def by_turns(*call: object) -> list[object]:
            return [side.submit(*call).result() for side in (now, then)]

        for name in (name for name in STUDIES if any(word in name for word in options.only)):
            (first, _), (first_then, _) = by_turns(_study, name)
            rounds = [by_turns(_study, name) for _ in range(options.rounds)]
            speed = statistics.median(before[0] / ours[0] for ours, before in rounds)
            peaks = [peak for _, peak in rounds[-1]]
            print(
                f"{name}: first call {first:.1f} s against {first_then:.1f} s. Warm, {speed:.2f} "
                f"times as fast. Peak so far {peaks[0]:.0f} MiB against {peaks[1]:.0f}",
                flush=True,
            )
        if any(word in "Compiling stosag" for word in options.only):
            ours, before = map(
                sum, zip(*(by_turns(_compile_stosag, row) for row in range(8)), strict=True)
            )
            print(f"Compiling the rows of batched_stosag: {ours:.1f} s against {before:.1f} s")


if __name__ == "__main__":
    main()
