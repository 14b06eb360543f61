"""The default method against its peers, on one half of `wide_suite`.

A point's gap is the share of the possible gain that it leaves, on the ensemble or on fresh
realisations, and at least 0.1%. Breaking a constraint counts as a loss, at the price that makes one
standard deviation of it over the realisations worth two of the objective. The optimum is the best
point that any run found, or that SLSQP found from there with no limit on simulations. Gaps are
geometric means over the keys, and the best peer is chosen for each problem and budget.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxenopt as eo
from benchmarks import timing
from benchmarks.optimisers import peers, wide_suite

BUDGETS = 10, 20, 40  # Simulations for each realisation.
FLOOR = 1e-3
# Perturbations for each realisation, their spread, and a factor on the objective over its gain.
ROPT_SETTINGS = (5, 0.005, 1), (1, 0.005, 3), (1, 0.05, 3)
Points = dict[str, np.ndarray]  # Each method's, as `(keys, budgets, d)`.


def ours(case: peers.Robust, budget: int, key: int, method: str | None = None) -> np.ndarray:
    limits = [eo.OutputConstraint(n + 1, upper=0) for n in range(case.constraints)]
    options = {"lower": case.lower, "upper": case.upper, "budget": budget, "method": method}
    options |= {"objective": 0, "constraints": limits, "progress": False}
    simulator = eo.Simulator(case.outputs, batched=True)
    return eo.minimize(simulator, case.xs, case.start, key=key, **options).controls


class Yardstick(NamedTuple):
    """How points are scored on some realisations."""

    xs: np.ndarray
    prices: np.ndarray
    first: float
    optimum: np.ndarray
    least: float

    @classmethod
    def of(cls, case: peers.Robust, xs: np.ndarray, optimum: np.ndarray) -> "Yardstick":
        spreads = case.outputs(xs, optimum).std(0)
        draft = cls(xs, 2 * spreads[0] / np.where(spreads[1:] > 0, spreads[1:], 1), 0, optimum, 0)
        least = float(case.outputs(xs, optimum).mean(0)[0])
        first = draft._replace(least=least).merit(case, case.start)
        return draft._replace(first=first, least=least)

    def merit(self, case: peers.Robust, point: np.ndarray) -> float:
        """Nothing is gained by breaking a constraint."""
        value, *excesses = case.outputs(self.xs, point).mean(0)
        if not (penalty := self.prices @ np.clip(excesses, 0, None)) > 0:
            return float(np.nan_to_num(value, nan=np.inf))
        return float(max(value, self.least) + penalty)

    def gaps(self, merits: np.ndarray, least: float) -> np.ndarray:
        return np.maximum((merits - least) / (self.first - least), FLOOR)


def peers_points(case: peers.Robust, stick: Yardstick, keys: int) -> Points:
    budgets = [each * len(case.xs) for each in BUDGETS]
    scales = np.append(1, stick.prices / 2) / (stick.first - stick.least)
    runs: dict[str, Callable[[int], list[peers.Scored]]] = {
        f"ropt {n, spread, factor}": functools.partial(
            peers.ropt, case, budgets[-1], perturbations=n, spread=spread, scale=factor * scales
        )
        for n, spread, factor in ROPT_SETTINGS
    }
    whole = peers.cobyqa(case, budgets[-1], 0)  # It draws nothing at random.
    runs["COBYQA"] = lambda _: whole
    for some in (1, 3):
        runs[f"COBYQA on {some}"] = functools.partial(peers.cobyqa, case, budgets[-1], some=some)
    points = {
        name: [[peers.best_within(path, b, stick.prices).point for b in budgets] for path in paths]
        for name, paths in ((name, map(run, range(keys))) for name, run in runs.items())
    }
    if not case.constraints:  # EnOpt takes none.
        points["EnOpt"] = [[ours(case, b, key, "enopt") for b in budgets] for key in range(keys)]
    return {name: np.array(found) for name, found in points.items()}


def our_points(case: peers.Robust, keys: range) -> np.ndarray:
    return np.array([[ours(case, each * len(case.xs), key) for each in BUDGETS] for key in keys])


def merits(case: peers.Robust, stick: Yardstick, points: np.ndarray) -> np.ndarray:
    merit = functools.cache(lambda point: stick.merit(case, np.array(point)))
    return np.apply_along_axis(lambda point: merit(tuple(point)), -1, points)


def improved(case: peers.Robust, stick: Yardstick, point: np.ndarray, steps: int) -> Yardstick:
    """The yardstick, with the optimum that SLSQP finds from this point if that is better."""
    found = wide_suite.polished(case, stick.xs, point, steps)
    better = stick.merit(case, found) < stick.merit(case, stick.optimum)
    other = Yardstick.of(case, stick.xs, found)
    is_feasible = other.merit(case, found) - other.least < 1e-5 * abs(other.first - other.least)
    return other if is_feasible and (better or other.least < stick.least) else stick


def first_yardstick(name: str) -> Yardstick:
    case, _, hint = wide_suite.problem(name)
    return Yardstick.of(case, case.xs, wide_suite.polished(case, case.xs, hint, 40))


def gaps(name: str, keys: int) -> list[dict[str, np.ndarray]]:
    """Each method's gap at each budget: on the ensemble, and on fresh realisations."""
    warnings.simplefilter("ignore")  # The peers', of overflows.
    case, fresh, _ = wide_suite.problem(name)
    stick = first_yardstick(name)
    points = peers_points(case, stick, keys) | {"jaxenopt": our_points(case, range(keys))}
    everyone = np.concatenate(list(points.values())).reshape(-1, len(case.start))
    stick = improved(case, stick, everyone[merits(case, stick, everyone).argmin()], 20)
    tables = []
    unseen = Yardstick.of(case, fresh, wide_suite.polished(case, fresh, stick.optimum, 10))
    for own in (stick, unseen):
        scores = {method: merits(case, own, found) for method, found in points.items()}
        least = min(own.least, *(score.min() for score in scores.values()))
        tables.append({m: _mean(own.gaps(score, least), 0) for m, score in scores.items()})
    return tables


