"""An ensemble gradient about one point of a task, for EnOpt and for SciPy's methods."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._types import Loss, Numbers
from jaxenopt.estimators.catalogue import (
    AnyEstimator,
    PlainFunction,
    count_calls,
    for_flat_controls,
    is_ours,
)
from jaxenopt.estimators.definition import Ensemble, Values, own_key
from jaxenopt.evaluation.pairs import Blocks, Pairs, as_list, from_list
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.task import Task
from jaxenopt.regression.fit import Fit
from jaxenopt.regression.posterior import NO_PRIOR, checked_reg, in_dtype
from jaxenopt.regression.solver import known_damping
from jaxenopt.sampling.gaussian import Frame
from jaxenopt.sampling.schemes import check_scheme, shuffled, side_by_side, standard_normal
from jaxenopt.status import Status, first_status

_MOST_ENTRIES = 2**22  # In the default ensemble, which could otherwise be d × d.
_LEAST_STEPS = 10  # That the budget should pay for. Many rough steps gain more than a few precise.


def default_size(task: Task, realisations: int, rich: bool = False) -> int:
    """A multiple of M that spans the controls and fills the workers, if that leaves ten steps."""
    d = task.controls.size
    wanted = min(max(4 * d + 8 if rich else d + 1, 4), max(_MOST_ENTRIES // d, 100))
    affordable = max((task.budget or np.inf) / _LEAST_STEPS - realisations, 2)
    each = max(1, round(min(wanted, affordable) / realisations))
    each = max(each, int(min(task.filled(each * realisations), affordable) / realisations))
    return max(each * realisations, 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Ensemble(Ensemble):
    """It regresses in units of the spreads, or λ would damp a control for having small numbers."""

    units: Array | None = None  # None if the controls are in those already.

    def solved(self, fit: Fit) -> tuple[Array, Array | None]:
        units = self.units
        has_units = self.cross_form or self.prior[-1] is not None  # Of their own.
        if units is None or has_units or len(fit.design) != len(units):
            return super().solved(fit)
        design = fit.design / units.reshape(-1, *[1] * (fit.design.ndim - 1))
        scaled = fit._replace(design=design, magnitudes=fit.magnitudes / units)
        gradient, rank = super().solved(scaled)
        return gradient / units[None], rank


class Perturbations(NamedTuple):
    """An estimator's first half, waiting for its values."""

    frame: Frame  # The coordinates that the estimator sees.
    ensemble: _Ensemble
    blocks: Blocks
    factors: list[Array]  # For each block, a column with the factor on each pair's loss.
    levels: list[Array]  # The factors scale the losses' deviations from these.


