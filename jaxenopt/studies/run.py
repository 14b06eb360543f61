"""`study`: the errors of estimators over many seeds."""

import functools
import importlib
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING

import cloudpickle
import jax
import numpy as np
from jax.typing import DTypeLike
from threadpoolctl import threadpool_limits

from jaxenopt._checks import whole_number
from jaxenopt._jax.programs import PROGRAMS
from jaxenopt._parallel import ExecutorLike, checked_executor, core_count, progress_bar, slot_count
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike
from jaxenopt.problems.hermite import hermite
from jaxenopt.problems.problem import Problem
from jaxenopt.sampling.gaussian import Gaussian, structure_of
from jaxenopt.studies import layout, schedule
from jaxenopt.studies.batches import Batches
from jaxenopt.studies.checkpoint import Checkpoint, Done, Progress
from jaxenopt.studies.compiling import Compiler, Job
from jaxenopt.studies.dataset import to_dataset, warn_of_trouble
from jaxenopt.studies.identity import study_identity
from jaxenopt.studies.settings import (
    PAPER_ESTIMATORS,
    PAPER_REGS,
    PAPER_SIZES,
    Named,
    Settings,
    checked_settings,
)
from jaxenopt.studies.shapes import Shapes, count_evaluations, trace_shapes
from jaxenopt.studies.suitability import check_gradients, without_unsuited
from jaxenopt.studies.tally import Tally
from jaxenopt.studies.truth import distribution_truth
from jaxenopt.studies.worker import Span, Sums, Worker, run_remotely

if TYPE_CHECKING:
    import xarray

_SECONDS_BETWEEN_SAVES = 2.0
_SHARE_FOR_SAVING = 0.02  # Of the time. A large checkpoint is saved less often.
_MOST_SEEDS = 2**32 - 2**16  # Seeds have 32-bit indices, and the truth's draws take the last.
# Slow imports that will be needed afterwards. A study's own thread has time for them as it waits.
CHORES: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("chores", default=())


