"""One seed of a study: every estimator's own halves, on shared draws and evaluations."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._jax.barrier import stored_in_order
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt.estimators.definition import Blocks, Definition, baseline_pairs
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.functions import PlainFunction, count_calls
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.problem import Problem
from jaxenopt.regression.fit import Fit
from jaxenopt.studies.seeds import loss_and_realisations, one_for_each_group
from jaxenopt.studies.settings import Settings


class ProblemEvaluator(JaxEvaluator):
    """Uses a problem's closed forms, and evaluates a block once however many estimators ask."""

    def __init__(self, problem: Problem, xs: Any, crossed_block: int) -> None:
        loss, xs = loss_and_realisations(problem, xs)
        super().__init__(loss, xs, problem.x_mean, crossed_block=crossed_block)
        self.loss, self._problem = loss, problem
        self._known: list[tuple[Pairs, Array]] = []

    def slopes(self, x: Any, u: Array) -> Array:
        if self._problem.gradient is None:
            return super().slopes(x, u)
        return jnp.atleast_2d(one_matrix_at_a_time(self._problem.gradient)(x, u)).astype(u.dtype)

    def crossed(self, controls: Array) -> Array:
        if (ensemble_mean := self._problem.ensemble_mean) is None:
            return super().crossed(controls)

        @one_matrix_at_a_time
        def mean_loss(u: Array) -> Array:
            return jnp.ravel(ensemble_mean(self.xs)(u)).astype(u.dtype)

        return jax.vmap(mean_loss, -1, -1)(controls)

    def values(self, pairs: Pairs) -> Array:
        for known, values in self._known:
            same_kind = (known.meet, known.wants) == (
                pairs.meet,
                pairs.wants,
            ) and known.indices is pairs.indices
            if same_kind and known.controls is pairs.controls:
                return values
        values = super().values(pairs)
        # Slopes are summed at once, and cost less to compute there than to keep.
        return self.remember(pairs, values if pairs.wants == "slopes" else stored_in_order(values))

    def remember(self, pairs: Pairs, values: Array) -> Array:
        self._known.append((pairs, values))
        return values


class Seed:
    """The draws of one seed at one size. What no estimator uses, XLA does not compute."""

    def __init__(
        self,
        settings: Settings,
        xs: Any,
        us: Array,
        crossed_block: int,
        copies: Array | None = None,
    ) -> None:
        self._settings, self._crossed_block, self._copies = settings, crossed_block, copies
        self._regs: Any = np.array(settings.regs, settings.dtype)
        xs, controls = loss_and_realisations(settings.problem, xs)[1], us.T
        self._bare = {False: self._unevaluated(xs, controls[:, 0] if us.ndim == 3 else controls)}
        self.evaluator = self._bare[False][0]
        if us.ndim == 3:
            each = one_for_each_group(xs, self.evaluator.count, len(us))
            self._bare[True] = self._unevaluated(each, controls)

    def _unevaluated(self, xs: Any, controls: Array) -> tuple[ProblemEvaluator, Ensemble]:
        problem = self._settings.problem
        evaluator = ProblemEvaluator(problem, xs, self._crossed_block)
        mean = jnp.asarray(problem.controls.mean, controls.dtype)
        ensemble = Ensemble(controls, mean, evaluator.count, xs=evaluator.xs, copies=self._copies)
        return evaluator, ensemble

    @functools.cached_property
    def _inputs(self) -> dict[bool, tuple[ProblemEvaluator, Ensemble]]:
        """The evaluator and the ensemble, with its baseline, for groups and for members."""
        inputs: dict[bool, tuple[ProblemEvaluator, Ensemble]] = {}
        for grouped, (evaluator, ensemble) in self._bare.items():
            if grouped and evaluator.count == self.evaluator.count:
                baseline = inputs[False][1].baseline
            else:
                baseline = evaluator.values(baseline_pairs(ensemble.mean, evaluator.count))
            inputs[grouped] = evaluator, dataclasses.replace(ensemble, baseline=baseline)
        if True in inputs:  # The members are the first points of the groups.
            evaluator, groups = inputs[True]
            values = evaluator.values(Pairs(groups.controls))[:, 0]
            self.evaluator.remember(Pairs(inputs[False][1].controls), values)
        return inputs

    def planned_pairs(self, estimator: Definition) -> Blocks:
        """The shapes of the estimator's pairs. It refuses a size that does not suit."""
        evaluator, ensemble = self._bare[bool(estimator.groups)]
        return estimator.planned_pairs(
            dataclasses.replace(ensemble, settings=estimator.settings), evaluator
        )

    def outcome(self, estimator: Definition | PlainFunction) -> Fit | Array:
        """A regression to solve, or gradients of shape `(regs or 1, objectives, d)`."""
        evaluator, ensemble = self._inputs[bool(estimator.groups)]
        if isinstance(estimator, PlainFunction):

            def gradient(reg: Array) -> Any:
                return jnp.atleast_2d(
                    self._call(estimator, evaluator.loss, evaluator.xs, ensemble.controls.T, reg)
                )

        else:
            if estimator.settings is not None:
                ensemble = dataclasses.replace(ensemble, settings=estimator.settings)
            if not estimator.is_ours(estimator.settings):
                self.planned_pairs(estimator)
            blocks = estimator.pairs(ensemble)
            values = tuple(map(evaluator.values, blocks))
            result = estimator.combined(ensemble, blocks, values).gradient
            if isinstance(result, Fit):
                return result
            if not estimator.regularised:
                return result[None]

            def gradient(reg: Array) -> Any:
                changed = dataclasses.replace(ensemble, reg=reg)
                return estimator.combined(changed, blocks, values).gradient

        return jax.vmap(gradient)(self._regs if estimator.regularised else self._regs[:1])

    def cost(self, estimator: Definition | PlainFunction) -> int:
        """The pairs that the estimator would evaluate for one objective, ℓ(X, μ) included."""
        evaluator, ensemble = self._bare[bool(estimator.groups)]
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

    def _call(self, function: PlainFunction, loss: Any, xs: Any, us: Array, reg: Array) -> Array:
        problem = self._settings.problem
        mean = jnp.asarray(problem.controls.mean, us.dtype)
        return function(loss, xs, us, reg=reg, mean=mean, x_mean=problem.x_mean)
