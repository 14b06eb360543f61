"""An ensemble gradient about one point of a task: its perturbations, and their values."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._types import PyTree
from jaxenopt.estimators.catalogue import AnyEstimator
from jaxenopt.estimators.definition import Definition, Values
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.pairs import Blocks, Pairs, as_list, from_list
from jaxenopt.optimisation.task.bounds import Bounds
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.frame import Frame
from jaxenopt.sampling.schemes import shuffled, side_by_side, standard_normal

_MOST_ENTRIES = 2**22  # In the default ensemble, which could otherwise be d × d.
_LEAST_STEPS = 10  # That the budget should pay for. Many rough steps gain more than a few precise.


def default_size(d: int, realisations: int, budget: float, rich: bool) -> int:
    """A multiple of M that spans the controls, if that leaves some ten steps."""
    wanted = min(max(4 * d + 8 if rich else d + 1, 4), max(_MOST_ENTRIES // d, 100))
    affordable = max(budget / _LEAST_STEPS - realisations, 2)
    return max(realisations * max(1, round(min(wanted, affordable) / realisations)), 2)


class Design(NamedTuple):
    """How a task's gradient is estimated."""

    task: Task
    estimator: AnyEstimator
    size: int
    sampling: str

    def draw(self, key: Array) -> Array:
        """Standard normal members, in columns."""
        controls = self.task.controls

        def members(key: Array) -> Array:
            shape = controls.size, self.size
            return standard_normal(key, shape, controls.dtype, self.sampling, True)

        if not self.estimator.groups:
            return members(key)
        return shuffled(side_by_side(members, jax.random.split(key)), key, self.sampling)

    def ensemble(self, controls: Array, slots: Array, **fields: PyTree) -> Ensemble:
        """The estimator's inputs, for members in a `Frame` and the realisations dealt to them."""
        return Ensemble(
            controls,
            jnp.zeros(len(controls), controls.dtype),
            len(slots),
            xs=jax.tree.map(lambda x: jnp.asarray(x)[slots], self.task.evaluator.xs),
            settings=getattr(self.estimator, "settings", None),
            slots=slots,
            dealt_from=self.task.count,
            skip_failures=True,
            **fields,
        )

    def blank(self, slots: int) -> Ensemble:
        """An `Ensemble` of shapes alone, for tracing."""
        controls = self.task.controls
        shape = controls.size, *[2] * bool(self.estimator.groups), self.size
        members = jax.ShapeDtypeStruct(shape, controls.dtype)
        return jax.eval_shape(self.ensemble, members, np.zeros(slots, np.int32))

    def planned(self, sample: int) -> tuple[Blocks, int]:
        """The shapes of the pairs, and how many realisations are dealt, from a sample of so many.

        Each member has one of its own, unless it is to meet them all.
        """
        assert isinstance(self.estimator, Estimator)
        blocks = self.estimator.planned_pairs(self.blank(self.size), self.task.evaluator)
        return blocks, sample if any(block.meet == "all" for block in blocks) else self.size


class Perturbations(NamedTuple):
    """An estimator's first half around one point, in a `Frame`, waiting for its values."""

    ensemble: Ensemble
    blocks: Blocks
    factors: Array  # Of each slot's losses.
    draws: Array  # Standard normal, before any correlation or projection.

    def within(
        self, estimator: Definition, bounds: Bounds, frame: Frame
    ) -> tuple["Perturbations", Blocks]:
        """With the estimator's blocks, projected, and those as lists in the user's units."""
        lower, upper = (frame.inward(jnp.asarray(bound)) for bound in bounds)
        controls = stored(frame.applied(self.ensemble.controls, bounds.project))
        ensemble = dataclasses.replace(self.ensemble, controls=controls, bounds=(lower, upper))
        blocks, lists = [], []
        for block in estimator.clipped_pairs(ensemble):
            listed = as_list(block, ensemble.realisations)
            indices = listed.indices
            if block.meet != "mean" and ensemble.slots is not None:
                indices = ensemble.slots[indices]
            points = stored(frame.outward(listed.controls.T, bounds.project).T)
            lists.append(
                Pairs(points, listed.meet, listed.wants, indices=jnp.asarray(indices, jnp.int32))
            )
            applied = stored(frame.applied(block.controls, bounds.project))
            blocks.append(dataclasses.replace(block, controls=applied))
        return self._replace(ensemble=ensemble, blocks=tuple(blocks)), tuple(lists)

    def values(
        self, frame: Frame, results: Values, level: Array | float = 0, whole: bool = False
    ) -> Values:
        """The blocks' values from their lists', as `weighted` makes them."""

        def of_block(block: Pairs, result: Array) -> Array:
            factors: Array | float = 1
            if block.meet != "mean":
                slots = as_list(block, self.ensemble.realisations).indices
                factors = self.factors[slots].reshape(-1, *[1] * (result.ndim - 1))
            if block.wants == "slopes":
                return jnp.moveaxis(result * frame.spread[None, None] * factors, 0, -1)
            return from_list(block, weighted(result, factors, level, whole))[0]

        return tuple(map(of_block, self.blocks, results))


def weighted(losses: Array, factors: Array | float, level: Array | float, whole: bool) -> Array:
    """The losses, with their deviations from a level scaled by their realisations' factors.

    Unless they are to be `whole`, the level is left off. That saves digits, and our own estimators
    are blind to it.
    """
    return losses + (losses - level) * (factors - 1) if whole else (losses - level) * factors
