"""Maximise a waterflood's net present value in OPM Flow, over ten permeability fields."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import resfo
from scipy.optimize import LinearConstraint

import jaxenopt as eo

CASE = Path(__file__).with_name("opm")
FIELDS = sorted(path.name for path in (CASE / "permeability").glob("*.INC"))
START = pd.DataFrame(45.0, ["early", "middle", "late"], ["I1", "I2", "I3", "I4"])  # Sm³ a day
FLOW = ["flow", "WATERFLOOD.DATA", "--threads-per-process=1", "--initial-time-step-in-days=30"]
# Otherwise Open MPI starts a daemon, probes the network, and shares one folder between runs.
ENV = {"OMPI_MCA_ess_singleton_isolated": 1, "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
ENV |= {"TMPDIR": "."}


def write(folder: Path, field: str, rates: pd.DataFrame) -> None:
    shutil.copy(CASE / "WATERFLOOD.DATA", folder)
    shutil.copy(CASE / "permeability" / field, folder / "PERMX.INC")
    with (folder / "RATES.INC").open("w") as file:
        for _, period in rates.iterrows():
            wells = "".join(f" {w} WATER OPEN RATE {q:.6f} 1* 400 /\n" for w, q in period.items())
            file.write(f"WCONINJE\n{wells}/\nTSTEP\n 4*120 /\n")


def read(folder: Path) -> dict[str, float]:
    names = dict(resfo.read(folder / "WATERFLOOD.SMSPEC"))["KEYWORDS"].astype(str)
    rows = [row for key, row in resfo.read(folder / "WATERFLOOD.UNSMRY") if key == "PARAMS  "]
    total = pd.DataFrame(np.array(rows, float), columns=np.char.strip(names))
    step = total.diff().fillna(total)
    cash = 300 * step.FOPT - 30 * step.FWPT - (10 + 0.1 * step.FWIT / step.TIME) * step.FWIT
    npv = cash @ 1.1 ** ((step.TIME / 2 - total.TIME) / 365)
    return {"npv": npv / 1e6, "water": total.FWPT.iloc[-1] / 1e3}  # M$ and 1000 Sm³


if __name__ == "__main__":
    each_period = LinearConstraint(np.kron(np.eye(3), np.ones(4)), ub=180)
    limits = {"lower": 0, "upper": 150, "budget": 300, "checkpoint": "results/flow/run.npz"}
    constraints = [each_period, eo.OutputConstraint("water", upper=60)]
    with ThreadPoolExecutor(2) as pool:
        where = {"folder": "results/flow/runs", "executor": pool}
        flow = eo.Command(FLOW, write=write, read=read, env=ENV, timeout=120, **where)
        best = eo.maximize(flow, FIELDS, START, objective="npv", constraints=constraints, **limits)
    print(best.controls.round(1))
