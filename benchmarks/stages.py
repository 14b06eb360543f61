"""Where the paper's study spends its time, and how near the peak it is. Pin it to one core."""

import functools
import timeit
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import NamedTuple

import jax
import numpy as np
from jaxenopt.studies.kernel.algebra import program_sizes
from jaxenopt.studies.kernel.draws import seed_words
from jaxenopt.studies.kernel.first_stage import Spreads, of_block, of_chunk
from jaxenopt.studies.kernel.inspection import trace_shapes
from jaxenopt.studies.kernel.second_stage import RowSums, second_stage
from jaxenopt.studies.running import layout
from threadpoolctl import threadpool_limits

import jaxenopt as eo
from benchmarks import timing
from jaxenopt._cpu import compile_tuned
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SIZES
from jaxenopt.studies.settings import Settings, checked_settings

# Six losses, the plain mean and a gradient, each of 35 polynomials. Ten cross products, four Grams.
MEMBER_OPERATIONS = 35 * (6 * 9 + 13 + 7) + 2 * (10 * 35 + 4 * 15)


class Stage(NamedTuple):
    name: str
    sizes: list[int]  # Those that it serves.
    chunk: int
    function: Callable[..., object]
    arguments: tuple[object, ...]


def stages_of_the_paper(room: layout.Room) -> Iterator[Stage]:
    """What makes the keys, each program of the first stage, the largest first, and the second."""
    options = {field.name: eo.study.__kwdefaults__[field.name] for field in fields(Settings)[1:]}
    options |= {"estimators": PAPER_ESTIMATORS, "sizes": PAPER_SIZES, "regs": PAPER_REGS}
    settings = checked_settings(eo.problems.hermite(), **options)
    shapes, hosts = trace_shapes(settings), program_sizes(settings, False)
    layouts = layout.allocate(settings, shapes, room, None).layouts
    chunk = layouts[0].chunk
    words = functools.partial(seed_words, chunk)
    given = settings.key, np.uint32(0), np.full(3, 10, np.int32)
    yield Stage("The keys", list(settings.sizes), chunk, words, given)
    keys = np.random.default_rng(0).integers(2**32, size=(chunk, 4, 2), dtype=np.uint32)
    for size in sorted(set(hosts.values()), reverse=True):
        served = [each for each in settings.sizes if hosts[each] == size]
        batching = layouts[settings.sizes.index(size)]
        block = functools.partial(of_block, settings, size, batching, False)
        first = functools.partial(of_chunk, block, batching)
        arguments = keys, np.int32(size) if served[1:] else None, Spreads(*np.ones(2))
        yield Stage(f"The first stage, N = {size}", served, chunk, first, arguments)
    truth = eo.problems.hermite().truth
    sums = RowSums.empty(settings, shapes.objectives, chunk), np.stack([0 * truth] * 2)
    # On a CPU, the second stage's loops end sooner on some numbers than on others.
    reduced = jax.jit(first)(*arguments) if room.cpu else jax.eval_shape(first, *arguments)
    second = functools.partial(second_stage, tuple(settings.names), room.cpu)
    arguments = *sums, reduced, np.array(settings.regs), truth, np.int64(chunk)
    yield Stage("The second stage", list(settings.sizes), chunk, second, arguments)


def least(function: Callable[..., object], *arguments: object) -> float:
    return min(
        timeit.repeat(lambda: jax.block_until_ready(function(*arguments)), number=1, repeat=20)
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    seconds = []
    for stage in stages_of_the_paper(layout.Room(True, 1, 2**30)):
        arguments = jax.device_put(stage.arguments)
        program = compile_tuned(jax.jit(stage.function), arguments)
        seconds.append(len(stage.sizes) * least(program, *arguments) / stage.chunk)
        print(f"{stage.name}, for sizes {stage.sizes}: {1e6 * seconds[-1]:.1f} µs a seed")
    matrix = np.ones((1000, 1000))
    with threadpool_limits(1):
        peak = 2e9 / least(np.matmul, matrix, matrix)
    rate = MEMBER_OPERATIONS * 1000 / seconds[1]
    print(f"At N = 1000, with {MEMBER_OPERATIONS:,} operations a member:", end=" ")
    print(f"{rate / 1e9:.0f} G a second, against {peak / 1e9:.0f} for a matrix product")


if __name__ == "__main__":
    main()
