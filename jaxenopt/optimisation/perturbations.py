"""An ensemble gradient about one point of a task, for EnOpt and for SciPy's methods."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import non_negative_scalar
from jaxenopt._cpu import stored
from jaxenopt._types import Loss, Numbers
from jaxenopt.estimators.catalogue import AnyEstimator, PlainFunction, count_calls, is_ours
from jaxenopt.estimators.definition import Ensemble, Values, own_key
from jaxenopt.evaluation.pairs import Blocks, Pairs, as_list, from_list
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.task import Task
from jaxenopt.regression.solver import known_damping
from jaxenopt.sampling.gaussian import Frame
from jaxenopt.sampling.schemes import check_scheme, shuffled, side_by_side, standard_normal
from jaxenopt.status import Status, first_status

_MOST_ENTRIES = 2**22  # In the default ensemble, which could otherwise be d × d.
_LEAST_STEPS = 10  # That the budget should pay for. Many rough steps gain more than a few precise.


def default_size(d: int, realisations: int, budget: float = np.inf, rich: bool = False) -> int:
    """A multiple of M that spans the controls, if that leaves some ten steps."""
    wanted = min(max(4 * d + 8 if rich else d + 1, 4), max(_MOST_ENTRIES // d, 100))
    affordable = max(budget / _LEAST_STEPS - realisations, 2)
    return max(realisations * max(1, round(min(wanted, affordable) / realisations)), 2)


class Perturbations(NamedTuple):
    """An estimator's first half, waiting for its values."""

    frame: Frame
    ensemble: Ensemble
    blocks: Blocks
    factors: list[Array]  # For each block, a column with the factor on each pair's loss.
    level: Array | float  # The factors scale the losses' deviations from it.


