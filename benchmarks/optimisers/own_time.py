"""The surrogate method's own time and memory, round by round, with 100 controls and realisations.

The loss costs next to nothing. The process also holds the record, which keeps every simulation.
"""

import argparse
import time

import numpy as np

import jaxenopt as eo
from benchmarks import timing

SIZE = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=120)
    rounds = parser.parse_args().rounds
    timing.describe_machine()
    random = np.random.default_rng(0)
    xs = 0.4 * random.standard_normal(SIZE) + 0.1 * random.standard_normal((SIZE, SIZE))
    options = {"lower": -1, "upper": 1, "size": SIZE, "steps": 10 * rounds, "method": "surrogate"}
    run, seconds, peaks = eo.AskTell(xs, np.zeros(SIZE), **options), [], []
    for _ in range(rounds):
        started = time.perf_counter()
        run.tell([np.sqrt(1 + (u - x) ** 2).sum() + np.sin(3 * u).sum() for x, u in run.ask()])
        seconds.append(time.perf_counter() - started)
        peaks.append(timing.peak_memory())
    print("| Rounds | Median time, s | Longest, s | Peak of the process, MiB |")
    for part in np.array_split(np.arange(rounds), 4):
        times = np.take(seconds, part)
        cells = f"{np.median(times):.2f} | {times.max():.2f} | {peaks[part[-1]]:.0f}"
        print(f"| {part[0] + 1} to {part[-1] + 1} | {cells} |")


if __name__ == "__main__":
    main()
