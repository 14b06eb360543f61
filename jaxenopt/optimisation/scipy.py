"""`ScipyAdapter`: robust values and ensemble Jacobians for SciPy's constrained optimisers."""

import functools
import inspect
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It imports `scipy.optimize` only when that is first used.

from jaxenopt._checks import on_device, single_key, whole_number
from jaxenopt._jax.programs import call
from jaxenopt._jax.widths import in_32_bits, in_64_bits, in_either_width, is_widened
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.definition import Values
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.evaluation.outputs import every_output
from jaxenopt.evaluation.pairs import Blocks, Pairs, failed_rows, pairs_at
from jaxenopt.optimisation.perturbations import Design, Perturbations, default_size
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.constraints import Linear, LinearConstraint
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.task import (
    Task,
    TaskOptions,
    given_root,
    refuse_unknown,
    split_options,
)
from jaxenopt.sampling.gaussian import Frame
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

_OPTIONS = (
    "lower", "upper", "std", "estimator", "size",
    "reg", "sampling", "weights", "x_mean", "min_success",
)  # fmt: skip
_SPREAD = 0.01  # Of a control's range. SciPy's line searches need Jacobians that fit the values.
_MOST_FAILED_POINTS = 25  # In a row. After that the simulator is at fault, and not the points.
_NEARER = 30  # How much nearer the perturbations are tried again, after too many have failed.
_SLACK = 1e-5  # Ten times SLSQP's tolerance, which it allows itself when it ends.

Point = tuple[float, ...]  # Flat controls, as a key.
_updated = jax.jit(jax.vmap(Scores.updated, (0, 1, None)))  # For each output.


def _task_of(loss: Loss, xs: PyTree, start: PyTree, options: TaskOptions) -> Task:
    """The task with all of the loss's outputs, in 64 bits unless those would change a JAX loss."""

    def with_all_outputs(loss: Loss) -> Task:
        task = Task.of(loss, xs, start, options)
        task.evaluator.needs = every_output
        task.evaluator.select = None if is_simulated else lambda outputs: outputs.values
        return task

    is_simulated = isinstance(loss, Simulator) or not callable(loss)
    task = with_all_outputs(loss if is_simulated else in_either_width(loss))
    in_jax = task.evaluator if isinstance(task.evaluator, JaxEvaluator) else None
    if in_jax and is_widened() and in_jax.depends_on_width(task.flat(start)):
        return with_all_outputs(functools.partial(in_32_bits, loss))
    return task