class Design:
    """How a task's gradient is estimated, with a sample of so many realisations at a time.

    The estimator sees `slots` realisations, which the caller deals out, with repeats.
    """

    def __init__(
        self,
        task: Task,
        estimator: AnyEstimator,
        size: int,
        sampling: str,
        reg: Numbers,
        sample: int,
        cross_form: bool = False,
    ) -> None:
        check_scheme(sampling, task.controls.size, size, True)
        self._task = task
        self._cross_form = cross_form
        self.estimator = estimator
        self.size = size
        self.sampling = sampling
        self.reg = non_negative_scalar("reg (λ)", reg)
        if isinstance(estimator, PlainFunction):
            self.slots = size if estimator.groups else math.gcd(size, sample)
            self.cost = count_calls(self._called, task.evaluator.value, self._blank(self.slots))
        else:
            self.blocks = estimator.planned_pairs(self._blank(size), task.evaluator)
            # Each member has a realisation of its own, unless it is to meet them all.
            self.slots = sample if any(block.meet == "all" for block in self.blocks) else size
            self.cost = estimator.cost(self._blank(self.slots), task.evaluator)

    def draw(self, key: Array) -> Array:
        """Standard normal members, in columns."""
        controls = self._task.controls

        def members(key: Array) -> Array:
            shape = controls.size, self.size
            return standard_normal(key, shape, controls.dtype, self.sampling, True)

        if not self.estimator.groups:
            return members(key)
        return shuffled(side_by_side(members, jax.random.split(key)), key, self.sampling)

    def _ensemble(self, members: Array, slots: Array, baseline: Array) -> Ensemble:
        return Ensemble(
            members,
            jnp.zeros(len(members), members.dtype),
            len(slots),
            baseline,
            jax.tree.map(lambda x: jnp.asarray(x)[slots], self._task.evaluator.xs),
            self.reg.astype(members.dtype),
            getattr(self.estimator, "settings", None),
            slots=slots,
            dealt_from=self._task.count,
            skip_failures=True,
            damped=known_damping(self.reg),
            cross_form=self._cross_form,
        )

    def _blank(self, slots: int) -> Ensemble:
        """An `Ensemble` of shapes alone, for tracing."""
        controls = self._task.controls
        shape = controls.size, *[2] * bool(self.estimator.groups), self.size
        members = jax.ShapeDtypeStruct(shape, controls.dtype)
        baseline = np.zeros((1, slots), controls.dtype)
        return jax.eval_shape(self._ensemble, members, np.zeros(slots, np.int32), baseline)

    def _weighted(self, losses: Array, factors: Array, level: Array | float) -> Array:
        """The losses, with their deviations from the level scaled by the factors.

        Our own estimators are blind to the level, so for them it is left off, which saves digits.
        """
        if is_ours(self.estimator):
            return (losses - level) * factors
        return losses + (losses - level) * (factors - 1)

    def perturb(
        self,
        key: Array,
        step: Array | int,
        frame: Frame,
        members: Array,
        slots: Array,
        factors: Array,
        scores: Scores,
        level: Array | float = 0,
    ) -> tuple[Perturbations, Blocks]:
        """The first half for members in the frame, and its pairs as lists in the user's units.

        `slots` are the realisations that were dealt, and `factors` scale their losses. `scores`
        are those at μ, and lead with the objectives if there are several.
        """
        bounds = self._task.bounds
        members = stored(frame.applied(members, bounds.project))
        ensemble = dataclasses.replace(
            self._ensemble(members, slots, jnp.atleast_2d(scores.values)[:, slots]),
            projected=True,
            given_key=None if is_ours(self.estimator) else own_key(key, step),
        )
        if isinstance(self.estimator, PlainFunction):
            return Perturbations(frame, ensemble, (), [], level), ()
        baseline = self._weighted(jnp.atleast_2d(scores.baseline)[:, slots], factors[None], level)
        ensemble = dataclasses.replace(ensemble, baseline=baseline)
        blocks = []
        lists = []
        columns = []
        for block in self.estimator.first_half(ensemble):
            listed = as_list(block, len(slots))
            points = stored(frame.outward(listed.controls.T, bounds.project).T)
            # The mean model's index is −1, so what is appended here stands for it.
            indices = jnp.append(slots, -1)[listed.indices]
            columns.append(jnp.append(factors, 1)[listed.indices, None])
            lists.append(Pairs(points, listed.meet, listed.wants, indices=indices))
            applied = stored(frame.applied(block.controls, bounds.project))
            blocks.append(dataclasses.replace(block, controls=applied))
        return Perturbations(frame, ensemble, tuple(blocks), columns, level), tuple(lists)

    def _called(self, loss: Loss, ensemble: Ensemble) -> Array:
        """What a plain function returns. It evaluates the loss by itself."""
        baseline = cast(Array, ensemble.baseline)[0]
        function = cast(PlainFunction, self.estimator)
        return function.of(ensemble, self._task.x_mean, loss, key=ensemble.key, baseline=baseline)

    def gradient(
        self, perturbations: Perturbations, results: Values
    ) -> tuple[Array, Array, Values]:
        """The `(objectives, d)` gradient in the frame, its status, and the blocks' values."""
        frame, ensemble, blocks, columns, level = perturbations

        def loss(x: Array, member: Array) -> Array:
            return self._task.evaluator.value(x, frame.outward(member, self._task.bounds.project))

        def of_block(block: Pairs, factors: Array, result: Array) -> Array:
            if block.wants == "slopes":
                return jnp.moveaxis(result * frame.spread[None, None] * factors[..., None], 0, -1)
            return from_list(block, self._weighted(result, factors, level))[0]

        if isinstance(self.estimator, PlainFunction):
            gradient = self._called(loss, ensemble)
            return gradient, first_status((~jnp.isfinite(gradient).all(), Status.FAILED)), ()
        values = tuple(map(of_block, blocks, columns, results))
        result, status = self.estimator.finish(ensemble, blocks, values)
        return result.gradient, status, values
