"""`study`: the errors of estimators over many seeds, and what it chooses if it is not told."""

import dataclasses
import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxenopt._checks import has_64_bits, whole_number
from jaxenopt._jax.programs import PROGRAMS, default_platform
from jaxenopt._jax.widths import in_64_bits
from jaxenopt._parallel import ExecutorLike, checked_executor
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike
from jaxenopt.estimators.members import plain
from jaxenopt.problems.hermite import hermite
from jaxenopt.problems.paper import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SEEDS
from jaxenopt.problems.problem import Problem, checked_problem
from jaxenopt.studies import inspection, layout, schedule
from jaxenopt.studies.checkpoint import Checkpoint, stored_settings
from jaxenopt.studies.dataset import (
    checked_precision,
    likely_seeds,
    to_dataset,
    until_precise,
    warn_if_imprecise,
    warn_of_trouble,
)
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.settings import Named, Settings, checked_settings
from jaxenopt.studies.tally import Progress
from jaxenopt.studies.truth import TruthFinder
from jaxenopt.studies.workers import Job, Programs

if TYPE_CHECKING:
    import xarray


PRECISION = 0.02  # It parts estimators whose errors differ by a tenth.
_SIZES = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
_MOST_NUMBERS = 2**21  # In one ensemble of controls. More would not fit the default memory.
_FEWEST_SEEDS, _EFFORT = 100, 2**37  # That effort takes a minute or so.


def sizes_around(d: int, realisations: int | None) -> list[int]:
    """Four round sizes, of which two are above d unless that would be too large."""
    above = sum(size <= d for size in _SIZES) + 2
    fitting = max(sum(size * d <= _MOST_NUMBERS for size in _SIZES), 1)
    step = 1 if realisations is None else whole_number("realisations", realisations)
    sizes = _SIZES[: min(max(above, 4), fitting)][-4:]
    return sorted({math.ceil(size / step) * step for size in sizes})


def without_plain(settings: Settings, costs: np.ndarray) -> tuple[Settings, np.ndarray]:
    """The settings and the costs, less `plain` if it would take more than all the others."""
    kept = np.array([estimator is not plain for estimator in settings.estimators])
    if settings.problem.ensemble_mean is not None or costs[~kept].sum() <= costs[kept].sum():
        return settings, costs
    others = tuple(estimator for estimator in settings.estimators if estimator is not plain)
    return dataclasses.replace(settings, estimators=others), costs[kept]


def most_seeds(settings: Settings, shapes: Shapes, costs: np.ndarray) -> int:
    """Where a study stops short of the precision. A costly one stops sooner."""
    rows = np.minimum(settings.sizes, settings.controls).astype(float)
    solving = (rows * settings.sizes).sum() * settings.controls
    affordable = _EFFORT / (shapes.effort * costs.sum() + solving)
    return int(np.clip(float(f"{affordable:.1g}"), _FEWEST_SEEDS, PAPER_SEEDS))


def described(settings: Settings, chosen: list[str], seeds: int) -> str:
    """One line on what was `chosen`, of `"sizes"`, `"estimators"` and `"seeds"`."""
    parts = {
        "sizes": f"sizes={list(settings.sizes)}",
        "estimators": "no plain, which would be most of the cost",
        "seeds": f"precision={PRECISION}, with at most {seeds:,} seeds",
    }
    return f"The study chose {'; '.join(parts[name] for name in chosen)}."


_DEFAULT_CAP = 1_000_000
_MOST_SEEDS = 2**32 - 2**16  # Seeds have 32-bit indices, and the truth's draws take the last.


