"""Choose which wells to drill, in what order and with how many rigs, under uncertain geology.

As in Everest, each well has a continuous priority. The highest are drilled first, and a well whose
priority is below `CUT` is not drilled. So the loss is made of plateaus: it changes only when two
priorities swap, or one crosses the cut. The number of rigs is an integer control.
"""

import numpy as np
import pandas as pd

import jaxenopt as eo

WELLS = pd.DataFrame(
    {
        "reserves": [60, 25, 90, 12, 45, 70, 18, 38],  # In M$, if all came at once.
        "years": [1.0, 0.3, 2.4, 0.8, 0.5, 0.9, 1.2, 1.1],  # To drill.
    },
    index=list("ABCDEFGH"),
)
CUT, WELL_COST, RIG_COST, INTEREST = 0.25, 22, 9, 0.15
START = {"priority": pd.Series(0.6 - 0.01 * np.arange(8), WELLS.index), "rigs": 1}
LOWER, UPPER = {"priority": 0, "rigs": 1}, {"priority": 1, "rigs": 4}


def geology(seed: int, count: int) -> np.ndarray:
    """Each well's reserves, in so many realisations."""
    factors = np.random.default_rng(seed).lognormal(0, 0.25, (count, len(WELLS)))
    return WELLS.reserves.to_numpy() * factors


def order_of(priority: pd.Series) -> list[str]:
    """The wells that are drilled, in turn."""
    return list(priority[priority >= CUT].sort_values(ascending=False, kind="stable").index)


def npv(reserves: np.ndarray, u: dict) -> float:
    """The net present value. Each well goes to the first rig that is free."""
    free, total = np.zeros(int(u["rigs"])), -RIG_COST * u["rigs"]
    for well in WELLS.index.get_indexer(order_of(u["priority"])):
        rig = free.argmin()
        free[rig] += WELLS.years.iloc[well]
        total += (reserves[well] - WELL_COST) * (1 + INTEREST) ** -free[rig]
    return float(total)


def optimise(key: int = 0) -> eo.Result:
    options = {"lower": LOWER, "upper": UPPER, "integrality": {"rigs": True}, "budget": 300}
    others = geology(1, 50)
    return eo.maximize(
        eo.Simulator(npv), geology(0, 10), START, key=key, validation=others, **options
    )


if __name__ == "__main__":
    best = optimise()
    print(best)
    print(f"Drill {order_of(best.controls['priority'])} with {best.controls['rigs']:.0f} rigs.")