def study(
    problem: Problem | None = None,
    *,
    estimators: Named | Iterable[Named] = PAPER_ESTIMATORS,
    sizes: Sequence[int] = PAPER_SIZES,
    regs: Sequence[float] = PAPER_REGS,
    seeds: int = 10_000,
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
    """Measure estimators' errors against the true gradient. The defaults are the paper's study.

    All estimators see the same draws, which depend only on `key`, the seed's index and the size.
    The options from `memory` on change the results by rounding alone.

    Args:
        problem: A `Problem`. By default, `problems.hermite()`.
        estimators: Names, estimators, or your own functions of `(loss, xs, us)`, which are given
            `reg`, `mean` and `x_mean` if they take them. A dict gives them names. By default the
            paper's ten, less any that the problem cannot run.
        sizes: The ensemble sizes N. For a grouped estimator, the number of groups.
        regs: The values of the Tikhonov λ.
        seeds: How many ensembles to draw at each size.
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
            member if the truth is over the ensemble.
        dtype: The estimators' precision, whatever JAX's default. Sums are always float64. A loss
            that only runs with 32 bits is given them.
        memory: The bytes that the arrays may take in each process. By default, 1 GiB.
        chunk_size: Seeds in one compiled call. By default it follows from `memory`.
        workers: Local threads. By default one for each core, or for each GPU.
        executor: A `concurrent.futures` executor or a Dask client, to run on instead.
        checkpoint: A file to save progress in. If it exists, the study resumes or is extended.
        overwrite: Start afresh, and replace the checkpoint.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Returns:
        An `xarray.Dataset`. `rmse`, `bias` and `std` are over (objective, estimator, size, reg,
        control), and `angle`, in degrees, lacks the control. Each has a standard error, such as
        `rmse_se`. `failures` counts the seeds left out because their estimate was not finite,
        `evaluations` is what one objective's gradient costs, and `truth` has its `truth_se`.
        `rmse_by_batch` is for `compare`.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["stosag"], sizes=[10], regs=[0])
        >>> print(errors.rmse.max().item() < 1e-12, errors.evaluations.item())
        True 20
    """
    seeds = whole_number("seeds", seeds, 2, _MOST_SEEDS)
    memory = layout.DEFAULT_MEMORY if memory is None else whole_number("memory", memory)
    chunk = None if chunk_size is None else min(whole_number("chunk_size", chunk_size), seeds)
    executor = None if executor is None else checked_executor(executor)
    threads = layout.default_threads(jax.local_devices(), core_count())
    threads = threads if workers is None else whole_number("workers", workers)
    with jax.enable_x64(True):
        problem = hermite() if problem is None else problem
        settings = checked_settings(
            problem,
            estimators=estimators,
            sizes=sizes,
            regs=regs,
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
        shapes = trace_shapes(settings)
        layout.allocate(settings, shapes, jax.default_backend(), threads, memory, chunk)
        settings = without_unsuited(settings) if estimators is PAPER_ESTIMATORS else settings
        check_gradients(settings)
        identity = study_identity(settings)
        evaluations = PROGRAMS.once((identity, "costs"), lambda: count_evaluations(settings)).copy()
        file = None if checkpoint is None else Checkpoint(checkpoint, settings)
    job = Job(
        settings, shapes, schedule.is_brief(settings, shapes, evaluations, seeds), memory, chunk
    )
    compiler = Compiler(job, identity, threads)
    with file.held() if file else nullcontext():
        state = file.load(seeds) if file and file.path.exists() and not overwrite else None
        wanted = executor is None and (state is None or min(state.done) < seeds)
        with _compiling_ahead(compiler) if wanted else nullcontext():
            state = state or _start(settings, shapes, threads)
            work = schedule.seed_work(settings, shapes, evaluations)
            _advance(state, seeds, compiler, work, executor, file, progress)
    errors = to_dataset(settings, state, evaluations, seeds, _names(problem.controls))
    warn_of_trouble(errors)
    return errors


def _names(controls: Gaussian) -> list[str] | None:
    if structure := structure_of(controls):
        return structure.names
    return None if controls.labels is None else list(map(str, controls.labels))


@contextmanager
def _compiling_ahead(compiler: Compiler) -> Iterator[None]:
    """An error in there comes again, and is raised, in the first span that needs the program."""
    pool = ThreadPoolExecutor(compiler.allocation.threads)
    try:
        for prepare in compiler.preparations():
            pool.submit(prepare)
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def _start(settings: Settings, shapes: Shapes, threads: int) -> Progress:
    """The truth, and no seeds."""
    sizes, cases = (settings, shapes.objectives), len(settings.cases)
    with jax.enable_x64(True):
        truth = distribution_truth(settings, shapes, threads)
    return Progress(
        truth, [Done(0, Tally.empty(*sizes), Batches.empty(*sizes))] * cases, [0] * cases
    )


def _advance(
    state: Progress,
    seeds: int,
    compiler: Compiler,
    work: list[float],
    executor: ExecutorLike | None,
    file: Checkpoint | None,
    show: bool | None,
) -> None:
    """Bring every case up to `seeds`, saving on the way and however it ends."""
    places = [case.size_index for case in compiler.job.settings.cases]
    work, layouts = [work[i] for i in places], [compiler.allocation.layouts[i] for i in places]

    def seeds_done() -> int:
        return round(np.average(state.done, weights=work))

    save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES
    chores = [*CHORES.get(), lambda: importlib.import_module("xarray")]
    with ExitStack() as stack:
        if executor is None:
            slots = compiler.allocation.threads
            stack.enter_context(threadpool_limits(1))  # Every core already has a chunk.
            executor = pool = ThreadPoolExecutor(slots)
            stack.callback(pool.shutdown, cancel_futures=True)
            run: Callable[[Span], Sums] = Worker(compiler, state.truth.value)
        else:
            slots = slot_count(executor) or 64
            payload = cloudpickle.dumps((compiler.job, state.truth.value))
            run = functools.partial(run_remotely, payload, uuid.uuid4().hex)
        if file:
            file.save(state)
            stack.callback(file.save, state)
        bar = stack.enter_context(
            progress_bar(show, total=seeds, initial=seeds_done(), unit="seed")
        )
        spans = schedule.spans(state.done, seeds, work, layouts, slots)
        results = schedule.in_order(executor, run, spans, slots)
        while chores and compiler.job.brief:  # Its only wait is for the compiler.
            chores.pop()()
        for span, (tally, batches) in stack.enter_context(closing(results)):
            # One assignment, so that Ctrl-C cannot part a tally from its count.
            old = state.cases[span.case]
            state.cases[span.case] = Done(
                span.stop, old.tally.plus(tally), old.batches.plus(batches)
            )
            bar.update(seeds_done() - bar.n)
            while chores:
                chores.pop()()
            if file and (now := time.monotonic()) > save_at:
                file.save(state)
                pause = (time.monotonic() - now) / _SHARE_FOR_SAVING
                save_at = now + max(_SECONDS_BETWEEN_SAVES, pause)