def _design(
    task: Task,
    estimator: PyTree = None,
    size: int | None = None,
    sampling: str = "orthogonal",
    reg: Numbers | str = 0.0,
) -> Design:
    """How Jacobians are estimated."""
    d = task.controls.size
    if size is None:
        size = d + 1 if estimator is None else default_size(task, task.count)
    estimator = resolve("plain" if estimator is None else estimator)
    if isinstance(estimator, Estimator):
        design = Design(task, estimator, whole_number("size", size, 2), sampling, reg, task.count)
        if design.slots >= task.count:
            return design
    raise ValueError("Use an estimator of eo.define_estimator, with a size of at least M.")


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
        asked, own = split_options({n: v for n, v in options.items() if v is not None}, _OPTIONS)
        with in_64_bits():
            controls = Controls.like(start)
            flat = np.asarray(controls.broadcast("start", start), float)
            start = controls.present(flat)
            self._task = task = _task_of(loss, xs, start, asked)
            task.checked_start(start)
            std = given_root(task, own.pop("std", None), None)
            self._design = _design(task, **own)
            self._key = single_key(key)
        with np.errstate(over="ignore"):
            scales = Scales.of(np, np.clip(flat, *task.bounds), task.bounds, std)
        # SciPy's methods keep to one scale, so bounds far from a start of some size are set aside.
        room = np.minimum(flat - task.bounds.lower, task.bounds.upper - flat)
        formal = scales.is_implausible(room) & (flat != 0)
        ranges = np.asarray(np.where(formal, scales.guess, scales.first))
        self._order = controls.order
        self._bounds = np.take(task.bounds, self._order, 1)
        self._ranges = np.where(ranges > 0, ranges, 1)[self._order]
        self._spread = (_SPREAD * ranges if std is None else std) * (scales.width > 0)
        self.names = controls.names
        self.start = flat[self._order]
        self.evaluations = self.failures = self._failed_points = 0

        self._evaluate = task.evaluator.listed
        if isinstance(task.evaluator, JaxEvaluator):
            self._evaluate = jax.jit(self._evaluate)
        self._perturb = jax.jit(self._perturbations)
        self._gradient = jax.jit(self._design.gradient)
        self._means = jax.jit(jax.vmap(task.value))
        # Scores lead with the outputs.
        self._latest: Scores | None = None
        self._tried = functools.cache(self._try)
        self._jacobian_at = functools.cache(self._find_jacobian)

    def _point(self, u: PyTree) -> Point:
        """The flat point of SciPy's vector, or of controls like the start."""
        if hasattr(u, "items"):
            u = self._task.controls.broadcast("u", u)[self._order]
        u = np.asarray(u, float)
        if u.shape != self.start.shape or not np.isfinite(u).all():
            raise ValueError(f"u must be {len(self.start)} finite numbers, but is {u!r:.80}.")
        return tuple(np.clip(u, *self._bounds)[np.argsort(self._order)])

    def _present(self, u: np.ndarray) -> PyTree:
        return self._task.controls.present(np.array(self._point(u)))

    def _run(self, *lists: Pairs) -> Values:
        results = tuple(map(self._evaluate, lists))
        failed = np.concatenate(list(map(failed_rows, results)))
        self.evaluations += len(failed)
        self.failures += int(failed.sum())
        if failed.all() or self._task.too_few(len(failed), (~failed).sum()):
            raise EvaluationError(
                f"{failed.sum()} of {len(failed)} evaluations failed. "
                f"The first error: {self._task.evaluator.first_error or 'NaN or infinity'}"
            )
        return results

    def _try(self, point: Point) -> Scores | EvaluationError:
        """A failure is returned, so that it is remembered too."""
        try:
            (result,) = self._run(call(pairs_at, (), np.array(point), np.arange(self._task.count)))
        except EvaluationError as error:
            self._failed_points += 1
            return error
        before = self._latest or Scores.unknown(result.shape[::-1], result.dtype)
        self._latest = scores = _updated(before, result, True)
        self._failed_points = 0
        return scores

    def _scored(self, point: Point) -> Scores:
        scores = self._tried(point)
        if isinstance(scores, EvaluationError):
            raise scores
        return scores

    def values(self, u: PyTree) -> np.ndarray:
        """The robust objective, then the robust constraints. A failed point raises an error."""
        with in_64_bits():
            return np.array(self._means(self._scored(self._point(u))))

    def _trial_values(self, u: PyTree) -> np.ndarray:
        """As `values`, but a failed point has an infinite objective, if there is a sound one.

        That rejects the point, so its constraints need only be finite.
        """
        try:
            return self.values(u)
        except EvaluationError:
            if not self._latest or self._failed_points > _MOST_FAILED_POINTS:
                raise
        with in_64_bits():
            return np.append(np.inf, self._means(self._latest)[1:])

    def _perturbations(self, frame: Frame, scores: Scores) -> tuple[Perturbations, Blocks]:
        """The same ones at every point, so that the Jacobian is a smooth function of it."""
        design = self._design
        slots = jnp.arange(design.slots) % self._task.count
        times = jnp.bincount(slots, length=self._task.count).astype(float)
        factors = design.slots * (self._task.weights / times)[slots]
        return design.perturb(self._key, 0, frame, design.draw(self._key), slots, factors, scores)

    def _estimate(self, point: Point, spread: np.ndarray) -> np.ndarray:
        frame = Frame(*on_device((np.array(point), spread)))
        perturbations, lists = self._perturb(frame, self._scored(point))
        jacobian, status, _ = self._gradient(perturbations, self._run(*lists))
        if frame.lost or int(status) in (Status.FAILED, Status.NO_SPREAD):
            raise EvaluationError("The perturbations gave no Jacobian. Raise std or size.")
        return np.divide(jacobian, frame.unit)

    def _find_jacobian(self, point: Point) -> np.ndarray:
        self._scored(point)
        failures = self.failures
        try:
            return self._estimate(point, self._spread)
        except EvaluationError:  # Nearer ones may keep out of a region that crashes.
            if self.failures == failures:
                raise
        return self._estimate(point, self._spread / _NEARER)

    def jacobian(self, u: PyTree) -> np.ndarray:
        """The ensemble gradients of `values`, one in each row."""
        with in_64_bits():
            # Indexing would give strided rows, which SLSQP misreads.
            return self._jacobian_at(self._point(u)).take(self._order, 1)

    def fun(self, u: PyTree) -> float:
        """The robust objective. It is infinite at a point that fails, so SciPy backs off."""
        return float(self._trial_values(u)[0])

    def jac(self, u: PyTree) -> np.ndarray:
        """Its ensemble gradient."""
        return self.jacobian(u)[0]

    @property
    def bounds(self) -> "scipy.optimize.Bounds":
        """The bounds, as `scipy.optimize.Bounds`."""
        return scipy.optimize.Bounds(*self._bounds.copy())

    def constraints(
        self, lower: Numbers = -np.inf, upper: Numbers = np.inf
    ) -> "scipy.optimize.NonlinearConstraint":
        """The `NonlinearConstraint` that keeps the loss's other outputs within these limits."""
        return scipy.optimize.NonlinearConstraint(
            lambda u: self._trial_values(u)[1:], lower, upper, jac=lambda u: self.jacobian(u)[1:]
        )

    def minimize(
        self, *constraints: PyTree, method: str = "SLSQP", **keywords: PyTree
    ) -> "scipy.optimize.OptimizeResult":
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
        scaled = _Scaled(self, constraints)
        found = scaled.minimize(method, **keywords)
        measured = np.asarray(self._scored(self._point(scaled.unscaled(found.x))).measured)
        missing = (~measured.all(0) & (np.asarray(self._task.weights) > 0)).sum()
        if missing and len(measured) > 1 and any(hasattr(c, "fun") for c in constraints):
            message = f"{missing} realisations failed at x, so it is not known to be feasible"
            found.update(success=False, message=message)
        result = scaled.reported(found, "success", "message")
        result.update(evaluations=self.evaluations, failures=self.failures)
        return result


