"""An estimator's two halves around one point, within bounds and in units of the spreads."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Blocks, Definition, Values
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.evaluation import Evaluator
from jaxenopt.estimators.pairs import Pairs, as_rows, from_rows
from jaxenopt.optimisation.space import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Pairs to evaluate, in the user's units."""

    indices: Array
    points: Array
    kind: Literal["values", "mean", "slopes"] = field(default="values", metadata={"static": True})

    def evaluate(self, evaluator: Evaluator, active: Any = True) -> Array:
        """`(pairs, objectives)` values, or `(pairs, objectives, d)` slopes."""
        if self.kind == "slopes":
            return evaluator.slope_rows(self.indices, self.points)
        active = jnp.broadcast_to(active, self.indices.shape)
        return evaluator.rows(self.indices, self.points, active, self.kind == "mean")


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

    def outward(self, space: Space, scaled: Array) -> Array:
        """`(..., d)` points in the user's units, within the bounds."""
        mean, spread = (jnp.broadcast_to(a, scaled.shape) for a in self)
        return space.clip(mean + spread * scaled)

    def applied(self, space: Space, columns: Array) -> Array:
        """`(d, ...)` perturbations as they come out after clipping and rounding."""
        return self.inward(self.outward(space, columns.T)).T

    @property
    def lost(self) -> Array:
        """Whether rounding swallows some control's perturbations, or none has any."""
        swallowed = self.spread < float(jnp.finfo(self.mean.dtype).eps) / 2 * jnp.abs(self.mean)
        return (swallowed & (self.spread > 0)).any() | (self.spread == 0).all()


class Probe(NamedTuple):
    """The first half, ready to be evaluated."""

    ensemble: Ensemble
    blocks: Blocks
    rows: tuple[Rows, ...]


def lay_probe(estimator: Definition, space: Space, frame: Frame, ensemble: Ensemble) -> Probe:
    """The pairs for an ensemble whose controls are perturbations in the frame."""
    lower, upper = (frame.inward(jnp.asarray(bound)) for bound in (space.lower, space.upper))
    controls = frame.applied(space, ensemble.controls)
    ensemble = dataclasses.replace(ensemble, controls=controls, bounds=(lower, upper))
    blocks, rows = [], []
    for block in estimator.clipped_pairs(ensemble):
        indices: Any
        indices, scaled, _ = as_rows(block, ensemble.realisations)
        if block.meet != "mean" and ensemble.slots is not None:
            indices = ensemble.slots[indices]
        kind: Any = "mean" if block.meet == "mean" else "values"
        kind = "slopes" if block.wants == "slopes" else kind
        rows.append(Rows(jnp.asarray(indices, jnp.int32), frame.outward(space, scaled), kind))
        blocks.append(dataclasses.replace(block, controls=frame.applied(space, block.controls)))
    return Probe(ensemble, tuple(blocks), tuple(rows))


def probe_values(
    probe: Probe, frame: Frame, results: Values, level: Any = 0, factors: Array | None = None
) -> Values:
    """The blocks' values from their rows', less `level`, and times each realisation's factor."""

    def of_block(block: Pairs, result: Array) -> Array:
        slopes = block.wants == "slopes"
        result = result * frame.spread[None, None] if slopes else result - level
        if factors is not None and block.meet != "mean":
            slots, *_ = as_rows(block, probe.ensemble.realisations)
            result = result * factors[slots].reshape(-1, *[1] * (result.ndim - 1))
        return jnp.moveaxis(result, 0, -1) if slopes else from_rows(block, result)[0]

    return tuple(map(of_block, probe.blocks, results))
