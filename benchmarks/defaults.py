"""`minimize` on the suite, by estimator: the median share of the possible gain that is left."""

import functools

import jax
import numpy as np

import jaxenopt as eo
from benchmarks import suite, timing

SEEDS, BUDGET = 32, 20
ESTIMATORS = {
    "stosag": eo.stosag,
    "kernel_stosag, no mean model": functools.partial(eo.kernel_stosag, mean_model=False),
}


def row(name: str) -> str:
    jax.config.update("jax_enable_x64", True)
    case = suite.SUITE[name]
    best, first = suite.best_known(case), suite.robust(case, case.start)
    options = {"lower": case.lower, "upper": case.upper, "budget": suite.budget(case, BUDGET)}
    cells = [name]
    for estimator in ESTIMATORS.values():
        run = functools.partial(eo.minimize, case.loss, case.xs, case.start, estimator=estimator)
        keys = eo.seed_keys(0, SEEDS)
        values = jax.lax.map(lambda key, run=run: run(key=key, **options).value, keys)
        cells.append(f"{(np.median(values) - best) / (first - best):.1%}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    timing.describe_machine()
    print(f"| Problem, at {BUDGET} simulations a realisation |", " | ".join(ESTIMATORS), "|")
    with timing.process_pool() as pool:
        for line in pool.map(row, suite.SUITE):
            print(line, flush=True)


if __name__ == "__main__":
    main()
