"""Runs a batch of whole computations in blocks that stay in a CPU's cache.

Each block runs under a plain `vmap`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array
from jax.extend.core import Jaxpr

from jaxenopt._checks import is_traced
from jaxenopt._jax.batching import Flat, Level, Route, Target, batchwise, in_blocks, over_levels
from jaxenopt._jax.frozen import trace
from jaxenopt._jax.jaxprs import as_function, is_transparent, split, widest
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt._parallel import core_count
from jaxenopt._types import PyTree

Result = TypeVar("Result")

# In a block's largest array, for each core. A dozen such arrays fit a core's second-level cache.
_NUMBERS = 2**13
# Before 0.11.1, XLA hands a sum over more numbers to a library that is slow on short rows.
_UNFUSED, _SLOW_SUMS = 2**12 - 1, jaxlib.version.__version_info__ < (0, 11, 1)
_LEAST_ITEMS = 8  # Fewer would not pay for the calls of XLA's libraries.


def block_size(numbers: int) -> int:
    """How many items to run at once, if the largest array of each holds so many numbers."""
    return max(_LEAST_ITEMS, _NUMBERS * core_count() // max(numbers, 1))


@dataclass(frozen=True)
class _Blocks(Route):
    small: bool

    def guarded(self, derivative: Flat) -> Flat:
        return one_matrix_at_a_time(derivative)

    def expand(
        self, one: Jaxpr, levels: tuple[Level, ...], target: Target, *arguments: Array
    ) -> Sequence[Array]:
        """The blocks run along the longest level."""
        if not target.has_cache:
            return over_levels(as_function(one), levels)(*arguments)
        index = max(range(len(levels)), key=lambda index: levels[index].size)
        mapped, others = levels[index].mapped, levels[:index] + levels[index + 1 :]
        batch = {
            i: jnp.moveaxis(array, sum(outer.mapped[i] for outer in levels[:index]), 0)
            for i, array in enumerate(arguments)
            if mapped[i]
        }

        def of_item(item: dict[int, Array]) -> Sequence[Array]:
            given = (item.get(i, array) for i, array in enumerate(arguments))
            return over_levels(as_function(one), others)(*given)

        program, _, fixed = trace(of_item, {i: array[0] for i, array in batch.items()})
        shared, own = split(program, len(fixed))  # What no item changes stays out of the loop.
        fixed = as_function(shared)(*fixed)
        of_block = jax.vmap(lambda item: as_function(own)(*fixed, *item))
        most = block_size(widest(own.eqns))
        if self.small:
            most = _UNFUSED // widest(own.eqns)
            most = most if most >= _LEAST_ITEMS else levels[index].size
        results = in_blocks(of_block, list(batch.values()), most)
        return [jnp.moveaxis(result, 0, index) for result in results]


def blockwise(function: Callable[[], Result], small: bool = False) -> Result:
    """`function()`, under jit. If a `vmap` reaches what it closes over, it runs in blocks.

    For a loss, they can be `small` enough to keep its sums from the library of an old XLA.
    """
    if small and not _SLOW_SUMS:
        return function()
    found: list[PyTree] = []

    def traced_leaves() -> list[Array]:  # The other leaves, such as counts, stay what they are.
        found.extend(jax.tree.flatten(function()))
        return list(filter(is_traced, found[0]))

    program, _, constants = trace(traced_leaves)
    if is_transparent(program):
        results = iter(batchwise(program, _Blocks(small), *constants))
    else:
        results = iter(as_function(program)(*constants))
    leaves, structure = found
    return structure.unflatten(next(results) if is_traced(leaf) else leaf for leaf in leaves)
