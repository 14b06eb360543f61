"""`ScipyAdapter`: robust values and ensemble Jacobians for SciPy's constrained optimisers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import non_negative_scalar, on_device, single_key, whole_number
from jaxenopt._jax.programs import call
from jaxenopt._jax.widths import in_32_bits, in_64_bits, in_either_width, is_widened
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import is_pandas
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.definition import Values
from jaxenopt.estimators.ensemble import own_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.evaluation.outputs import Outputs, every_output
from jaxenopt.evaluation.pairs import Blocks, Pairs, failed_rows, pairs_at
from jaxenopt.optimisation.perturbations import Design, Perturbations, default_size
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.constraints import Linear, LinearConstraint
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.spread import given_root
from jaxenopt.optimisation.task.task import Task, refuse_unknown, split_options
from jaxenopt.sampling.frame import Frame
from jaxenopt.sampling.schemes import check_scheme
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

if TYPE_CHECKING:
    from scipy import optimize

_OPTIONS = (
    "lower", "upper", "std", "estimator", "size",
    "reg", "sampling", "weights", "x_mean", "min_success",
)  # fmt: skip
_SPREAD = 0.01  # Of a control's range. SciPy's line searches need Jacobians that fit the values.

_MOST_FAILED_POINTS = 25  # In a row. After that the simulator is at fault, and not the points.
_NEARER = 30  # How much nearer the perturbations are tried again, after too many have failed.


def _design(task: Task, given: Mapping[str, PyTree]) -> tuple[Design, int]:
    """How Jacobians are estimated, and how many realisations are dealt to the members."""
    d, estimator = task.controls.size, resolve(given.get("estimator", "plain"))
    usual = default_size(d, task.count, np.inf, False) if "estimator" in given else d + 1
    size = whole_number("size", given.get("size", usual), 2)
    design = Design(task, estimator, size, given.get("sampling", "orthogonal"))
    check_scheme(design.sampling, d, size, True)
    if (
        not isinstance(estimator, Estimator)
        or (slots := design.planned(task.count)[1]) < task.count
    ):
        raise ValueError("Use an estimator of eo.define_estimator, with a size of at least M.")
    return design, slots


def _perturb(
    design: Design, dealt: int, reg: Array, key: Array, frame: Frame, baseline: Array
) -> tuple[Perturbations, Blocks]:
    """The same perturbations at every point, so that the Jacobian is a smooth function of it."""
    task, draws = design.task, design.draw(key)
    slots = jnp.arange(dealt, dtype=jnp.int32) % task.count
    times = jnp.bincount(slots, length=task.count).astype(task.controls.dtype)
    factors = dealt * (task.weights / times)[slots]
    baseline = baseline[:, slots] * factors[None]
    ensemble = design.ensemble(draws, slots, baseline=baseline, reg=reg, given_key=own_key(key, 0))
    estimator = cast(Estimator, design.estimator)
    return Perturbations(ensemble, (), factors, draws).within(estimator, task.bounds, frame)


def _estimate_jacobian(
    design: Design, frame: Frame, perturbations: Perturbations, results: Values
) -> tuple[Array, Array]:
    values, estimator = perturbations.values(frame, results), cast(Estimator, design.estimator)
    result, status = estimator.finish(perturbations.ensemble, perturbations.blocks, values)
    return result.gradient / frame.unit[None], status


def _ranges(scales: Scales, start: np.ndarray, task: Task) -> np.ndarray:
    """SciPy's methods keep to one scale, so bounds far from a start of some size are set aside."""
    lower, upper = map(np.asarray, task.bounds)
    room = np.minimum(start - lower, upper - start)
    formal = scales.is_implausible(room) & (start != 0)
    return np.asarray(np.where(formal, scales.guess, scales.first))


def _all_outputs(outputs: Outputs) -> Array:
    return outputs.values


