"""Compiles a study's two stages for each size and device, once, and ahead of their use."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.programs import PROGRAMS, Memo, callers_settings, configuration
from jaxenopt._types import PyTree
from jaxenopt.studies import layout, stages
from jaxenopt.studies.draws import program_sizes
from jaxenopt.studies.lowering import lowered
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.tally import RowSums


class Job(NamedTuple):
    """All that the stages depend on."""

    settings: Settings
    shapes: Shapes
    brief: bool
    memory: int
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
    batching: layout.Layout


class Compiler:
    """Makes a job's programs. Any number of threads may ask for them."""

    def __init__(self, job: Job, identity: Hashable, threads: int) -> None:
        self.job, self.devices, self._identity = job, jax.local_devices(), identity
        self._platform = self.devices[0].platform
        self.allocation = layout.allocate(
            job.settings, job.shapes, self._platform, threads, job.memory, job.chunk
        )
        self._settings = {name: job.settings.with_scheme(name) for name in job.settings.schemes}
        self._hosts = {name: program_sizes(each) for name, each in self._settings.items()}
        self._made, self._settings_of_jax = Memo(), callers_settings()
        # Tracing holds Python's lock. By turns, the first program starts compiling sooner.
        self._turn = threading.Lock()

    @contextmanager
    def on(self, device: jax.Device) -> Iterator[None]:
        """The settings under which the programs are made and run."""
        with jax.enable_x64(True), jax.default_device(device), self._settings_of_jax():
            yield

    def preparations(self) -> list[Callable[[], None]]:
        """The compilations, in the order that they will be needed."""

        def prepare(stage: Callable[..., Compiled], variant: _Variant, device: jax.Device) -> None:
            with self.on(device):
                stage(variant, device)

        hosts = {(size, scheme) for scheme, each in self._hosts.items() for size in each.values()}
        first, *others = (self._variant(s, n) for n, s in sorted(hosts, key=lambda h: (-h[0], h)))
        needed = [(self._first, first), (self._second, first), *((self._first, v) for v in others)]
        devices = self.devices[: self.allocation.threads]
        return [functools.partial(prepare, *each, device) for each in needed for device in devices]

    def stages(self, scheme: str, size: int, device: jax.Device) -> Stages:
        """The programs that serve this size. Call it `on` the device."""
        variant = self._variant(scheme, self._hosts[scheme][size])
        return self._made.once((variant, device), lambda: self._fitted(variant, device))

    def _variant(self, scheme: str, size: int) -> _Variant:
        return _Variant(scheme, size, self.allocation.layouts[self.job.settings.sizes.index(size)])

    def _fitted(self, variant: _Variant, device: jax.Device) -> Stages:
        """With smaller batches, if XLA needs more memory than was foreseen."""
        room, threads = self.allocation.memory, self.allocation.threads
        while True:
            first, second = self._first(variant, device), self._second(variant, device)
            needed, batching = sum(map(layout.compiled_bytes, (first, second))), variant.batching
            if needed <= room:
                return Stages(batching.chunk, first, second, 2 * needed <= room)
            if batching[:3] == (1, 1, 1):
                raise layout.too_large(variant.size, needed * threads, self.job.memory, None)
            chunk, block, crossed = (max(1, n // (2 * needed // room)) for n in batching[:3])
            smaller = layout.Layout(chunk // block * block, block, crossed, batching.cpu)
            variant = variant._replace(batching=smaller)

    def _traced(self, variant: _Variant) -> Snapshot:
        scheme, size, batching = variant
        shared = list(self._hosts[scheme].values()).count(size) > 1
        stage = functools.partial(
            stages.first_stage, self._settings[scheme], size, shared, batching
        )
        keys = jax.ShapeDtypeStruct((batching.chunk, 2), np.uint32)
        arguments = keys, np.int32(size), stages.Spreads(*np.ones(2))
        return self._made.once(variant, lambda: self._trace(stage, *arguments))

    def _trace(self, stage: Callable[..., PyTree], *arguments: PyTree) -> Snapshot:
        with self._turn:
            return Snapshot(stage, *arguments)

    def _first(self, variant: _Variant, device: jax.Device) -> Compiled:
        return self._compiled((self._identity, variant), device, lambda: self._traced(variant))

    def _second(self, variant: _Variant, device: jax.Device) -> Compiled:
        """Its shapes seldom depend on the size, so one program serves many."""
        settings, objectives = self.job.settings, self.job.shapes.objectives
        key = self._identity, variant, "results", configuration()
        reduced = PROGRAMS.once(key, lambda: self._traced(variant).results)
        truth = np.zeros((objectives, settings.controls))
        sums = RowSums.empty(settings, objectives, variant.batching.chunk), np.stack([truth] * 2)
        stage = functools.partial(stages.second_stage, tuple(settings.names))
        arguments = *sums, reduced, np.array(settings.regs), truth, np.int64(0)
        signature = repr((settings.names, reduced, len(settings.regs), truth.shape))
        return self._compiled(signature, device, lambda: self._trace(stage, *arguments), (0,))

    def _compiled(
        self,
        name: Hashable,
        device: jax.Device,
        traced: Callable[[], Snapshot],
        donated: tuple[int, ...] = (),
    ) -> Compiled:
        def compile_now() -> Compiled:
            program = traced()
            with self._turn:
                finish = lowered(program, self._platform, self.job.brief, donated)
            return finish()

        return PROGRAMS.once((name, self.job.brief, configuration(), device), compile_now)
