"""Compiles a study's two stages for each size and device, ahead of their use."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.programs import PROGRAMS, callers_settings, configuration
from jaxenopt._types import PyTree
from jaxenopt.studies.kernel.algebra import program_sizes
from jaxenopt.studies.kernel.first_stage import Layout, Spreads, first_stage
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.kernel.lowering import lowered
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
    first: Compiled
    second: Compiled
    overlap: bool  # Whether the memory holds two chunks at once.


class _Variant(NamedTuple):
    """What sets one program of the first stage apart from the job's others."""

    scheme: str
    size: int
    shared: bool  # Whether it serves smaller sizes too.
    batching: Layout
    device: jax.Device


class Programs:
    """A job's programs, from the process's cache. Any number of threads may ask for them."""

    def __init__(
        self, job: Job, identity: Hashable, devices: list[jax.Device], threads: int | None
    ) -> None:
        self.job, self.devices, self._identity = job, devices, identity
        self.room = layout.Room.of(devices, threads, job.memory)
        self.allocation = self.allocate(self.room)
        self._hosts = {s: program_sizes(job.settings.with_scheme(s)) for s in job.settings.schemes}
        self._in_use: dict[_Variant, Stages] = {}  # The cache may drop them meanwhile.
        self._settings_of_jax = callers_settings()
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
    def on(self, device: jax.Device) -> Iterator[None]:
        """The settings under which the programs are made and run."""
        with jax.enable_x64(True), jax.default_device(device), self._settings_of_jax():
            yield

    @contextmanager
    def compiling_ahead(self) -> Iterator[None]:
        """Compile in the background. An error is raised by the span that needs the program."""

        def prepare(stage: Callable[[_Variant], object], variant: _Variant) -> None:
            with self.on(variant.device):
                stage(variant)

        hosts = {(-size, scheme) for scheme, each in self._hosts.items() for size in each.values()}
        threads = self.allocation.threads
        variants = [
            self._variant(s, -n, d) for n, s in sorted(hosts) for d in self.devices[:threads]
        ]
        pool = ThreadPoolExecutor(threads)
        try:
            for variant in variants:
                # The largest size goes on to the second stage, which the others then share.
                largest = variant[:2] == variants[0][:2]
                pool.submit(prepare, self._fitted if largest else self._first, variant)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def stages(self, scheme: str, size: int, device: jax.Device) -> Stages:
        """The programs that serve this size. Call it `on` the device."""
        variant = self._variant(scheme, self._hosts[scheme][size], device)
        if variant not in self._in_use:
            self._in_use[variant] = self._fitted(variant)
        return self._in_use[variant]

    def _variant(self, scheme: str, size: int, device: jax.Device) -> _Variant:
        shared = list(self._hosts[scheme].values()).count(size) > 1
        batching = self.allocation.layouts[self.job.settings.sizes.index(size)]
        return _Variant(scheme, size, shared, batching, device)

    def _fitted(self, variant: _Variant) -> Stages:
        """With smaller batches, if XLA needs more memory than was foreseen."""
        room, threads = self.allocation.memory, self.allocation.threads
        while True:
            first, batching = self._first(variant), variant.batching
            second = self._second(first.out_info, batching.chunk, variant.device)
            needed = sum(map(layout.compiled_bytes, (first, second)))
            if needed <= room:
                return Stages(batching.chunk, first, second, 2 * needed <= room)
            if batching == (1, 1, 1):
                raise layout.too_large(variant.size, needed * threads, self.room.memory, None)
            smaller = Layout(*(max(1, n // (2 * needed // room)) for n in batching))
            variant = variant._replace(batching=smaller)

    def _first(self, variant: _Variant) -> Compiled:
        scheme, size, shared, batching, device = variant
        settings = self.job.settings.with_scheme(scheme)

        def stage(keys: jax.Array, distinct: jax.Array, spreads: Spreads) -> PyTree:
            return first_stage(
                settings, size, batching, keys, distinct if shared else None, spreads
            )

        keys = jax.ShapeDtypeStruct((batching.chunk, 2), np.uint32)
        arguments = keys, np.int32(size), Spreads(*np.ones(2))
        return self._compiled((self._identity, variant), device, stage, arguments)

    def _second(self, reduced: PyTree, chunk: int, device: jax.Device) -> Compiled:
        """The second stage. Its shapes seldom depend on the size, so one program serves many."""
        settings, objectives = self.job.settings, self.job.shapes.objectives
        reduced = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), reduced)
        truth = np.zeros((objectives, settings.controls))
        sums = RowSums.empty(settings, objectives, chunk), np.stack([truth] * 2)
        stage = functools.partial(second_stage, tuple(settings.names), self.room.cpu)
        arguments = *sums, reduced, np.array(settings.regs), truth, np.int64(0)
        signature = repr((settings.names, reduced, len(settings.regs), truth.shape))
        return self._compiled(signature, device, stage, arguments, donated=(0,))

    def _compiled(
        self,
        name: Hashable,
        device: jax.Device,
        stage: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...] = (),
    ) -> Compiled:
        def compile_now() -> Compiled:
            with self._turn:
                finish = lowered(
                    Snapshot(stage, *arguments), device.platform, self.job.brief, donated
                )
            return finish()

        key = name, self.job.brief, self.room.cpu, configuration(), device
        return PROGRAMS.once(key, compile_now)
