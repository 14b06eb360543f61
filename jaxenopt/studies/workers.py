"""Compiles a study's stages, and runs them on ranges of seeds, here or in another process."""

import functools
import getpass
import itertools
import os
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, cast

import cloudpickle
import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.programs import PROGRAMS, Memo
from jaxenopt._jax.stages import Live, Staged, aligned_empty
from jaxenopt._locks import try_lock
from jaxenopt._types import PyTree
from jaxenopt.evaluation.jax_loss import MEMBERS
from jaxenopt.studies import layout
from jaxenopt.studies.inspection import Shapes, loss_identity, study_identity
from jaxenopt.studies.layout import Room
from jaxenopt.studies.loss import Runtime
from jaxenopt.studies.seed import program_sizes, seed_words
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.stages import (
    SEEDS,
    Layout,
    Reduced,
    RowSums,
    Spreads,
    of_block,
    of_chunk,
    second_stage,
)
from jaxenopt.studies.tally import Batches, Tally

_claimed = threading.local()


def _free_slot() -> int:
    """The lowest number that no other worker holds. It is held until this thread ends."""
    with suppress(OSError, KeyError):  # The second is for a user with no name.
        folder = Path(tempfile.gettempdir()) / f"jaxenopt-devices-{getpass.getuser()}"
        folder.mkdir(0o700, exist_ok=True)
        for slot in itertools.count():
            if (descriptor := try_lock(folder / f"{slot}.lock")) is not None:
                weakref.finalize(threading.current_thread(), os.close, descriptor)
                return slot
    return os.getpid()


def claimed_device() -> jax.Device:
    """This thread's device. Other threads and processes get others, as far as they go round."""
    devices = jax.local_devices()
    if not hasattr(_claimed, "slot"):
        _claimed.slot = _free_slot() if len(devices) > 1 else 0
    return devices[_claimed.slot % len(devices)]


class Job(NamedTuple):
    """All that the stages depend on."""

    settings: Settings
    shapes: Shapes
    brief: bool
    memory: int | None
    chunk: int | None


class Stages(NamedTuple):
    """Both stages, for chunks of so many seeds."""

    chunk: int
    keys: Compiled  # `seed_words`
    first: Callable[..., Reduced]  # Of what is `Live`, and `of_block`'s arrays.
    second: Compiled
    overlap: bool  # Whether the memory holds two chunks at once.


class _Variant(NamedTuple):
    """What sets one program of the first stage apart from the job's others."""

    scheme: str
    size: int
    shared: bool  # Whether it serves smaller sizes too.
    batching: Layout
    split: bool
    device: jax.Device