class Design:
    """How a task's gradient is estimated, with a sample of so many realisations at a time.

    The estimator sees `slots` realisations, which the caller deals out, with repeats. A user's
    sees the user's own controls and values. Ours are blind to the origin of both, so they are given
    the differences from μ and from the level, which saves digits.
    """

    def __init__(
        self,
        task: Task,
        estimator: AnyEstimator,
        size: int,
        sampling: str,
        reg: Numbers | str,
        sample: int,
        cross_form: bool = False,
    ) -> None:
        task.check_memory(size)
        check_scheme(sampling, task.controls.size, size, True)
        self._task = task
        self._cross_form = cross_form
        self.estimator = estimator = for_flat_controls(estimator, task.controls, task.controls.size)
        if isinstance(estimator, PlainFunction):  # It may be one of ours, with an option fixed.
            inner = getattr(estimator.function, "func", estimator)
            fixed = getattr(estimator.function, "keywords", {}) if is_ours(inner) else {}
        else:
            inner = estimator
            fixed = estimator.fixed
            reg = fixed.get("reg", reg)
        self.prior = fixed.get("prior") or NO_PRIOR
        self.is_ours = is_ours(inner) and self.prior is NO_PRIOR  # A prior is in the user's units.
        self.sign = 1 if self.is_ours else task.objective.sign  # Turns a loss into what it sees.
        self.size = size
        self.sampling = sampling
        self.reg = checked_reg(reg)
        if isinstance(estimator, PlainFunction):
            self.slots = size if estimator.groups else math.gcd(size, sample)
            self.cost = count_calls(self._called, task.evaluator.value, self._blank(self.slots))
        else:
            self.blocks = estimator.planned_pairs(self._blank(size), task.evaluator)
            # Each member has a realisation of its own, unless it is to meet them all.
            self.slots = sample if any(block.meet == "all" for block in self.blocks) else size
            self.cost = estimator.cost(self._blank(self.slots), task.evaluator)
        task.check_memory(self.cost)

    def draw(self, key: Array) -> Array:
        """Standard normal members, in columns."""
        controls = self._task.controls

        def members(key: Array) -> Array:
            shape = controls.size, self.size
            return standard_normal(key, shape, controls.dtype, self.sampling, True)

        if not self.estimator.groups:
            return members(key)
        return shuffled(side_by_side(members, jax.random.split(key)), key, self.sampling)

    def _ensemble(self, members: Array, slots: Array, baseline: Array) -> _Ensemble:
        return _Ensemble(
            members,
            jnp.zeros(len(members), members.dtype),
            len(slots),
            baseline,
            jax.tree.map(lambda x: jnp.asarray(x)[slots], self._task.evaluator.xs),
            in_dtype(self.reg, members.dtype),
            getattr(self.estimator, "settings", None),
            slots=slots,
            dealt_from=self._task.count,
            skip_failures=True,
            damped=known_damping(self.reg),
            cross_form=self._cross_form,
            prior=self.prior,
        )

    def _blank(self, slots: int) -> Ensemble:
        """An `Ensemble` of shapes alone, for tracing."""
        controls = self._task.controls
        shape = controls.size, *[2] * bool(self.estimator.groups), self.size
        members = jax.ShapeDtypeStruct(shape, controls.dtype)
        baseline = np.zeros((1, slots), controls.dtype)
        return jax.eval_shape(self._ensemble, members, np.zeros(slots, np.int32), baseline)

    def _weighted(self, losses: Array, factors: Array, levels: Array) -> Array:
        """The losses, with their deviations from the levels scaled by the factors."""
        if self.is_ours:
            return (losses - levels) * factors
        return self.sign * (losses + (losses - levels) * (factors - 1))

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
        project = self._task.bounds.project
        known = jnp.atleast_2d(scores.values)[:, slots]
        levels = jnp.full_like(known, level) if self.is_ours else known
        mean = jnp.zeros_like(frame.mean)
        units = origin = None
        if self.is_ours:
            members = frame.applied(members, project)
            origin = frame.mean / frame.unit
        else:
            members = frame.outward(members.T, project).T
            mean = frame.mean
            units = frame.unit
            frame = Frame(jnp.zeros_like(mean), jnp.ones_like(mean))
        ensemble = dataclasses.replace(
            self._ensemble(stored(members), slots, self.sign * known),
            mean=mean,
            units=units,
            origin=origin,
            projected=True,
            given_key=None if is_ours(self.estimator) else own_key(key, step),
        )
        if isinstance(self.estimator, PlainFunction):
            return Perturbations(frame, ensemble, (), [], []), ()
        baseline = self._weighted(jnp.atleast_2d(scores.baseline)[:, slots], factors[None], levels)
        ensemble = dataclasses.replace(ensemble, baseline=baseline)
        blocks = []
        lists = []
        columns = []
        rows = []
        for block in self.estimator.first_half(ensemble):
            listed = as_list(block, len(slots))
            points = stored(frame.outward(listed.controls.T, project).T)
            # The mean model's index is −1, so what is appended here stands for it.
            indices = jnp.append(slots, -1)[listed.indices]
            columns.append(jnp.append(factors, 1)[listed.indices, None])
            rows.append(levels.T[listed.indices])
            lists.append(Pairs(points, listed.meet, listed.wants, indices=indices))
            applied = stored(frame.applied(block.controls, project))
            blocks.append(dataclasses.replace(block, controls=applied))
        return Perturbations(frame, ensemble, tuple(blocks), columns, rows), tuple(lists)

    def _called(self, loss: Loss, ensemble: Ensemble) -> Array:
        """What a plain function returns. It evaluates the loss by itself."""
        baseline = cast(Array, ensemble.baseline)[0]
        function = cast(PlainFunction, self.estimator)
        return function.of(ensemble, self._task.x_mean, loss, key=ensemble.key, baseline=baseline)

    def gradient(
        self, perturbations: Perturbations, results: Values
    ) -> tuple[Array, Array, Values]:
        """The `(objectives, d)` gradient in units of the spreads, its status, and the values."""
        frame, ensemble, blocks, columns, rows = perturbations
        task = self._task

        def loss(x: Array, member: Array) -> Array:
            return self.sign * task.evaluator.value(x, frame.outward(member, task.bounds.project))

        def of_block(block: Pairs, factors: Array, levels: Array, result: Array) -> Array:
            if block.wants == "slopes":
                slopes = self.sign * result * frame.spread[None, None] * factors[..., None]
                return jnp.moveaxis(slopes, 0, -1)
            return from_list(block, self._weighted(result, factors, levels))[0]

        values = tuple(map(of_block, blocks, columns, rows, results))
        if isinstance(self.estimator, PlainFunction):
            gradient = self._called(loss, ensemble)
            status = first_status((~jnp.isfinite(gradient).all(), Status.FAILED))
        else:
            (gradient, *_), status = self.estimator.finish(ensemble, blocks, values)
        if ensemble.units is not None:  # A cross-covariance grows with a unit, and a slope shrinks.
            gradient *= self.sign * ensemble.units[None] ** (-1 if self._cross_form else 1)
        return gradient, status, values
