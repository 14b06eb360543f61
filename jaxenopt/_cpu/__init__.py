"""Tuning for a CPU, which changes results by rounding alone. docs/performance.md has its worth.

It leans on parts of JAX that may vanish. If one has, the plain forms take its place.
"""

__all__ = ["TUNED", "block_size", "blockwise", "compile_tuned", "stored"]

try:
    from jaxenopt._cpu.barrier import stored
    from jaxenopt._cpu.blocks import block_size, blockwise
    from jaxenopt._cpu.compiler import compile_tuned

    TUNED = True
except (ImportError, AttributeError):
    from jaxenopt._cpu.plain import block_size, blockwise, compile_tuned, stored

    TUNED = False
