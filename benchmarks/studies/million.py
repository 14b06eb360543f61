"""`jaxenopt study` from a cold start: its time, memory and agreement with the reference."""

import argparse
import csv
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import timing

REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "errors.csv"


def agreement(path: Path) -> tuple[float, int]:
    """The share of rows whose RMS error and bias are within four joint standard errors."""

    def read(path: Path) -> dict[tuple[str, ...], list[str]]:
        with path.open() as file:
            return {tuple(row[:4]): row[4:] for row in list(csv.reader(file))[1:]}

    ours, theirs = read(path), read(REFERENCE)
    a, b = np.array(list(ours.values()), float), np.array([theirs[row] for row in ours], float)
    within = np.abs(a - b)[:, ::2] <= 4 * np.hypot(a, b)[:, 1::2] + 1e-8
    return within.all(1).mean(), len(a)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[10_000, 1_000_000])
    parser.add_argument("--out", type=Path, help="keep the results here")
    options = parser.parse_args()
    timing.describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for seeds in sorted(options.seeds):
            out = (options.out or Path(scratch)) / str(seeds)
            command = [sys.executable, "-m", "jaxenopt", "study", "--seeds", str(seeds), "--quiet"]
            uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
            arguments = [*command, "--out", str(out), "--overwrite"]
            wall = timing.timed(subprocess.run, arguments, env=uncached, check=True).wall
            share, rows = agreement(out / "errors.csv")
            peak = timing.peak_memory(resource.RUSAGE_CHILDREN)
            print(
                f"{seeds:,} seeds: {wall:.0f} s, {peak:.0f} MiB, {share:.2%} of {rows} rows agree"
            )


if __name__ == "__main__":
    main()
