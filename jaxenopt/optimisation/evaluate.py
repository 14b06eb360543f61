"""`evaluate`: some controls on every realisation. It is a run of one round, with a run's record."""

import warnings
from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxenopt._checks import is_tracing
from jaxenopt._storage import PathLike
from jaxenopt._types import Json, Loss, Numbers, PyTree
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.driver import Driver
from jaxenopt.optimisation.method import Course, Offer, Recall
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.evaluation import Evaluation
from jaxenopt.optimisation.record.record import Step
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task import risk as risks
from jaxenopt.optimisation.task.constraints import Constraints, slack
from jaxenopt.optimisation.task.measures import in_own_terms, measures_of, slacks_of
from jaxenopt.optimisation.task.objective import ObjectiveLike
from jaxenopt.optimisation.task.task import Task
from jaxenopt.optimisation.traced_loss import simulator_for
from jaxenopt.simulators.batch import summary
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status

_Z = 1.96  # Standard deviations, for 95%.


class _OneRound:
    """The method that scores its start, and ends."""

    takes_any_pairs = False

    def __init__(self, task: Task, key: Array, start: PyTree, **_: PyTree) -> None:
        self._task, self._point = task, np.asarray(task.flat(start))
        self._measures = measures_of(task)
        self.scales, self.expected_cost = np.zeros(len(self._point)), task.count

    def described(self) -> dict[str, Json]:
        return {}

    def course(self, last: Step | None, recall: Recall) -> Course:
        if last is not None:
            return
        task, point = self._task, self._point
        columns = np.repeat(point[:, None], task.count, 1)
        values = (yield "score", host_pairs(columns, np.arange(task.count))).values
        weights, known = np.asarray(task.weights, float), np.isfinite(values[:, 0])
        found, feasible = np.full(len(self._measures), np.nan), False
        if is_scored := bool(weights @ known):
            found[:] = [m.of_known(values[:, m.column], weights, known) for m in self._measures]
            shown = not task.constraints or known[weights > 0].all()
            feasible = bool(shown and (found[1:] <= slacks_of(task, values[known])).all())
        value, failures = np.array(found[0]), int((~known).sum())
        row = {"controls": point, "value": value, "best_value": value}
        row |= {"gradient": 0 * point, "std": 0 * point}
        row |= {"evaluations": np.array(task.count), "failures": np.array(failures)}
        row |= dict.fromkeys(
            ("constraints", "best_constraints"), in_own_terms(self._measures, found)
        )
        yield Step(
            row=row,
            controls=point,
            value=value,
            status=Status.STEPS_DONE if is_scored else Status.FAILED,
            missing=failures,
            state={},
            feasible=feasible and task.linear.holds(point, task.controls.dtype),
        )


_OFFER = Offer("evaluate", _OneRound, {}, constrained=True)


def request_at(
    xs: PyTree, controls: PyTree, score: Mapping[str, PyTree], maximize: bool
) -> Request:
    """The `Request` for an evaluation of this point, with these options of `evaluate`."""
    return Request(xs, controls, 0, score, maximize, _OFFER)


def jackknifed(
    task: Task, values: np.ndarray, others: np.ndarray | None = None
) -> tuple[float, float | None]:
    """The robust objective of some values, less that of any `others`, and its standard error.

    Realisations that failed in either are left out. With the mean, the jackknife has a closed form.
    """
    sign, weights, measure = (
        task.objective.sign,
        np.asarray(task.weights, float),
        measures_of(task)[0],
    )
    changes = values if others is None else values - others
    known = np.isfinite(changes) & (weights > 0)
    if not (count := int(known.sum())):
        return np.nan, None

    def objective(kept: np.ndarray) -> float:
        each = (
            measure.of_known(sign * a, weights, kept) for a in (values, others) if a is not None
        )
        return sign * (next(each) - sum(each))

    whole = objective(known)
    if count == 1:
        return whole, None
    if task.risk is risks.mean:
        shares = weights[known] / weights[known].sum()
        without = shares * (whole - changes[known]) / np.maximum(1 - shares, np.finfo(float).eps)
    else:
        everyone = np.arange(len(known))
        without = np.array([objective(known & (everyone != one)) for one in everyone[known]])
    return whole, float(np.sqrt((count - 1) * without.var()))


