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
from jaxenopt.studies.tally import RowSums, Tally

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
        size = settings.sizes[size_index]
        total, batches = Tally.empty(settings, objectives), Batches.empty(settings, objectives)
        spreads = Spreads(*np.array([settings.factors, settings.truth_factors])[:, spread])
        given = settings.key, np.int32(size), spreads, np.array(settings.regs), self._truths[spread]
        with self._compiler.on(device):
            chunk, first, second, overlap = self._compiler.stages(scheme, size, device)
            key, size_now, spreads, regs, truth = jax.device_put(given, device)
            blank = RowSums.empty(settings, objectives, chunk), np.zeros((2, *truth.shape))
            # Chunks that start in the same batch are added up on the device.
            together = span.stop - span.start if chunk % batches.seeds.shape[-1] == 0 else chunk
            keys, running = _keys_from(key, span.start, chunk), deque[jax.Array]()
            for begin in range(span.start, span.stop, together):
                sums, truths = jax.device_put(blank, device, may_alias=False)
                for start in range(begin, begin + together, chunk):
                    reduced = first(next(keys), size_now, spreads)
                    sums, truths = second(
                        sums, truths, reduced, regs, truth, np.int64(span.stop - start)
                    )
                    running.append(truths)
                    # One more chunk keeps the core busy, if there is room for it.
                    if len(running) > overlap:
                        running.popleft().block_until_ready()
                tally, by_batch = sums.unpacked(truths)
                total = total.plus(tally)
                batches.add_chunk(begin, by_batch)
            return total, batches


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
