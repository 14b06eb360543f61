"""What is known of ℓ(X, μ) when simulations fail, and how two points are then compared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxenopt.optimisation.task.risk import Risk

_FEW_COMPARISONS = 1024


def sum_by_index(values: Array, indices: Array, count: int) -> Array:
    """The sum of each realisation's values. For few, comparing beats a scatter under `vmap`."""
    if count * len(indices) > _FEW_COMPARISONS:
        return jnp.zeros(count, values.dtype).at[indices].add(values)
    own = indices[None] == jnp.arange(count, dtype=indices.dtype)[:, None]
    return jnp.where(own, values[None], 0).sum(1, dtype=values.dtype)


class Scores(NamedTuple):
    """The realisations' losses at one point. All have shape `(M,)`."""

    values: Array  # Measured, or else estimated from earlier points.
    known: Array  # Whether the realisation has ever succeeded. If not, it has no weight.
    measured: Array  # Whether it succeeded at this very point.

    def weights(self, weights: Array) -> Array:
        """The weights, shared among the known realisations."""
        weights = jnp.where(self.known, weights, 0)
        return weights / jnp.where(weights.sum() > 0, weights.sum(), 1)

    def value(self, risk: Risk, weights: Array) -> Array:
        """The robust objective."""
        return risk(self.values, self.weights(weights))

    def updated(self, values: Array, ran: Array) -> "Scores":
        """The scores at a new point. A realisation with no value moves as the others did."""
        measured = ran & jnp.isfinite(values)
        values, common = jnp.where(measured, values, 0), measured & self.known
        count = jnp.maximum(common.sum(), 1).astype(values.dtype)
        drift = jnp.where(common, values - self.values, 0).sum() / count
        estimates = jnp.where(self.known, self.values + drift, 0)
        return Scores(jnp.where(measured, values, estimates), self.known | measured, measured)

    def beaten_by(self, values: Array, ran: Array, risk: Risk, weights: Array) -> Array:
        """Whether the new values are better, on the realisations known here.

        A realisation that failed is taken to have worsened as much as any other did, and never to
        have improved. So no point looks better because its hard realisations failed.
        """
        new = self.updated(values, ran)
        common = new.measured & self.known
        worst = jnp.where(common, new.values - self.values, 0).max(initial=0)
        charged = jnp.where(ran & ~new.measured, self.values + worst, new.values)
        before, after = (risk(v, self.weights(weights)) for v in (self.values, charged))
        rounding = 4 * float(jnp.finfo(values.dtype).eps) * jnp.abs(before)
        return common.any() & (after < before - rounding)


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
