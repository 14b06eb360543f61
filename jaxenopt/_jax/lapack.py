"""Keeps batched LAPACK calls from hanging a CPU."""

from jaxenopt._jax.batching import one_matrix_at_a_time as one_matrix_at_a_time
