"""`minimize`: a whole run, as one JAX program or as a loop around a simulator."""

import functools
from typing import Any

import jax
import numpy as np

from jaxenopt._checks import is_tracing, on_device, real_array, single_key
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt._storage import PathLike
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.binding import for_caller, precision_for
from jaxenopt.evaluation.realisations import as_arrays
from jaxenopt.optimisation.ask_tell import AskTell
from jaxenopt.optimisation.enopt.options import NAMES, Options
from jaxenopt.optimisation.enopt.pure import run_in_jax
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.task.task import Task, split_options
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError


def minimize(
    loss: Any,
    xs: Any,
    start: Any,
    *,
    key: Any = 0,
    lower: Any = None,
    upper: Any = None,
    budget: int | None = None,
    steps: int | None = None,
    std: Any = None,
    cov: Any = None,
    estimator: Any = None,
    optimizer: Any = None,
    size: int | None = None,
    reg: Any = None,
    sampling: str | None = None,
    precondition: str | None = None,
    backtracks: int = 0,
    subsample: int | None = None,
    adapt: str | None = None,
    weights: Any = None,
    risk: Any = None,
    x_mean: Any = None,
    min_success: float = 0.5,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Result:
    """Minimise the robust objective by EnOpt. With a JAX loss it works under jit, vmap and grad.

    An option left at None is chosen automatically, and the choice may improve between releases.

    Args:
        loss: `loss(x, u)`, giving a scalar: JAX code or a `Simulator`.
        xs: The realisations. None means `loss(u)`.
        start: The first controls: an array or a pytree. The run keeps its dtype.
        key: An integer or a JAX key.
        lower: Lower bounds: one number, or like `start`. No evaluation is outside the bounds.
        upper: Upper bounds. A control whose bounds are equal stays fixed.
        budget: The most pairs to evaluate, failed ones too.
        steps: The most steps to take. With no budget either, 100.
        std: The spread of the perturbations: one number, like `start`, or a schedule of the step.
            By default it is a share of each control's range, and shrinks.
        cov: In place of `std`, the covariance of the flattened controls.
        estimator: An estimator, its name, or your own function. By default `stosag`, or, at the
            same cost, `kernel_stosag` with no mean model if there are realisations enough.
        optimizer: An optax optimiser, or a learning rate or schedule for `optax.sgd`. It acts in
            your units. The default is a momentum method that no scale or unit affects.
        size: The members in a step, or the two-point groups for a grouped estimator.
        reg: The Tikhonov λ.
        sampling: A scheme of `Gaussian.sample`.
        precondition: `"once"` or `"twice"` multiplies the gradient by C_u. `"cross"` gives the
            cross-covariance form.
        backtracks: How often to halve a step that is no better, before staying put. At 0, steps
            are not validated, which lets a run cross small ridges.
        subsample: Work with this many realisations a step, and score all only now and then.
        adapt: Learn C_u as the run goes: by `"cma"`, or by the `"gradient"` with respect to it.
        weights: One for each realisation.
        risk: `cvar(...)`, `mean_std(...)` or your own `risk(values, weights)`, not the mean.
        x_mean: The mean model, for the estimators that run it.
        min_success: Stop if a smaller share of the recent simulations succeeded.
        checkpoint: A file that keeps every simulation. If it exists, the run resumes.
        overwrite: Start afresh, and replace the checkpoint.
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
    asked = {"lower": lower, "upper": upper, "budget": budget, "steps": steps, "weights": weights}
    asked |= {"risk": risk, "x_mean": x_mean, "min_success": min_success}
    own = {"std": std, "cov": cov, "estimator": estimator, "optimizer": optimizer, "size": size}
    own |= {"reg": reg, "sampling": sampling, "precondition": precondition, "adapt": adapt}
    given = asked | own | {"backtracks": backtracks, "subsample": subsample}
    traced = is_tracing(xs, start, key, given)
    on_host = checkpoint is not None or bool(progress)
    if traced and on_host:
        raise TypeError("checkpoint= and progress= do not work under jit, vmap or grad.")
    in_halves = estimator is None or isinstance(resolve(estimator), Estimator)
    of_task, of_method = split_options(given, NAMES)
    if not (on_host or (isinstance(loss, Simulator) and in_halves and not traced)):
        with precision_for(loss, start, xs, key, given):
            task = Task.of(loss, xs, start, of_task.with_an_end())
            result = run_in_jax(task, Options(**of_method), single_key(key), start, traced)
        if isinstance(loss, Simulator) and not traced and not np.isfinite(result.value):
            raise EvaluationError(f"The start failed. The first error: {loss.first_error}")
        return for_caller(result)
    if not isinstance(loss, Simulator):
        xs, start = on_device((as_arrays(xs), as_arrays(start)))
        start = on_device(jax.tree.map(functools.partial(real_array, "start"), start))
        Setup.of(Task.of(loss, xs, start, of_task), Options(**of_method))
        loss = Simulator(jax.jit(jax.vmap(one_matrix_at_a_time(loss))), batched=True)
    run = AskTell(xs, start, key=key, checkpoint=checkpoint, overwrite=overwrite, **given)
    return run.finish(loss, progress=progress)
