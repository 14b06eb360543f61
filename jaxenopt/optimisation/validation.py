"""What one point's simulations on every realisation show, for `evaluate` and for `validation=`."""

import hashlib
import json
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxenopt._fingerprint import fingerprint
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import Proposed, Record, Round, Simulated, Step
from jaxenopt.optimisation.record.result import Evaluation
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task import risk
from jaxenopt.optimisation.task.constraints import slack
from jaxenopt.optimisation.task.task import Task, in_own_terms, measures_of, slacks_of
from jaxenopt.simulators.evaluator import summary
from jaxenopt.status import EvaluationError, Status

_Z = 1.96  # Standard deviations, for 95%.
_MOST_GROUPS = 1000  # Beyond so many realisations, the jackknife leaves out several at a time.


def _wilson(share: float, count: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share of so many, which holds up near 0 and 1."""
    prior = _Z**2 / count
    half = _Z * (share * (1 - share) / count + prior / (4 * count)) ** 0.5
    low, high = np.clip((share + prior / 2 + np.array([-half, half])) / (1 + prior), 0, 1)
    return float(low), float(high)


def report_failures(round_: Round, what: str, is_fatal: bool) -> None:
    """Warn of failed realisations, or raise."""
    for error in round_.errors[round_.failed][:1]:
        text = f"{round_.failed.sum()} of the {round_.size} {what} failed"
        cause = f"The first error: {summary(error)}"
        if is_fatal:
            raise EvaluationError(f"{text}. {cause}")
        warnings.warn(f"{text}, and are left out. {cause}", RuntimeWarning, stacklevel=4)


class Scorer:
    """Judges a point by a task's objective and constraints."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._weights = np.asarray(task.weights, float)
        self._measures = measures_of(task)  # So a mistake in a risk measure costs no simulation.

    def step(self, simulated: Simulated) -> Step:
        """The step that a round of every realisation at one point makes."""
        task = self.task
        weights = self._weights
        values = simulated.values
        point = simulated.points[0]
        known = np.isfinite(values[:, 0])
        found = np.full(len(self._measures), np.nan)
        feasible = False
        if weights @ known:
            found[:] = [m.of_known(values[:, m.column], weights, known) for m in self._measures]
            shown = not task.constraints or known[weights > 0].all()
            feasible = bool(shown and (found[1:] <= slacks_of(task, values[known])).all())
        failures = int((~known).sum())
        levels = in_own_terms(self._measures, found)
        row = {"controls": point, "gradient": 0 * point, "std": 0 * point}
        row |= {"value": found[0], "best_value": found[0]}
        row |= {"constraints": levels, "best_constraints": levels}
        row |= {"evaluations": task.count, "failures": failures}
        return Step(
            row=row,
            controls=point,
            value=found[0],
            status=Status.STEPS_DONE if weights @ known else Status.FAILED,
            missing=failures,
            state={},
            feasible=feasible and task.linear.holds(point, task.controls.dtype),
        )

    def evaluation(self, record: Record) -> Evaluation:
        """What a record of one such round and its step shows."""
        step = record.steps[-1]
        outputs = views.outputs_at(record, step.controls)
        values = views.objective_of(record, outputs)
        limits = views.limits(record)
        value, standard_error = self._jackknifed(values)
        return Evaluation(
            value=value,
            standard_error=standard_error,
            values=values,
            outputs=views.mean_outputs(record),
            feasible=step.feasible,
            constraints=views.levels(limits),
            chances=self._chances(outputs, limits),
            failures=step.missing,
            first_error=summary(record.tally()[2]) or None,
            simulations=views.as_frame(record),
            _linear=views.linear_levels(record, step.controls),
        )

    def with_gain(self, start: Evaluation, result: Evaluation) -> Evaluation:
        """The result's evaluation, with its gain over the start's."""
        change, error = self._jackknifed(result.values, start.values)
        gain = 0 - self.task.objective.sign * change
        return replace(result, gain=gain, gain_se=error, start_values=start.values)

    def _jackknifed(self, values: np.ndarray, *others: np.ndarray) -> tuple[float, float | None]:
        """The robust objective of some values, less that of any others, and its standard error.

        Realisations that failed in either are left out. For the mean, there is a closed form.
        """
        sign = self.task.objective.sign
        weights = self._weights
        changes = values - sum(others)
        known = np.isfinite(changes) & (weights > 0)
        if not known.any():
            return np.nan, None

        def objective(kept: np.ndarray) -> float:
            each = (self._measures[0].of_known(sign * a, weights, kept) for a in (values, *others))
            return sign * (next(each) - sum(each))

        whole = objective(known)
        if known.sum() == 1:
            return whole, None
        if self.task.risk is risk.mean:
            shares = weights[known] / weights[known].sum()
            rest = np.maximum(1 - shares, np.finfo(float).eps)
            without = shares * (whole - changes[known]) / rest
        else:
            groups = np.full(len(known), -1)
            groups[known] = np.random.default_rng(0).permutation(known.sum()) % _MOST_GROUPS
            without = np.array([objective(known & (groups != g)) for g in range(groups.max() + 1)])
        return whole, float(np.sqrt((len(without) - 1) * without.var()))

    def _chances(
        self, outputs: np.ndarray, limits: list[views.Limit]
    ) -> dict[str, tuple[float, float, float]]:
        """For each limit of a chance constraint, the share that meets that constraint."""
        owners = [constraint for constraint in self.task.constraints for _ in constraint.sides]
        chances = {}
        for limit, owner in zip(limits, owners, strict=False):  # A point with no value has none.
            if owner.probability is None:
                continue
            values = outputs[:, limit.column]
            size = np.nanmean(np.abs(values))
            met = [s.sign * (values - s.bound) <= slack(owner, s, size) for s in owner.sides]
            share = float(np.average(np.all(met, 0), weights=self._weights))
            chances[str(limit)] = share, *_wilson(share, 1 / (self._weights @ self._weights))
        return chances


class Validation(Scorer):
    """A run's start and its result, on realisations that it never saw.

    Each is a round in the run's record that the method is not shown, so it cannot steer the run.
    """

    def __init__(self, request: Request, is_kept: bool) -> None:
        super().__init__(request.task)
        self._request = request
        self._labels = request.xs.names()
        found = fingerprint(request.xs.content() if is_kept else None)
        # Version 3 named a round by the public digest alone. So does ask and tell, which would
        # never end if caches among the private attributes renamed it at each resume.
        private = found["private"] * request.can_run
        self._digests = found["digest"] + private, found["digest"]

    def round_at(self, record: Record, point: np.ndarray) -> Round:
        """The record's round of these realisations at this point, which is added if it is new."""
        name, public = (
            hashlib.sha256(each.encode() + point.tobytes()).hexdigest()[:12]
            for each in self._digests
        )
        name = public if public in record.validation_rounds else name
        count = self.task.count
        if name not in record.validation_rounds:
            record.add(Proposed("score", np.arange(count), np.tile(point, (count, 1)), name))
        if self._labels and record.about["validation_labels"].get(name) != self._labels:
            record.about["validation_labels"][name] = self._labels
            record.mark_changed()
        return record.validation_rounds[name]

    def conclude(
        self, record: Record, rounds: list[Round], simulated: Callable[[Round], Simulated]
    ) -> Evaluation:
        """The outcome of the start's round and the result's, which the record then keeps too."""

        def evaluation(round_: Round) -> Evaluation:
            part = record.snapshot()
            step = self.step(simulated(round_))
            part.about = record.about | self._request.described()
            part.rounds = [round_]
            part.steps = [step]
            part.history = [step.row]
            return self.evaluation(part)

        outcome = self.with_gain(*map(evaluation, rounds))
        kept = {"controls": rounds[1].controls[0].tolist(), "result": outcome._to_json()}
        if json.dumps(kept) != json.dumps(record.validation):
            record.validation = kept
            record.mark_changed()
        return outcome
