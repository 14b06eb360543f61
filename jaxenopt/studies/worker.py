"""Compiles a study's kernel and runs it on ranges of seeds, here or in another process."""

import functools
import itertools
import threading
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxenopt._programs import lower, once
from jaxenopt._xla import compile_tuned
from jaxenopt.studies import kernel, layout
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shapes import Shapes
from jaxenopt.studies.tally import Tally


class Job(NamedTuple):
    """All that a worker needs to know."""

    settings: Settings
    shapes: Shapes
    digest: str
    truth: np.ndarray
    memory: int
    chunk: int | None


class Task(NamedTuple):
    """A range of seeds at one of the sizes."""

    size_index: int
    start: int
    stop: int


class Worker:
    """Runs tasks from any number of threads, each of which keeps to one local device."""

    def __init__(self, job: Job, threads: int) -> None:
        self._job, self._devices = job, jax.local_devices()
        self._platform = self._devices[0].platform
        self.plan = layout.plan(
            job.settings, job.shapes, self._platform, threads, job.memory, job.chunk
        )
        self._turns, self._thread = itertools.cycle(self._devices), threading.local()

    def __call__(self, task: Task) -> Tally:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._turns)
        job, device = self._job, self._thread.device
        with jax.enable_x64(True), jax.default_device(device):
            chunk, first, second = self._fitted(task.size_index, device)
            key, regs, truth = jax.device_put(
                (job.settings.key, np.array(job.settings.regs), job.truth), device
            )
            total = self._empty_tally()
            for start in range(task.start, task.stop, chunk):
                reduced = first(key, np.uint32(start))
                total = second(reduced, regs, truth, np.int64(task.stop - start), total)
                # Chunks that queued up would each hold their memory.
                total.count.block_until_ready()
            return jax.device_get(total)

    def _empty_tally(self) -> Tally:
        return Tally.empty(self._job.settings, self._job.shapes.objectives)

    def _fitted(self, size_index: int, device: Any) -> tuple[int, Any, Any]:
        """The chunk and both stages, with smaller batches if XLA needs more than was foreseen."""
        size, batching = self._job.settings.sizes[size_index], self.plan.layouts[size_index]
        while True:
            compile_both = functools.partial(self._compile, size, batching, device)
            first, second, needed = once((self._job.digest, size, batching, device), compile_both)
            if needed <= self.plan.memory:
                return batching.chunk, first, second
            if batching == (1, 1, 1):
                raise layout.too_large(size, needed * self.plan.threads, self._job.memory, None)
            factor = 2 * needed // self.plan.memory
            chunk, block, crossed = (max(1, count // factor) for count in batching)
            batching = layout.Layout(chunk // block * block, block, crossed)

    def _compile(self, size: int, batching: layout.Layout, device: Any) -> tuple[Any, Any, int]:
        """Both stages, and the bytes that they need."""
        settings = self._job.settings
        stage = functools.partial(kernel.first_stage, settings, size, batching)
        first = compile_tuned(stage, self._platform, settings.key, np.uint32(0))
        reduced = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), first.out_info)
        arguments = reduced, np.array(settings.regs), self._job.truth, np.int64(0)

        def compile_second() -> Any:
            stage = functools.partial(kernel.second_stage, tuple(settings.names))
            return compile_tuned(stage, self._platform, *arguments, self._empty_tally())

        # Its shapes seldom depend on the size, so one program serves many.
        signature = repr((settings.names, reduced, len(settings.regs), self._job.truth.shape))
        second = once((signature, device), compile_second)
        return first, second, layout.compiled_bytes(first) + layout.compiled_bytes(second)


@functools.lru_cache(maxsize=2)
def _remote_worker(payload: bytes) -> Worker:
    with jax.enable_x64(True):
        return Worker(cloudpickle.loads(payload), threads=1)


def run_remotely(payload: bytes, task: Task) -> Tally:
    """What an executor runs. The job is pickled by value, so that lambdas and notebooks work."""
    return _remote_worker(payload)(task)


def program_digest(settings: Settings) -> str:
    """Names what a seed computes, so that a changed loss or closure never gets an old program."""
    seed = functools.partial(kernel.reduce_seed, settings, max(settings.sizes), 1)
    return f"{lower(seed, jax.random.key(0))[1]} {settings.described() | {'key': None}}"
