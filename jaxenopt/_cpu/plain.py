"""What stands in for the tuning, if JAX has lost a name that it needs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.stages import Compiled, Wrapped

from jaxenopt._types import PyTree

Result = TypeVar("Result")


def stored(tree: PyTree) -> PyTree:
    return getattr(jax.lax, "optimization_barrier", lambda same: same)(tree)


def block_size(numbers: int) -> int:
    return 2**62


def blockwise(function: Callable[[], Result], small: bool = False) -> Result:
    return function()


def compile_tuned(jitted: Wrapped, arguments: Sequence[PyTree], simple: bool = False) -> Compiled:
    return jitted.lower(*arguments).compile()
