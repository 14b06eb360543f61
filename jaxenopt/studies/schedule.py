"""Cuts a study into spans of seeds, keeps an executor fed, and adds up what comes back."""

import functools
import heapq
import importlib
import itertools
import math
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from contextvars import ContextVar

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from jaxenopt._jax.programs import LITTLE_WORK
from jaxenopt._parallel import ExecutorLike, in_order, progress_bar, slot_count
from jaxenopt.studies.checkpoint import Checkpoint
from jaxenopt.studies.dataset import least_errors
from jaxenopt.studies.inspection import Shapes
from jaxenopt.studies.layout import Allocation, without_the_loss, working_bytes
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import Done, Progress
from jaxenopt.studies.truth import TruthFinder
from jaxenopt.studies.workers import Programs, Span, Sums, Worker, remote_room, run_remotely

_CPU_SPAN, _GPU_SPAN = 2**33, 2**39  # Of work: about a third of a second, and about one.
_HEAD_START = 5  # Spans.
_SPANS_A_SLOT = 20  # Fewer would end unevenly.
_SHORTEST = 32  # Spans to one of full length. Each costs some milliseconds of Python.
_TRIAL_SEEDS, _PILOT = 2000, 16
_SECONDS_BETWEEN_SAVES = 2.0  # About as much work as a kill may lose.
_SHARE_FOR_SAVING = 0.02  # Of the time. A large checkpoint is saved less often.
# Slow imports that will be needed afterwards. A study's own thread has time for them as it waits.
CHORES: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("chores", default=())


def _seed_work(settings: Settings, shapes: Shapes) -> np.ndarray:
    """A rough cost of one seed at each size, in bytes passed through a core."""
    solving = 64 * len(settings.estimators) * len(settings.regs) * shapes.objectives
    own = np.array([working_bytes(settings, shapes, size) for size in settings.sizes])
    return own + solving * settings.controls + 2 * shapes.effort * np.array(shapes.pairs)


def _grains(settings: Settings, shapes: Shapes, allocation: Allocation) -> list[int]:
    """The fewest seeds worth a span, at each size.

    Split stages run whole blocks, but the loss meets no spare seed. So a costly one may take less.
    """
    chunk = allocation.layouts[0].chunk
    shares = _seed_work(settings, without_the_loss(settings, shapes)) / _seed_work(settings, shapes)
    free = allocation.split and not settings.black_box
    return [min(math.ceil(8 * share * chunk), chunk) if free else chunk for share in shares]


def _spans(
    done: Sequence[int],
    seeds: int,
    work: Sequence[float],
    grains: Sequence[int],
    allocation: Allocation,
    slots: int,
) -> Iterator[Span]:
    """The spans that remain, in order of their first seed, so that all cases advance together.

    The costliest case has a head start, which fills the cores while the others are traced.
    """
    chunk, most = allocation.layouts[0].chunk, _CPU_SPAN if allocation.cpu else _GPU_SPAN
    even = np.dot(work, seeds - np.array(done)) / (_SPANS_A_SLOT * slots)
    most = np.clip(even, most / _SHORTEST, most)

    def of_case(index: int) -> Iterator[Span]:
        first, length = done[index], most / work[index]
        grain = chunk if length > chunk / 2 else grains[index]
        length = grain * max(1, round(length / grain))
        return (Span(index, i, min(i + length, seeds)) for i in range(first, seeds, length))

    each = list(map(of_case, range(len(done))))
    head_start = itertools.islice(each[work.index(max(work))], _HEAD_START)
    return itertools.chain(head_start, heapq.merge(*each, key=lambda span: span.start))


def is_brief(settings: Settings, shapes: Shapes, seeds: int) -> bool:
    """Whether the study is over sooner unoptimised than its programs would be optimised.

    A large study is never so, lest a trial on a few seeds compile programs that are then useless.
    The spreads do not count, so that another one needs no other program.
    """
    shapes = without_the_loss(settings, shapes) if shapes.split else shapes
    numbers = _seed_work(settings, shapes).sum() + shapes.work * sum(shapes.pairs)
    return bool(numbers * max(seeds, _TRIAL_SEEDS) <= LITTLE_WORK)