def study(
    problem: Problem | None = None,
    *,
    estimators: Named | Iterable[Named] | None = None,
    sizes: Sequence[int] | None = None,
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
        regs: The values of the Tikhonov λ. By default, the paper's nine from 0.01 to 5.
        seeds: How many ensembles to draw at each size. With `precision` it is the most to draw, by
            default a million, and reaching it gives a warning. With neither, the study stops at a
            precision of 0.02 or at 10,000 seeds, or at as few as 100 if it is costly.
        precision: Draw seeds until every `rmse_se` is at most this share of its `rmse`, such as
            0.02. Both are means over the controls, at each estimator's best λ, as in `best_reg`.
        key: An integer or a JAX key.
        spreads: Factors on the controls' spread. They add a `spread` axis, and share their draws.
        sampling: A scheme of `Gaussian.sample`, for the controls. A list adds a `sampling` axis.
        group_size: The points in each group of `generalized_stosag`, `hybrid` and `average_lls`.
        center: Whether the controls are centred on their mean.
        realisations: M, if it is not to follow the size.
        truth_over: `"distribution"` of x, or each seed's own `"ensemble"`.
        blurred_truth: Whether the truth is averaged over u too, at each spread. If not, it is the
            gradient at the controls' mean.
        truth_draws: Exact gradients to average where there is no closed form: in all, or for each
            member if the truth is over the ensemble. By default a costly loss gets only as many as
            the seeds need.
        dtype: The estimators' precision, whatever JAX's default. Sums are always float64. A loss
            is given 32 bits if it fails with 64, or if they change it and `jax_enable_x64` is off.
        memory: The bytes that the arrays may take in each process. By default 1 GiB, or up to
            90% of what each GPU has free. If an allocation fails, the study goes on with less.
        chunk_size: Seeds in one compiled call. By default it follows from `memory`.
        workers: Local threads. By default one for each core or GPU, or one for a `Simulator`.
        executor: A `concurrent.futures` executor or a Dask client, to run on instead.
        checkpoint: A file to save progress in. If it exists, the study resumes or is extended.
        overwrite: Start afresh, and replace the checkpoint.
        progress: Whether to show a progress bar. By default, once the study has taken a while.
            False also hides what it chose.

    Returns:
        An `xarray.Dataset`. `rmse`, `bias` and `std` are over (objective, estimator, size, reg,
        control), and `angle`, in degrees, lacks the control. `within` is the share of seeds
        whose angle is under each of a few `degrees`. Each has a standard error, such as `rmse_se`.
        `failures` counts the seeds left out because their estimate was not finite,
        `evaluations` is what one objective's gradient costs, and `truth` has its `truth_se`.
        `rmse_by_batch` is for `compare`.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["stosag"], sizes=[10], regs=[0])
        >>> print(errors.rmse.max().item() < 1e-12, errors.evaluations.item())
        True 20
    """
    precision = None if precision is None else checked_precision(precision)
    problem = hermite() if problem is None else checked_problem(problem)
    own, resumed = problem.study_defaults or {}, None if overwrite else checkpoint
    if seeds is None:
        seeds = own.get("seeds") if precision is None else _DEFAULT_CAP
    seeds = None if seeds is None else whole_number("seeds", seeds, 2, _MOST_SEEDS)
    begun, chosen = stored_settings(resumed), list[str]()
    sizes = own.get("sizes", begun.get("sizes")) if sizes is None else sizes
    if sizes is None:
        sizes = sizes_around(len(problem.controls.root), realisations)
        chosen.append("sizes")
    memory = None if memory is None else whole_number("memory", memory)
    chunk = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    chunk = chunk and min(chunk, seeds or PAPER_SEEDS)
    executor = None if executor is None else checked_executor(executor)
    workers = None if workers is None else whole_number("workers", workers)
    devices = jax.local_devices(backend=default_platform())
    narrow = not has_64_bits()
    with in_64_bits():
        settings = checked_settings(
            problem,
            estimators=own.get("estimators", PAPER_ESTIMATORS)
            if estimators is None
            else estimators,
            sizes=sizes,
            regs=own.get("regs", PAPER_REGS) if regs is None else regs,
            key=key,
            sampling=sampling,
            center=center,
            realisations=realisations,
            truth_over=truth_over,
            truth_draws=truth_draws,
            dtype=dtype,
            spreads=spreads,
            group_size=group_size,
            blurred_truth=blurred_truth,
        )
        if box := settings.black_box and settings.black_box.box:
            # It may not be safe for threads. Its own executor has no use for more seeds than fit.
            workers, chunk = workers or 1, chunk or -(-box.slots // max(settings.sizes))
        failed_before, room = box.failures if box else 0, layout.Room.of(devices, workers, memory)
        shapes = inspection.trace_shapes(settings)
        layout.allocate(settings, shapes, room, chunk)
        if estimators is None:
            settings = inspection.without_unsuited(settings)
        if narrow:
            settings = inspection.as_in_32_bits(settings)
        inspection.check_gradients(settings)
        identity = inspection.study_identity(settings, shapes)
        costs = PROGRAMS.once((identity, "costs"), lambda: inspection.count_evaluations(settings))
        if (
            estimators is None
            and "estimators" not in own
            and "plain" not in begun.get("estimators", ())
        ):
            count, (settings, costs) = len(costs), without_plain(settings, costs)
            identity = identity, *settings.names
            chosen += ["estimators"] * (len(costs) < count)
        if seeds is None:
            seeds = max(most_seeds(settings, shapes, costs), begun.get("seeds", 0))
            precision = PRECISION
            chosen.append("seeds")
        likely = seeds if precision is None else min(seeds, likely_seeds(precision))
        shapes = layout.choose_split(settings, shapes, costs, likely)
        file = None if checkpoint is None else Checkpoint(checkpoint, settings)
    if chosen and progress is not False:
        print(described(settings, chosen, seeds), file=sys.stderr)
    job = Job(settings, shapes, schedule.is_brief(settings, shapes, likely), memory, chunk)
    programs = Programs(job, identity, devices, workers)
    with in_64_bits():
        finder = TruthFinder(
            programs.runtimes[devices[0]], shapes, room.threads, programs.allocation.split
        )
    with file.held() if file else nullcontext():
        state = file.load(seeds) if file and file.path.exists() and not overwrite else None
        wanted = executor is None and (state is None or min(state.done) < seeds)
        with programs.compiling_ahead() if wanted else nullcontext():
            state = state or Progress.start(settings, finder.start())
            goals = (
                iter([seeds])
                if precision is None
                else until_precise(settings, state, precision, seeds)
            )
            schedule.advance(state, goals, finder, programs, executor, file, progress)
    if box and box.failures > failed_before:
        warnings.warn(
            f"{box.failures - failed_before:,} simulations failed, and the estimators left them "
            f"out. The first error: {box.first_error}",
            RuntimeWarning,
            stacklevel=2,
        )
    errors = to_dataset(settings, state, costs.copy(), max(state.done), problem.controls)
    if precision is not None and "seeds" not in chosen:
        warn_if_imprecise(settings, state, precision)
    warn_of_trouble(errors)
    return errors
