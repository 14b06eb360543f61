"""Tuning for a CPU, which changes results by rounding alone. docs/performance.md has its worth.

XLA would compute an array again inside each consumer, and it vectorises only the innermost loop.
So our own arrays are `stored`, in an order that vectorises, and a batch runs in blocks that stay in
the cache. What a user's function does is never marked.
"""

import functools
import importlib
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.stages import Compiled, Wrapped
from threadpoolctl import ThreadpoolController

from jaxenopt._checks import is_key, is_traced
from jaxenopt._jax.batching import Batch, Route, Target, batchwise, in_blocks
from jaxenopt._jax.jaxprs import as_function, split, widest
from jaxenopt._jax.programs import known_options, trace
from jaxenopt._parallel import core_count
from jaxenopt._types import Keywords, PyTree

Result = TypeVar("Result")

_LANES = 32  # An innermost loop of this length vectorises well.
# Fewer numbers are sooner computed again than their own loop is compiled.
_fewest_stored = ContextVar("fewest_stored", default=256)

# In a block's largest array, for each core. A dozen such arrays fit a core's second-level cache.
_NUMBERS = 2**13
_LEAST_ITEMS = 8  # Fewer would not pay for the calls of XLA's libraries.
# Before 0.11.1, XLA hands a sum over more numbers to a library that is slow on short rows.
_MOST_FUSED = 2**12 - 1
_SLOW_SUMS = jaxlib.version.__version_info__ < (0, 11, 1)

OPTIONS: Keywords = {
    # These would split sums, and spread one chunk over busy cores.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    # Library reductions need their operands in memory, where XLA's own compute them on the way.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # It keeps a block's arrays in the cache, which on a Zen 3 takes a fifth off the first stage.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,  # It acts only where the processor has such vectors.
    # Higher levels take longer, and on JAX 0.10 leave some of a loss's short sums unvectorised.
    "xla_backend_optimization_level": 1,
}
# The older emitters of jaxlib 0.10 compile twice as fast, and serve simple loops as well.
_SIMPLE_LOOPS = {"xla_cpu_use_fusion_emitters": False}


def compile_tuned(jitted: Wrapped, arguments: Sequence[PyTree], simple: bool = False) -> Compiled:
    """The function, for one core to run from start to end."""
    token = _fewest_stored.set(0)  # It runs long enough to store every array, however small.
    try:
        lowered = jitted.lower(*arguments)
    finally:
        _fewest_stored.reset(token)
    return lowered.compile(known_options(OPTIONS) | known_options(_SIMPLE_LOOPS if simple else {}))


def stored(tree: PyTree) -> PyTree:
    """The same arrays, each computed once."""
    return jax.tree.map(lambda array: array if is_key(array) else stored_p.bind(array), tree)


def _batched(_: object, arrays: list[Array], axes: list[int | None]) -> tuple[Array, int | None]:
    """A long batch goes innermost, unless the array's rows are long themselves."""
    (array,) = arrays
    (axis,) = axes
    if axis is None:
        return stored_p.bind(array), None
    shape = list(array.shape)
    last = shape.pop(axis) >= _LANES and (len(shape) < 2 or shape[-1] <= _LANES)
    place = array.ndim - 1 if last else 0
    return stored_p.bind(jnp.moveaxis(array, axis, place)), place


def _on_cpu(array: Array) -> Array:
    if array.size < _fewest_stored.get():
        return array
    # Nothing is fused across a layout, where jaxlib before 0.11.1 drops the barrier.
    in_rows = with_layout_constraint(array, Layout(tuple(range(array.ndim))))
    return jax.lax.optimization_barrier(in_rows)


stored_p = Primitive("stored")
stored_p.def_impl(lambda array: array)
stored_p.def_abstract_eval(lambda aval: aval)
ad.deflinear2(stored_p, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[stored_p] = _batched
mlir.register_lowering(stored_p, lambda _, value: [value])
mlir.register_lowering(stored_p, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")


_thread_pools = functools.cache(ThreadpoolController)  # Finding them takes milliseconds.
_blas_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small factorisations. Only the thread that sets the process's limit can lift it.

    So a caller that finds it set leaves it alone.
    """
    importlib.import_module("scipy.linalg")  # JAX's LAPACK, which is limited only if it is loaded.
    with ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_thread_pools().limit(limits=1))
        yield


def block_size(numbers: int) -> int:
    """How many items to run at once, if the largest array of each holds so many numbers."""
    return max(_LEAST_ITEMS, _NUMBERS * core_count() // max(numbers, 1))


@dataclass(frozen=True)
class _Blocks(Route):
    small: bool

    def expand(self, batch: Batch, target: Target, *arguments: Array) -> Sequence[Array]:
        """The blocks run along the longest level, each under a plain `vmap`."""
        if not target.has_cache:
            return batch.vmapped(*arguments)
        levels = list(batch.levels)
        index = max(range(len(levels)), key=lambda index: levels[index].size)
        longest = levels.pop(index)
        items = {
            i: jnp.moveaxis(array, sum(outer.mapped[i] for outer in levels[:index]), 0)
            for i, array in enumerate(arguments)
            if longest.mapped[i]
        }
        of_item = functools.partial(batch._replace(levels=levels).with_changed, arguments)
        program, _, fixed = trace(of_item, {i: array[0] for i, array in items.items()})
        shared, own = split(program, len(fixed))  # What no item changes stays out of the loop.
        of_block = jax.vmap(functools.partial(as_function(own), *as_function(shared)(*fixed)))
        most = block_size(widest(own.eqns))
        if self.small:
            most = _MOST_FUSED // widest(own.eqns)
            most = most if most >= _LEAST_ITEMS else longest.size
        results = in_blocks(of_block, list(items.values()), most)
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

    results = iter(batchwise(traced_leaves, _Blocks(small)))
    leaves, structure = found
    return structure.unflatten(next(results) if is_traced(leaf) else leaf for leaf in leaves)


_FEW_PRODUCTS = 256  # More would take long to compile as one sum.


def added(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, terms)


def horner(coefficients: Sequence[float] | np.ndarray | Array, z: Array) -> Array:
    """Σⱼ cⱼ zʲ, where each cⱼ is a number or an array."""
    *lower, highest = coefficients
    total = highest * z + lower.pop() if lower else highest + 0 * z
    for coefficient in reversed(lower):
        total = total * z + coefficient
    return total


def inner_products(left: Array, right: Array) -> Array:
    """left · rightᵀ over the last axis. For a few rows, a fused sum is thrice a matmul's speed."""
    if left.shape[-2] * right.shape[-2] <= _FEW_PRODUCTS:
        left, right = stored((left, right))
        return stored((left[..., :, None, :] * right[..., None, :, :]).sum(-1))
    return jnp.einsum("...in,...jn->...ij", left, right, precision="highest")