def _wilson(share: float, count: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share of so many, which holds up near 0 and 1."""
    prior = _Z**2 / count
    half = _Z * (share * (1 - share) / count + prior / (4 * count)) ** 0.5
    low, high = np.clip((share + prior / 2 + np.array([-half, half])) / (1 + prior), 0, 1)
    return float(low), float(high)


def _chances(run: Driver) -> dict[str, tuple[float, float, float]]:
    """For each limit of a chance constraint, the share that meets that constraint."""
    record, task, chances = run.record, run.task, dict[str, tuple[float, float, float]]()
    outputs, limits = views.outputs_at(record, record.steps[-1].controls), views.limits(record)
    weights, remaining = np.asarray(task.weights, float), iter(limits)
    for constraint in task.constraints if limits else ():
        own = [next(remaining) for _ in constraint.sides]
        if constraint.probability is not None:
            values = outputs[:, own[0].column]
            size = float(np.nanmean(np.abs(values)))
            met = [
                s.sign * (values - s.bound) <= slack(constraint, s, size) for s in constraint.sides
            ]
            share = float(weights[np.all(met, 0)].sum() / weights.sum())
            interval = _wilson(share, weights.sum() ** 2 / (weights @ weights))
            chances |= dict.fromkeys(map(str, own), (share, *interval))
    return chances


def evaluation_of(run: Driver) -> Evaluation:
    """What a finished evaluation shows."""
    record = run.record
    step, error = record.steps[-1], record.first_error()
    values = views.objective_of(record, views.outputs_at(record, step.controls))
    value, standard_error = jackknifed(run.task, values)
    return Evaluation(
        value=value,
        standard_error=standard_error,
        values=values,
        outputs=views.mean_outputs(record, step.controls),
        feasible=step.feasible,
        constraints=views.levels(record),
        chances=_chances(run),
        failures=step.missing,
        first_error=error and summary(error),
        simulations=views.as_frame(record),
    )


def finished(run: Driver, simulator: Simulator, progress: bool | None) -> Evaluation:
    """Run what remains of an evaluation. Whether its failures are an error is for the caller."""
    try:
        run.finish(simulator, progress)
    except EvaluationError:
        if not run.record.steps:  # The executor failed.
            raise
    return evaluation_of(run)


def report_failures(check: Evaluation, what: str, fatal: bool) -> None:
    """Warn of failed realisations, or raise if all failed."""
    text = f"{check.failures} of the {len(check.values)} {what} failed"
    cause = f"The first error: {check.first_error}"
    if fatal and np.isnan(check.value):
        raise EvaluationError(f"{text}. {cause}")
    if check.failures:
        warnings.warn(f"{text}, and are left out. {cause}", RuntimeWarning, stacklevel=3)


def evaluate(
    loss: Loss,
    xs: PyTree,
    controls: PyTree,
    *,
    objective: ObjectiveLike | None = None,
    weights: Numbers | None = None,
    risk: risks.Risk | None = None,
    constraints: Constraints | None = None,
    maximize: bool = False,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Evaluation:
    """Run some controls on every realisation, as when checking a result on ones that it never saw.

    The options are those of `minimize`. Realisations that fail are left out, with a warning.

    Args:
        loss: JAX code or a `Simulator`.
        xs: The realisations.
        controls: The point, in the form of a start.
        objective: Which output is the objective.
        weights: One for each realisation.
        risk: In place of the mean.
        constraints: Those that `feasible` is to judge.
        maximize: Whether the objective should be large, so that `risk` guards against low values.
        checkpoint: A file that keeps every simulation. The same call again runs only what it lacks.
        overwrite: Start afresh, and replace the checkpoint.
        progress: Whether to show a progress bar.

    Raises:
        EvaluationError: Every realisation failed.

    Examples:
        >>> check = eo.evaluate(eo.Simulator(lambda x, u: x * u[0]), [1.0, 3.0], [2.0])
        >>> print(check.value, check.standard_error, check.values)
        4.0 2.0 [2. 6.]
    """
    score = {"objective": objective, "weights": weights, "risk": risk, "constraints": constraints}
    if is_tracing(xs, controls, score):
        raise TypeError("evaluate does not work under jit, vmap or grad. There, vmap the loss.")
    simulator, controls = simulator_for(loss, xs, controls, score)
    run = Driver(request_at(xs, controls, score, bool(maximize)), checkpoint, overwrite, None)
    check = finished(run, simulator, progress)
    report_failures(check, "simulations", fatal=True)
    return check
