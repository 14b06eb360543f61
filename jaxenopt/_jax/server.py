"""Serves a JAX function's batches of any size from one program."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxenopt._jax.frozen import Frozen, trace
from jaxenopt._jax.jaxprs import type_of, widest
from jaxenopt._jax.stages import Call, Compiler, aligned_empty

LONG_ROW = 16  # Numbers. A longer argument vectorises along itself, a shorter along the items.
_BLOCK = 2**19  # Numbers that go in and out of one call of the program.
_IN_FLIGHT = 2**15  # Numbers in the largest array of the items that a CPU runs at once.
_FEWEST, _MOST = 4, 512  # Such items.


class InBlocks:
    """A `Server` whose program takes blocks of a fixed shape, and is told how full they are.

    The function's data and floats are the program's arguments too, so new ones compile nothing.
    """

    def __init__(
        self, function: Callable[..., Array], call: Call, compiler: Compiler, cpu: bool
    ) -> None:
        program, results, constants = trace(function, *call.types, scalars=True)
        self._constants, self._types = jax.device_put(constants), call.types
        one, result = Frozen(program, results), type_of(program.outvars[0])
        sizes = [each.size for each in call.types]
        self._axis = 0 if max(sizes) > LONG_ROW else -1
        fitting = max(_BLOCK // (sum(sizes) + result.size), 1)
        cached = min(max(_IN_FLIGHT // widest(program.eqns), _FEWEST), _MOST, fitting)
        self._step = 2 ** int(math.log2(cached if cpu else fitting))
        # An odd number, since rows as long as a power of two evict each other from the cache.
        self.capacity = (fitting // self._step | 1) * self._step
        blocks = (ShapeDtypeStruct(self._shape(each), each.dtype) for each in call.types)
        run = functools.partial(self._run, one, result)
        self._program = compiler(one, run, [self._constants, np.int32(0), *blocks])

    def _shape(self, item: ShapeDtypeStruct) -> tuple[int, ...]:
        return (self.capacity, *item.shape) if self._axis == 0 else (*item.shape, self.capacity)

    def _run(
        self,
        one: Frozen,
        item: ShapeDtypeStruct,
        constants: list[Array],
        steps: Array,
        *blocks: Array,
    ) -> Array:
        axis, size = self._axis, self._step
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)

        def fill(step: Array, results: Array) -> Array:
            parts = (cut(block, step * size, size, axis % block.ndim) for block in blocks)
            found = jax.vmap(functools.partial(one, constants), axis, axis)(*parts)
            # Fused with the update, the function would not vectorise.
            return put(results, lax.optimization_barrier(found), step * size, axis % found.ndim)

        return lax.fori_loop(np.int32(0), steps, fill, lax.full(self._shape(item), 0, item.dtype))

    def _rows(self, block: np.ndarray) -> np.ndarray:
        return block if self._axis == 0 else block.transpose(-1, *range(block.ndim - 1))

    def __call__(self, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        count = math.prod(shape)
        steps = math.ceil(count / self._step)
        blocks = [aligned_empty(self._shape(each), each.dtype) for each in self._types]
        for rows, argument in zip(map(self._rows, blocks), arguments, strict=True):
            rows[:count].reshape(argument.shape)[...] = argument
            rows[count : steps * self._step] = rows[0]  # Made-up numbers might trip the function.
        results = self._program(self._constants, np.int32(steps), *blocks)
        return self._rows(np.asarray(results))[:count]
