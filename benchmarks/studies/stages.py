"""Where the paper's study spends its time, and how near the peak it is. Pin it to one core."""

import functools
import timeit
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxenopt as eo
from benchmarks import timing
from jaxenopt._cpu import compile_tuned
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SIZES
from jaxenopt.studies.inspection import trace_shapes
from jaxenopt.studies.layout import Job, Resources
from jaxenopt.studies.seed import program_sizes, seed_words
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.stages import Spreads, first_stage, second_stage
from jaxenopt.studies.tally import Tally

# Six losses, the plain mean and a gradient, each of 35 polynomials. Ten cross products, four Grams.
MEMBER_OPERATIONS = 35 * (6 * 9 + 13 + 7) + 2 * (10 * 35 + 4 * 15)


class Stage(NamedTuple):
    name: str
    sizes: list[int]  # Those that it serves.
    chunk: int
    function: Callable[..., object]
    arguments: tuple[object, ...]


def stages_of_the_paper(resources: Resources) -> Iterator[Stage]:
    """What makes the keys, each program of the first stage, the largest first, and the second."""
    options = {name: eo.study.__kwdefaults__.get(name) for name in Settings._fields}
    options |= Settings._field_defaults
    options |= {"problem": eo.problems.hermite(), "sizes": PAPER_SIZES, "regs": PAPER_REGS}
    options |= {"estimators": tuple(map(resolve, PAPER_ESTIMATORS)), "key": np.zeros(2, np.uint32)}
    settings = Settings(**options).prepared()
    shapes = trace_shapes(settings)
    hosts = program_sizes(settings, False)
    layouts = Job(settings, shapes, None, None, {}).allocate(resources).layouts
    chunk = layouts[settings.sizes[0]].chunk
    words = functools.partial(seed_words, chunk)
    given = settings.key, np.uint32(0), np.full(3, 10, np.int32)
    yield Stage("The keys", list(settings.sizes), chunk, words, given)
    keys = np.random.default_rng(0).integers(2**32, size=(chunk, 4, 2), dtype=np.uint32)
    for size in sorted(set(hosts.values()), reverse=True):
        served = [each for each in settings.sizes if hosts[each] == size]
        layout = layouts[size]._replace(split=False)
        first = functools.partial(first_stage, settings, size, layout, len(served) > 1)
        arguments = keys, np.int32(size), Spreads(*np.ones(2))
        yield Stage(f"The first stage, N = {size}", served, chunk, first, arguments)
    truth = eo.problems.hermite().truth
    tally = Tally.empty(settings, shapes.objectives, chunk)
    # On a CPU, the second stage's loops end sooner on some numbers than on others.
    reduced = jax.jit(first)(*arguments) if resources.cpu else jax.eval_shape(first, *arguments)
    second = functools.partial(second_stage, resources.cpu)
    arguments = tally, reduced, np.array(settings.regs), truth, np.int64(chunk)
    yield Stage("The second stage", list(settings.sizes), chunk, second, arguments)


def least(function: Callable[..., object], *arguments: object) -> float:
    return min(
        timeit.repeat(lambda: jax.block_until_ready(function(*arguments)), number=1, repeat=20)
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    seconds = []
    for stage in stages_of_the_paper(Resources(True, 1, 2**30)):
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