def _row_sizes(jacobian: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(jacobian, axis=-1)
    return np.where(sizes > 0, sizes, 1)


class _Scaled:
    """The problem over z, where u = start + ranges · z.

    SciPy's tolerances are absolute, so in it everything is of size one.
    """

    def __init__(self, problem: ScipyAdapter, constraints: Sequence[PyTree]) -> None:
        self._problem = problem
        self._ranges = problem._ranges
        # Linear ones come first, so that a mistake in one costs no simulation.
        kinds = LinearConstraint | scipy.optimize.LinearConstraint
        self._constraints = [self._linear(c) for c in constraints if isinstance(c, kinds)]
        self._constraints += [self._nonlinear(c) for c in constraints if not isinstance(c, kinds)]
        self._level = problem.fun(problem.start)
        self._size = _row_sizes(problem.jac(problem.start) * self._ranges)
        self._sound = np.zeros_like(self._ranges)  # The latest point that did not fail.
        self._highest = 0.0

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        return self._problem.start + self._ranges * z

    def _or_sound(self, z: np.ndarray) -> np.ndarray:
        """The point, or if it fails, one that did not. SciPy may ask for a failed one's slope."""
        return z if np.isfinite(self._problem.fun(self.unscaled(z))) else self._sound

    def _linear(self, given: PyTree) -> "scipy.optimize.LinearConstraint":
        problem = self._problem
        matrix, *limits = Linear.of(problem._task.controls, [given])
        matrix = matrix[:, problem._order]
        sizes = _row_sizes(matrix * self._ranges)
        return scipy.optimize.LinearConstraint(
            matrix * self._ranges / sizes[:, None],
            *((limit - matrix @ problem.start) / sizes for limit in limits),
            getattr(given, "keep_feasible", False),
        )

    def _nonlinear(self, given: PyTree) -> "scipy.optimize.NonlinearConstraint":
        if not isinstance(given, scipy.optimize.NonlinearConstraint) or not callable(given.jac):
            raise TypeError(
                "A constraint must be a LinearConstraint, or a NonlinearConstraint with a function "
                f"as its jac, but got {given!r:.60}."
            )

        def slopes(z: np.ndarray) -> np.ndarray:
            found = given.jac(self.unscaled(z))
            # SciPy refuses a mix of sparse and dense Jacobians.
            dense = found.toarray() if scipy.sparse.issparse(found) else found
            return np.atleast_2d(dense) * self._ranges

        sizes = _row_sizes(slopes(0 * self._ranges))
        if not sizes.size:
            raise ValueError(
                "The loss returns no constraints. Return [objective, constraint, ...]."
            )
        return scipy.optimize.NonlinearConstraint(
            lambda z: given.fun(self.unscaled(z)) / sizes,
            given.lb / sizes,
            given.ub / sizes,
            jac=lambda z: slopes(self._or_sound(z)) / sizes[:, None],
            keep_feasible=given.keep_feasible,
        )

    def _fun(self, z: np.ndarray) -> float:
        """The scaled objective. A failed point gets a high finite value, so searches can go on."""
        value = (self._problem.fun(self.unscaled(z)) - self._level) / self._size
        if not np.isfinite(value):
            slope = 11 if self._constraints else 1
            return self._highest + slope * np.linalg.norm(z - self._sound)
        self._sound = z.copy()
        self._highest = max(self._highest, value)
        return value

    def _is_feasible(self, z: np.ndarray) -> bool:
        for constraint in self._constraints:
            values = constraint.fun(z) if hasattr(constraint, "fun") else constraint.A @ z
            if (np.maximum(constraint.lb - values, values - constraint.ub) > _SLACK).any():
                return False
        return True

    def reported(self, state: PyTree, *names: str) -> "scipy.optimize.OptimizeResult":
        """SciPy's state, with these of its fields, in the user's units."""
        if not isinstance(state, dict):  # Some methods give only the point.
            state = {"x": state}
        u = self.unscaled(state["x"])
        return scipy.optimize.OptimizeResult(
            x=self._problem._present(u),
            fun=self._problem.fun(u),
            **{name: state[name] for name in ("status", "nit", *names) if name in state},
        )

    def _in_users_units(self, callback: Callable[..., object]) -> Callable[..., object]:
        """The callback, given the user's units. SciPy tells its two forms by parameter names."""
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda intermediate_result: callback(
                intermediate_result=self.reported(intermediate_result)
            )
        return lambda z, *state: callback(
            self._problem._present(self.unscaled(z)), *map(self.reported, state)
        )

    def minimize(
        self, method: str, callback: Loss | None = None, **keywords: PyTree
    ) -> "scipy.optimize.OptimizeResult":
        """SciPy's result, at a point that did not fail. Its `success` needs a feasible one."""
        problem = self._problem
        with np.errstate(over="ignore"):
            limits = (problem._bounds - problem.start) / self._ranges
        limits = np.where(abs(limits) < 1e12, limits, np.copysign(np.inf, limits))
        found = scipy.optimize.minimize(
            self._fun,
            np.zeros_like(self._ranges),
            method=method,
            jac=lambda z: problem.jac(self.unscaled(self._or_sound(z))) * self._ranges / self._size,
            bounds=scipy.optimize.Bounds(*limits),
            constraints=self._constraints,
            callback=callback and self._in_users_units(callback),
            **keywords,
        )
        if not np.isfinite(problem.fun(self.unscaled(found.x))):
            found.update(
                x=self._sound, success=False, message="The search ended where the simulations fail"
            )
        elif found.success and not self._is_feasible(found.x):
            found.update(success=False, message="The search ended at a point that is not feasible")
        return found
