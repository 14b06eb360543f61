"""jaxenopt's defaults beside ropt on two real simulators, at 20 and 40 simulations a realisation.

A score is the best robust objective evaluated within the budget, and simulations are counted in
the simulator. The waterflood needs Python 3.12 or later.
"""

import argparse
import contextlib
import importlib
import statistics
from typing import Any

import numpy as np

from benchmarks import timing

SEEDS = {"wake_steering": 10, "waterflood": 5}
BUDGETS = (20, 40)
# Perturbations for each realisation, their spread, and a factor on the objective.
ROPT_SETTINGS = [
    (5, 0.005, 1),
    (1, 0.005, 1),
    (1, 0.05, 1),
    (5, 0.05, 1),
    (1, 0.05, 0.1),
    (5, 0.02, 0.1),
]
# Of those, the best on the waterflood at each budget. The rest take a quarter of an hour more.
WATERFLOOD_BEST = [(1, 0.05, 1), (5, 0.02, 0.1)]


class BudgetSpent(Exception):
    pass


class Counted:
    """A case's simulator, which counts its runs and fails a share of them at random."""

    def __init__(self, name: str, failing: float = 0.0, seed: int = 0) -> None:
        self.case: Any = importlib.import_module(f"examples.{name}")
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


def run_jaxenopt(
    name: str, seed: int, estimator: str | None, failing: float, budgets: tuple[int, ...] = BUDGETS
) -> list[float]:
    import jaxenopt as eo

    scores = []
    for each in budgets:
        simulator = Counted(name, failing, seed)
        case = simulator.case
        budget = each * len(case.REALISATIONS)
        best = eo.minimize(
            eo.Simulator(simulator, batched=True),
            case.REALISATIONS,
            case.START,
            key=seed,
            lower=case.LOWER,
            upper=case.UPPER,
            budget=budget,
            estimator=estimator,
            progress=False,
        )
        if not simulator.runs == best.evaluations <= budget:
            raise RuntimeError(f"{simulator.runs} simulations ran, on a budget of {budget}.")
        scores.append(simulator.robust(best.controls))
    return scores


def run_ropt(name: str, seed: int, perturbations: int, spread: float, scale: float) -> list[float]:
    from ropt.evaluation import EvaluationBatchResult
    from ropt.workflow import BasicOptimizer

    simulator = Counted(name)
    case = simulator.case
    m, width = len(case.REALISATIONS), case.UPPER - case.LOWER
    scored = []

    def evaluate(scaled: np.ndarray, context: Any) -> Any:
        unperturbed = (
            np.ones(len(scaled), bool)
            if context.perturbations is None
            else context.perturbations < 0
        )
        values = np.zeros(len(scaled))
        for rows in (unperturbed, ~unperturbed):
            # Perturbations are of use only if the budget leaves room to score a point after them.
            if (
                rows.any()
                and simulator.runs + rows.sum() + m * (rows is not unperturbed) > max(BUDGETS) * m
            ):
                raise BudgetSpent
            if rows.any():
                xs = case.REALISATIONS[context.realizations[rows]]
                values[rows] = simulator(xs, case.LOWER + width * scaled[rows])
                if rows is unperturbed:
                    scored.append((simulator.runs, values[rows].mean()))
        return EvaluationBatchResult(objectives=scale * values[:, None])

    variables = {"variable_count": len(width), "lower_bounds": 0, "upper_bounds": 1, "seed": seed}
    config = {
        "variables": variables | {"perturbation_magnitudes": spread},
        "realizations": {"weights": np.ones(m)},
        "gradient": {
            "number_of_perturbations": perturbations,
            "merge_realizations": perturbations == 1,
        },
    }
    with contextlib.suppress(BudgetSpent):
        BasicOptimizer(config, evaluate).run((case.START - case.LOWER) / width)
    return [min(value for runs, value in scored if runs <= each * m) for each in BUDGETS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--all-ropt", action="store_true", help="on the waterflood too")
    options = parser.parse_args()
    timing.describe_machine()
    with timing.process_pool() as pool:
        for name in options.cases:
            methods: dict[str, Any] = {
                "jaxenopt": (run_jaxenopt, None, 0),
                "jaxenopt, stosag": (run_jaxenopt, "stosag", 0),
                "jaxenopt, kernel_stosag": (
                    run_jaxenopt,
                    "kernel_stosag",
                    0,
                    BUDGETS[: 1 + (name != "waterflood")],
                ),
            }
            if name == "wake_steering":
                methods["jaxenopt, 10% failing"] = run_jaxenopt, None, 0.1
            every = options.all_ropt or name != "waterflood"
            for setting in ROPT_SETTINGS if every else WATERFLOOD_BEST:
                methods[f"ropt {setting}"] = run_ropt, *setting
            jobs = {
                label: [pool.submit(run, name, seed, *rest) for seed in range(SEEDS[name])]
                for label, (run, *rest) in methods.items()
            }
            simulator = Counted(name)
            print(f"{name} starts at {simulator.robust(simulator.case.START):.3f}.", end=" ")
            print(f"Median [best, worst] of {SEEDS[name]} seeds at budgets of {BUDGETS}:")
            for label, runs in jobs.items():
                columns = zip(*(run.result() for run in runs), strict=True)
                cells = (
                    f"{statistics.median(c):.3f} [{min(c):.3f}, {max(c):.3f}]" for c in columns
                )
                print(f"  {label:26}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main()