def advance(
    state: Progress,
    goals: Iterator[int],
    finder: TruthFinder,
    programs: Programs,
    executor: ExecutorLike | None,
    file: Checkpoint | None,
    show: bool | None,
) -> None:
    """Bring every case up to each goal of seeds in turn, saving on the way and however it ends."""
    settings, shapes = programs.job.settings, programs.job.shapes
    sizes = [case.size_index for case in settings.cases]
    work = _seed_work(settings, shapes)[sizes].tolist()

    save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def seeds_done() -> int:
        return round(np.average(state.done, weights=work))

    def save_if_due() -> None:
        nonlocal save_at
        if file and (now := time.monotonic()) > save_at:
            file.save(state)
            save_at = now + max(
                _SECONDS_BETWEEN_SAVES, (time.monotonic() - now) / _SHARE_FOR_SAVING
            )

    def refine_the_truth(seeds: int) -> None:
        least = least_errors(settings, state) if min(state.done) > 1 else None
        draws, serves = finder.wanted(state.truth, seeds, least)
        if draws > state.truth.draws:
            look = {"desc": "truth", "unit": "draw", "leave": False}
            with progress_bar(show, True, initial=state.truth.draws, total=draws, **look) as drawn:
                for truth in finder.refined(state.truth, draws):
                    state.aim_at(truth, settings)
                    drawn.update(truth.draws - drawn.n)
                    save_if_due()
        state.truth = state.truth._replace(serves=serves)

    chores = [*CHORES.get(), lambda: importlib.import_module("xarray")]
    with ExitStack() as stack:
        if file:
            file.save(state)
            stack.callback(file.save, state)
        if executor is None:
            allocation = programs.allocation
            # Once it has freed so much at once, glibc keeps smaller blocks for reuse. Otherwise
            # every array between two stages is paged in afresh, which takes a third of the time.
            np.empty(31 * 2**20, np.uint8)
            importlib.import_module(
                "scipy.linalg"
            )  # JAX's LAPACK, which is limited only if loaded.
            stack.enter_context(threadpool_limits(1))  # Every core already has a chunk.
            executor = pool = ThreadPoolExecutor(slots := allocation.threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            run: Callable[[np.ndarray, Span], Sums] = Worker(programs)
        else:
            payload = cloudpickle.dumps(programs.job)
            run = functools.partial(run_remotely, payload, uuid.uuid4().hex)
            room = executor.submit(remote_room, programs.job.memory).result()
            allocation, slots = programs.allocate(room), slot_count(executor) or 64
        grains = np.take(_grains(settings, shapes, allocation), sizes).tolist()
        bar = stack.enter_context(progress_bar(show, True, initial=seeds_done(), unit="seed"))

        def finished() -> Generator[tuple[Span, Sums], None, None]:
            for seeds in goals:
                bar.total = seeds
                if show:
                    bar.refresh()
                if not (state.truth.draws or max(state.done)):
                    finder.check_for_jumps()
                # A few seeds show how precise a costly truth must be for the rest.
                trial = finder.follows_the_seeds and state.truth.serves <= _PILOT < seeds
                for goal in (_PILOT, seeds) if trial else (seeds,):
                    if state.truth.serves < goal:
                        refine_the_truth(goal)
                    while chores and programs.job.brief:  # Its only wait is for the compiler.
                        chores.pop()()
                    spans = _spans(state.done, goal, work, grains, allocation, slots)
                    yield from in_order(
                        executor, functools.partial(run, state.truth.value), spans, slots
                    )

        for span, (tally, batches) in stack.enter_context(closing(finished())):
            # One assignment, so that Ctrl-C cannot part a tally from its count.
            old = state.cases[span.case]
            state.cases[span.case] = Done(
                span.stop, old.tally.plus(tally), old.batches.plus(batches)
            )
            bar.update(seeds_done() - bar.n)
            while chores:
                chores.pop()()
            save_if_due()
