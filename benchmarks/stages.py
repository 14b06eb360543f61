"""Where the study spends its time, and how near a core is to its peak. Pin it to one core."""

import functools
import timeit
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxenopt as eo
from benchmarks import timing
from jaxenopt._cpu import lower_tuned
from jaxenopt.studies import layout, stages
from jaxenopt.studies.draws import program_sizes
from jaxenopt.studies.settings import Settings, checked_settings
from jaxenopt.studies.shapes import trace_shapes
from jaxenopt.studies.tally import RowSums

# Six losses, the plain mean and a gradient, each of 35 polynomials. Ten cross products, four Grams.
MEMBER_OPERATIONS = 35 * (6 * 9 + 13 + 7) + 2 * (10 * 35 + 4 * 15)


def compile_tuned(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    return lower_tuned(jax.jit(function), *arguments)()


def least(function: Any, *arguments: Any) -> float:
    return min(
        timeit.repeat(lambda: jax.block_until_ready(function(*arguments)), number=1, repeat=20)
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    defaults = eo.study.__kwdefaults__ or {}
    options = {field.name: defaults[field.name] for field in fields(Settings)[1:]}
    settings = checked_settings(eo.problems.hermite(), **options)
    shapes, hosts = trace_shapes(settings), program_sizes(settings)
    layouts = layout.allocate(settings, shapes, "cpu", 1, layout.DEFAULT_MEMORY, None).layouts
    for size, batching in zip(settings.sizes, layouts, strict=True):
        served = [each for each in settings.sizes if hosts[each] == size]
        if not served:
            continue
        seeds = stages.chunk_keys(batching.chunk, settings.key, np.uint32(0)), np.int32(size)
        stage = functools.partial(stages.first_stage, settings, size, len(served) > 1, batching)
        first = compile_tuned(stage, *seeds)
        each = least(first, *seeds) / batching.chunk
        print(f"First stage, at each of N = {served}: {1e6 * each:.1f} µs a seed", flush=True)
    truth = eo.problems.hermite().truth
    sums = RowSums.empty(settings, shapes.objectives, batching.chunk), np.stack([0 * truth] * 2)
    arguments = jax.device_put(
        (*sums, first(*seeds), np.array(settings.regs), truth, batching.chunk)
    )
    second = compile_tuned(
        functools.partial(stages.second_stage, tuple(settings.names)), *arguments
    )
    later = least(second, *arguments) / batching.chunk
    print(f"Second stage, at each size: {1e6 * later:.1f} µs a seed")

    operations = MEMBER_OPERATIONS * size
    matrix = np.ones((1000, 1000))
    with threadpool_limits(1):
        peak = 2e9 / least(np.matmul, matrix, matrix)
    print(f"At N = {size}, with {MEMBER_OPERATIONS:,} operations a member:", end=" ")
    print(
        f"{operations / each / 1e9:.0f} G a second, against {peak / 1e9:.0f} for a matrix product"
    )


if __name__ == "__main__":
    main()
