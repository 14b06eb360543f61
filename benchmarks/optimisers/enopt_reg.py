"""Would `reg="auto"` be a better default for EnOpt, or a better fit for `kernel_stosag`?

EnOpt runs the unconstrained problems of `wide_suite` that tuned nothing, scored as in `wide`.
"""

import argparse
import functools
import warnings

import numpy as np

import jaxenopt as eo
from benchmarks import timing
from benchmarks.estimators.kernel_stosag import sines
from benchmarks.optimisers import wide, wide_suite

VARIANTS = {"default": {}, "reg=0.1": {"reg": 0.1}, "auto": {"reg": "auto"}}


def gaps(name: str, keys: int) -> np.ndarray | None:
    warnings.simplefilter("ignore")  # Of overflows in the problems.
    case = wide_suite.problem(name)[0]
    if case.constraints:
        return None
    simulator, stick = eo.Simulator(case.outputs, batched=True), wide.first_yardstick(name)
    shared = {"lower": case.lower, "upper": case.upper, "budget": 20 * len(case.xs)}
    shared |= {"objective": 0, "method": "enopt", "progress": False}
    run = functools.partial(eo.minimize, simulator, case.xs, case.start, **shared)
    points = [[run(key=key, **own).controls for key in range(keys)] for own in VARIANTS.values()]
    merits = wide.merits(case, stick, np.array(points))
    return np.log(stick.gaps(merits, min(stick.least, merits.min()))).mean(1)


def kernels() -> None:
    named = {
        "kernel": functools.partial(eo.kernel_stosag, mean_model=False),
        "auto": functools.partial(eo.stosag, reg="auto"),
    }
    for problem in eo.problems.hermite([3, 6]), sines(3, 0.7), sines(200, 0.7), sines(20, 2.0):
        options = {"sizes": [10, 50], "seeds": 400, "coverage": False, "progress": False}
        rmse = eo.best_reg(eo.study(problem, estimators=named, **options))["rmse"]
        ratios = (rmse.sel(estimator="auto") / rmse.sel(estimator="kernel")).values.round(2)
        print(f"{problem.name}: auto's error over the kernel's at N = 10, 50: {ratios.tolist()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=8)
    keys = parser.parse_args().keys
    timing.describe_machine()
    with timing.process_pool() as pool:
        found = pool.map(functools.partial(gaps, keys=keys), wide_suite.HALVES["published"])
        logs = np.array([row for row in found if row is not None])
    for index, name in enumerate(list(VARIANTS)[:-1]):
        change = logs[:, -1] - logs[:, index]
        error = change.std(ddof=1) / len(change) ** 0.5
        print(f"Over {name}, on {len(logs)} problems: {np.exp(change.mean()):.2f} ± {error:.2f}")
    kernels()


if __name__ == "__main__":
    main()
