"""Runs a study's stages on ranges of seeds, here or in another process."""

import itertools
import threading
from collections import deque
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxenopt._jax.programs import PROGRAMS
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.studies.devices import claimed_device
from jaxenopt.studies.kernel.first_stage import SEEDS, Spreads
from jaxenopt.studies.kernel.inspection import study_identity
from jaxenopt.studies.kernel.second_stage import RowSums
from jaxenopt.studies.running.layout import Room
from jaxenopt.studies.running.programs import Programs
from jaxenopt.studies.sums import Batches, Tally


class Span(NamedTuple):
    """A range of seeds in one of the settings' cases."""

    case: int
    start: int
    stop: int


Sums = tuple[Tally, Batches]


class Worker:
    """Runs spans from any number of threads, each of which keeps to one local device."""

    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._turns, self._thread = itertools.cycle(programs.devices), threading.local()

    def __call__(self, truths: np.ndarray, span: Span) -> Sums:
        """The sums over the span's seeds, against `(spread, objective, control)` truths."""
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._turns)
        while True:
            allocation = self._programs.allocation
            try:
                return self._run(truths, span, self._thread.device)
            except jax.errors.JaxRuntimeError as error:
                if not str(error).startswith("RESOURCE_EXHAUSTED"):  # XLA's status code.
                    raise
                self._programs.back_off(allocation)

    def _run(self, aims: np.ndarray, span: Span, device: jax.Device) -> Sums:
        settings, objectives = self._programs.job.settings, aims.shape[1]
        scheme, spread, size_index = settings.cases[span.case]
        size = settings.sizes[size_index]
        total, batches = Tally.empty(settings, objectives), Batches.empty(settings, objectives)
        spreads = Spreads(*np.array([settings.factors, settings.truth_factors])[:, spread])
        given = settings.key, np.int32(size), spreads, np.array(settings.regs), aims[spread]
        count = settings.problem.realisation_count(size, settings.realisations)
        counts = np.array([count, size, size], np.int32)
        repeats = {MEMBERS: size} if self._programs.is_repeated(scheme, size) else {}
        with self._programs.runtimes[device].entered():
            chunk, words, first, second, overlap = self._programs.stages(scheme, size, device)
            key, size_now, spreads, regs, truth = jax.device_put(given, device)
            blank = RowSums.empty(settings, objectives, chunk), np.zeros((2, *truth.shape))
            running = deque[jax.Array]()
            # Chunks that start in the same batch are added up on the device.
            together = span.stop - span.start if chunk % batches.seeds.shape[-1] == 0 else chunk
            for begin in range(span.start, span.stop, together):
                sums, truths = jax.device_put(blank, device, may_alias=False)
                for start in range(begin, min(begin + together, span.stop), chunk):
                    keys = words(key, np.uint32(start), counts)
                    live = min(span.stop - start, chunk)  # Spare seeds are not counted.
                    reduced = first({SEEDS: live, **repeats}, keys, size_now, spreads)
                    sums, truths = second(sums, truths, reduced, regs, truth, np.int64(live))
                    running.append(truths)
                    if len(running) > overlap:  # A second chunk keeps the device busy, if it fits.
                        running.popleft().block_until_ready()
                tally, by_batch = sums.unpacked(truths)
                total = total.plus(tally)
                batches.add_chunk(begin, by_batch)
        return total, batches


def remote_room(memory: int | None) -> Room:
    """The `Room` of an executor's worker, whose device may differ from the caller's."""
    return Room.of([claimed_device()], 1, memory)


def run_remotely(payload: bytes, study_id: str, truths: np.ndarray, span: Span) -> Sums:
    """What an executor runs. The job is pickled by value, so that lambdas and notebooks work.

    An imported loss is pickled by name, and what it reads may change. So each study has an id.
    """
    device = claimed_device()

    def start() -> Worker:
        # An array on another device would make JAX reserve most of that one's memory.
        with jax.enable_x64(True), jax.default_device(device):
            job = cloudpickle.loads(payload)
            return Worker(Programs(job, study_identity(job.settings, job.shapes), [device], 1))

    return PROGRAMS.once((study_id, device), start)(truths, span)
