"""Runs a study's stages on ranges of seeds, here or in another process."""

import functools
import itertools
import threading
from collections import deque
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


def _keys_of(span: Span, key: jax.Array) -> np.ndarray:
    """Its seeds' keys, from one program whatever its length."""
    firsts = np.arange(span.start, span.stop, _KEYS_AT_ONCE, dtype=np.uint32)
    return np.concatenate([call(chunk_keys, (_KEYS_AT_ONCE,), key, first) for first in firsts])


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
        given = np.int32(size), spreads, np.array(settings.regs), self._truths[spread]
        with self._compiler.on(device):
            keys = _keys_of(span, jax.device_put(settings.key, device))
            chunk, first, second, overlap = self._compiler.stages(scheme, size, device)
            size_now, spreads, regs, truth = jax.device_put(given, device)
            blank = RowSums.empty(settings, objectives, chunk), np.zeros((2, *truth.shape))
            seeds, running = span.stop - span.start, deque[jax.Array]()
            keys = np.resize(keys, (seeds + -seeds % chunk, 2))  # Spare seeds are not counted.
            # Chunks that start in the same batch are added up on the device.
            together = seeds if chunk % batches.seeds.shape[-1] == 0 else chunk
            for begin in range(0, seeds, together):
                sums, truths = jax.device_put(blank, device, may_alias=False)
                for start in range(begin, begin + together, chunk):
                    reduced = first(keys[start : start + chunk], size_now, spreads)
                    left = np.int64(seeds - start)
                    sums, truths = second(sums, truths, reduced, regs, truth, left)
                    running.append(truths)
                    if len(running) > overlap:  # A second chunk keeps the core busy, if it fits.
                        running.popleft().block_until_ready()
                tally, by_batch = sums.unpacked(truths)
                total = total.plus(tally)
                batches.add_chunk(span.start + begin, by_batch)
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
