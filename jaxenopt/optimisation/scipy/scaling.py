"""SciPy's tolerances are absolute, so it is given a problem in which everything is of size one."""

import inspect
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import optimize, sparse

from jaxenopt._types import PyTree

_SLACK = 1e-5  # Ten times SLSQP's tolerance, which it allows itself when it ends.


class Adapter(Protocol):
    """What is needed of a `ScipyAdapter`."""

    start: np.ndarray

    @property
    def bounds(self) -> optimize.Bounds: ...

    def fun(self, u: np.ndarray) -> float: ...

    def jac(self, u: np.ndarray) -> np.ndarray: ...


def _dense(matrix: PyTree) -> np.ndarray:
    """A dense matrix, since SciPy refuses a mix of sparse and dense Jacobians."""
    return np.atleast_2d(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _row_sizes(jacobian: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(jacobian, axis=1)
    return np.where(sizes > 0, sizes, 1)


class Scaled:
    """A problem over z, where u = start + ranges · z."""

    def __init__(
        self,
        problem: Adapter,
        ranges: np.ndarray,
        constraints: Sequence[PyTree],
        present: Callable[[np.ndarray], PyTree],
    ) -> None:
        self._problem, self._ranges, self._present = problem, ranges, present
        self._constraints = list(map(self._constraint, constraints))
        self._level = problem.fun(problem.start)
        (self._size,) = _row_sizes(problem.jac(problem.start)[None] * ranges)
        self._sound, self._highest = np.zeros_like(ranges), 0.0

    def _u(self, z: np.ndarray) -> np.ndarray:
        return self._problem.start + self._ranges * z

    def _nearest_sound(self, z: np.ndarray) -> np.ndarray:
        """The nearest point that did not fail, since SciPy may ask for a failed one's slope."""
        return self._u(z if np.isfinite(self._problem.fun(self._u(z))) else self._sound)

    def _constraint(self, given: PyTree) -> PyTree:
        start, ranges = self._problem.start, self._ranges
        if isinstance(given, optimize.LinearConstraint):
            matrix = _dense(given.A)
            sizes = _row_sizes(matrix * ranges)
            lower, upper = ((limit - matrix @ start) / sizes for limit in (given.lb, given.ub))
            matrix = matrix * ranges / sizes[:, None]
            return optimize.LinearConstraint(matrix, lower, upper, given.keep_feasible)
        if not isinstance(given, optimize.NonlinearConstraint) or not callable(given.jac):
            raise TypeError(
                "A constraint must be a LinearConstraint, or a NonlinearConstraint with a function "
                f"as its jac, but got {given!r:.60}."
            )
        sizes = _row_sizes(_dense(given.jac(start)) * ranges)
        if not sizes.size:
            raise ValueError(
                "The loss returns no constraints. Return [objective, constraint, ...]."
            )
        return optimize.NonlinearConstraint(
            lambda z: given.fun(self._u(z)) / sizes,
            np.asarray(given.lb) / sizes,
            np.asarray(given.ub) / sizes,
            jac=lambda z: _dense(given.jac(self._nearest_sound(z))) * ranges / sizes[:, None],
            keep_feasible=given.keep_feasible,
        )

    def _fun(self, z: np.ndarray) -> float:
        """The scaled objective. A failed point gets a high finite value, so searches can go on."""
        value = (self._problem.fun(self._u(z)) - self._level) / self._size
        if not np.isfinite(value):
            return self._highest + (1 + 10 * bool(self._constraints)) * np.linalg.norm(
                z - self._sound
            )
        self._sound, self._highest = z.copy(), max(self._highest, value)
        return value

    def _excess(self, z: np.ndarray) -> float:
        """By how much the most broken constraint is broken."""
        excesses = [0.0]
        for constraint in self._constraints:
            values = constraint.fun(z) if hasattr(constraint, "fun") else constraint.A @ z
            excesses.append(np.max(np.maximum(constraint.lb - values, values - constraint.ub)))
        return max(excesses)

    def _in_users_units(self, callback: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """The callback, given the user's units. SciPy tells its two forms by parameter names."""

        def report(state: optimize.OptimizeResult | np.ndarray) -> optimize.OptimizeResult:
            if not isinstance(state, optimize.OptimizeResult):  # Some methods give only the point.
                state = optimize.OptimizeResult(x=state)
            u, counts = self._u(state.x), {n: state[n] for n in ("nit", "status") if n in state}
            return optimize.OptimizeResult(x=self._present(u), fun=self._problem.fun(u), **counts)

        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda intermediate_result: callback(
                intermediate_result=report(intermediate_result)
            )
        return lambda z, *state: callback(self._present(self._u(z)), *map(report, state))

    def minimize(self, method: str, **keywords: PyTree) -> optimize.OptimizeResult:
        """SciPy's result, in the user's units."""
        problem, bounds = self._problem, self._problem.bounds
        if keywords.get("callback") is not None:
            keywords["callback"] = self._in_users_units(keywords["callback"])
        with np.errstate(over="ignore"):
            limits = [(limit - problem.start) / self._ranges for limit in (bounds.lb, bounds.ub)]
        found = optimize.minimize(
            self._fun,
            np.zeros_like(self._ranges),
            method=method,
            jac=lambda z: problem.jac(self._nearest_sound(z)) * self._ranges / self._size,
            bounds=optimize.Bounds(
                *(np.where(abs(a) < 1e12, a, np.copysign(np.inf, a)) for a in limits)
            ),
            constraints=self._constraints,
            **keywords,
        )
        result = optimize.OptimizeResult(
            {name: found[name] for name in ("success", "status", "message", "nit") if name in found}
        )
        z = found.x
        if not np.isfinite(problem.fun(self._u(z))):
            z = self._sound
            result.update(success=False, message="The search ended where the simulations fail")
        elif result.success and self._excess(z) > _SLACK:
            result.update(success=False, message="The search ended at a point that is not feasible")
        x = np.clip(self._u(z), bounds.lb, bounds.ub)
        return optimize.OptimizeResult(x=x, fun=problem.fun(x), **result)
