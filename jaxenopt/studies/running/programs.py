"""Compiles a study's two stages for each size and device, ahead of their use."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.programs import PROGRAMS, Memo
from jaxenopt._jax.stages import Live, Staged, aligned_empty
from jaxenopt._types import PyTree
from jaxenopt.studies.kernel.algebra import program_sizes
from jaxenopt.studies.kernel.draws import seed_words
from jaxenopt.studies.kernel.first_stage import SEEDS, Layout, Reduced, Spreads, of_block, of_chunk
from jaxenopt.studies.kernel.inspection import Shapes, loss_identity
from jaxenopt.studies.kernel.loss import Runtime
from jaxenopt.studies.kernel.second_stage import RowSums, second_stage
from jaxenopt.studies.running import layout
from jaxenopt.studies.settings import Settings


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
