"""The default method on problems whose optimum is known: two with constraints, and a small one."""

import argparse
import statistics

import numpy as np

import jaxenopt as eo
from benchmarks import timing
from examples import flood_formula

# Each case's run, its optimum, and the gap that it should stay within.
FLOODS = {
    "Limited rates, 200 simulations": (flood_formula.with_limited_rates, 29.461, 0.01),
    "Limited water, 300 simulations": (flood_formula.with_limited_water, 27.402, 0.05),
}


def flood(name: str, key: int) -> tuple[float, bool]:
    """The gap to the optimum, and whether the point was shown to be feasible."""
    run, optimum, _ = FLOODS[name]
    best = run(key)
    return optimum - float(best.value), bool(best.feasible)


def small(key: int) -> float:
    """The largest error of three controls, after 24 simulations."""
    simulator = eo.Simulator(lambda u: ((u - 0.5) ** 2).sum())
    best = eo.minimize(simulator, None, [0.1] * 3, key=key, lower=-1, upper=1, budget=24)
    return float(np.abs(best.controls - 0.5).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=20)
    keys = range(parser.parse_args().keys)
    timing.describe_machine()
    with timing.process_pool() as pool:
        for name, (_, _, goal) in FLOODS.items():
            gaps, feasible = zip(*pool.map(flood, [name] * len(keys), keys), strict=True)
            print(
                f"{name}: median gap {statistics.median(gaps):.4f}, largest {max(gaps):.4f}. Of "
                f"{len(keys)} keys, {sum(gap < goal for gap in gaps)} are within {goal}, and "
                f"{sum(feasible)} feasible",
                flush=True,
            )
        errors = list(pool.map(small, keys))
    print(
        f"Three controls, 24 simulations: {sum(error < 0.05 for error in errors)} of {len(keys)} "
        f"keys end within 0.05 in every control. The largest error is {max(errors):.4f}"
    )


if __name__ == "__main__":
    main()
