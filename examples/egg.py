"""Maximise the net present value of the Egg model in OPM Flow, and check it on other geologies.

The Egg model is the standard benchmark of robust waterflooding: a channelled reservoir with eight
injectors and four producers. The controls and prices are those of Everest's tutorial.

Its data is for non-commercial use only, so it does not come with jaxenopt. Clone the repository
equinor/everest-tutorials from GitHub, read the terms in its folder data/egg, and pass that folder.
Cite J. D. Jansen (2013), The Egg Model - data files, 4TU.ResearchData, and Jansen et al. (2014),
The egg model: a geological ensemble for reservoir simulation, Geoscience Data Journal 1(2).

A simulation takes 15 to 20 s. If the run is interrupted, the same command resumes it.
"""

import argparse
import functools
import os
import re
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import resfo

import jaxenopt as eo

REALISATIONS = [6, 10, 22, 24, 31, 36, 45, 50, 62, 68]
HELD_OUT = [1, 3, 8, 13, 17, 19, 27, 29, 33, 40, 47, 53, 57, 66, 71, 77, 83, 88, 92, 97]
START = pd.DataFrame(80.0, ["early", "late"], [f"INJECT{n}" for n in range(1, 9)])  # Sm³ a day
LOWER, UPPER = 0, 320
OIL_PRICE, WATER_COST, INTEREST = 503.2, 6.3, 0.08  # $ for each Sm³, and a year's rate.

REPORTS = pd.date_range("2025-07-01", "2035-07-01", freq="6MS")
PERIODS = {"early": REPORTS[:6], "late": REPORTS[6:]}
FLOW = ["flow", "EGG.DATA", "--threads-per-process=1"]
# Otherwise Open MPI starts a daemon, probes the network, and shares one folder between runs.
ENV = {"OMPI_MCA_ess_singleton_isolated": 1, "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
ENV |= {"TMPDIR": "."}


def write(data: Path, folder: Path, realisation: int, rates: pd.DataFrame) -> None:
    deck = (data / "model" / "EGG_MODEL_FLOW.DATA").read_text()
    (folder / "EGG.DATA").write_text(re.sub(r"RPTRST[^/]*/", "", deck))  # No restart files.
    (folder / "include").symlink_to(data / "include")
    (folder / "PERM.INC").symlink_to(data / f"realizations/realization-{realisation}/PERM.INC")
    lines = []
    for period, dates in PERIODS.items():
        wells = [f" {w} WATER OPEN RATE {q:.6f} 1* 450 /" for w, q in rates.loc[period].items()]
        days = [f" 01 {'JAN' if date.month == 1 else 'JLY'} {date.year} /" for date in dates]
        lines += ["WCONINJE", *wells, "/", "DATES", *days, "/"]
    (folder / "EGG_RATES_EVEREST.SCH").write_text("\n".join(lines) + "\n")


def read(folder: Path) -> dict[str, float]:
    """The net present value in M$, before fixed costs."""
    names = dict(resfo.read(folder / "EGG.SMSPEC"))["KEYWORDS"].astype(str)
    rows = [row for key, row in resfo.read(folder / "EGG.UNSMRY") if key == "PARAMS  "]
    total = pd.DataFrame(np.array(rows, float), columns=np.char.strip(names))
    step = total.diff().fillna(total)
    cash = OIL_PRICE * step.FOPT - WATER_COST * (step.FWPT + step.FWIT)
    return {"npv": cash @ (1 + INTEREST) ** (-total.TIME / 365.25) / 1e6}


def simulator(data: Path, runs: Path, executor: Executor | None = None) -> eo.Command:
    """Flow on the Egg model, whose files are somewhere under `data`."""
    decks = sorted(data.resolve().glob("**/flow/model/EGG_MODEL_FLOW.DATA"))
    if not decks:
        raise SystemExit(f"There is no flow/model/EGG_MODEL_FLOW.DATA under {data}.\n\n{__doc__}")
    deck = functools.partial(write, decks[0].parents[1])
    where = {"folder": runs, "executor": executor}
    return eo.Command(FLOW, write=deck, read=read, env=ENV, timeout=900, **where)


def optimise(flow: eo.Simulator, budget: int, key: int, checkpoint: Path) -> eo.Result:
    limits = {"lower": LOWER, "upper": UPPER, "budget": budget, "checkpoint": checkpoint}
    return eo.maximize(flow, REALISATIONS, START, key=key, validation=HELD_OUT, **limits)


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("data", type=Path, help="the folder data/egg of everest-tutorials")
    parser.add_argument("--budget", type=int, default=100, help="simulations, besides validation")
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("results/egg"))
    options = parser.parse_args()
    with ThreadPoolExecutor(options.workers) as pool:
        flow = simulator(options.data, options.out / "runs", pool)
        best = optimise(flow, options.budget, options.key, options.out / f"key_{options.key}.npz")
    print(best, best.controls.round(0), sep="\n")


if __name__ == "__main__":
    main()
