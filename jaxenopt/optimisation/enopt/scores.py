"""What is known of ℓ(X, μ) when simulations fail, and how two points are then compared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FEW_COMPARISONS = 1024


def sum_by_index(values: Array, indices: Array, count: int) -> Array:
    """The sum of each realisation's values. For few, comparing beats a scatter under `vmap`."""
    if count * len(indices) > _FEW_COMPARISONS:
        return jnp.zeros(count, values.dtype).at[indices].add(values)
    own = indices[None] == jnp.arange(count, dtype=indices.dtype)[:, None]
    return jnp.where(own, values[None], 0).sum(1, dtype=values.dtype)


class Reliability(NamedTuple):
    """How often simulations have failed."""

    runs: Array  # (M,)
    failures: Array  # (M,)
    recent: Array  # Runs and successes that count towards `min_success`, older ones faded.

    def plus(self, indices: Array, failed: Array, active: Array) -> "Reliability":
        """With these runs of realisations counted."""
        runs, failures = (
            sum_by_index(a.astype(jnp.int32), indices, len(self.runs))
            for a in (jnp.ones_like(failed), failed)
        )
        return self._replace(
            runs=self.runs + jnp.where(active, runs, 0),
            failures=self.failures + jnp.where(active, failures, 0),
        )

    def with_recent(self, runs: int, failures: Array) -> "Reliability":
        """Some twenty runs are remembered, so that bad luck in a small round stops nothing."""
        latest = jnp.stack([jnp.int32(runs), runs - failures.astype(jnp.int32)])
        return self._replace(recent=self.recent * 0.9**runs + latest.astype(self.recent.dtype))

    def enough(self, share: Array | float) -> Array:
        """Whether at least this share of the recent runs succeeded."""
        return self.recent[1] >= share * self.recent[0]

    def expected_gaps(self, suspects: Array) -> Array:
        """The failures that a full round has by chance, to judge by the other realisations."""
        others = ~suspects & (self.runs > self.failures)
        failures, runs = (jnp.where(others, a, 0).sum() for a in (self.failures, self.runs))
        return len(others) * failures.astype(jnp.float32) / jnp.maximum(runs, 1).astype(jnp.float32)
