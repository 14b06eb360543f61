"""Compiles a study's stages, and runs them on ranges of seeds, here or in another process."""

import functools
import getpass
import itertools
import os
import re
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.programs import memoised, once
from jaxenopt._jax.stages import Live, Staged
from jaxenopt._jax.widths import in_64_bits
from jaxenopt._types import PyTree
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.problems.flat import known_truth
from jaxenopt.studies.inspection import loss_identity, study_identity
from jaxenopt.studies.layout import Job, Resources, too_large
from jaxenopt.studies.loss import Runtime
from jaxenopt.studies.seed import program_sizes, seed_words
from jaxenopt.studies.stages import SEEDS, Layout, Reduced, Spreads, first_stage, second_stage
from jaxenopt.studies.tally import Done, Tally

_claimed = threading.local()


class Span(NamedTuple):
    """A range of seeds in one of the settings' cases."""

    case: int
    start: int
    stop: int
    is_kept: bool = False  # Whether each seed's estimates are wanted.


class _Variant(NamedTuple):
    """What sets one program of the first stage apart from the job's others."""

    scheme: str
    size: int
    layout: Layout


class Worker(Runtime):
    """Runs a job's spans on one device, from any number of threads."""

    def __init__(
        self, job: Job, identity: Hashable, device: jax.Device, resources: Resources
    ) -> None:
        super().__init__(job.settings, device, job.callers)
        self._job = job
        self._identity = identity
        self._resources = resources
        self.allocation = job.allocate(resources)
        self._hosts = {
            scheme: program_sizes(job.settings._replace(sampling=scheme), self.allocation.split)
            for scheme in job.settings.schemes
        }
        settings = job.settings
        is_drawn = any(known_truth(settings.problem, f) is None for f in settings.truth_factors)
        is_set = settings.truth_draws or settings.truth_over == "ensemble"
        self._may_be_refined = is_drawn and not is_set
        self._loss_identity = memoised(functools.partial(loss_identity, job.settings))
        self._stages = memoised(self._fitted)  # The process's cache may drop a program meanwhile.
        # Tracing holds Python's lock. By turns, the first program starts compiling sooner.
        self._turn = threading.Lock()

    @contextmanager
    def compiling_ahead(self) -> Iterator[None]:
        """Compile in the background. An error is raised by the span that needs the program."""
        sizes = sorted(self.settings.sizes, reverse=True)
        variants = [self._variant(scheme, size) for size in sizes for scheme in self._hosts]
        pool = ThreadPoolExecutor(self.allocation.threads + 2)  # Some will be waiting for a trace.
        try:
            # The largest size has the programs that the others then share.
            pool.submit(self.entered()(self._keys), variants[0])
            pool.submit(self.entered()(self._second), variants[0])
            for variant in dict.fromkeys(variants):
                pool.submit(self.entered()(self._stages), variant)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def run(self, truths: np.ndarray, span: Span) -> Done:
        """The sums over the span's seeds, against `(spread, objective, control)` truths."""
        while True:
            layouts = self.allocation.layouts
            try:
                with self.entered():
                    if box := self.settings.black_box:
                        return box.outlasting_outages(self._run, truths, span)
                    return self._run(truths, span)
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                # JAX has no class for it, and its code is lost in a later call or a later stage.
                is_told = re.match(r"RESOURCE_EXHAUSTED|INTERNAL: .*Out of memory", str(error))
                if not (is_told or isinstance(error, MemoryError)):
                    raise
            with self._turn:  # Halve the memory until the batches shrink, if no other thread has.
                while self.allocation.layouts == layouts:
                    self._resources = self._resources._replace(memory=self._resources.memory // 2)
                    self.allocation = self._job.allocate(self._resources)

    def _run(self, truths: np.ndarray, span: Span) -> Done:
        settings = self.settings
        scheme, spread, size = settings.cases[span.case]
        variant = self._variant(scheme, size)
        chunk, keys_of, first, second = self._stages(variant)
        spreads = Spreads(*np.array([settings.factors, settings.truth_factors])[:, spread])
        given = settings.key, np.int32(size), spreads, np.array(settings.regs), truths[spread]
        key, distinct, spreads, regs, truth = jax.device_put(given, self.device)
        counts = np.array([settings.realisation_count(size), size, size], np.int32)
        repeats = {MEMBERS: size} if variant.size > size else {}
        total = Tally.empty(settings, len(truth))
        blank = self._blank(chunk)
        estimates = [total.estimates]
        seeds = span.stop - span.start
        # Chunks that start in the same batch are added up on the device.
        together = chunk if chunk % total.counts.shape[-1] or span.is_kept else seeds
        for begin in range(span.start, span.stop, together):
            tally = jax.device_put(blank, self.device, may_alias=False)
            for start in range(begin, min(begin + together, span.stop), chunk):
                keys = keys_of(key, np.uint32(start), counts)
                live = min(span.stop - start, chunk)  # Spare seeds are not counted.
                reduced = first({SEEDS: live, **repeats}, keys, distinct, spreads)
                # The next chunk keeps the device busy, and any more would only fill its memory.
                tally = second(jax.block_until_ready(tally), reduced, regs, truth, np.int64(live))
            tally = jax.device_get(tally)
            total.add(tally, begin)
            estimates += [tally.estimates[..., :live]] * span.is_kept
        return Done(seeds, seeds, total._replace(estimates=np.concatenate(estimates, -1)))

    def _blank(self, chunk: int) -> Tally:
        """A chunk's empty tally. Its shape is the same for any loss, as is the program then."""
        objectives = self._job.shapes.objectives
        return Tally.empty(self.settings, objectives, chunk, chunk * self._may_be_refined)

    def _variant(self, scheme: str, size: int) -> _Variant:
        host = self._hosts[scheme][size]
        return _Variant(scheme, host, self.allocation.layouts[host])

    def _fitted(self, variant: _Variant) -> tuple[int, Compiled, Callable[..., Reduced], Compiled]:
        """The chunk and its three programs. It shrinks if XLA needs more memory than foreseen."""
        layout = variant.layout
        first = self.prepared(self._first(variant), self._job.brief)
        second = self._second(variant)
        needed = sum(map(_planned_bytes, [*first.programs.values(), second]))
        if needed <= self.allocation.memory:
            run = functools.partial(_by_blocks, first, layout) if layout.split else first
            return layout.chunk, self._keys(variant), run, second
        if max(layout) == 1:
            raise too_large(variant.size, needed * self.allocation.threads, self._resources.memory)
        excess = 2 * needed // self.allocation.memory
        smaller = Layout._make([*(max(1, n // excess) for n in layout[:-1]), layout.split])
        return self._stages(variant._replace(layout=smaller))

    def _keys(self, variant: _Variant) -> Compiled:
        chunk = variant.layout.chunk
        types = np.zeros(2, np.uint32), np.uint32(0), np.zeros(3, np.int32)
        words = functools.partial(seed_words, chunk)
        return self.compiled((seed_words, chunk), words, types, quick=True)

    def _first(self, variant: _Variant) -> Staged:
        """Traced again only if something in it has changed. New data leave its programs alone."""
        scheme, size, layout = variant
        shared = list(self._hosts[scheme].values()).count(size) > 1
        settings = self.settings._replace(sampling=scheme)
        corrected = self._job.corrected
        stage = functools.partial(first_stage, settings, size, layout, shared, corrected=corrected)

        def traced() -> Staged:
            keys = np.zeros((layout.block if layout.split else layout.chunk, 4, 2), np.uint32)
            with self._turn:
                return Staged(stage, keys, np.int32(size), Spreads(*np.ones(2)))

        loss = None if layout.split else self._loss_identity()
        name = first_stage, self._identity, loss, variant, shared, corrected
        return once((*name, *self.key), traced)

    def _second(self, variant: _Variant) -> Compiled:
        """The second stage. Its shapes seldom depend on the size, so one program serves many."""
        chunk = variant.layout.chunk
        reduced = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], chunk), a.dtype),
            self._first(variant).results,
        )
        tally = self._blank(chunk)
        arguments = tally, reduced, np.array(self.settings.regs), tally.truths[0], np.int64(0)
        name = second_stage, repr(reduced), tally.squares.shape, tally.estimates.shape
        stage = functools.partial(second_stage, self.cpu)
        return self.compiled(name, stage, arguments, self._job.brief, donated=(0,))


def _planned_bytes(compiled: PyTree) -> int:
    """The memory that XLA has planned for a call."""
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def _by_blocks(
    block: Callable[..., Reduced], layout: Layout, live: Live, keys: jax.Array, *rest: PyTree
) -> Reduced:
    """A split first stage on a whole chunk. The blocks that are spare are left out."""
    if layout.block == layout.chunk:
        return block(live, keys, *rest)
    words = np.resize(keys, (-(-layout.chunk // layout.block), layout.block, 4, 2))
    left = range(live[SEEDS], 0, -layout.block)
    parts = [block({**live, SEEDS: n}, each, *rest) for n, each in zip(left, words, strict=False)]
    parts += parts[:1] * (len(words) - len(parts))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., : layout.chunk], *parts)


def _free_slot() -> int:
    """The lowest number that no other worker holds. It is held until this thread ends."""
    import filelock  # Slow to import.

    with suppress(OSError, KeyError):  # The second is for a user with no name.
        folder = Path(tempfile.gettempdir()) / f"jaxenopt-devices-{getpass.getuser()}"
        folder.mkdir(0o700, exist_ok=True)
        for slot in itertools.count():
            _claimed.lock = filelock.FileLock(folder / f"{slot}.lock", thread_local=False)
            with suppress(filelock.Timeout):
                _claimed.lock.acquire(blocking=False)
                return slot
    return os.getpid()


def claimed_device() -> jax.Device:
    """This thread's device. Other threads and processes get others, as far as they go round."""
    devices = jax.local_devices()
    if not hasattr(_claimed, "slot"):
        _claimed.slot = _free_slot() if len(devices) > 1 else 0
    return devices[_claimed.slot % len(devices)]


def remote_resources(memory: int | None) -> Resources:
    """Those of an executor's worker, whose device may differ from the caller's."""
    return Resources.of([claimed_device()], 1, memory)


def run_remotely(payload: bytes, study_id: str, truths: np.ndarray, span: Span) -> Done:
    """What an executor runs. The job is pickled by value, so that lambdas and notebooks work.

    An imported loss is pickled by name, and what it reads may change. So each study has an id.
    """
    device = claimed_device()

    def start() -> Worker:
        # An array on another device would make JAX reserve most of that one's memory.
        with jax.enable_x64(True), jax.default_device(device):
            job = cloudpickle.loads(payload)
        with job.callers(), in_64_bits(), jax.default_device(device):
            identity = study_identity(job.settings, job.shapes)
            return Worker(job, identity, device, remote_resources(job.memory))

    return once((study_id, device), start).run(truths, span)
