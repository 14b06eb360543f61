"""48 problems that others wrote, made robust by a shift of the controls in each realisation.

They are BBOB's 24 functions (Hansen et al., 2009) from `ioh`, and 24 problems of CUTEst (Gould,
Orban and Toint, 2015) in Gratton and Toint's translation S2MPJ, from `optiprofiler`. A fixed seed
splits them. The optimiser is tuned on one half, and only the other half's figures are published.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from benchmarks.optimisers.peers import Robust

SPLIT_SEED = 2026
SHIFT = 0.03  # The standard deviation of a realisation's shift, as a share of the range.
FRESH = 50  # Realisations that no run sees.

# By BBOB's own five classes, so that each half has problems of every class.
BBOB = [
    [f"f{number}" for number in range(first, end)]
    for first, end in itertools.pairwise((1, 6, 10, 15, 20, 25))
]
# Small, larger and constrained ones. They were drawn at random from those with at most three
# inequalities and no equality, one of each family, leaving out those that take over 2.5 ms.
CUTEST = [
    ["ZANGWIL2", "ROSENBRTU", "WAYSEA2B", "PFIT1LS", "POWER", "BRANIN"],
    [
        *("TOINTGSS", "EXPLIN", "COSINE", "POWELLSG", "DIAGPQT"),
        *("SCHMVETT", "DIXMAAND", "OSLBQP", "NONCVXUN", "DEGTRID"),
    ],
    ["MAKELA1", "CHACONN1", "HS30", "HS36", "POLAK5", "CB2", "HS43", "HS33"],
]
_random = np.random.default_rng(SPLIT_SEED)
_shuffled = [name for group in BBOB + CUTEST for name in _random.permutation(group).tolist()]
HALVES = {"tuning": _shuffled[::2], "published": _shuffled[1::2]}
_BBOB_CONTROLS = _random.permutation([2, 3, 5, 5, 8, 8, 10, 12, 15, 20, 40, 100]).tolist()
_REALISATIONS = 10, 20, 5, 10


def _place(name: str) -> int:
    return next(half.index(name) for half in HALVES.values() if name in half)


class Plain(NamedTuple):
    """A problem as its authors wrote it."""

    outputs: Callable[[np.ndarray], np.ndarray]  # For rows of points: the loss, then constraints.
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    domain: tuple[np.ndarray | float, np.ndarray | float]  # Where it is defined.
    hint: np.ndarray  # A point from which to look for the optimum.


def _bbob(name: str) -> Plain:
    import ioh

    number, d = int(name[1:]), _BBOB_CONTROLS[_place(name)]
    function = ioh.get_problem(number, instance=1, dimension=d)
    start, bound = np.random.default_rng(number).uniform(-2, 2, d), np.full(d, 5.0)

    def outputs(points: np.ndarray) -> np.ndarray:
        return np.array(function(points.tolist()))[:, None]

    return Plain(outputs, start, -bound, bound, (-np.inf, np.inf), function.optimum.x)


def _cutest(name: str) -> Plain:
    """A side that is open, or as good as open, ends 3 max(1, |start|) from the start."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    problem = s2mpj_load(name)
    start = np.clip(problem.x0, problem.xl, problem.xu)
    reach = 3 * np.maximum(np.abs(start), 1)
    lower = np.where(start - problem.xl < 1e3 * reach, problem.xl, start - reach)
    upper = np.where(problem.xu - start < 1e3 * reach, problem.xu, start + reach)

    def outputs(points: np.ndarray) -> np.ndarray:
        nonlinear = problem.cub if problem.m_nonlinear_ub else lambda _: ()
        rows = [(problem.fun(u), *(problem.aub @ u - problem.bub), *nonlinear(u)) for u in points]
        return np.array(rows)

    return Plain(outputs, start, lower, upper, (problem.xl, problem.xu), start)


@functools.cache
def problem(name: str) -> tuple[Robust, np.ndarray, np.ndarray]:
    """The robust problem, its fresh realisations, and a hint of where its optimum is."""
    plain = _bbob(name) if name.startswith("f") else _cutest(name)
    d = len(plain.start)
    count = 20 if d >= 40 else _REALISATIONS[_place(name) % len(_REALISATIONS)]
    # Bounds that are far wider than the start are a formality, and say nothing of a shift's size.
    ranges = np.minimum(plain.upper - plain.lower, 10 * np.maximum(np.abs(plain.start), 1))
    random = np.random.default_rng(list(name.encode()))
    shifts = SHIFT * ranges * random.standard_normal((count + FRESH, d))

    def simulate(xs: np.ndarray, us: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return plain.outputs(np.clip(us + xs, *plain.domain))

    constraints = plain.outputs(plain.start[None]).shape[1] - 1
    case = Robust(simulate, shifts[:count], plain.start, plain.lower, plain.upper, constraints)
    return case, shifts[count:], np.clip(plain.hint, plain.lower, plain.upper)


def polished(case: Robust, xs: np.ndarray, point: np.ndarray, iterations: int) -> np.ndarray:
    """Where SLSQP gets from this point, on finite differences of the mean and with no budget."""
    at = functools.cache(lambda z: case.outputs(xs, case.unscaled(np.array(z))).mean(0))
    sizes = case.outputs(xs, point).std(0)
    sizes = np.where(sizes > 0, sizes / SHIFT, 1)
    limits = {"type": "ineq", "fun": lambda z: -(at(tuple(z)) / sizes)[1:]}
    found = optimize.minimize(
        lambda z: at(tuple(z))[0] / sizes[0],
        case.scaled(point),
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=limits if case.constraints else (),
        options={"maxiter": iterations, "ftol": 1e-7},
    )
    return case.unscaled(found.x)
