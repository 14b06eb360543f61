"""`evaluate`: some controls on every realisation. It is a run of one round, with a run's record."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jaxenopt._checks import is_tracing
from jaxenopt._storage import PathLike
from jaxenopt._types import Json, Loss, Numbers, PyTree
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.driver import Driver
from jaxenopt.optimisation.method import Course, Offer, Recall
from jaxenopt.optimisation.record.record import Step
from jaxenopt.optimisation.record.result import Evaluation, Result
from jaxenopt.optimisation.request import Request
from jaxenopt.optimisation.task.constraints import Constraints
from jaxenopt.optimisation.task.objective import ObjectiveLike
from jaxenopt.optimisation.task.risk import Risk
from jaxenopt.optimisation.task.task import Task
from jaxenopt.optimisation.validation import Scorer, report_failures
from jaxenopt.status import EvaluationError


class _OneRound(Scorer):
    """The method that scores its start, and ends."""

    takes_any_pairs = False

    def __init__(self, task: Task, key: Array, start: PyTree) -> None:
        super().__init__(task)
        self._point = np.asarray(task.flat(start))
        self.scales = 0 * self._point
        self.expected_cost = task.count

    def described(self) -> dict[str, Json]:
        return {}

    def iterate(self, last: Step | None, recall: Recall) -> Course:
        if last is None:
            count = self.task.count
            pairs = host_pairs(np.repeat(self._point[:, None], count, 1), np.arange(count))
            yield self.step((yield "score", pairs))


def _evaluated(
    request: Request,
    what: str,
    is_needed: bool,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
) -> Evaluation:
    """The evaluation of a request's start. If one `is_needed`, having no value is an error."""
    request.spec = Offer("evaluate", _OneRound, {}, constrained=True)
    run = Driver(request, checkpoint, overwrite)
    try:
        run.finish(progress)
    except EvaluationError:
        if not run.record.steps:  # The executor failed.
            raise
    report_failures(run.record.rounds[0], what, is_needed and not run.has_a_point)
    return Scorer(run.task).evaluation(run.record)


def validated(
    finish: Callable[[], Result],
    request_at: Callable[[PyTree], Request],
    start: PyTree,
    progress: bool | None,
) -> Result:
    """Validate a run that is one JAX program, and so has no record to hold the rounds."""
    request = request_at(start)
    first = _evaluated(request, "validation simulations at the start", True, progress)
    result = finish()
    try:
        request = request_at(result.controls)
        last = _evaluated(request, "validation simulations at the result", False, progress)
    except BaseException as error:
        vars(error)["result"] = result
        raise
    return replace(result, validation=Scorer(request.task).with_gain(first, last))


def evaluate(
    loss: Loss,
    xs: PyTree,
    controls: PyTree,
    *,
    objective: ObjectiveLike | None = None,
    weights: Numbers | None = None,
    risk: Risk | None = None,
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
    request = Request(loss, xs, controls, 0, score, maximize)
    return _evaluated(request, "simulations", True, progress, checkpoint, overwrite)
