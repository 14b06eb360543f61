"""Runs a batch of whole computations in blocks that stay in a CPU's cache."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Var

from jaxenopt._checks import is_traced
from jaxenopt._jax.batching import Flat, Level, Route, Target, batchwise, in_blocks, over_levels
from jaxenopt._jax.frozen import trace
from jaxenopt._jax.jaxprs import as_function, is_transparent, widest, with_inputs
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt._jax.seeds_last import seeds_last
from jaxenopt._jax.stores import with_stores
from jaxenopt._parallel import core_count
from jaxenopt._types import PyTree

Result = TypeVar("Result")

# In a block's largest array, for each core. A dozen such arrays fit a core's second-level cache.
_NUMBERS = 2**13
LANES = 32  # From this many items on, a loop along the batch beats one inside each item.


def block_size(numbers: int) -> int:
    """How many items to run at once, if the largest array of each holds so many numbers."""
    return max(1, _NUMBERS * core_count() // max(numbers, 1))


def batched(
    program: Jaxpr, mapped: tuple[bool, ...], size: int, cpu: bool = True, tuned: bool = False
) -> Flat:
    """The program for a batch of this size. On a CPU, its longest loops are innermost.

    One that is `tuned` has its own stores, and is compiled with options that keep them.
    """
    explicit = any(variable.aval.sharding.mesh.explicit_axes for variable in program.invars)
    ordinary = cpu and not explicit and not program.effects
    if ordinary and size >= LANES:
        return seeds_last(program, mapped)
    one = (
        functools.partial(with_stores, program) if ordinary and not tuned else as_function(program)
    )
    return over_levels(one, [Level(size, mapped)])


def _split(program: Jaxpr, mapped: Sequence[bool]) -> tuple[Jaxpr, Jaxpr]:
    """The part that no mapped argument reaches, and the rest, which takes its results first."""
    reached = {variable for variable, given in zip(program.invars, mapped, strict=True) if given}
    shared, own = [], []
    for equation in program.eqns:
        if any(isinstance(v, Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            own.append(equation)
        else:
            shared.append(equation)
    made = {variable for equation in shared for variable in equation.outvars}
    read = [*(v for equation in own for v in equation.invars), *program.outvars]
    passed = list(dict.fromkeys(v for v in read if isinstance(v, Var) and v in made))
    return (
        with_inputs(program, program.invars, eqns=shared, outvars=passed),
        with_inputs(program, [*passed, *program.invars], eqns=own),
    )


@dataclass(frozen=True)
class _Blocks(Route):
    def guarded(self, derivative: Flat) -> Flat:
        return one_matrix_at_a_time(derivative)

    def expand(
        self, one: Jaxpr, levels: tuple[Level, ...], target: Target, *arguments: Array
    ) -> Sequence[Array]:
        if not target.has_cache:
            return over_levels(as_function(one), levels)(*arguments)
        outer, *inner = levels
        if inner and inner[0].mapped == outer.mapped:  # Two such levels are one longer one.
            sizes = outer.size, inner[0].size
            merged = outer._replace(size=sizes[0] * sizes[1])
            given = zip(arguments, outer.mapped, strict=True)
            flat = (a.reshape(merged.size, *a.shape[2:]) if mapped else a for a, mapped in given)
            results = self.expand(one, (merged, *inner[1:]), target, *flat)
            return [result.reshape(*sizes, *result.shape[1:]) for result in results]
        longest = max(range(len(levels)), key=lambda index: levels[index].size)
        results = _along(longest, one, levels, arguments)
        return [jnp.moveaxis(result, 0, longest) for result in results]


def _along(
    index: int, one: Jaxpr, levels: tuple[Level, ...], arguments: Sequence[Array]
) -> Sequence[Array]:
    """The results, with blocks along one of the levels, whose axis comes first."""
    level, others = levels[index], levels[:index] + levels[index + 1 :]
    arrays = [
        jnp.moveaxis(a, sum(outer.mapped[i] for outer in levels[:index]), 0)
        if level.mapped[i]
        else a
        for i, a in enumerate(arguments)
    ]
    constants: list[Array] = []
    if others:
        item = (a[0] if mapped else a for a, mapped in zip(arrays, level.mapped, strict=True))
        one, _, constants = trace(over_levels(as_function(one), others), *item)
    shared, own = _split(one, (False,) * len(constants) + level.mapped)
    fixed = [*as_function(shared)(*constants, *arrays), *constants]
    most = block_size(widest(own.eqns))
    function = batched(own, (False,) * len(fixed) + level.mapped, min(most, level.size))
    return in_blocks(functools.partial(function, *fixed), arrays, level, most)


def blockwise(function: Callable[[], Result]) -> Result:
    """`function()`, under jit. If a `vmap` reaches what it closes over, it runs in blocks."""
    found: list[PyTree] = []

    def traced_leaves() -> list[Array]:  # The other leaves, such as counts, stay what they are.
        found.extend(jax.tree.flatten(function()))
        return list(filter(is_traced, found[0]))

    program, _, constants = trace(traced_leaves)
    if is_transparent(program):
        results = iter(batchwise(program, _Blocks(), *constants))
    else:
        results = iter(as_function(program)(*constants))
    leaves, structure = found
    return structure.unflatten(next(results) if is_traced(leaf) else leaf for leaf in leaves)
