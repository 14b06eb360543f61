"""`study`: the errors of estimators over many seeds, and what it chooses if it is not told."""

import math
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxenopt._checks import non_negative_scalar, one_of, real_array, single_key, whole_number
from jaxenopt._jax.programs import callers_settings, default_platform, once
from jaxenopt._jax.widths import in_64_bits, is_widened
from jaxenopt._parallel import ExecutorLike, checked_executor
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike
from jaxenopt.estimators.catalogue import AnyEstimator, resolve
from jaxenopt.estimators.members import plain
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SEEDS, hermite
from jaxenopt.problems.problem import Problem, checked_problem
from jaxenopt.studies import dataset, inspection, schedule
from jaxenopt.studies.checkpoint import checkpointed, stored_settings
from jaxenopt.studies.layout import Job, Resources
from jaxenopt.studies.loss import Runtime
from jaxenopt.studies.settings import Named, Settings
from jaxenopt.studies.tally import Progress
from jaxenopt.studies.truth import TruthFinder
from jaxenopt.studies.workers import Worker

if TYPE_CHECKING:
    import xarray

Item = TypeVar("Item")

_PRECISION = 0.02  # It parts estimators whose errors differ by a tenth.
_SIZES = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
_MOST_NUMBERS = 2**21  # In one ensemble of controls. More would not fit the default memory.
_FEWEST_SEEDS = 100
_EFFORT = 2**37  # It takes a minute or so.
_DEFAULT_CAP = 1_000_000
_MOST_SEEDS = 2**32 - 2**16  # Seeds have 32-bit indices, and the truth's draws take the last.


def sizes_around(d: int, realisations: int | None) -> list[int]:
    """Four round sizes, of which two are above d unless that would be too large."""
    above = sum(size <= d for size in _SIZES) + 2
    fitting = max(sum(size * d <= _MOST_NUMBERS for size in _SIZES), 1)
    step = realisations or 1
    sizes = _SIZES[: min(max(above, 4), fitting)][-4:]
    return sorted({math.ceil(size / step) * step for size in sizes})


def _affordable_seeds(settings: Settings, effort: float) -> int:
    """Where a study stops short of the precision, if the loss takes this effort for each seed."""
    rows = np.minimum(settings.sizes, settings.controls).astype(float)
    affordable = _EFFORT / (effort + rows @ settings.sizes * settings.controls)
    return int(np.clip(float(f"{affordable:.1g}"), _FEWEST_SEEDS, PAPER_SEEDS))


def _checked_precision(precision: float) -> float:
    share = real_array("precision", precision)
    if share.ndim or not 0 < share < 1:
        raise ValueError(
            f"precision is the standard error as a share of the RMS error, but got {precision}. "
            "Use one number between 0 and 1, such as 0.02 for 2%."
        )
    return float(share)


def _distinct(name: str, values: list[Item]) -> tuple[Item, ...]:
    if not values:
        raise ValueError(f"{name} is empty. Give at least one.")
    if repeated := [value for value in values if values.count(value) > 1]:
        remedy = "Name them in a dict" if name == "estimators" else "Give each once"
        raise ValueError(f"{name} holds {repeated[0]!r} twice. {remedy}.")
    return tuple(values)


def _checked_estimators(estimators: Named | Iterable[Named]) -> tuple[AnyEstimator, ...]:
    """Estimators from one, from a list, or from a mapping of names to them."""
    if isinstance(estimators, str | Mapping) or callable(estimators):
        estimators = [estimators]
    found: list[AnyEstimator] = []
    for item in estimators:
        named = item.items() if isinstance(item, Mapping) else [(None, item)]
        found += [resolve(estimator, name) for name, estimator in named]
    _distinct("estimators", [estimator.name for estimator in found])
    return tuple(found)


def _non_negative(name: str, each: str, values: Sequence[float]) -> tuple[float, ...]:
    return _distinct(name, [float(non_negative_scalar(each, n)) for n in np.atleast_1d(values)])


