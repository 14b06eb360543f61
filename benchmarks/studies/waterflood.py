"""Studies of the waterflood: their overhead, their standard errors, and two levels against one."""

import argparse
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

import jaxenopt as eo
from benchmarks import timing
from jaxenopt._jax.batching import one_matrix_at_a_time


def bare_seconds(function: Callable[..., Array], problem: eo.Problem) -> Callable[[], float]:
    """What times one evaluation under `jit(vmap)`, with all cores busy, at its best batch.

    As in a study, a call loops over several batches, and LAPACK gets no threads of its own.
    """
    batched = jax.vmap(one_matrix_at_a_time(function))  # Or an old jaxlib may hang.
    looped = jax.jit(lambda *pairs: jax.lax.map(lambda pair: batched(*pair), pairs))

    def each(batch: int, calls: int) -> float:
        pairs = [a.reshape(-1, batch, a.shape[-1]) for a in problem.draw(0, 128)]
        looped(*pairs).block_until_ready()
        with ThreadPoolExecutor(timing.CORES) as pool, threadpool_limits(1):
            jobs = pool.map(lambda _: looped(*pairs).block_until_ready(), range(calls))
            return timing.timed(list, jobs).wall / (128 * calls)

    best = min((2, 4, 16), key=lambda batch: each(batch, 2 * timing.CORES))
    return lambda: each(best, 8 * timing.CORES)


def overhead(seeds: int, rounds: int) -> None:
    """The default study. The bare side runs each distinct pair once, and the truth's gradients."""
    problem = eo.problems.waterflood()
    value, slope = (bare_seconds(f, problem) for f in (problem.loss, jax.grad(problem.loss, 1)))
    with warnings.catch_warnings(action="ignore"):  # Of so rough a truth.
        print(f"Compiling: {timing.timed(eo.study, problem, seeds=2).wall:.0f} s", flush=True)
    ratios = []
    for _ in range(rounds):
        before = value(), slope()
        run = timing.timed(eo.study, problem, seeds=seeds)
        sizes, d = run.result["size"].values, run.result.sizes["control"]
        # Two points, the baseline, the mirror and the mean model, and kernel_stosag's star.
        counts = seeds * (5 * sizes + 2 * d + 1).sum(), seeds * sizes.sum() + run.result.truth_draws
        bare = np.mean([before, (value(), slope())], 0) @ counts
        ratios.append(run.wall / bare)
        print(
            f"Warm: {run.wall:.1f} s. Its {counts[0]:,} values and {counts[1]:,} gradients, bare: "
            f"{bare:.1f} s, at {1e3 * before[0]:.2f} and {1e3 * before[1]:.2f} ms each",
            flush=True,
        )
    print(f"Median ratio: {statistics.median(ratios):.2f}. Peak {timing.peak_memory():.0f} MiB")


def standard_errors(studies: int, precision: float) -> None:
    """Repeated studies on a small grid, each with a truth of its own."""
    problem = eo.problems.waterflood(grid=3, periods=1)
    options = {"estimators": ["fragile", "stosag"], "sizes": [10], "regs": [0.01]}
    found = [eo.study(problem, precision=precision, key=k, **options) for k in range(studies)]
    print(f"Seeds: {min(e.seeds for e in found):,} to {max(e.seeds for e in found):,}")
    for name in ("rmse", "bias", "angle", "within", "truth"):
        values, errors = (np.stack([e[n].values for e in found]) for n in (name, f"{name}_se"))
        varies = values.std(0) > 0
        values, errors = values[:, varies], errors[:, varies]
        ratio = np.sqrt((values.var(0, ddof=1) / (errors**2).mean(0)).mean())
        held = abs(values - values.mean(0)) <= 1.96 * errors * (1 - 1 / studies) ** 0.5
        print(f"{name}: scatter {ratio:.2f} times the stated error, {held.mean():.1%} within 1.96")


def two_levels(seeds: int) -> None:
    """StoSAG on 15 × 15 cells alone, and with 5 × 5 as its cheap level, at the same cost."""
    fine, coarse = eo.problems.waterflood(grid=15), eo.problems.waterflood(grid=5)

    def cheap(x: Array, u: Array) -> Array:
        return coarse.loss(x.reshape(5, 3, 5, 3).mean((1, 3)), u)

    share = bare_seconds(cheap, fine)() / bare_seconds(fine.loss, fine)()
    slopes = eo.estimates(eo.seed_keys(1, 100), fine, "average_gradient", size=20)
    truth, error = slopes.mean(0), slopes.std(0).mean() / 10
    print(f"A cheap run costs {share:.3f} of a costly one. The truth's error is {error:.3f}")

    def rmse(losses: list[Callable[..., Array]], sizes: list[int]) -> str:
        def one(key: Array) -> Array:
            xs, us = zip(*(fine.draw(key, size) for size in sizes), strict=True)
            return jax.vmap(lambda reg: eo.multilevel(losses, xs, us, reg=reg))(regs)

        regs, program = np.array([0.01, 0.05, 0.1, 0.2, 0.5]), jax.jit(one)
        with ThreadPoolExecutor(timing.CORES) as pool:
            found = np.stack(list(pool.map(program, eo.seed_keys(0, seeds))))
        squares = ((found - np.asarray(truth)) ** 2).mean(-1)
        squares = squares[:, squares.mean(0).argmin()]
        root = squares.mean() ** 0.5
        return f"{root:.3f} ± {squares.std(ddof=1) / seeds**0.5 / (2 * root):.3f}"

    for alone, costly in ((20, 15), (40, 25)):
        many = int((alone - costly) / share) - costly
        print(
            f"RMS error of StoSAG with {alone} members: {rmse([fine.loss], [alone])}. "
            f"With {costly} and {many} cheap ones: {rmse([cheap, fine.loss], [many, costly])}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("overhead", "errors", "levels"))
    parser.add_argument("--seeds", type=int, default=300, help="or studies, for errors")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    if options.part == "overhead":
        overhead(options.seeds, options.rounds)
    elif options.part == "errors":
        standard_errors(options.seeds, 0.05)
    else:
        two_levels(options.seeds)


if __name__ == "__main__":
    main()
