"""Runs a study's stages on ranges of seeds, here or in another process."""

import functools
import itertools
import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxenopt._jax.programs import call
from jaxenopt.studies.batches import Batches
from jaxenopt.studies.compiling import Compiler
from jaxenopt.studies.devices import claimed_device
from jaxenopt.studies.identity import study_identity
from jaxenopt.studies.stages import Spreads, chunk_keys
from jaxenopt.studies.tally import Tally

_KEYS_AT_ONCE = 2048


class Span(NamedTuple):
    """A range of seeds in one of the settings' cases."""

    case: int
    start: int
    stop: int


Sums = tuple[Tally, Batches]


def _keys_from(key: jax.Array, start: int, chunk: int) -> Iterator[np.ndarray]:
    """The keys of one chunk after another, made for several at once."""
    chunks = max(1, _KEYS_AT_ONCE // chunk)
    for first in itertools.count(start, chunks * chunk):
        keys = call(chunk_keys, (chunks * chunk,), key, np.uint32(first))
        yield from np.asarray(keys).reshape(chunks, chunk, 2)


class Worker:
    """Runs spans from any number of threads, each of which keeps to one local device."""

    def __init__(self, compiler: Compiler, truths: np.ndarray) -> None:
        self._compiler, self._truths = compiler, truths  # (spread, objective, control)
        self._turns, self._thread = itertools.cycle(compiler.devices), threading.local()

    def __call__(self, span: Span) -> Sums:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._turns)
        return self.run(span, self._thread.device)

    def run(self, span: Span, device: jax.Device) -> Sums:
        """The sums over the span's seeds."""
        settings, objectives = self._compiler.job.settings, self._truths.shape[1]
        scheme, spread, size_index = settings.cases[span.case]
        size, batches = settings.sizes[size_index], Batches.empty(settings, objectives)
        spreads = Spreads(*np.array([settings.factors, settings.truth_factors])[:, spread])
        given = settings.key, np.int32(size), spreads, np.array(settings.regs), self._truths[spread]
        with self._compiler.on(device):
            chunk, first, second, overlap = self._compiler.stages(scheme, size, device)
            key, size_now, spreads, regs, truth = jax.device_put(given, device)
            total = jax.device_put(Tally.empty(settings, objectives), device)
            running: deque[tuple[int, tuple[jax.Array, jax.Array]]] = deque()
            starts = range(span.start, span.stop, chunk)
            for start, keys in zip(starts, _keys_from(key, span.start, chunk), strict=False):
                count = np.int64(span.stop - start)
                total, by_batch = second(first(keys, size_now, spreads), regs, truth, count, total)
                running.append((start, by_batch))
                # Adding waits for a chunk. One more keeps the core busy, if there is room for it.
                if len(running) > overlap:
                    batches.add_chunk(*running.popleft())
            for last in running:
                batches.add_chunk(*last)
            return jax.device_get(total), batches


@functools.lru_cache(maxsize=2)
def _remote_worker(payload: bytes, study_id: str) -> Worker:
    with jax.enable_x64(True):
        job, truths = cloudpickle.loads(payload)
        return Worker(Compiler(job, study_identity(job.settings), threads=1), truths)


def run_remotely(payload: bytes, study_id: str, span: Span) -> Sums:
    """What an executor runs. The job is pickled by value, so that lambdas and notebooks work.

    An imported loss is pickled by name, and what it reads may change. So each study has an id.
    """
    return _remote_worker(payload, study_id).run(span, claimed_device())
