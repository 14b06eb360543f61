"""jaxenopt beside ropt on three real simulators, within a budget of simulations a realisation.

A score is the robust objective of the point returned, and simulations are counted in the
simulator. The waterflood needs Python 3.12 or later, and `flow` needs OPM Flow.
"""

import argparse
import importlib
import statistics
import tempfile
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.optimisers import peers

SEEDS = {"wake_steering": 10, "waterflood": 5, "flow": 5}
# Perturbations for each realisation, their spread, and a factor on the objective.
ROPT_SETTINGS = [
    (5, 0.005, 1),
    (1, 0.005, 1),
    (1, 0.05, 1),
    (5, 0.05, 1),
    (1, 0.05, 0.1),
    (5, 0.02, 0.1),
]
# For the slow cases: ropt's default, and its best on the waterflood at a budget of 20.
ROPT_FEW = [(5, 0.005, 1), (1, 0.05, 1)]


def flow_case() -> SimpleNamespace:
    """The example's waterflood with no constraints, as a loss."""
    import pandas as pd

    import jaxenopt as eo
    from examples import opm_waterflood as case

    def losses(fields: np.ndarray, us: np.ndarray) -> np.ndarray:
        rates = [pd.DataFrame(u.reshape(3, 4), *case.START.axes) for u in us]
        with tempfile.TemporaryDirectory() as folder:
            flow = eo.Command(
                case.FLOW, write=case.write, read=case.read, env=case.ENV, folder=folder
            )
            return np.array([-flow(x, u)["npv"] for x, u in zip(fields, rates, strict=True)])

    bounds = {"LOWER": np.zeros(12), "UPPER": np.full(12, 150.0), "START": np.full(12, 75.0)}
    return SimpleNamespace(REALISATIONS=np.array(case.FIELDS), losses=losses, **bounds)


class Counted:
    """A case's simulator, which counts its runs and fails a share of them at random."""

    def __init__(self, name: str, failing: float = 0.0, seed: int = 0) -> None:
        self.case: ModuleType | SimpleNamespace
        self.case = flow_case() if name == "flow" else importlib.import_module(f"examples.{name}")
        self.runs, self._failing, self._random = 0, failing, np.random.default_rng(seed)

    def __call__(self, xs: np.ndarray, us: np.ndarray) -> np.ndarray:
        self.runs += len(us)
        return np.where(
            self._random.random(len(us)) < self._failing, np.nan, self.case.losses(xs, us)
        )

    def robust(self, u: np.ndarray) -> float:
        """The true objective, off the books."""
        xs = self.case.REALISATIONS
        return float(self.case.losses(xs, np.tile(u, (len(xs), 1))).mean())


def run_jaxenopt(name: str, each: int, seed: int, method: str | None, failing: float) -> float:
    import jaxenopt as eo

    simulator = Counted(name, failing, seed)
    case, budget = simulator.case, each * len(simulator.case.REALISATIONS)
    options = {"lower": case.LOWER, "upper": case.UPPER, "budget": budget, "method": method}
    loss = eo.Simulator(simulator, batched=True)
    best = eo.minimize(loss, case.REALISATIONS, case.START, key=seed, progress=False, **options)
    if not simulator.runs == best.evaluations <= budget:
        raise RuntimeError(f"{simulator.runs} simulations ran, on a budget of {budget}.")
    return simulator.robust(best.controls)


def run_ropt(
    name: str, each: int, seed: int, perturbations: int, spread: float, scale: float
) -> float:
    case = Counted(name).case
    robust = peers.Robust(case.losses, case.REALISATIONS, case.START, case.LOWER, case.UPPER)
    budget = each * len(case.REALISATIONS)
    path = peers.ropt(robust, budget, seed, perturbations, spread, scale)
    return float(peers.best_within(path, budget).means[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--each", type=int, default=20, help="simulations a realisation")
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    parser.add_argument("--all-ropt", action="store_true", help="on the slow cases too")
    options = parser.parse_args()
    timing.describe_machine()
    with timing.process_pool() as pool:
        for name in options.cases:
            methods: dict[str, Any] = {"jaxenopt, defaults": (run_jaxenopt, None, 0)}
            if quick := name == "wake_steering":
                methods["defaults, 10% failing"] = run_jaxenopt, None, 0.1
            if name != "flow":
                methods["jaxenopt, EnOpt"] = run_jaxenopt, "enopt", 0
            for setting in ROPT_SETTINGS if options.all_ropt or quick else ROPT_FEW:
                methods[f"ropt {setting}"] = run_ropt, *setting
            jobs = {
                label: [pool.submit(run, name, options.each, i, *rest) for i in range(SEEDS[name])]
                for label, (run, *rest) in methods.items()
                if options.only in label
            }
            simulator = Counted(name)
            print(f"{name} starts at {simulator.robust(simulator.case.START):.3f}.", end=" ")
            print(f"Median [best, worst] of {SEEDS[name]} seeds:")
            for label, runs in jobs.items():
                scores = [run.result() for run in runs]
                cell = f"{statistics.median(scores):.3f} [{min(scores):.3f}, {max(scores):.3f}]"
                print(f"  {label:24}{cell}", flush=True)


if __name__ == "__main__":
    main()
