"""What is known of ℓ(X, μ) when simulations fail, and how two points are then compared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxenopt.optimisation.task.risk import Risk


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