def _mean(ratios: np.ndarray | list[np.ndarray], axis: int | None = None) -> np.ndarray:
    return np.exp(np.log(ratios).mean(axis))


def ratios(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Our gap at each budget, as a multiple of each peer's and of the best one's."""
    others = {name: gap for name, gap in table.items() if name != "jaxenopt"}
    ropt = [others.pop(name) for name in list(others) if name.startswith("ropt")]
    others["ropt, best of 3"] = np.min(ropt, 0)
    others["The best peer"] = np.min(list(others.values()), 0)
    return {name: table["jaxenopt"] / gap for name, gap in others.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=wide_suite.HALVES, default="published")
    parser.add_argument("--keys", type=int, default=2)
    options = parser.parse_args()
    timing.describe_machine()
    names, rows = wide_suite.HALVES[options.half], []
    print("| Problem | d | M | Our gaps | Over the best peer's | The same, fresh |")
    with timing.process_pool() as pool:
        found = pool.map(functools.partial(gaps, keys=options.keys), names)
        for name, tables in zip(names, found, strict=True):
            rows.append(list(map(ratios, tables)))
            count, d = wide_suite.problem(name)[0].xs.shape
            own = ", ".join(f"{gap:.1%}" for gap in tables[0]["jaxenopt"])
            cells = " | ".join(f"{_mean(row['The best peer']):.2f}" for row in rows[-1])
            print(f"| {name} | {d} | {count} | {own} | {cells} |", flush=True)
    print(f"| Our gap over that of | At {BUDGETS} | All | Fresh, at {BUDGETS} | All |")
    for peer in rows[0][0]:
        cells = []
        for side in (0, 1):
            each = [row[side][peer] for row in rows if peer in row[side]]
            cells += [", ".join(f"{r:.2f}" for r in _mean(each, 0)), f"{_mean(each):.2f}"]
        print(f"| {peer} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
