"""What the sums that `compare` needs add to the paper's study.

Two warm processes run the study. One has the sums taken out, or runs another checkout. First they
take turns on all cores. Then they share one core at the same time, so that a change in the
machine's speed meets both alike, and their CPU times are compared. That needs Linux.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

from benchmarks import timing


def _prepare(with_sums: bool, checkout: str | None) -> None:
    if with_sums:
        return
    if checkout:
        sys.path.insert(0, checkout)
        return
    from jaxenopt.studies import dataset, sums
    from jaxenopt.studies.kernel import second_stage

    second_stage.dealt = lambda array, count: array.sum(-1, keepdims=True)
    sums.batch_count = second_stage.batch_count = lambda numbers: 1
    sums.Batches.add_chunk = lambda self, start, chunk: None
    dataset.jackknife = lambda sums, seeds: sums.square


def _study(seeds: int) -> tuple[float, float]:
    import jaxenopt as eo

    with tempfile.TemporaryDirectory() as folder:
        return timing.timed(eo.study, seeds=seeds, checkpoint=f"{folder}/study.npz")[:2]


def _keep_to_one_core() -> None:
    core = min(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def _report(what: str, pairs: list[tuple[float, float]]) -> None:
    costs = [full / bare - 1 for full, bare in pairs]
    seconds = statistics.median(bare for _, bare in pairs)
    spread = f"from {min(costs):+.1%} to {max(costs):+.1%}"
    print(f"{what}: {statistics.median(costs):+.1%} of {seconds:.2f} s, {spread}", flush=True)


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

        def together() -> list[tuple[float, float]]:
            jobs = [pool.submit(_study, options.seeds) for pool in (full, bare)]
            return [job.result() for job in jobs]

        def by_turns(turn: int) -> tuple[float, float]:
            order = (full, bare)[:: (-1) ** turn]
            wall = {pool: pool.submit(_study, options.seeds).result()[0] for pool in order}
            return wall[full], wall[bare]

        together()  # It compiles.
        _report("Wall time, by turns", list(map(by_turns, range(options.rounds))))
        for pool in (full, bare):
            pool.submit(_keep_to_one_core).result()
        rounds = (together() for _ in range(options.rounds))
        _report("CPU time, on one core", [(ours[1], other[1]) for ours, other in rounds])


if __name__ == "__main__":
    main()
