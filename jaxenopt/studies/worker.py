"""Compiles a study's kernel and runs it on ranges of seeds, here or in another process."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np
from jax.stages import Compiled

from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.programs import PROGRAMS, Memo, call, callers_settings, configuration
from jaxenopt._jax.xla import compile_tuned
from jaxenopt._types import PyTree
from jaxenopt.studies import layout, stages
from jaxenopt.studies.batches import Batches
from jaxenopt.studies.devices import claimed_device
from jaxenopt.studies.draws import program_sizes
from jaxenopt.studies.identity import study_identity
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.tally import Tally

_KEYS_AT_ONCE = 2048


class Job(NamedTuple):
    """All that a worker needs to know."""

    settings: Settings
    shapes: Shapes
    truths: np.ndarray  # (spread, objective, control)
    brief: bool
    memory: int
    chunk: int | None


class Task(NamedTuple):
    """A range of seeds in one of the settings' cases."""

    case: int
    start: int
    stop: int


Sums = tuple[Tally, Batches]


def _keys_from(key: jax.Array, start: int, chunk: int) -> Iterator[np.ndarray]:
    """The keys of one chunk after another, made for several at once."""
    chunks = max(1, _KEYS_AT_ONCE // chunk)
    for first in itertools.count(start, chunks * chunk):
        keys = call(stages.chunk_keys, (chunks * chunk,), key, np.uint32(first))
        yield from np.asarray(keys).reshape(chunks, chunk, 2)


class Worker:
    """Runs tasks from any number of threads, each of which keeps to one local device."""

    def __init__(self, job: Job, identity: Hashable, threads: int) -> None:
        self._job, self._identity, self._devices = job, identity, jax.local_devices()
        self._platform = self._devices[0].platform
        self.allocation = layout.allocate(
            job.settings, job.shapes, self._platform, threads, job.memory, job.chunk
        )
        self._settings = {name: job.settings.with_scheme(name) for name in job.settings.schemes}
        self._hosts = {name: program_sizes(each) for name, each in self._settings.items()}
        self._stages = Memo()
        self._turns, self._thread = itertools.cycle(self._devices), threading.local()
        self._settings_of_jax = callers_settings()

    @contextmanager
    def _on(self, device: jax.Device) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(device), self._settings_of_jax():
            yield

    def preparations(self) -> list[Callable[[], None]]:
        """The compilations, in the order that tasks will need them."""

        def prepare(scheme: str, size: int, both: bool, device: jax.Device) -> None:
            with self._on(device):
                first = self._first(scheme, size, self._layout(size), device)
                if both:
                    self._second(first, device)

        needed = {
            (size, scheme) for scheme, hosts in self._hosts.items() for size in hosts.values()
        }
        return [
            functools.partial(prepare, scheme, size, place == 0, device)
            for place, (size, scheme) in enumerate(sorted(needed, key=lambda n: (-n[0], n[1])))
            for device in self._devices[: self.allocation.threads]
        ]

    def __call__(self, task: Task) -> Sums:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._turns)
        return self.run(task, self._thread.device)

    def run(self, task: Task, device: jax.Device) -> Sums:
        """The sums over the task's seeds."""
        job, settings = self._job, self._job.settings
        scheme, spread, size_index = settings.cases[task.case]
        size, batches = settings.sizes[size_index], Batches.empty(settings, job.shapes.objectives)
        with self._on(device):
            program = scheme, self._hosts[scheme][size], device
            chunk, first, second = self._stages.once(program, lambda: self._fitted(*program))
            key, size_now, spreads, regs, truth, total = jax.device_put(
                (
                    settings.key,
                    np.int32(size),
                    self._spreads(spread),
                    np.array(settings.regs),
                    job.truths[spread],
                    self._empty,
                ),
                device,
            )
            starts = range(task.start, task.stop, chunk)
            for start, keys in zip(starts, _keys_from(key, task.start, chunk), strict=False):
                total, by_batch = second(
                    first(keys, size_now, spreads), regs, truth, np.int64(task.stop - start), total
                )
                # This waits for the chunk. Chunks that queued up would each hold their memory.
                batches.add_chunk(start, by_batch)
            return jax.device_get(total), batches

    def _spreads(self, index: int) -> stages.Spreads:
        settings = self._job.settings
        return stages.Spreads(*np.array([settings.factors, settings.truth_factors])[:, index])

    @property
    def _empty(self) -> Tally:
        return Tally.empty(self._job.settings, self._job.shapes.objectives)

    def _layout(self, size: int) -> layout.Layout:
        return self.allocation.layouts[self._job.settings.sizes.index(size)]

    def _fitted(self, scheme: str, size: int, device: jax.Device) -> tuple[int, Compiled, Compiled]:
        """The chunk and both stages, with smaller batches if XLA needs more than was foreseen."""
        batching = self._layout(size)
        while True:
            first = self._first(scheme, size, batching, device)
            second = self._second(first, device)
            needed = layout.compiled_bytes(first) + layout.compiled_bytes(second)
            if needed <= self.allocation.memory:
                return batching.chunk, first, second
            if batching[:3] == (1, 1, 1):
                raise layout.too_large(
                    size, needed * self.allocation.threads, self._job.memory, None
                )
            factor = 2 * needed // self.allocation.memory
            chunk, block, crossed = (max(1, count // factor) for count in batching[:3])
            batching = layout.Layout(chunk // block * block, block, crossed, batching.cpu)

    def _first(
        self, scheme: str, size: int, batching: layout.Layout, device: jax.Device
    ) -> Compiled:
        shared = list(self._hosts[scheme].values()).count(size) > 1
        stage = functools.partial(
            stages.first_stage, self._settings[scheme], size, shared, batching
        )
        keys = jax.ShapeDtypeStruct((batching.chunk, 2), np.uint32)
        name = self._identity, scheme, size, batching
        return self._compiled(name, device, stage, keys, np.int32(size), self._spreads(0))

    def _second(self, first: Compiled, device: jax.Device) -> Compiled:
        """Its shapes seldom depend on the size, so one program serves many."""
        settings, truth = self._job.settings, self._job.truths[0]
        stage = functools.partial(stages.second_stage, tuple(settings.names))
        reduced = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), first.out_info)
        arguments = reduced, np.array(settings.regs), truth, np.int64(0), self._empty
        signature = repr((settings.names, reduced, len(settings.regs), truth.shape))
        return self._compiled(signature, device, stage, *arguments)

    def _compiled(
        self, name: Hashable, device: jax.Device, stage: Callable[..., PyTree], *arguments: PyTree
    ) -> Compiled:
        def compile_now() -> Compiled:
            program = Snapshot(stage, *arguments)
            return compile_tuned(program, self._platform, *arguments, quick=self._job.brief)

        return PROGRAMS.once((name, self._job.brief, configuration(), device), compile_now)


@functools.lru_cache(maxsize=2)
def _remote_worker(payload: bytes, study_id: str) -> Worker:
    with jax.enable_x64(True):
        job = cloudpickle.loads(payload)
        return Worker(job, study_identity(job.settings), threads=1)


def run_remotely(payload: bytes, study_id: str, task: Task) -> Sums:
    """What an executor runs. The job is pickled by value, so that lambdas and notebooks work.

    An imported loss is pickled by name, and what it reads may change. So each study has an id.
    """
    return _remote_worker(payload, study_id).run(task, claimed_device())
