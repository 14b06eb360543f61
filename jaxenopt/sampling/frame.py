"""Coordinates in which perturbations are of size one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Projection = Callable[[Array], Array]  # Moves `(..., d)` points into a feasible set.


def _anywhere(points: Array) -> Array:
    return points


class Frame(NamedTuple):
    """Coordinates with their origin at μ, and each control's spread as its unit."""

    mean: Array
    spread: Array

    @property
    def unit(self) -> Array:
        return jnp.where(self.spread > 0, self.spread, 1)

    def inward(self, points: Array) -> Array:
        """`(..., d)` points in these coordinates. An infinite bound stays so."""
        finite = jnp.isfinite(points)
        mean, unit = (jnp.broadcast_to(a, points.shape) for a in (self.mean, self.unit))
        return jnp.where(finite, (jnp.where(finite, points, 0) - mean) / unit, points)

    def outward(self, scaled: Array, project: Projection = _anywhere) -> Array:
        """`(..., d)` points in the user's units, projected."""
        mean, spread = (jnp.broadcast_to(a, scaled.shape) for a in self)
        return project(mean + spread * scaled)

    def applied(self, columns: Array, project: Projection = _anywhere) -> Array:
        """`(d, ...)` perturbations as they come out after projection and rounding."""
        return self.inward(self.outward(columns.T, project)).T

    @property
    def lost(self) -> Array:
        """Whether rounding swallows some control's perturbations, or none has any."""
        swallowed = self.spread < float(jnp.finfo(self.mean.dtype).eps) / 2 * jnp.abs(self.mean)
        return (swallowed & (self.spread > 0)).any() | (self.spread == 0).all()
