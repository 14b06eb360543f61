"""`evaluate`, a run of one round, and `minimize`, as one JAX program or a loop on the host."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ParamSpec

import numpy as np
from jax import Array

from jaxenopt._checks import is_tracing, single_key
from jaxenopt._jax.sharding import on_their_mesh
from jaxenopt._storage import PathLike
from jaxenopt._types import Json, KeyLike, Loss, Numbers, OptimizerLike, PyTree
from jaxenopt.estimators.catalogue import EstimatorLike, PlainFunction, resolve
from jaxenopt.evaluation.jax_loss import for_caller, precision_for
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.driver import Callback, Driver
from jaxenopt.optimisation.method import Iterations, MethodSpec, Recall
from jaxenopt.optimisation.record.record import Step
from jaxenopt.optimisation.record.result import Evaluation, Result, for_user
from jaxenopt.optimisation.request import (
    Request,
    sort_options,
    traceable_method,
    validation_request,
)
from jaxenopt.optimisation.task.constraints import Constraints
from jaxenopt.optimisation.task.objective import ObjectiveLike
from jaxenopt.optimisation.task.risk import Risk
from jaxenopt.optimisation.task.task import Task
from jaxenopt.optimisation.validation import Scorer, report_failures
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError

if TYPE_CHECKING:
    import pandas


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

    def iterate(self, last: Step | None, recall: Recall) -> Iterations:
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
    request.spec = MethodSpec("evaluate", _OneRound, {})
    run = Driver(request, checkpoint, overwrite)
    try:
        run.finish(progress)
    except EvaluationError:
        if not run.record.steps:  # The executor failed.
            raise
    report_failures(run.record.rounds[0], what, is_needed and not run.has_a_point)
    return Scorer(run.task).evaluation(run.record)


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
        objective: Which output gives the `value`. With constraints, it is by default the first.
        weights: One for each realisation.
        risk: In place of the mean.
        constraints: Those that `feasible` is to judge.
        maximize: Whether the objective should be large, so that `risk` guards against low values.
        checkpoint: A file that keeps every simulation. The same call again runs only what it lacks.
        overwrite: Start afresh, and replace the checkpoint. Any other file is refused.
        progress: Whether to show a progress bar.

    Raises:
        EvaluationError: Every realisation failed.

    Examples:
        >>> check = eo.evaluate(eo.Simulator(lambda x, u: x * u[0]), [1.0, 3.0], [2.0])
        >>> print(check.value, check.standard_error, check.values)
        4.0 2.0 [2. 6.]
    """
    if objective is None and constraints:  # Checking limits needs no choice of what to optimise.
        objective = 0
    score = {"objective": objective, "weights": weights, "risk": risk, "constraints": constraints}
    if is_tracing(xs, controls, score):
        raise TypeError("evaluate does not work under jit, vmap or grad. There, vmap the loss.")
    request = Request(loss, xs, controls, 0, score, maximize)
    return _evaluated(request, "simulations", True, progress, checkpoint, overwrite)


Arguments = ParamSpec("Arguments")


