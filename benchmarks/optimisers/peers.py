"""Other people's optimisers, behind one interface.

None of them plans for its budget, so one run serves every smaller budget too: `best_within` reads
off what it would have returned.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize


class Robust(NamedTuple):
    """Minimise the mean of the first output, with the mean of each other one at most zero."""

    simulate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # From rows of x and of u.
    xs: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constraints: int = 0

    def outputs(self, xs: np.ndarray, us: np.ndarray) -> np.ndarray:
        """`(len(xs), outputs)`, at a point for each or at one for all."""
        us = np.broadcast_to(us, (len(xs), len(self.start)))
        return np.reshape(self.simulate(xs, us), (len(xs), -1))

    def scaled(self, u: np.ndarray) -> np.ndarray:
        return (u - self.lower) / (self.upper - self.lower)

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * np.clip(z, 0, 1)


class Scored(NamedTuple):
    """A point that a peer has run on all the realisations that it uses."""

    spent: int
    point: np.ndarray
    means: np.ndarray


def best_within(path: list[Scored], budget: int, prices: np.ndarray | float = 0.0) -> Scored:
    """The best that these simulations paid for, with these prices on broken constraints."""
    return min(
        (scored for scored in path if scored.spent <= budget),
        key=lambda s: np.nan_to_num(s.means[0] + (prices * s.means[1:].clip(0)).sum(), nan=np.inf),
    )


class _BudgetSpent(Exception):
    pass


def ropt(
    case: Robust, budget: int, seed: int, perturbations: int, spread: float, scale: Any
) -> list[Scored]:
    """ropt's default SLSQP, on controls in [0, 1] and outputs times `scale`.

    With one perturbation for each realisation, it merges them into one gradient, as StoSAG does.
    """
    from ropt.evaluation import EvaluationBatchResult
    from ropt.workflow import BasicOptimizer

    count, path, spent = len(case.xs), [], 0

    def evaluate(scaled: np.ndarray, context: Any) -> Any:
        nonlocal spent
        unperturbed = np.ones(len(scaled), bool)
        if context.perturbations is not None:
            unperturbed = context.perturbations < 0
        values = np.zeros((len(scaled), 1 + case.constraints))
        for rows in filter(np.any, (unperturbed, ~unperturbed)):
            # Perturbations are of use only if the budget leaves room to score a point after them.
            spent += int(rows.sum())
            if spent + count * (rows is not unperturbed) > budget:
                raise _BudgetSpent
            points = case.unscaled(scaled[rows])
            values[rows] = case.outputs(case.xs[context.realizations[rows]], points)
            if rows is unperturbed:
                path.append(Scored(spent, points[0], values[rows].mean(0)))
        values = scale * values
        limited = values[:, 1:] if case.constraints else None
        return EvaluationBatchResult(objectives=values[:, :1], constraints=limited)

    variables = {"variable_count": len(case.start), "lower_bounds": 0, "upper_bounds": 1}
    config: dict[str, Any] = {
        "variables": variables | {"seed": seed, "perturbation_magnitudes": spread},
        "realizations": {"weights": np.ones(count)},
        "gradient": {
            "number_of_perturbations": perturbations,
            "merge_realizations": perturbations == 1,
        },
    }
    if case.constraints:
        zeros = np.zeros(case.constraints)
        config["nonlinear_constraints"] = {"lower_bounds": zeros - np.inf, "upper_bounds": zeros}
    with contextlib.suppress(_BudgetSpent):
        BasicOptimizer(config, evaluate).run(case.scaled(case.start))
    return path


def _means(case: Robust, xs: np.ndarray, path: list[Scored]) -> Callable[[np.ndarray], np.ndarray]:
    """The mean outputs at scaled controls. Each new point is paid for once, and joins the path."""

    @functools.cache
    def at(z: tuple[float, ...]) -> np.ndarray:
        point = case.unscaled(np.array(z))
        path.append(Scored(len(xs) * (len(path) + 1), point, case.outputs(xs, point).mean(0)))
        return path[-1].means

    return lambda z: at(tuple(z))


def cobyqa(case: Robust, budget: int, seed: int, some: int | None = None) -> list[Scored]:
    """SciPy's COBYQA on the mean over all realisations, or over `some` that the seed picks."""
    xs = case.xs if some is None else np.roll(case.xs, -seed * some, 0)[:some]
    path: list[Scored] = []
    means = _means(case, xs, path)
    limits = optimize.NonlinearConstraint(lambda z: means(z)[1:], -np.inf, 0)
    optimize.minimize(
        lambda z: means(z)[0],
        case.scaled(case.start),
        method="COBYQA",
        bounds=optimize.Bounds(0, 1),
        constraints=limits if case.constraints else (),
        options={"maxfev": budget // len(xs), "initial_tr_radius": 0.1},
    )
    return path


def cma_es(case: Robust, budget: int, seed: int) -> list[Scored]:
    """CMA-ES on the mean over all realisations. It takes no constraints."""
    import cma

    path: list[Scored] = []
    means = _means(case, case.xs, path)
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    search = cma.CMAEvolutionStrategy(case.scaled(case.start), 0.1, options)
    for _ in range(budget // len(case.xs) // search.popsize):
        points = search.ask()
        search.tell(points, [means(point)[0] for point in points])
    return path
