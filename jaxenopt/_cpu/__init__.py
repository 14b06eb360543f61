"""Tuning for a CPU, which changes results by rounding alone. docs/performance.md has its worth.

It leans on parts of JAX that may vanish. If one has, the plain forms below take its place.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.stages import Compiled, Wrapped

from jaxenopt._types import PyTree

__all__ = ["TUNED", "block_size", "blockwise", "lower_tuned", "stored"]
Result = TypeVar("Result")

try:
    from jaxenopt._cpu.barrier import stored
    from jaxenopt._cpu.blocks import block_size, blockwise
    from jaxenopt._cpu.compiler import lower_tuned

    TUNED = True
except (ImportError, AttributeError):
    TUNED = False

    def stored(tree: PyTree) -> PyTree:
        return getattr(jax.lax, "optimization_barrier", lambda same: same)(tree)

    def block_size(numbers: int) -> int:
        return 2**62

    def blockwise(function: Callable[[], Result]) -> Result:
        return function()

    def lower_tuned(jitted: Wrapped, *arguments: PyTree) -> Callable[[], Compiled]:
        return jitted.lower(*arguments).compile