def minimize(
    loss: Loss,
    xs: PyTree,
    start: PyTree,
    *,
    key: KeyLike = 0,
    lower: PyTree = None,
    upper: PyTree = None,
    budget: int | None = None,
    steps: int | None = None,
    objective: ObjectiveLike | None = None,
    constraints: Constraints | None = None,
    integrality: PyTree = None,
    validation: PyTree = None,
    method: str | None = None,
    tolerance: float | None = None,
    earlier: "pandas.DataFrame | PathLike | None" = None,
    std: PyTree = None,
    cov: Numbers | None = None,
    estimator: EstimatorLike | None = None,
    optimizer: OptimizerLike | None = None,
    size: int | None = None,
    reg: Numbers | str | None = None,
    sampling: str | None = None,
    precondition: str | None = None,
    backtracks: int = 0,
    subsample: int | None = None,
    adapt: str | None = None,
    weights: Numbers | None = None,
    risk: Risk | None = None,
    x_mean: PyTree = None,
    min_success: float = 0.5,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise the robust objective: the mean of the loss over the realisations, or a risk measure.

    With a JAX loss and EnOpt it works under jit, vmap and grad. An option left at None is chosen
    automatically, and the choice may improve between releases.

    Args:
        loss: `loss(x, u)`, giving a number, a vector or a dict: JAX code or a `Simulator`.
        xs: The realisations. None means `loss(u)`.
        start: The first controls: an array, a pandas object or a pytree. The run keeps its dtype.
        key: An integer or a JAX key.
        lower: Lower bounds: one number, or like `start`, with None for an open side.
        upper: Upper bounds. No evaluation is outside the bounds, and a control whose bounds are
            equal stays fixed.
        budget: The most simulations to run. Failed ones count, and retries do not. A run may
            leave a few unspent.
        steps: The most steps to take. With no budget either, 100.
        objective: Which output to minimise: its name or index, or weights of either sign, such as
            `{"cost": 1, "yield": -0.1}`. With constraints, it is by default the first, which
            in a dict must also be the only one that they leave free.
        constraints: `OutputConstraint`s and `LinearConstraint`s. SciPy's have a column for each
            control, in your own order. No simulation breaks a linear one, and nor may the start.
        integrality: Which controls take only whole numbers: True or False for each, as in SciPy,
            or like `start`. They must start at whole numbers, and keep the start's dtype.
        validation: Other realisations, of equal weight. The start and the result are run on them,
            outside the budget, for `Result.validation`. They never steer the run. Their columns or
            fields are matched to those of `xs` by name.
        method: `"surrogate"` fits a model to all simulations so far, and needs the fewest.
            `"enopt"` follows ensemble gradients. A `Simulator` gets the surrogate method, unless
            you give an option marked "For EnOpt" or have over 1,000 controls or realisations. A
            JAX loss gets EnOpt, unless you give `constraints`, `integrality` or `earlier`.
        tolerance: Stop once the gain still expected is this share of the gain so far.
        earlier: Simulations that exist already, like `Result.simulations`: a DataFrame, or the
            path of a CSV or Excel file. They cost no budget.
        std: The spread of the perturbations: one number, or like `start`. EnOpt keeps to it, and
            also takes a schedule of the step. The surrogate method begins near it. By default it
            is a share of each control's range, and shrinks.
        cov: In place of `std`, the covariance of the flattened controls. For a dict whose keys
            are not in sorted order, it must be a DataFrame with their names, or come from
            `smooth_covariance`.
        size: The perturbed simulations in a step. For a grouped estimator, the groups of two. By
            default a round fills the executor's workers, as far as the budget allows.
        estimator: For EnOpt: an estimator, its name, or your own function. By default `stosag`, or
            `kernel_stosag` with no mean model if there are realisations enough.
        optimizer: For EnOpt: an optax optimiser, or a learning rate or schedule for `optax.sgd`. It
            acts in your units. The default is a momentum method that no scale or unit affects.
        reg: For EnOpt: the Tikhonov parameter λ, which damps the regression, or `"auto"`.
        sampling: For EnOpt: a scheme of `Gaussian.sample`.
        precondition: For EnOpt: `"once"` or `"twice"` multiplies the gradient by the covariance of
            the perturbations. `"cross"` uses their cross-covariance with the loss in its place.
        backtracks: For EnOpt: how often to halve a step that is no better, before staying put. At
            0, every step is taken, which lets a run cross small ridges.
        subsample: For EnOpt: work with this many realisations a step, and run all now and then.
        adapt: For EnOpt: learn the covariance as the run goes, by `"cma"` or by the `"gradient"`.
        weights: One for each realisation.
        risk: In place of the mean: `cvar(...)`, `mean_std(...)` or your `risk(values, weights)`.
        x_mean: The mean model: one typical realisation, for the estimators that run it.
        min_success: Stop if a smaller share of the recent simulations succeeded.
        checkpoint: A file that keeps every simulation. If it exists, the run resumes, and a larger
            `budget` or more `steps` carry it on.
        overwrite: Start afresh, and replace the checkpoint. Any other file is refused.
        callback: Called with the result so far after each round. Returning True ends the run.
        progress: Whether to show a progress bar. By default, for a `Simulator` on a terminal.

    Returns:
        A `Result`. Numerical trouble comes back in its status.

    Raises:
        EvaluationError: A `Simulator` failed on every realisation at the start.

    Examples:
        >>> loss = lambda x, u: ((u - x) ** 2).sum()
        >>> best = eo.minimize(loss, [1.0, 3.0], [0.0], key=0, lower=-5, upper=5, budget=300)
        >>> print(best.controls.round(1), best.status)
        [2.] BUDGET_SPENT
    """
    return _optimise(False, **locals())


def _like(original: Callable[Arguments, Result]) -> Callable[[Loss], Callable[Arguments, Result]]:
    """Gives a function another's signature, for `help` and for type checkers."""

    def decorate(function: Loss) -> Callable[Arguments, Result]:
        vars(function)["__signature__"] = inspect.signature(original)
        return function

    return decorate


@_like(minimize)
def maximize(loss: Loss, xs: PyTree, start: PyTree, **options: PyTree) -> Result:
    """As `minimize`, for an objective that should be large. Values keep your sign throughout.

    A risk measure then guards against low values: `cvar(0.9)` is the mean of the lowest tenth.

    Examples:
        >>> profit = lambda x, u: 5 - ((u - x) ** 2).sum()
        >>> best = eo.maximize(profit, [1.0, 3.0], [0.0], lower=-5, upper=5, budget=300)
        >>> print(best.controls.round(1), f"{best.value:.1f}")
        [2.] 4.0
    """
    return _optimise(True, loss, xs, start, **options)


def _optimise(
    maximize: bool,
    loss: Loss,
    xs: PyTree,
    start: PyTree,
    *,
    key: KeyLike = 0,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
    progress: bool | None = None,
    validation: PyTree = None,
    **given: PyTree,
) -> Result:
    """Choose between one JAX program and a loop on the host, which keeps a record."""
    traced = is_tracing(xs, start, key, given)
    simulated = isinstance(loss, Simulator)
    on_host = checkpoint is not None or callback is not None or bool(progress)
    if traced and (on_host or validation is not None):
        raise TypeError(
            "checkpoint=, callback=, progress= and validation= do not work under jit, vmap or grad."
        )
    run_in_jax = traceable_method(given)
    if traced and not run_in_jax:
        raise TypeError(
            "This method, constraints=, integrality= and earlier= do not work under jit, vmap or "
            "grad. Call them outside, or use the default method with bounds alone."
        )
    of_task, _, of_method = sort_options(given)
    wants_record = simulated or of_task.objective is not None
    # A plain function calls the loss by itself, so its pairs cannot be recorded.
    can_record = not isinstance(resolve(of_method.get("estimator", "stosag")), PlainFunction)
    if not run_in_jax or on_host or (wants_record and can_record and not traced):
        if run_in_jax and not simulated:
            given["method"] = "enopt"
        request = Request(loss, xs, start, key, given, maximize, validation)
        return Driver(request, checkpoint, overwrite, callback).finish(progress)

    with precision_for(loss, start, xs, key, given), on_their_mesh(xs, start, key):
        task = Task.of(loss, xs, start, of_task, maximize)
    if validation is not None:  # One JAX program has no record to hold these rounds.
        request = validation_request(loss, validation, xs, given, maximize, start)
        first = _evaluated(request, "validation simulations at the start", True, progress)
    with precision_for(loss, start, xs, key, given), on_their_mesh(xs, start, key):
        result = run_in_jax(task, single_key(key), start, **of_method)
    if isinstance(loss, Simulator) and not traced and not np.isfinite(result.value):
        raise EvaluationError(f"The start failed. The first error: {loss.first_error}")
    result = for_user(for_caller(result), task.controls.dress, maximize)
    if validation is None:
        return result
    try:
        request = validation_request(loss, validation, xs, given, maximize, result.controls)
        last = _evaluated(request, "validation simulations at the result", False, progress)
    except BaseException as error:
        vars(error)["result"] = result
        raise
    return replace(result, validation=Scorer(request.task).with_gain(first, last))