class Programs:
    """A job's programs, from the process's cache. Any number of threads may ask for them."""

    def __init__(
        self, job: Job, identity: Hashable, devices: list[jax.Device], threads: int | None
    ) -> None:
        self.job, self.devices, self._identity = job, devices, identity
        self.room = layout.Room.of(devices, threads, job.memory)
        self.allocation = self.allocate(self.room)
        self._hosts = {
            scheme: program_sizes(job.settings.with_scheme(scheme), self.allocation.split)
            for scheme in job.settings.schemes
        }
        self.runtimes = {device: Runtime(job.settings, device) for device in devices}
        self._own = Memo()  # The process's cache may drop a program meanwhile.
        # Tracing holds Python's lock. By turns, the first program starts compiling sooner.
        self._turn = threading.Lock()

    def allocate(self, room: layout.Room) -> layout.Allocation:
        """The job's batches in this room."""
        return layout.allocate(self.job.settings, self.job.shapes, room, self.job.chunk)

    def back_off(self, failed: layout.Allocation) -> None:
        """Halve the memory until the batches are smaller, unless another thread has done so."""
        with self._turn:
            while self.allocation.layouts == failed.layouts:
                self.room = self.room._replace(memory=self.room.memory // 2)
                self.allocation = self.allocate(self.room)

    @contextmanager
    def compiling_ahead(self) -> Iterator[None]:
        """Compile in the background. An error is raised by the span that needs the program."""

        def prepare(part: Callable[[_Variant], object], variant: _Variant) -> None:
            with self.runtimes[variant.device].entered():
                part(variant)

        hosts = {(-size, scheme) for scheme, each in self._hosts.items() for size in each.values()}
        threads = self.allocation.threads
        variants = [
            self._variant(s, -n, d) for n, s in sorted(hosts) for d in self.devices[:threads]
        ]
        pool = ThreadPoolExecutor(threads + 2)  # Some will be waiting for a trace.
        try:
            pool.submit(prepare, self._keys, variants[0])
            # The largest size has the programs that the others then share.
            pool.submit(prepare, self._second, variants[0])
            for variant in variants:
                pool.submit(prepare, self._fitted, variant)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def stages(self, scheme: str, size: int, device: jax.Device) -> Stages:
        """The programs that serve this size. Call it with the device's runtime entered."""
        return self._fitted(self._variant(scheme, self._hosts[scheme][size], device))

    def is_repeated(self, scheme: str, size: int) -> bool:
        """Whether this size is run as repeats within a larger one."""
        return self._hosts[scheme][size] > size

    def _variant(self, scheme: str, size: int, device: jax.Device) -> _Variant:
        shared = list(self._hosts[scheme].values()).count(size) > 1
        allocation = self.allocation
        batching = allocation.layouts[self.job.settings.sizes.index(size)]
        return _Variant(scheme, size, shared, batching, allocation.split, device)

    def _fitted(self, variant: _Variant) -> Stages:
        """With smaller batches, if XLA needs more memory than was foreseen."""

        def fit() -> Stages:
            runtime, batching = self.runtimes[variant.device], variant.batching
            first = runtime.prepared(self._first(variant), self.job.brief)
            second, room = self._second(variant), self.allocation.memory
            programs = cast(list[Compiled], [*first.programs.values(), second])
            needed = sum(map(_compiled_bytes, programs))
            if needed <= room:
                run = functools.partial(_by_blocks, first, batching) if variant.split else first
                return Stages(batching.chunk, self._keys(variant), run, second, 2 * needed <= room)
            if max(batching) == 1:
                needed *= self.allocation.threads
                raise layout.too_large(variant.size, needed, self.room.memory, None)
            smaller = Layout(*(max(1, n // (2 * needed // room)) for n in batching))
            return self._fitted(variant._replace(batching=smaller))

        return self._own.once(variant, fit)

    def _keys(self, variant: _Variant) -> Compiled:
        chunk, types = variant.batching.chunk, (np.zeros(2, "u4"), np.uint32(0), np.zeros(3, "i4"))
        words = functools.partial(seed_words, chunk)
        return self.runtimes[variant.device].compiled((seed_words, chunk), words, types, quick=True)

    def _first(self, variant: _Variant) -> Staged:
        """Traced again only if something in it has changed. New data leave its programs alone."""
        scheme, size, shared, batching, split, device = variant
        settings = self.job.settings.with_scheme(scheme)

        def stage(keys: jax.Array, distinct: jax.Array, spreads: Spreads) -> Reduced:
            block = functools.partial(of_block, settings, size, batching, split)
            rest = keys, distinct if shared else None, spreads
            return block(*rest) if split else of_chunk(block, batching, *rest)

        def traced() -> Staged:
            keys = np.zeros((batching.block if split else batching.chunk, 4, 2), np.uint32)
            with self._turn:
                return Staged(stage, keys, np.int32(size), Spreads(*np.ones(2)))

        loss = None if split else self._own.once("loss", lambda: loss_identity(settings))
        return PROGRAMS.once((self._identity, loss, variant, *self.runtimes[device].key), traced)

    def _second(self, variant: _Variant) -> Compiled:
        """The second stage. Its shapes seldom depend on the size, so one program serves many."""
        settings, objectives = self.job.settings, self.job.shapes.objectives
        chunk, runtime = variant.batching.chunk, self.runtimes[variant.device]
        reduced = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], chunk), a.dtype),
            self._first(variant).results,
        )
        truth = np.zeros((objectives, settings.controls))
        sums = RowSums.empty(settings, objectives, chunk), np.stack([truth] * 2)
        stage = functools.partial(second_stage, tuple(settings.names), runtime.cpu)
        arguments = *sums, reduced, np.array(settings.regs), truth, np.int64(0)
        signature = repr((settings.names, reduced, len(settings.regs), truth.shape))
        return runtime.compiled(signature, stage, arguments, self.job.brief, donated=(0,))


def _compiled_bytes(compiled: Compiled) -> int:
    """The memory that XLA has planned for a call."""
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def _by_blocks(
    block: Callable[..., Reduced], batching: Layout, live: Live, keys: jax.Array, *rest: PyTree
) -> Reduced:
    """As `of_chunk`, on the host, which leaves out the blocks that are spare."""
    chunk, size, _ = batching
    if size >= chunk:
        return block(live, keys, *rest)
    words = np.resize(keys, (-(-chunk // size), size, *keys.shape[1:]))
    left = range(live[SEEDS], 0, -size)
    parts = [block({**live, SEEDS: n}, keys, *rest) for n, keys in zip(left, words, strict=False)]

    def joined(*arrays: np.ndarray) -> np.ndarray:
        whole = aligned_empty((*arrays[0].shape[:-1], chunk), arrays[0].dtype)
        for start, array in zip(range(0, chunk, size), itertools.cycle(arrays)):
            whole[..., start : start + size] = np.asarray(array)[..., : chunk - start]
        return whole

    return jax.tree.map(joined, *parts)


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