class ScipyAdapter:
    """A loss that returns `[objective, constraint, ...]`, made ready for `scipy.optimize.minimize`.

    Values are means over the realisations, and Jacobians are ensemble gradients. The objective and
    the constraints share every simulation, and no point is simulated twice. It works in float64.

    Args:
        loss: `loss(x, u)`: JAX code or a `Simulator`. A dict's outputs count in its own order.
        xs: The realisations, or None.
        start: The first controls: a vector, a dict, a pandas object or any pytree. The loss gets
            them in that form. SciPy sees them as one vector, in your own order.
        key: An integer or a JAX key.
        **options: `lower`, `upper`, `std`, `estimator`, `size`, `reg`, `sampling`, `weights`,
            `x_mean` and `min_success`, as for `minimize`. By default the estimator is `plain`
            with d + 1 members, since SciPy's methods expect Jacobians with little noise.

    Attributes:
        start: The first controls, as SciPy's vector.
        names: The name of each entry of that vector.
        evaluations: The pairs evaluated so far.
        failures: How many of them failed.

    Examples:
        >>> loss = lambda x, u: jnp.array([((u - x) ** 2).sum(), u[0] + u[1]])
        >>> problem = eo.ScipyAdapter(loss, [1.0, 3.0], [0.0, 0.0], lower=-5, upper=5)
        >>> print(problem.minimize(problem.constraints(upper=2.0)).x.round(2))
        [1. 1.]
    """

    def __init__(
        self, loss: Loss, xs: PyTree, start: PyTree, *, key: KeyLike = 0, **options: PyTree
    ) -> None:
        refuse_unknown(options, _OPTIONS)
        if callable(options.get("std")):
            raise ValueError("SciPy's methods have no steps to count. Give std as numbers.")
        if (
            isinstance(start, tuple)
            and not hasattr(start, "_fields")
            and all(map(np.isscalar, start))
        ):
            start = list(start)
        with in_64_bits():
            layout = dataclasses.replace(Controls.like(start), dtype=np.dtype(float))
            start = layout.present(np.asarray(layout.broadcast("start", start), float))
        self._order, self.names = layout.order, layout.names
        self.start = np.asarray(layout.broadcast("start", start))[self._order]
        given = {name: value for name, value in options.items() if value is not None}
        asked, _ = split_options(given, _OPTIONS)
        with in_64_bits():

            def task_of(loss: Loss) -> Task:
                task = Task.of(loss, xs, start, asked)
                task.evaluator.needs = every_output
                task.evaluator.select = None if isinstance(loss, Simulator) else _all_outputs
                return task

            task = task_of(
                loss if isinstance(loss, Simulator) or not callable(loss) else in_either_width(loss)
            )
            in_jax = task.evaluator if isinstance(task.evaluator, JaxEvaluator) else None
            if in_jax and is_widened() and in_jax.depends_on_width(jnp.asarray(self.start)):
                task = task_of(functools.partial(in_32_bits, loss))
            self._task = task
            design, dealt = _design(task, given)
            flat, std = task.checked_start(start)[0], given_root(task, given.get("std"), None)
            with np.errstate(over="ignore"):
                scales = Scales.of(np, np.clip(flat, *task.bounds), task.bounds, std)
            ranges = _ranges(scales, np.asarray(flat), task)
            self._ranges = np.where(ranges > 0, ranges, 1)[self._order]
            self._spread = (_SPREAD * ranges if std is None else std) * (scales.width > 0)
            reg = non_negative_scalar("reg (λ)", given.get("reg", 0.0))
            self._perturb = jax.jit(
                functools.partial(_perturb, design, dealt, reg, single_key(key))
            )
        self._estimate_jacobian = jax.jit(functools.partial(_estimate_jacobian, design))
        self._evaluate: Callable[[Pairs], Array] = lambda pairs: task.evaluator.listed(pairs)
        if not isinstance(loss, Simulator):
            self._evaluate = jax.jit(self._evaluate)
        self._latest: list[Scores] = []
        self._scores: dict[bytes, list[Scores] | EvaluationError] = {}
        self._jacobians: dict[bytes, np.ndarray] = {}
        self.evaluations = self.failures = self._failed_points = 0

    def _point(self, u: PyTree) -> np.ndarray:
        """The flat point of SciPy's vector, or of controls like the start."""
        if isinstance(u, Mapping) or is_pandas(u):
            u = self._task.controls.broadcast("u", u)[self._order]
        u = np.asarray(u, float)
        if u.shape != self.start.shape or not np.isfinite(u).all():
            raise ValueError(f"u must be {len(self.start)} finite numbers, but is {u!r:.80}.")
        return np.clip(u[np.argsort(self._order)], *self._task.bounds)

    def _value(self, scores: Scores) -> Array:
        return scores.value(self._task.risk, self._task.weights)

    def _run(self, *blocks: Pairs) -> Values:
        results = tuple(map(self._evaluate, blocks))
        failed = np.concatenate([call(failed_rows, (), result) for result in results])
        self.evaluations += len(failed)
        self.failures += int(failed.sum())
        if failed.all() or 1 - failed.mean() < self._task.min_success:
            raise EvaluationError(
                f"{failed.sum()} of {len(failed)} evaluations failed. "
                f"The first error: {self._task.evaluator.first_error or 'NaN or infinity'}"
            )
        return results

    def _score(self, point: np.ndarray) -> list[Scores]:
        count = self._task.count
        (result,) = self._run(call(pairs_at, (), point, np.arange(count)))
        nobody = jnp.zeros(count, bool)
        before = self._latest or [Scores(jnp.zeros(count), nobody, nobody)] * result.shape[1]
        self._latest = [s.updated(v, ~nobody) for s, v in zip(before, result.T, strict=True)]
        return self._latest

    def _scored(self, point: np.ndarray) -> list[Scores]:
        if point.tobytes() not in self._scores:
            try:
                self._scores[point.tobytes()], self._failed_points = self._score(point), 0
            except EvaluationError as error:
                self._scores[point.tobytes()] = error
                self._failed_points += 1
        if isinstance(scores := self._scores[point.tobytes()], EvaluationError):
            raise scores
        return scores

    def values(self, u: PyTree) -> np.ndarray:
        """The robust objective, then the robust constraints. A failed point raises an error."""
        with in_64_bits():
            return np.array([self._value(scores) for scores in self._scored(self._point(u))])

    def _trial_values(self, u: PyTree) -> np.ndarray | None:
        """As `values`, but None at a failed point, while there is a sound one to back off to."""
        try:
            return self.values(u)
        except EvaluationError:
            if not self._latest or self._failed_points > _MOST_FAILED_POINTS:
                raise
            return None

    def _missing(self, u: PyTree) -> int:
        """How many realisations that have a weight failed at this point."""
        measured = np.all([scores.measured for scores in self._scored(self._point(u))], 0)
        return int((~measured & (np.asarray(self._task.weights) > 0)).sum())

    def _jacobian(self, point: np.ndarray, spread: np.ndarray) -> np.ndarray:
        frame = Frame(*on_device((point, spread)))
        baseline = [jnp.where(s.measured, s.values, jnp.nan) for s in self._scored(point)]
        perturbations, lists = self._perturb(frame, jnp.stack(baseline))
        jacobian, status = self._estimate_jacobian(frame, perturbations, self._run(*lists))
        if frame.lost or int(status) in (Status.FAILED, Status.NO_SPREAD):
            raise EvaluationError("The perturbations gave no Jacobian. Raise std or size.")
        return np.array(jacobian)[:, self._order]

    def jacobian(self, u: PyTree) -> np.ndarray:
        """The ensemble gradients of `values`, one in each row."""
        point = self._point(u)
        if point.tobytes() not in self._jacobians:
            with in_64_bits():
                self._scored(point)
                failures = self.failures
                try:
                    jacobian = self._jacobian(point, self._spread)
                except EvaluationError:  # Nearer ones may keep out of a region that crashes.
                    if self.failures == failures:
                        raise
                    jacobian = self._jacobian(point, self._spread / _NEARER)
            self._jacobians[point.tobytes()] = jacobian
        return self._jacobians[point.tobytes()].copy()

    def fun(self, u: PyTree) -> float:
        """The robust objective. It is infinite at a point that fails, so SciPy backs off."""
        values = self._trial_values(u)
        return np.inf if values is None else float(values[0])

    def jac(self, u: PyTree) -> np.ndarray:
        """Its ensemble gradient."""
        return self.jacobian(u)[0]

    @property
    def bounds(self) -> "optimize.Bounds":
        """The bounds, as `scipy.optimize.Bounds`."""
        from scipy.optimize import Bounds

        return Bounds(*(bound[self._order] for bound in self._task.bounds))

    def constraints(
        self, lower: Numbers = -np.inf, upper: Numbers = np.inf
    ) -> "optimize.NonlinearConstraint":
        """The `NonlinearConstraint` that keeps the loss's other outputs within these limits."""
        from scipy.optimize import NonlinearConstraint

        def outputs(u: np.ndarray) -> np.ndarray:
            values = self._trial_values(u)
            if values is None:  # The objective rejects the point, so these need only be finite.
                with in_64_bits():
                    values = np.array(list(map(self._value, self._latest)))
            return values[1:]

        return NonlinearConstraint(outputs, lower, upper, jac=lambda u: self.jacobian(u)[1:])

    def minimize(
        self, *constraints: PyTree, method: str = "SLSQP", **keywords: PyTree
    ) -> "optimize.OptimizeResult":
        """Run `scipy.optimize.minimize`, scaled so that no unit matters.

        Args:
            *constraints: From `constraints`, or `LinearConstraint`s, or SciPy's
                `NonlinearConstraint`s of the controls, the latter with a `jac`.
            method: A method of SciPy's that takes gradients.
            **keywords: Passed on, such as `options={"maxiter": 20}`. A `callback` gets your units.

        Returns:
            SciPy's result: `x` in the form of `start`, `fun` in your units, `success`, `status`,
            `message` and `nit`, with `evaluations` and `failures`. `success` is true only if every
            constraint holds at `x`, to 1e-5 of its change over the controls' ranges, and no
            realisation that a constraint depends on failed there.
        """
        from scipy import optimize

        from jaxenopt.optimisation.scipy.scaling import Scaled

        def present(u: np.ndarray) -> PyTree:
            return self._task.controls.present(self._point(u))

        def for_scipy(given: PyTree) -> PyTree:
            if not isinstance(given, LinearConstraint | optimize.LinearConstraint):
                return given
            matrix, *limits = Linear.of(self._task.controls, [given])
            kept = getattr(given, "keep_feasible", False)
            return optimize.LinearConstraint(matrix[:, self._order], *limits, kept)

        constraints = tuple(map(for_scipy, constraints))
        result = Scaled(self, self._ranges, constraints, present).minimize(method, **keywords)
        simulated = len(self.values(result.x)) > 1 and any(hasattr(c, "fun") for c in constraints)
        if simulated and (missing := self._missing(result.x)):
            message = f"{missing} realisations failed at x, so it is not known to be feasible"
            result.update(success=False, message=message)
        result.update(x=present(result.x), evaluations=self.evaluations, failures=self.failures)
        return result
