"""What it takes to get fast loops out of XLA on a CPU. docs/performance.md gives the reasons."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint

from jaxenopt._lapack import one_matrix_at_a_time

Tree = TypeVar("Tree")

_CPU_OPTIONS: dict[str, Any] = {
    # These passes would drop barriers, split sums, and spread one chunk over busy cores.
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,tree_reduction_rewriter,cpu-parallel-task-assigner"
    ),
    # Library reductions need their operands in memory, where XLA's own compute them on the way.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # As fast to run as level 3, and sooner compiled.
}
_FEW_PRODUCTS = 256


def stored(tree: Tree) -> Tree:
    """The same arrays, computed once. XLA would compute them again inside each consumer."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def stored_in_order(array: Any) -> Array:
    """As `stored`, and on a CPU with the last axis innermost, which XLA may choose against."""
    in_order = functools.partial(with_layout_constraint, layouts=Layout(tuple(range(array.ndim))))
    return stored(jax.lax.platform_dependent(array, cpu=in_order, default=lambda same: same))


def inner_products(left: Array, right: Array) -> Array:
    """left · rightᵀ over the last axis. For a few rows, a fused sum is thrice a matmul's speed."""
    if left.shape[-2] * right.shape[-2] <= _FEW_PRODUCTS:
        return (left[..., :, None, :] * right[..., None, :, :]).sum(-1)
    return jnp.einsum("...in,...jn->...ij", left, right, precision="highest")


def compile_tuned(function: Callable[..., Any], platform: str, *arguments: Any) -> Any:
    """The compiled function, for one core or device to run from start to end."""
    safe = one_matrix_at_a_time(function, *arguments) if platform == "cpu" else function
    lowered = jax.jit(safe).lower(*arguments)
    if platform == "cpu":
        # An XLA may not know an option, or fail on a barrier in a tiny loop. Only speed is lost.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_known_cpu_options())
    return lowered.compile()


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    probe = jax.jit(jnp.negative).lower(jax.device_put(0.0, jax.local_devices(backend="cpu")[0]))
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known
