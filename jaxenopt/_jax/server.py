"""Serves a JAX function's batches of any size from one program."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxenopt._jax.batching import first_blocks
from jaxenopt._jax.frozen import Frozen, trace
from jaxenopt._jax.jaxprs import numbers_in, widest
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
        self._constants = jax.device_put(constants)
        self._types = call.types
        one = Frozen(program, results)
        sizes = [each.size for each in call.types]
        self._axis = 0 if max(sizes) > LONG_ROW else -1
        fitting = max(_BLOCK // (sum(sizes) + numbers_in(program.outvars[0])), 1)
        cached = min(max(_IN_FLIGHT // widest(program.eqns), _FEWEST), _MOST, fitting)
        self._step = 2 ** int(math.log2(cached if cpu else fitting))
        # An odd number, since rows as long as a power of two evict each other from the cache.
        self.capacity = (fitting // self._step | 1) * self._step

        def run(constants: list[Array], steps: Array, *blocks: Array) -> Array:
            def of_step(*items: Array) -> Array:
                found = jax.vmap(functools.partial(one, constants), self._axis, self._axis)(*items)
                # Fused with the update of the results, the function would not vectorise.
                return lax.optimization_barrier(found)

            return first_blocks(of_step, blocks, steps, self._step, self._axis)

        blocks = (ShapeDtypeStruct(self._shape(each), each.dtype) for each in call.types)
        self._program = compiler(one, run, [self._constants, np.int32(0), *blocks])

    def _shape(self, item: ShapeDtypeStruct) -> tuple[int, ...]:
        return (self.capacity, *item.shape) if self._axis == 0 else (*item.shape, self.capacity)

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
