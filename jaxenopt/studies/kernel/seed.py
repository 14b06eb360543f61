"""One seed of a study: every estimator's own halves, on shared draws and evaluations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._types import Loss, PyTree
from jaxenopt.estimators.catalogue import AnyEstimator, is_ours
from jaxenopt.estimators.definition import Blocks, baseline_pairs
from jaxenopt.estimators.ensemble import Ensemble, own_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import PlainFunction, count_calls
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.fit import Fit
from jaxenopt.regression.moments import Moments
from jaxenopt.studies.estimates import loss_and_realisations, one_for_each_group
from jaxenopt.studies.kernel import algebra
from jaxenopt.studies.kernel.loss import ProblemEvaluator
from jaxenopt.studies.settings import Settings


class Regression(NamedTuple):
    """A fit, with its moments if algebra gives them."""

    fit: Fit
    moments: Moments | None


Outcome = Regression | Array  # An array is `(regs or 1, objectives, d)`.


class Seed:
    """The draws of one seed at one size. What no estimator uses, XLA does not compute."""

    def __init__(
        self,
        settings: Settings,
        key: Array,
        xs: PyTree,
        us: Array,
        evaluator_of: Callable[[PyTree], ProblemEvaluator],
        distinct: Array | None = None,  # The size whose draws these repeat, if they do.
    ) -> None:
        self._settings, self._evaluator_of, self._distinct = settings, evaluator_of, distinct
        self._key = None if all(map(is_ours, settings.estimators)) else own_key(key, len(us))
        self._regs: PyTree = np.array(settings.regs, settings.dtype)
        xs, controls = loss_and_realisations(settings.problem, xs)[1], us.T
        # By the points in a group. Members are groups of one.
        self._bare = {1: self._unevaluated(xs, controls[:, 0] if us.ndim == 3 else controls)}
        self.evaluator = self._bare[1][0]
        for points in sorted(set(map(settings.points_for, settings.estimators)) - {1}):
            each = one_for_each_group(xs, self.evaluator.count, len(us))
            self._bare[points] = self._unevaluated(each, controls[:, :points])

    def _unevaluated(self, xs: PyTree, controls: Array) -> tuple[ProblemEvaluator, Ensemble]:
        evaluator = self._evaluator_of(xs)
        mean = jnp.asarray(self._settings.problem.controls.mean, controls.dtype)
        known = {"xs": evaluator.xs, "given_key": self._key}
        known["skip_failures"] = bool(self._settings.black_box)  # As in a direct call.
        return evaluator, Ensemble(controls, mean, evaluator.count, **known)

    @functools.cached_property
    def _inputs(self) -> dict[int, tuple[ProblemEvaluator, Ensemble]]:
        """The evaluator and the ensemble, with its baseline, for each size of group."""
        inputs: dict[int, tuple[ProblemEvaluator, Ensemble]] = {}
        for points, (evaluator, ensemble) in self._bare.items():
            if points > 1 and evaluator.count == self.evaluator.count:
                baseline = inputs[1][1].baseline
            else:
                baseline = evaluator.values(baseline_pairs(ensemble.mean, evaluator.count))
            inputs[points] = evaluator, dataclasses.replace(ensemble, baseline=baseline)
        *smaller, largest = inputs
        for points in smaller:  # They are the first points of the largest groups.
            (own, ensemble), (evaluator, groups) = inputs[points], inputs[largest]
            values = evaluator.values(Pairs(groups.controls))
            own.remember(
                Pairs(ensemble.controls), values[:, :points] if points > 1 else values[:, 0]
            )
        return inputs

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gradient: `(objectives, d)`."""
        ensemble = self._inputs[1][1]
        return len(ensemble.baseline), len(ensemble.controls)  # type: ignore[arg-type]

    @property
    def first_pair(self) -> tuple[PyTree, Array]:
        """One x and one u."""
        evaluator, ensemble = self._bare[1]
        return jax.tree.map(lambda leaf: leaf[0], evaluator.xs), ensemble.controls[:, 0]

    def planned_pairs(self, estimator: Estimator) -> Blocks:
        """The shapes of the estimator's pairs. It refuses a size that does not suit."""
        evaluator, ensemble = self._bare[self._settings.points_for(estimator)]
        return estimator.planned_pairs(
            dataclasses.replace(ensemble, settings=estimator.settings), evaluator
        )

    def outcome(self, estimator: AnyEstimator) -> Outcome:
        """A regression to solve, or gradients."""
        evaluator, ensemble = self._inputs[self._settings.points_for(estimator)]
        regs = self._regs if estimator.regularised else self._regs[:1]
        if isinstance(estimator, PlainFunction):
            given = estimator, evaluator.loss, evaluator.xs, ensemble.controls.T
            return jax.vmap(lambda reg: jnp.atleast_2d(self._call(*given, reg)))(regs)
        if estimator.settings is not None:
            ensemble = dataclasses.replace(ensemble, settings=estimator.settings)
        if not is_ours(estimator):
            self.planned_pairs(estimator)
        ensemble = algebra.for_repeats(estimator, ensemble, self._distinct)
        blocks = estimator.pairs(ensemble)
        values = tuple(map(evaluator.values, blocks))

        def combined(ensemble: Ensemble) -> Fit | Array:
            return estimator.combined(ensemble, blocks, values).gradient

        if isinstance(result := combined(ensemble), Fit):
            if ensemble.skip_failures:  # With no members left, it would be solved as zero.
                responses = jnp.where(jnp.all(result.max_rank > 0), result.responses, jnp.nan)  # type: ignore[operator]
                return Regression(result._replace(responses=responses), None)
            if not self._settings.by_moments:
                return Regression(result, None)
            known = algebra.shortcut(estimator, ensemble, values[0], result, self._distinct)
            return Regression(result, known)
        if not estimator.regularised:
            return result[None]
        return cast(Array, jax.vmap(lambda r: combined(dataclasses.replace(ensemble, reg=r)))(regs))

    def cost(self, estimator: AnyEstimator) -> int:
        """The pairs that the estimator would evaluate for one objective, ℓ(X, μ) included."""
        evaluator, ensemble = self._bare[self._settings.points_for(estimator)]
        if isinstance(estimator, PlainFunction):
            return count_calls(
                lambda *arguments: self._call(estimator, *arguments),
                evaluator.loss,
                evaluator.xs,
                ensemble.controls.T,
                jnp.asarray(self._regs[0]),
            )
        ensemble = dataclasses.replace(ensemble, settings=estimator.settings)
        return estimator.cost(ensemble, evaluator) + estimator.baseline * evaluator.count

    def _call(
        self, function: PlainFunction, loss: Loss, xs: PyTree, us: Array, reg: Array
    ) -> Array:
        problem = self._settings.problem
        mean = jnp.asarray(problem.controls.mean, self._settings.dtype)
        return function(loss, xs, us, reg=reg, mean=mean, x_mean=problem.x_mean, key=self._key)
