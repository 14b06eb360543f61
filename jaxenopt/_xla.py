"""What it takes to get fast loops out of XLA on a CPU. docs/performance.md gives the reasons."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint

from jaxenopt._frozen import snapshot
from jaxenopt._lapack import one_matrix_at_a_time

Tree = TypeVar("Tree")

_TUNED_OPTIONS: dict[str, bool | int | str] = {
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
# Unoptimised code runs up to thirty times slower, and compiles up to four times as fast.
_QUICK_OPTIONS: dict[str, bool | int | str] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_emitter_verification_level": 0,
}
_LITTLE_WORK = 2e8  # It takes about half a second, unoptimised.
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


def options_for(work: float) -> dict[str, bool | int | str]:
    """The compiler's options for a program that will handle so many numbers in all its runs."""
    little = work <= _LITTLE_WORK and jax.default_backend() == "cpu"
    return _known(_QUICK_OPTIONS) if little else {}


def compile_tuned(function: Callable[..., Any], platform: str, *arguments: Any) -> Any:
    """The compiled function, for one core or device to run from start to end."""
    safe = one_matrix_at_a_time(function, *arguments) if platform == "cpu" else function
    lowered = jax.jit(snapshot(safe, *arguments)).lower(*arguments)
    if platform == "cpu":
        # An XLA may fail on a barrier in a tiny loop. Only speed is lost.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_known(_TUNED_OPTIONS))
    return lowered.compile()


def _known(options: dict[str, bool | int | str]) -> dict[str, bool | int | str]:
    """Those that this XLA has."""
    return dict(_accepted(tuple(options.items())))


@functools.cache
def _accepted(options: tuple[tuple[str, bool | int | str], ...]) -> list[tuple[str, Any]]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError as error:
            others = tuple(option for option in options if option[0] not in str(error))
            return _accepted(others) if len(others) < len(options) else []
    return list(options)
