"""Cuts a study into spans of seeds, keeps an executor fed, and adds up what comes back."""

import functools
import heapq
import importlib
import itertools
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from contextvars import ContextVar

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from jaxenopt._jax.programs import LITTLE_WORK
from jaxenopt._parallel import ExecutorLike, in_order, progress_bar, slot_count
from jaxenopt.studies.kernel.first_stage import Layout
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.running.checkpoint import Checkpoint
from jaxenopt.studies.running.layout import working_bytes
from jaxenopt.studies.running.programs import Programs
from jaxenopt.studies.running.workers import Span, Sums, Worker, run_remotely
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.sums import Done, Progress

_SPAN_WORK = 2**31  # About a fifth of a second on one core.
_HEAD_START = 12  # Spans.
_TRIAL_SEEDS = 2000
_SECONDS_BETWEEN_SAVES = 2.0
_SHARE_FOR_SAVING = 0.02  # Of the time. A large checkpoint is saved less often.
# Slow imports that will be needed afterwards. A study's own thread has time for them as it waits.
CHORES: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("chores", default=())


def _seed_work(settings: Settings, shapes: Shapes, evaluations: np.ndarray) -> list[float]:
    """A rough cost of one seed at each size, in bytes passed through a core."""
    solving = 64 * len(settings.estimators) * len(settings.regs) * shapes.objectives
    closed_form = settings.problem.ensemble_mean is not None
    return [
        working_bytes(settings, shapes, size)
        + solving * settings.controls
        + (0 if closed_form else 8 * shapes.widest * float(evaluations[:, index].max()))
        for index, size in enumerate(settings.sizes)
    ]


def _spans(
    done: Sequence[int], seeds: int, work: Sequence[float], layouts: Sequence[Layout], slots: int
) -> Iterator[Span]:
    """The spans that remain, in order of their first seed, so that all cases advance together.

    The costliest case has a head start, which fills the cores while the others are traced.
    """

    def of_case(index: int) -> Iterator[Span]:
        chunk, first = layouts[index].chunk, done[index]
        fair_share = (seeds - first) / (4 * slots)
        length = chunk * max(1, round(min(_SPAN_WORK / work[index], fair_share) / chunk))
        return (Span(index, i, min(i + length, seeds)) for i in range(first, seeds, length))

    each = list(map(of_case, range(len(done))))
    head_start = itertools.islice(each[work.index(max(work))], _HEAD_START)
    return itertools.chain(head_start, heapq.merge(*each, key=lambda span: span.start))


def is_brief(settings: Settings, shapes: Shapes, evaluations: np.ndarray, seeds: int) -> bool:
    """Whether the study is over sooner unoptimised than its programs would be optimised.

    A large study is never so, lest a trial on a few seeds compile programs that are then useless.
    The spreads do not count, so that another one needs no other program.
    """
    numbers = sum(_seed_work(settings, shapes, evaluations)) + shapes.work * evaluations.sum()
    return bool(numbers * max(seeds, _TRIAL_SEEDS) <= LITTLE_WORK)


def advance(
    state: Progress,
    seeds: int,
    programs: Programs,
    evaluations: np.ndarray,
    executor: ExecutorLike | None,
    file: Checkpoint | None,
    show: bool | None,
) -> None:
    """Bring every case up to `seeds`, saving on the way and however it ends."""
    work = _seed_work(programs.job.settings, programs.job.shapes, evaluations)
    places = [case.size_index for case in programs.job.settings.cases]
    work, layouts = [work[i] for i in places], [programs.allocation.layouts[i] for i in places]

    def seeds_done() -> int:
        return round(np.average(state.done, weights=work))

    save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES
    chores = [*CHORES.get(), lambda: importlib.import_module("xarray")]
    with ExitStack() as stack:
        if executor is None:
            slots = programs.allocation.threads
            stack.enter_context(threadpool_limits(1))  # Every core already has a chunk.
            executor = pool = ThreadPoolExecutor(slots)
            stack.callback(pool.shutdown, cancel_futures=True)
            run: Callable[[Span], Sums] = Worker(programs, state.truth.value)
        else:
            slots = slot_count(executor) or 64
            payload = cloudpickle.dumps((programs.job, state.truth.value))
            run = functools.partial(run_remotely, payload, uuid.uuid4().hex)
        if file:
            file.save(state)
            stack.callback(file.save, state)
        bar = stack.enter_context(
            progress_bar(show, total=seeds, initial=seeds_done(), unit="seed")
        )
        spans = _spans(state.done, seeds, work, layouts, slots)
        results = in_order(executor, run, spans, slots)
        while chores and programs.job.brief:  # Its only wait is for the compiler.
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
