"""What a user waits for, compiling included. Every figure is from a fresh process.

`jaxenopt study` is timed against NumPy on all cores, and first calls against a git revision.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import timing
from benchmarks.studies.release import checkout

ROOT = Path(__file__).parents[2]
SEEDS = 10_000
NUMPY_STUDY = f"""
from benchmarks.studies import numpy_study
from benchmarks import timing
with timing.process_pool() as pool:
    share = {SEEDS} // timing.CORES
    for job in [pool.submit(numpy_study.study, share, seed=i) for i in range(timing.CORES)]:
        job.result()
"""
PREAMBLE = """
import time, numpy as np, jax, jaxenopt as eo
loss = lambda x, u: ((u - x) ** 2).sum()
xs, us = np.random.default_rng(0).normal(0, 0.1, (2, 20, 2)).astype("float32")
def timed(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start
"""
# Each prints the seconds that its call took.
CALLS = {
    "The first minimize on a Simulator": """print(timed(lambda: eo.minimize(
        eo.Simulator(loss), xs, [0.0, 0.0], key=0, lower=-1, upper=1, budget=800)))""",
    "The first Gaussian.sample": """print(timed(
        lambda: eo.Gaussian([0.5, -0.5], std=0.1).sample(0, 20)))""",
    "A repeated eager stosag": """xs, us = jax.device_put((xs, us))
print(np.median([timed(lambda: eo.stosag(loss, xs, us)) for _ in range(300)]))""",
}


def python(*arguments: str, package: Path = ROOT, cache: str = "") -> timing.Timing:
    """Run Python on this copy of the package, with no cache but the command's own."""
    variables = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    variables |= {"XDG_CACHE_HOME": cache, "HOME": cache} if cache else {}
    options = {"cwd": package, "env": variables, "text": True}
    return timing.timed(subprocess.check_output, [sys.executable, *arguments], **options)


def the_command(rounds: int) -> None:
    ratios = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as scratch:
            study = "-m", "jaxenopt", "study", "--quiet", "--seeds", str(SEEDS)
            cold, again = (
                python(*study, "--key", key, "--out", f"{scratch}/{key}", cache=scratch).wall
                for key in "01"
            )
        numpy = python("-c", NUMPY_STUDY).wall
        ratios.append((numpy / cold, numpy / again))
        print(
            f"jaxenopt study: {cold:.1f} s cold, {again:.1f} s again. NumPy: {numpy:.1f} s",
            flush=True,
        )
    cold, again = map(statistics.median, zip(*ratios, strict=True))
    print(f"Median speed, as a multiple of NumPy's: {cold:.2f} cold, {again:.2f} again")


def first_calls(revision: str, rounds: int) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[
        :1
    ]
    with tempfile.TemporaryDirectory() as old:
        checkout(revision, old)

        def compare(name: str, code: str) -> None:
            runs = [
                [python("-c", code, package=p) for p in (ROOT, Path(old))] for _ in range(rounds)
            ]
            measures = {"the process": lambda run: run.wall}
            if name in CALLS:
                measures["the call"] = lambda run: float(run.result)
            if "repeated" in name:
                del measures["the process"]
            for what, seconds in measures.items():
                now, then = (
                    statistics.median(map(seconds, side)) for side in zip(*runs, strict=True)
                )
                print(
                    f"{name}, {what}: {now:.3g} s against {then:.3g} s, {now / then:.2f}",
                    flush=True,
                )

        compare("The README's example", example)
        for name, call in CALLS.items():
            compare(name, PREAMBLE + call)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("command", "calls"))
    parser.add_argument("--revision", default="c0b09bd", help="default: the first release")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    timing.describe_machine()
    if options.only != "calls":
        the_command(options.rounds)
    if options.only != "command":
        first_calls(options.revision, options.rounds)


if __name__ == "__main__":
    main()
