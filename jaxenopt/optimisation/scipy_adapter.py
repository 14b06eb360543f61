"""`ScipyAdapter`: robust values and ensemble Jacobians for SciPy's constrained optimisers."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import single_key
from jaxenopt.estimators.definition import Values
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.optimisation import blur
from jaxenopt.optimisation.moves import at_point
from jaxenopt.optimisation.options import Options
from jaxenopt.optimisation.plan import Plan, ensemble_of, make_plan
from jaxenopt.optimisation.probe import Frame, Probe, Rows, lay_probe, probe_values
from jaxenopt.optimisation.scores import Scores
from jaxenopt.optimisation.state import state_before_start
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

_OPTIONS = (
    "lower", "upper", "std", "estimator", "size",
    "reg", "sampling", "weights", "x_mean", "min_success",
)  # fmt: skip
_SPREAD = 0.01  # Of a control's range. SciPy's line searches need Jacobians that fit the values.


def _lay(plan: Plan, key: Array, frame: Frame, baseline: Array) -> tuple[Probe, Array]:
    """The same perturbations at every point, so that the Jacobian is a smooth function of it."""
    dtype, estimator = plan.space.dtype, cast(Estimator, plan.estimator)
    slots = jnp.arange(plan.slots, dtype=jnp.int32) % plan.count
    times = jnp.bincount(slots, length=plan.count).astype(dtype)
    factors = plan.slots * (plan.weights / times)[slots]
    fields = {"baseline": baseline[:, slots] * factors[None], "reg": plan.options.reg}
    ensemble = ensemble_of(estimator, plan.evaluator, plan.draw(key), slots, **fields)
    return lay_probe(estimator, plan.space, frame, ensemble), factors


def _read(plan: Plan, frame: Frame, probe: Probe, factors: Array, results: Values) -> Any:
    estimator: Any = plan.estimator
    values = probe_values(probe, frame, results, factors=factors)
    result, status = estimator.finish(probe.ensemble, probe.blocks, values)
    return result.gradient / frame.unit[None], status


class ScipyAdapter:
    """A loss that returns `[objective, constraint, ...]`, made ready for `scipy.optimize.minimize`.

    Values are means over the realisations, and Jacobians are ensemble gradients. The objective and
    the constraints share every simulation, and no point is simulated twice. It works in float64.

    Args:
        loss: `loss(x, u)`: JAX code or a `Simulator`. u is a vector.
        xs: The realisations, or None.
        start: The first controls.
        key: An integer or a JAX key.
        **options: `lower`, `upper`, `std`, `estimator`, `size`, `reg`, `sampling`, `weights`,
            `x_mean` and `min_success`, as for `minimize`. By default the estimator is `plain`
            with d + 1 members, since SciPy's methods expect Jacobians with little noise.

    Attributes:
        evaluations: The pairs evaluated so far.
        failures: How many of them failed.

    Examples:
        >>> loss = lambda x, u: jnp.array([((u - x) ** 2).sum(), u[0] + u[1]])
        >>> problem = eo.ScipyAdapter(loss, [1.0, 3.0], [0.0, 0.0], lower=-5, upper=5)
        >>> print(problem.minimize(problem.constraints(upper=2.0)).x.round(2))
        [1. 1.]
    """

    def __init__(self, loss: Any, xs: Any, start: Any, *, key: Any = 0, **options: Any) -> None:
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(
                f"There is no option {unknown[0]!r}. Choose from {', '.join(_OPTIONS)}."
            )
        self.start = np.array(start, float)
        if self.start.ndim != 1 or callable(options.get("std")):
            raise ValueError("SciPy needs a vector to start from, and std must not be a schedule.")
        given = {name: value for name, value in options.items() if value is not None}
        defaults = {"estimator": "plain", "reg": 0.0}
        defaults |= {} if "estimator" in given else {"size": len(self.start) + 1}
        with jax.enable_x64(True):
            self._plan = plan = make_plan(loss, xs, self.start, Options(**(defaults | given)))  # type: ignore[arg-type]
            inner = state_before_start(plan, self.start).inner
            self._ranges = np.where(inner.ranges > 0, inner.ranges, 1)
            spread = blur.spreads(inner.root)
            self._spread = (
                spread if "std" in given else _SPREAD * inner.ranges * (spread > 0).astype(float)
            )
            self._lay = jax.jit(functools.partial(_lay, plan, single_key(key)))
        if not isinstance(plan.estimator, Estimator) or plan.slots < plan.count:
            raise ValueError("Use an estimator of eo.define_estimator, with a size of at least M.")
        self._read = jax.jit(functools.partial(_read, plan))
        self._evaluate: Any = lambda rows: rows.evaluate(plan.evaluator)
        if not isinstance(loss, Simulator):
            self._evaluate = jax.jit(self._evaluate)
        self._latest: list[Scores] = []
        self._scores: dict[bytes, list[Scores]] = {}
        self._jacobians: dict[bytes, np.ndarray] = {}
        self.evaluations = self.failures = 0

    def _point(self, u: Any) -> np.ndarray:
        u, space = np.asarray(u, float), self._plan.space
        if u.shape != self.start.shape or not np.isfinite(u).all():
            raise ValueError(f"u must be {len(self.start)} finite numbers, but is {u!r:.80}.")
        return np.clip(u, space.lower, space.upper)

    def _run(self, *blocks: Rows) -> Values:
        results = tuple(map(self._evaluate, blocks))
        failed = np.concatenate([~np.isfinite(a).reshape(len(a), -1).all(1) for a in results])
        self.evaluations += len(failed)
        self.failures += int(failed.sum())
        if failed.all() or 1 - failed.mean() < self._plan.options.min_success:
            raise EvaluationError(
                f"{failed.sum()} of {len(failed)} evaluations failed. "
                f"The first error: {self._plan.evaluator.first_error or 'NaN or infinity'}"
            )
        return results

    def _scored(self, point: np.ndarray) -> list[Scores]:
        if point.tobytes() not in self._scores:
            count = self._plan.count
            (result,) = self._run(at_point(jnp.asarray(point), jnp.arange(count)))
            nobody = jnp.zeros(count, bool)
            before = self._latest or [Scores(jnp.zeros(count), nobody, nobody)] * result.shape[1]
            self._latest = [s.updated(v, ~nobody) for s, v in zip(before, result.T, strict=True)]
            self._scores[point.tobytes()] = self._latest
        return self._scores[point.tobytes()]

    def values(self, u: Any) -> np.ndarray:
        """The robust objective, then the robust constraints."""
        with jax.enable_x64(True):
            return np.array([self._plan.value(scores) for scores in self._scored(self._point(u))])

    def jacobian(self, u: Any) -> np.ndarray:
        """The ensemble gradients of `values`, one in each row."""
        point = self._point(u)
        if point.tobytes() not in self._jacobians:
            with jax.enable_x64(True):
                frame = Frame(jnp.asarray(point), self._spread)
                baseline = [jnp.where(s.measured, s.values, jnp.nan) for s in self._scored(point)]
                probe, factors = self._lay(frame, jnp.stack(baseline))
                jacobian, status = self._read(frame, probe, factors, self._run(*probe.rows))
                if frame.lost or int(status) in (Status.FAILED, Status.NO_SPREAD):
                    raise EvaluationError("The perturbations gave no Jacobian. Raise std or size.")
            self._jacobians[point.tobytes()] = np.array(jacobian)
        return self._jacobians[point.tobytes()].copy()

    def fun(self, u: Any) -> float:
        """The robust objective."""
        return float(self.values(u)[0])

    def jac(self, u: Any) -> np.ndarray:
        """Its ensemble gradient."""
        return self.jacobian(u)[0]

    @property
    def bounds(self) -> Any:
        """The bounds, as `scipy.optimize.Bounds`."""
        from scipy.optimize import Bounds

        return Bounds(self._plan.space.lower, self._plan.space.upper)

    def constraints(self, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
        """The `NonlinearConstraint` that keeps the loss's other outputs within these limits."""
        from scipy.optimize import NonlinearConstraint

        return NonlinearConstraint(
            lambda u: self.values(u)[1:], lower, upper, jac=lambda u: self.jacobian(u)[1:]
        )

    def minimize(self, *constraints: Any, method: str = "SLSQP", **keywords: Any) -> Any:
        """Run `scipy.optimize.minimize`, scaled so that no unit matters.

        Args:
            *constraints: From `constraints`, or SciPy's `LinearConstraint`s and
                `NonlinearConstraint`s of the controls, the latter with a `jac`.
            method: A method of SciPy's that takes gradients.
            **keywords: Passed on, such as `options={"maxiter": 20}`.

        Returns:
            SciPy's result: `x` and `fun` in your units, `success`, `status`, `message` and `nit`,
            with `evaluations` and `failures`.
        """
        from jaxenopt.optimisation.scipy_scaling import scaled_minimize

        result = scaled_minimize(self, self._ranges, constraints, method=method, **keywords)
        result.update(evaluations=self.evaluations, failures=self.failures)
        return result
