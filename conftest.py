"""Settings for the tests and for the examples in docstrings."""

import gc
import importlib.metadata
import os
import signal
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core already runs a test.
# Compiling is most of the tests' time. The study's kernel asks for its own options.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# No core is free to compile a second part of a program. Only jaxlib 0.10 has the second flag.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * importlib.metadata.version("jaxlib").startswith("0.10."),
)
# So a second run loads what the first compiled. Tests that start a process pass this on.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxenopt as eo

# A shell's background job ignores Ctrl-C, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
np.set_printoptions(precision=4, suppress=True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(eo=eo, jax=jax, jnp=jax.numpy, np=np)
