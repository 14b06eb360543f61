"""Cuts a study into spans of seeds, keeps an executor fed, and adds up what comes back."""

import functools
import heapq
import importlib
import itertools
import math
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import cloudpickle
import numpy as np

from jaxenopt._cpu import one_blas_thread
from jaxenopt._parallel import in_order, progress_bar, slot_count
from jaxenopt.studies.dataset import least_errors
from jaxenopt.studies.layout import Job, Resources
from jaxenopt.studies.tally import ALL_SEEDS, Done, Progress
from jaxenopt.studies.truth import TruthFinder
from jaxenopt.studies.workers import Span, Worker, remote_resources, run_remotely

_CPU_SPAN, _GPU_SPAN = 2**33, 2**39  # Of work: about a third of a second, and about one.
_HEAD_START = 5  # Spans.
_SPANS_A_SLOT = 20  # Fewer would end unevenly.
_SHORTEST = 32  # Spans to one of full length. Each costs some milliseconds of Python.


class Pool(NamedTuple):
    """Where the spans run."""

    executor: Executor
    run: Callable[[np.ndarray, Span], Done]  # As `Worker.run`.
    slots: int
    resources: Resources


@contextmanager
def local_pool(workers: list[Worker], resources: Resources) -> Iterator[Pool]:
    """Threads, each of which keeps to one worker."""
    # Once it has freed so much at once, glibc keeps smaller blocks for reuse. Otherwise every array
    # between two stages is paged in afresh, which takes a third of the time.
    np.empty(31 * 2**20, np.uint8)
    turns = itertools.cycle(workers)
    worker_of = functools.cache(lambda thread: next(turns))

    def run(truths: np.ndarray, span: Span) -> Done:
        return worker_of(threading.get_ident()).run(truths, span)

    threads = workers[0].allocation.threads
    with one_blas_thread(), ThreadPoolExecutor(threads) as executor:  # Each core has a chunk.
        yield Pool(executor, run, threads, resources)


def remote_pool(executor: Executor, job: Job) -> Pool:
    """The caller's executor."""
    run = functools.partial(run_remotely, cloudpickle.dumps(job), uuid.uuid4().hex)
    resources = executor.submit(remote_resources, job.memory).result()
    return Pool(executor, run, slot_count(executor) or 64, resources)


def _spans(job: Job, pool: Pool, work: list[float], done: list[int], seeds: int) -> Iterator[Span]:
    """The spans that remain, in order of their first seed, so that all cases advance together.

    The costliest case has a head start, which fills the cores while the others are traced.
    """
    longest = _CPU_SPAN if pool.resources.cpu else _GPU_SPAN
    even = np.dot(work, seeds - np.array(done)) / (_SPANS_A_SLOT * pool.slots)
    span_work = np.clip(even, longest / _SHORTEST, longest)
    layouts = job.allocate(pool.resources).layouts

    def of_case(index: int) -> Iterator[Span]:
        size = job.settings.cases[index].size
        length = span_work / work[index]
        grain = layouts[size].chunk
        if length <= grain / 2 and layouts[size].split and not job.settings.black_box:
            # The stages run whole blocks, but the loss meets no spare seed. A costly one takes few.
            share = job.without_the_loss().seed_work(size) / work[index]
            grain = min(math.ceil(8 * share * grain), grain)
        length = grain * max(1, round(length / grain))
        return (Span(index, i, min(i + length, seeds)) for i in range(done[index], seeds, length))

    each = list(map(of_case, range(len(done))))
    head_start = itertools.islice(each[np.argmax(work)], _HEAD_START)
    return itertools.chain(head_start, heapq.merge(*each, key=lambda span: span.start))


def advance(
    job: Job,
    state: Progress,
    goals: Iterable[int],
    finder: TruthFinder,
    pool: Pool,
    cost: int,
    save_if_due: Callable[[], None],
    show: bool | None,
) -> None:
    """Bring every case up to each goal of seeds in turn. A seed takes `cost` evaluations."""
    work = [job.seed_work(case.size) for case in job.settings.cases]

    def seeds_done() -> int:
        return round(np.average(state.done, weights=work))

    def refine_the_truth(seeds: int, serves: int) -> None:
        least = least_errors(job.settings, state) if min(state.done) > 1 else None
        batches = finder.wanted(state.truth, seeds, cost, least)
        draws = finder.draws(batches)
        if draws > state.truth.draws:
            begun = finder.draws(state.truth.batches)
            look = {"desc": "truth", "unit": "draw", "leave": False}
            with progress_bar(show, True, initial=begun, total=draws, **look) as drawn:
                for truth in finder.drawing(state.truth, batches):
                    state.truth = truth
                    drawn.update(finder.draws(truth.batches) - drawn.n)
                    save_if_due()
            state.aim_at(finder.concluded(state.truth), job.settings)
        state.truth = state.truth._replace(serves=serves)

    def reach(seeds: int) -> None:
        # The result will need it. This thread has time for that slow import while it waits.
        if job.brief:
            importlib.import_module("xarray")
        run = functools.partial(pool.run, state.truth.value)
        is_kept = state.truth.serves < ALL_SEEDS
        spans = (s._replace(is_kept=is_kept) for s in _spans(job, pool, work, state.done, seeds))
        for span, done in in_order(pool.executor, run, spans, pool.slots):
            state.add(span.case, done)
            bar.update(seeds_done() - bar.n)
            save_if_due()
            importlib.import_module("xarray")

    if state.is_migrated or not max(state.done):
        finder.check(state.truth)
    if not state.truth.serves:
        refine_the_truth(0, 1 if finder.follows_the_seeds else ALL_SEEDS)
    room = state.estimates.shape[1]
    with progress_bar(show, True, initial=seeds_done(), unit="seed") as bar:
        for seeds in goals:
            bar.total = seeds
            if show:
                bar.refresh()
            if state.truth.serves < seeds:  # The seeds show how precise it must be for them.
                reach(min(seeds, room))
                is_last = seeds > room
                refine_the_truth(max(seeds, job.seeds * is_last), ALL_SEEDS if is_last else seeds)
            reach(seeds)
