"""The surrogate method beside EnOpt, COBYQA and CMA-ES, on the suite.

A gap is what the returned point leaves of the possible gain, without noise or roughness. A cell is
the median gap over the seeds as a multiple of EnOpt's at 20 simulations a realisation, floored at
0.02. COBYQA and CMA-ES see the mean over all realisations, and so pay M simulations for a point.
"""

import argparse
import functools
import statistics
from collections.abc import Callable

import jax
import numpy as np

import jaxenopt as eo
from benchmarks import timing
from benchmarks.optimisers import peers, suite

FLOOR = 0.02
Losses = Callable[[np.ndarray, np.ndarray], np.ndarray]


def ours(method: str, case: suite.Case, losses: Losses, budget: int, seed: int) -> np.ndarray:
    options = {"lower": case.lower, "upper": case.upper, "budget": budget, "method": method}
    simulator = eo.Simulator(losses, batched=True)
    return eo.minimize(simulator, case.xs, case.start, key=seed, **options).controls


def peer(
    run: Callable[..., list[peers.Scored]], case: suite.Case, losses: Losses, budget: int, seed: int
) -> np.ndarray:
    bounds = (np.full(len(case.start), bound) for bound in (case.lower, case.upper))
    path = run(peers.Robust(losses, case.xs, case.start, *bounds), budget, seed)
    return peers.best_within(path, budget).point


METHODS = {
    "EnOpt": (functools.partial(ours, "enopt"), 20),
    "Surrogate": (functools.partial(ours, "surrogate"), 20),
    "Surrogate at 10": (functools.partial(ours, "surrogate"), 10),
    "COBYQA": (functools.partial(peer, peers.cobyqa), 20),
    "CMA-ES": (functools.partial(peer, peers.cma_es), 20),
}


def gaps(name: str, seeds: int) -> list[float]:
    """Each method's median share of the possible gain that is left."""
    jax.config.update("jax_enable_x64", True)
    case = suite.SUITE[name]
    exact, batched = case._replace(loss=case.smooth or case.loss), jax.jit(jax.vmap(case.loss))
    robust = jax.jit(functools.partial(suite.robust, exact))
    best, first = suite.best_known(case), float(robust(case.start))

    def gap(run: Callable[..., np.ndarray], each: int, seed: int) -> float:
        random = np.random.default_rng(seed)

        def losses(xs: np.ndarray, us: np.ndarray) -> np.ndarray:
            return np.asarray(batched(xs, us)) + case.noise * random.standard_normal(len(us))

        point = run(case, losses, suite.budget(case, each), seed)
        return (float(robust(point)) - best) / (first - best)

    return [statistics.median(gap(*m, seed) for seed in range(seeds)) for m in METHODS.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    seeds = parser.parse_args().seeds
    timing.describe_machine()
    print("| Problem | EnOpt's gap |", " | ".join(list(METHODS)[1:]), "|")
    rows = []
    with timing.process_pool() as pool:
        found = pool.map(functools.partial(gaps, seeds=seeds), suite.SUITE)
        for name, (enopt, *others) in zip(suite.SUITE, found, strict=True):
            rows.append([max(gap / enopt, FLOOR) for gap in others])
            cells = " | ".join(f"{ratio:.2f}" for ratio in rows[-1])
            print(f"| {name} | {enopt:.2%} | {cells} |", flush=True)
    for label, summary in (("Geometric mean", statistics.geometric_mean), ("Largest", max)):
        cells = " | ".join(f"{summary(column):.2f}" for column in zip(*rows, strict=True))
        print(f"| {label} | | {cells} |")


if __name__ == "__main__":
    main()
