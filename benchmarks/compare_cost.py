"""What the sums that `compare` needs add to the paper's study.

Two warm processes take turns. One has the sums taken out, or runs another checkout.
"""

import argparse
import multiprocessing
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import timing


def _prepare(with_sums: bool, checkout: str | None) -> None:
    if with_sums:
        return
    if checkout:
        sys.path.insert(0, checkout)
        return
    from jaxenopt.studies import batches, dataset, tally

    tally.dealt = lambda array, count: array[..., :0]
    batches.batch_count = lambda numbers: 1
    batches.Batches.add_chunk = lambda self, start, chunk: np.asarray(chunk[1])
    dataset.jackknife = lambda sums, seeds: sums.square


def _study(seeds: int) -> tuple[float, float]:
    import jaxenopt as eo

    with tempfile.TemporaryDirectory() as folder:
        return timing.timed(eo.study, seeds=seeds, checkpoint=f"{folder}/study.npz")[:2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--checkout", help="a folder with another jaxenopt to compare with")
    options = parser.parse_args()
    timing.describe_machine()
    spawn = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, _prepare, (True, None)) as full,
        ProcessPoolExecutor(1, spawn, _prepare, (False, options.checkout)) as bare,
    ):
        ratios = []
        for turn in range(options.rounds + 1):
            order = (full, bare)[:: (-1) ** turn]
            times = {pool: pool.submit(_study, options.seeds).result() for pool in order}
            (wall, cpu), (bare_wall, bare_cpu) = times[full], times[bare]
            ratios.append((wall / bare_wall, cpu / bare_cpu))
            print(
                f"{'Warm' if turn else 'Cold'}: {wall:.2f} s wall and {cpu:.2f} s CPU, "
                f"against {bare_wall:.2f} and {bare_cpu:.2f}",
                flush=True,
            )
    wall, cpu = (statistics.median(each) - 1 for each in zip(*ratios[1:], strict=True))
    print(f"Median cost when warm: {wall:+.1%} wall, {cpu:+.1%} CPU")


if __name__ == "__main__":
    main()
