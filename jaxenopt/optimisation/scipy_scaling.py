"""SciPy's tolerances are absolute, so it is given a problem in which everything is of size one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize, sparse


def _row_sizes(jacobian: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(np.atleast_2d(jacobian), axis=1)
    return np.where(sizes > 0, sizes, 1)


def _scaled_constraint(constraint: Any, start: np.ndarray, ranges: np.ndarray) -> Any:
    if isinstance(constraint, optimize.LinearConstraint):
        matrix = constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A
        sizes = _row_sizes(matrix * ranges)
        limits = ((limit - matrix @ start) / sizes for limit in (constraint.lb, constraint.ub))
        return optimize.LinearConstraint(matrix * ranges / sizes[:, None], *limits)
    if not isinstance(constraint, optimize.NonlinearConstraint) or not callable(constraint.jac):
        raise TypeError(
            "A constraint must be a LinearConstraint, or a NonlinearConstraint with a function "
            f"as its jac, but got {constraint!r:.60}."
        )
    sizes = _row_sizes(constraint.jac(start) * ranges)
    if not sizes.size:
        raise ValueError("The loss returns no constraints. Return [objective, constraint, ...].")
    return optimize.NonlinearConstraint(
        lambda z: constraint.fun(start + ranges * z) / sizes,
        np.asarray(constraint.lb) / sizes,
        np.asarray(constraint.ub) / sizes,
        jac=lambda z: np.atleast_2d(constraint.jac(start + ranges * z)) * ranges / sizes[:, None],
    )


def scaled_minimize(
    problem: Any, ranges: np.ndarray, constraints: Sequence[Any], **keywords: Any
) -> optimize.OptimizeResult:
    """Minimise a `ScipyAdapter` over z, where u = start + ranges · z."""
    start, bounds = problem.start, problem.bounds
    scaled = [_scaled_constraint(constraint, start, ranges) for constraint in constraints]
    (size,), level = _row_sizes(problem.jac(start) * ranges), problem.fun(start)
    result = optimize.minimize(
        lambda z: (problem.fun(start + ranges * z) - level) / size,
        np.zeros_like(start),
        jac=lambda z: problem.jac(start + ranges * z) * ranges / size,
        bounds=optimize.Bounds((bounds.lb - start) / ranges, (bounds.ub - start) / ranges),
        constraints=scaled,
        **keywords,
    )
    x = np.clip(start + ranges * result.x, bounds.lb, bounds.ub)
    kept = {
        name: result[name] for name in ("success", "status", "message", "nit") if name in result
    }
    return optimize.OptimizeResult(x=x, fun=problem.fun(x), **kept)
