"""jaxenopt with 100 simulations against ropt with 200, on the Egg model of `examples/egg.py`.

Each of ropt's settings is tried with the first key, and the best goes on to the other keys. The
points returned are then run on the 20 held-out realisations. That is some 1,400 simulations, or
seven hours of one core. Each is kept in a file, so the same command goes on after an interruption.
"""

import argparse
import json
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import jaxenopt as eo
from benchmarks.optimisers import peers
from examples import egg

# Perturbations for each realisation, their spread as a share of the range, and a factor on the NPV.
ROPT_SETTINGS = [(1, 0.094, 0.1), (1, 0.094, 0.3), (1, 0.15, 0.1)]


class Remembered:
    """The NPV of a pair, simulated once. The deck has the rates to six decimals."""

    def __init__(self, flow: eo.Command, path: Path) -> None:
        self._flow, self._path = flow, path
        path.touch()
        self._known = dict(map(json.loads, path.read_text().splitlines()))

    def __call__(self, realisation: int, rates: np.ndarray | pd.DataFrame) -> float:
        flat = np.ravel(rates)
        name = " ".join([str(realisation), *(f"{rate:.6f}" for rate in flat)])
        if name not in self._known:
            table = pd.DataFrame(flat.reshape(egg.START.shape), *egg.START.axes)
            self._known[name] = self._flow(realisation, table)["npv"]
            with self._path.open("a") as file:
                file.write(json.dumps([name, self._known[name]]) + "\n")
        return self._known[name]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="as for examples/egg.py")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", choices=["ropt", "jaxenopt"])
    parser.add_argument("--keys", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument(
        "--settings", type=int, nargs="+", default=range(len(ROPT_SETTINGS)), help="ropt's, from 0"
    )
    parser.add_argument("--out", type=Path, default=Path("results/egg_race"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    npv = Remembered(egg.simulator(options.data, options.out / "runs"), options.out / "npv.jsonl")
    pool, start = ThreadPoolExecutor(options.workers), np.ravel(egg.START)
    case = peers.Robust(
        lambda xs, us: -np.array(list(pool.map(npv, xs, us))),
        np.array(egg.REALISATIONS),
        start,
        np.full(len(start), egg.LOWER),
        np.full(len(start), egg.UPPER),
    )

    def mean(realisations: list[int], point: np.ndarray) -> float:
        return float(-case.outputs(np.array(realisations), point).mean())

    def ropt(setting: tuple[int, float, float], key: int) -> np.ndarray:
        best = peers.best_within(peers.ropt(case, 200, key, *setting), 200)
        print(f"ropt {setting}, key {key}: {-best.means[0]:.2f}", flush=True)
        return best.point

    def ours(key: int) -> np.ndarray:
        flow = eo.Simulator(npv, executor=pool)
        return np.ravel(egg.optimise(flow, 100, key, options.out / f"key_{key}.npz").controls)

    found, keys = {"The start": [start]}, options.keys
    if options.only != "ropt":
        found["jaxenopt, 100 simulations"] = list(map(ours, keys))
    if options.only != "jaxenopt":
        settings = [ROPT_SETTINGS[index] for index in options.settings]
        best = max(settings, key=lambda setting: mean(egg.REALISATIONS, ropt(setting, keys[0])))
        found[f"ropt {best}, 200 simulations"] = [ropt(best, key) for key in keys]
    print("| NPV in M$: the mean, and each key's | On the ten | On the 20 held out |")
    for name, points in found.items():
        cells = [[mean(xs, u) for u in points] for xs in (egg.REALISATIONS, egg.HELD_OUT)]
        shown = (f"{statistics.mean(cell):.1f} {np.round(cell, 1).tolist()}" for cell in cells)
        print(f"| {name} | {' | '.join(shown)} |", flush=True)


if __name__ == "__main__":
    main()
