"""How a study's time and memory grow with the seeds, N and d, on Rosenbrock."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks import timing

ESTIMATORS = ["average_gradient", "fragile", "paired", "stosag", "two_sided", "mirrored"]
MEMORY = 256 * 2**20
# Seeds, N, d. The first is the usual case.
CASES = [
    (20_000, 100, 10),
    (200_000, 100, 10),
    (20_000, 1000, 10),
    (2000, 100, 100),
    (400, 100, 1000),
]


def work(seeds: int, n: int, d: int) -> float:
    """Arithmetic, up to a factor: draws and losses, a Gram matrix, and its eigenvectors."""
    return seeds * (100 * n * d + 2 * n * d * min(n, d) + 20 * min(n, d) ** 3)


def measure(seeds: int, n: int, d: int) -> tuple[float, float, float]:
    """Warm seconds, peak MiB, and how much of that came after a first run of two seeds."""
    import jaxenopt as eo

    def run(seeds: int) -> None:
        problem = eo.problems.rosenbrock(d)
        eo.study(problem, estimators=ESTIMATORS, sizes=[n], seeds=seeds, memory=MEMORY)

    run(2)
    compiled = timing.peak_memory()
    seconds = timing.timed(run, seeds).wall - timing.timed(run, 2).wall
    return seconds, timing.peak_memory(), timing.peak_memory() - compiled


def main() -> None:
    timing.describe_machine()
    print(f"The budget for arrays is {MEMORY // 2**20} MiB.")
    print(
        "| Seeds | N | d | Time, s | Time ratio | Work ratio | Peak MiB | Growth after compiling |"
    )
    usual = None
    for case in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, peak, growth = fresh.submit(measure, *case).result()
        usual = usual or seconds
        ratios = seconds / usual, work(*case) / work(*CASES[0])
        cells = [*(f"{n:,}" for n in case), *(f"{x:.1f}" for x in (seconds, *ratios))]
        print("|", " | ".join([*cells, f"{peak:.0f}", f"{growth:.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
