"""The options under which XLA makes fast loops of a study on a CPU."""

from collections.abc import Sequence

from jax.stages import Compiled, Wrapped

from jaxenopt._cpu.barrier import in_a_study
from jaxenopt._jax.programs import Option, known_options
from jaxenopt._types import Keywords, PyTree

# These would split sums, and spread one chunk over busy cores.
SKIPPED_PASSES = ["tree_reduction_rewriter", "cpu-parallel-task-assigner"]
OPTIONS: dict[str, Option] = {
    # Library reductions need their operands in memory, where XLA's own compute them on the way.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,  # It acts only where the processor has such vectors.
    # Higher levels take longer, and on JAX 0.10 leave some of a loss's short sums unvectorised.
    "xla_backend_optimization_level": 1,
}


# The older emitters of jaxlib 0.10 compile twice as fast, and serve simple loops as well.
SIMPLE_LOOPS: dict[str, Option] = {"xla_cpu_use_fusion_emitters": False}


def compile_tuned(jitted: Wrapped, arguments: Sequence[PyTree], simple: bool = False) -> Compiled:
    """The function, for one core to run from start to end."""
    with in_a_study():
        lowered = jitted.lower(*arguments)
    options: Keywords = known_options(
        OPTIONS | {"xla_disable_hlo_passes": ",".join(SKIPPED_PASSES)}
    )
    return lowered.compile(options | known_options(SIMPLE_LOOPS) if simple else options)
