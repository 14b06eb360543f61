"""Cuts a study into spans of seeds, keeps an executor fed, and adds up what comes back."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future

import numpy as np

from jaxenopt._jax.programs import LITTLE_WORK
from jaxenopt.studies.layout import Layout, working_bytes
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.worker import Span, Sums

_SPAN_WORK = 2**31  # About a fifth of a second on one core.
_HEAD_START = 12  # Spans.
_TRIAL_SEEDS = 2000


def seed_work(settings: Settings, shapes: Shapes, evaluations: np.ndarray) -> list[float]:
    """A rough cost of one seed at each size, in bytes passed through a core."""
    solving = 64 * len(settings.estimators) * len(settings.regs) * shapes.objectives
    closed_form = settings.problem.ensemble_mean is not None
    return [
        working_bytes(settings, shapes, size)
        + solving * settings.controls
        + (0 if closed_form else 8 * shapes.widest * float(evaluations[:, index].max()))
        for index, size in enumerate(settings.sizes)
    ]


def spans(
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


def in_order(
    executor: Executor, run: Callable[[Span], Sums], remaining: Iterator[Span], slots: int
) -> Generator[tuple[Span, Sums], None, None]:
    """Each span with its sums. A fixed order makes the sums repeatable, and resuming simple."""
    pending: deque[tuple[Span, Future[Sums]]] = deque()
    window = 16 + 4 * slots  # Enough to go on while one span compiles.
    try:
        while True:
            for span in itertools.islice(remaining, window - len(pending)):
                pending.append((span, executor.submit(run, span)))
            if not pending:
                return
            yield pending[0][0], pending[0][1].result()
            pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()


def is_brief(settings: Settings, shapes: Shapes, evaluations: np.ndarray, seeds: int) -> bool:
    """Whether the study is over sooner unoptimised than its programs would be optimised.

    A large study is never so, lest a trial on a few seeds compile programs that are then useless.
    The spreads do not count, so that another one needs no other program.
    """
    numbers = sum(seed_work(settings, shapes, evaluations)) + shapes.work * evaluations.sum()
    return bool(numbers * max(seeds, _TRIAL_SEEDS) <= LITTLE_WORK)
