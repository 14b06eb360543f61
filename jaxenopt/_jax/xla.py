"""What it takes to get fast loops out of XLA on a CPU. docs/performance.md gives the reasons."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.stages import Compiled

from jaxenopt._jax.barrier import barriers_kept
from jaxenopt._jax.frozen import Snapshot

Option = bool | int | str

_TUNED_OPTIONS: dict[str, Option] = {
    # These passes would drop barriers, split sums, and spread one chunk over busy cores.
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,tree_reduction_rewriter,cpu-parallel-task-assigner"
    ),
    # Library reductions need their operands in memory, where XLA's own compute them on the way.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    # As fast to run as level 3, and sooner compiled. Level 1 rounds some draws differently.
    "xla_backend_optimization_level": 2,
}
# Unoptimised code runs up to thirty times slower, and compiles up to four times as fast.
_QUICK_OPTIONS: dict[str, Option] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_emitter_verification_level": 0,
}
LITTLE_WORK = 1e8  # It takes about half a second, unoptimised.
_FEW_PRODUCTS = 256


def inner_products(left: Array, right: Array) -> Array:
    """left · rightᵀ over the last axis. For a few rows, a fused sum is thrice a matmul's speed."""
    if left.shape[-2] * right.shape[-2] <= _FEW_PRODUCTS:
        return (left[..., :, None, :] * right[..., None, :, :]).sum(-1)
    return jnp.einsum("...in,...jn->...ij", left, right, precision="highest")


def options_for(work: float) -> dict[str, Option]:
    """The compiler's options for a program that will handle so many numbers in all its runs."""
    little = work <= LITTLE_WORK and jax.default_backend() == "cpu"
    return _known(_QUICK_OPTIONS) if little else {}


def lower_tuned(
    function: Snapshot, platform: str, quick: bool = False, donated: tuple[int, ...] = ()
) -> Callable[[], Compiled]:
    """Lower the function, for one core or device to run from start to end.

    What is returned compiles it, which leaves Python free for other threads. The program
    writes over the arguments that are `donated`.
    """
    jitted = jax.jit(function.copy(), donate_argnums=donated)
    if platform != "cpu" or quick:
        options = options_for(0 if quick else math.inf)
        return functools.partial(jitted.lower(*function.arguments).compile, options)
    with barriers_kept():
        lowered = jitted.lower(*function.arguments)

    def finish() -> Compiled:
        try:
            return lowered.compile(_known(_TUNED_OPTIONS))
        except jax.errors.JaxRuntimeError:  # As on a barrier in a tiny loop. Only speed is lost.
            return lowered.compile()

    return finish


def _known(options: dict[str, Option]) -> dict[str, Option]:
    """Those that this XLA has."""
    return dict(_accepted(tuple(options.items())))


@functools.cache
def _accepted(options: tuple[tuple[str, Option], ...]) -> list[tuple[str, Option]]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError as error:
            others = tuple(option for option in options if option[0] not in str(error))
            return _accepted(others) if len(others) < len(options) else []
    return list(options)
