"""The time to save one simulation in a checkpoint, as a run grows. `tell` gives them one by one."""

import argparse
import statistics
import tempfile
from pathlib import Path

import numpy as np

import jaxenopt as eo
from benchmarks import timing

REALISATIONS, CONTROLS, TIMED = 250, 20, 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="on the file system to try (default: a temporary one)")
    timing.describe_machine()
    xs = np.random.default_rng(0).normal(size=(REALISATIONS, CONTROLS))
    with tempfile.TemporaryDirectory(dir=parser.parse_args().folder) as folder:
        options = {"estimator": "stosag", "budget": 110_000, "checkpoint": Path(folder, "run.npz")}
        run, first = eo.AskTell(xs, np.zeros(CONTROLS), lower=-3, upper=3, **options), None
        for length in (1000, 10_000, 100_000):
            times = []
            while len(times) < TIMED:
                jobs = run.ask()
                values = ((jobs.controls - xs[jobs.indices]) ** 2).sum(1)
                if jobs.ids[0] < length:
                    run.tell(values)
                    continue
                for number, value in zip(jobs.ids, values, strict=True):
                    times.append(timing.timed(run.tell, value, ids=number).wall)
            first = first or statistics.median(times)
            print(
                f"After {length:7,}: median {1e3 * statistics.median(times):.2f} ms, "
                f"{statistics.median(times) / first:.2f} times the first. "
                f"Mean, with the method's own steps, {1e3 * statistics.mean(times):.2f} ms"
            )


if __name__ == "__main__":
    main()