def _key_words(key: KeyLike) -> np.ndarray:
    words = np.asarray(jax.random.key_data(single_key(key)))
    if words.shape != (2,):
        raise TypeError("A study's key must be an integer, or of JAX's default kind.")
    return words


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else whole_number(name, value)


def study(
    problem: Problem | None = None,
    *,
    estimators: Named | Iterable[Named] | None = None,
    sizes: Sequence[int] | None = None,
    budgets: Sequence[int] | None = None,
    regs: Sequence[float] | None = None,
    seeds: int | None = None,
    precision: float | None = None,
    key: KeyLike = 0,
    spreads: Sequence[float] | None = None,
    sampling: str | Sequence[str] = "random",
    group_size: int = 2,
    center: bool = True,
    realisations: int | None = None,
    truth_over: str = "distribution",
    blurred_truth: bool = True,
    truth_draws: int | None = None,
    coverage: bool | None = None,
    dtype: DTypeLike = "float64",
    memory: int | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Measure estimators' errors against the true gradient.

    What is not given comes from the problem's `study_defaults`, as the paper's settings do.
    Otherwise the study chooses, and says so on stderr. A checkpoint keeps its first choices.
    All estimators see the same draws, which depend only on `key`, the seed's index and the size.
    The options from `memory` on change the results by rounding alone.

    Args:
        problem: A `Problem`. By default, `problems.hermite()`.
        estimators: Names, estimators, or your own functions of `(loss, xs, us)`, which are given
            `reg`, `mean` and `x_mean` if they take them, and a `key` if they need one. A dict gives
            them names. By default the paper's ten, less any that the problem cannot run, and less
            `plain` if it would take more evaluations than the others together.
        sizes: The ensemble sizes N. For a grouped estimator, the number of groups. By default, four
            around the number of controls.
        budgets: In place of `sizes`, numbers of evaluations. Each estimator gets the largest N
            that it can pay for. The result has a `budget` axis, and `size` holds those N. Where an
            estimator can pay for none, N is 0 and its scores are NaN.
        regs: The values of the Tikhonov λ. By default, the paper's nine from 0.01 to 5. An
            estimator can keep its own, as in `functools.partial(eo.stosag, reg="auto")`.
        seeds: How many ensembles to draw at each size. With `precision` it is the most to draw, by
            default a million, and reaching it gives a warning. With neither, the study stops at a
            precision of 0.02 or at 10,000 seeds, or at as few as 100 if it is costly.
        precision: Draw seeds until every `rmse_se` is at most this share of its `rmse`, such as
            0.02. Both are those of the mean over the controls, at the best λ, as in `best_reg`.
        key: An integer or a JAX key.
        spreads: Factors on the controls' spread. They add a `spread` axis, and share their draws.
        sampling: A scheme of `Gaussian.sample`, for the controls. A list adds a `sampling` axis.
        group_size: The points in each group of `generalized_stosag`, `hybrid` and `average_lls`.
        center: Whether the controls are centred on their mean.
        realisations: M, if it is not to follow the size.
        truth_over: `"distribution"` of x, or each seed's own `"ensemble"`.
        blurred_truth: Whether the truth is averaged over u too, at each spread. If not, it is the
            gradient at the controls' mean.
        truth_draws: Gradients to average where there is no closed form: in all, or for each member
            if the truth is over the ensemble. By default a costly loss gets only as many as the
            seeds need. For a given truth, it is the most draws to check that with.
        coverage: Whether to find `covered`, the share of estimates within 1.96 stated standard
            errors of the truth. It takes longer, so by default only if one has `reg="auto"`.
        dtype: The estimators' precision, whatever JAX's default. Sums are always float64. A loss
            is given 32 bits if it fails with 64, or if they change it and `jax_enable_x64` is off.
            A `Simulator`'s study is in float64.
        memory: The bytes that the arrays may take in each process. By default 1 GiB, or up to
            90% of what each GPU has free. If an allocation fails, the study goes on with less.
        chunk_size: Seeds in one compiled call. By default it follows from `memory`.
        workers: Local threads. By default one for each core or GPU, or one for a `Simulator`.
        executor: A `concurrent.futures` executor or a Dask client, to run on instead.
        checkpoint: A file to save progress in. If it exists, the study resumes or is extended.
        overwrite: Start afresh, and replace the checkpoint.
        progress: Whether to show a progress bar. By default, once the study has taken a while.
            False also hides what it chose, and what a `Simulator` will cost.

    Returns:
        An `xarray.Dataset`. `rmse`, `bias` and `std` are over (objective, estimator, size, reg,
        control), and `angle`, in degrees, lacks the control. `within` is the share of seeds
        whose angle is under each of a few `degrees`. Each has a standard error, such as `rmse_se`.
        `failures` counts the seeds left out because their estimate was not finite,
        `evaluations` is what one objective's gradient costs, and `truth` has its `truth_se`.
        Those that end in `_by_batch` give `best_reg` and `compare` their standard errors.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["stosag"], sizes=[10], regs=[0])
        >>> print(errors.rmse.max().item() < 1e-12, errors.evaluations.item())
        True 20
    """
    problem = hermite() if problem is None else checked_problem(problem)
    precision = None if precision is None else _checked_precision(precision)
    executor = None if executor is None else checked_executor(executor)
    realisations = _optional_count("realisations", realisations)
    memory = _optional_count("memory", memory)
    workers = _optional_count("workers", workers)
    chunk = _optional_count("chunk_size", chunk_size)
    own = problem.study_defaults or {}
    if seeds is None:
        seeds = own.get("seeds") if precision is None else _DEFAULT_CAP
    seeds = None if seeds is None else whole_number("seeds", seeds, 2, _MOST_SEEDS)
    chunk = chunk and min(chunk, seeds or PAPER_SEEDS)
    begun = {} if checkpoint is None or overwrite else stored_settings(Path(checkpoint))
    if isinstance(problem.loss, BlackBox):  # Fewer digits would save nothing, and lose its values'.
        dtype = begun.get("dtype", "float64")
    chosen = []
    if budgets is not None:
        if sizes is not None:
            raise TypeError("Give sizes= or budgets=, not both. A budget sets the sizes.")
        costly = np.atleast_1d(budgets).tolist()
        budgets = _distinct("budgets", [whole_number("A budget", n, 2, 2**31) for n in costly])
        sizes = [max(realisations or 2, 2)]  # Until the costs are known.
    if sizes is None:
        sizes = own.get("sizes", begun.get("sizes"))
    if sizes is None:
        sizes = sizes_around(len(problem.controls.root), realisations)
        chosen.append(f"sizes={sizes}")
    listed = np.atleast_1d(sizes).tolist()
    named = own.get("estimators", PAPER_ESTIMATORS) if estimators is None else estimators
    regs = own.get("regs", PAPER_REGS) if regs is None else regs
    if any(isinstance(reg, str) for reg in np.atleast_1d(regs).tolist()):
        raise TypeError(
            "regs must be numbers. For an estimator that finds its own λ, pass "
            "estimators={'auto': functools.partial(eo.stosag, reg='auto')}."
        )
    found = _checked_estimators(named)
    if coverage is None:
        fixed = (getattr(estimator, "fixed", {}).get("reg") for estimator in found)
        coverage = any(isinstance(reg, str) for reg in fixed)
    devices = jax.local_devices(backend=default_platform())
    callers = callers_settings(x64=True)

    with in_64_bits():
        settings = Settings(
            problem,
            found,
            _distinct("sizes", [whole_number("An ensemble size", n, 2) for n in listed]),
            _non_negative("regs", "reg (λ)", regs),
            _key_words(key),
            _distinct("sampling", list(map(str, sampling))) if np.ndim(sampling) else str(sampling),
            bool(center),
            realisations,
            one_of("truth_over", truth_over, ("distribution", "ensemble")),
            _optional_count("truth_draws", truth_draws),
            one_of("dtype", np.dtype(dtype).name, ("float32", "float64")),
            None if spreads is None else _non_negative("spreads", "A spread", spreads),
            whole_number("group_size", group_size, 2),
            bool(blurred_truth),
            bool(coverage),
            budgets,
        )
        if budgets:
            step = realisations or 1
            least = inspection.drawable(settings, range(settings.sizes[0], max(budgets) + 1, step))
            settings = settings._replace(sizes=(least or settings.sizes[0],))
        settings = settings.prepared()
        if box := settings.black_box and settings.black_box.box:
            failed_before = box.failures
            workers = workers or 1  # It may not be safe for threads.
        resources = Resources.of(devices, workers, memory)
        shapes = inspection.trace_shapes(settings)
        if estimators is None:
            settings = inspection.without_unsuited(settings)
        if budgets:
            settings = inspection.within_budgets(settings, budgets)
        if box:
            chunk = chunk or -(-box.slots // max(settings.sizes))  # As many as its executor takes.
        # This refuses a size that is too large, before anything of that size is traced.
        Job(settings, shapes, memory, chunk, {}).allocate(resources)
        if is_widened():
            settings = inspection.as_in_32_bits(settings)
        inspection.check_gradients(settings)
        identity = inspection.study_identity(settings, shapes)
        costs = once((identity, "costs"), lambda: inspection.count_evaluations(settings))
        asked = (
            estimators is not None or "estimators" in own or "plain" in begun.get("estimators", ())
        )
        others = [estimator is not plain for estimator in settings.estimators]
        swamped = 2 * costs[others].sum() < costs.sum() and settings.problem.ensemble_mean is None
        if swamped and not (asked or budgets):
            settings = settings.without("plain")
            costs = costs[others]
            identity = identity, "no plain"
            chosen.append("no plain, which would be most of the cost")
        promised = precision
        if seeds is None:
            affordable = _affordable_seeds(settings, shapes.effort * costs.sum())
            seeds = max(affordable, begun.get("seeds", 0))
            precision = _PRECISION
            chosen.append(f"precision={precision}, with at most {seeds:,} seeds")
        # Errors with moderate tails take about 2 / precision² seeds.
        likely = seeds if precision is None else math.ceil(min(seeds, 2 / precision / precision))
        job = Job(settings, shapes, memory, chunk, {}, callers=callers).planned(costs, likely)
        split = job.allocate(resources).split
        runtime = Runtime(settings, devices[0], callers)
        finder = TruthFinder(runtime, identity, shapes, resources.threads, split)
    cost = int(costs.sum())
    if chosen and progress is not False:
        print(f"The study chose {'; '.join(chosen)}.", file=sys.stderr)
    if box and progress is not False:
        counts = (
            f"{seeds * cost:,} simulations, and its truth up to {finder.simulations(seeds, cost):,}"
        )
        print(f"The study takes up to {counts} more.", file=sys.stderr)
    job = job._replace(corrected=finder.misses_a_slope())
    with runtime.entered():
        local = [Worker(job, identity, each, resources) for each in devices[: resources.threads]]

    state = Progress.of_no_seeds(settings, finder.start)
    goals = dataset.until_precise(settings, state, precision, seeds) if precision else [seeds]
    with ExitStack() as stack:
        file = checkpoint and checkpointed(Path(checkpoint), local[0], state, seeds, overwrite)
        save_if_due = stack.enter_context(file) if file else lambda: None
        if executor is None:
            for worker in local if min(state.done) < seeds else ():
                stack.enter_context(worker.compiling_ahead())
            pool = stack.enter_context(schedule.local_pool(local, resources))
        else:
            pool = schedule.remote_pool(executor, job)
        schedule.advance(job, state, goals, finder, pool, cost, save_if_due, progress)

    errors = dataset.to_dataset(settings, state, costs.copy(), problem.controls)
    troubles = list(finder.troubles(state.truth))
    if box and box.failures > failed_before:
        troubles.append(
            f"{box.failures - failed_before:,} simulations failed, and the estimators left them "
            f"out. The first error: {box.first_error}"
        )
    if promised:
        troubles += dataset.shortfall(settings, state, promised)
    for trouble in [*troubles, *dataset.troubles(errors)]:
        warnings.warn(trouble, RuntimeWarning, stacklevel=2)
    return errors
