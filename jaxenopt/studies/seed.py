"""One seed of a study: its draws, and every estimator's own halves on shared evaluations.

The paper's estimators give the same gradient if every member and its realisation is repeated
equally often. So the program for N members also serves each size that divides N, and fewer programs
are compiled. And in two of them, most of the moments follow from those of the others. Tests hold
both shortcuts to the plain definitions.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_key, typed_key
from jaxenopt._cpu import stored
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.estimators.catalogue import (
    AnyEstimator,
    PlainFunction,
    count_calls,
    is_ours,
    takes_reg,
    with_settings,
)
from jaxenopt.estimators.definition import Blocks, Combined, Ensemble, baseline_pairs, own_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import decorrelated, hybrid, psi
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.problem import Problem, fast_key
from jaxenopt.regression.fit import Fit, anomalies_of, projected_off, restoring_stretch
from jaxenopt.regression.moments import cross_sums, gram_triangle
from jaxenopt.regression.posterior import NO_PRIOR, in_dtype
from jaxenopt.regression.solver import known_damping
from jaxenopt.sampling.gaussian import Gaussian, flattened, shifted_and_scaled, structure_of
from jaxenopt.sampling.philox import words_at
from jaxenopt.sampling.schemes import box_muller, side_by_side
from jaxenopt.studies.estimates import one_for_each_group
from jaxenopt.studies.loss import ProblemEvaluator
from jaxenopt.studies.settings import Settings

_SPARE_MEMBERS = 0.03  # The share of a study's members that may be repeats.
_SPARE_IF_SPLIT, _FEW_MEMBERS = 0.5, 64  # The share, and the least number. They run no loss then.
_MANY_MEMBERS = 32  # Among so many, no control that was drawn at random lies nearly along ψ.

Moments = tuple[Array, Array]  # `gram_triangle` and `cross_sums`.


def all_gaussian(problem: Problem) -> bool:
    """Whether drawing runs none of a user's code."""
    kinds = {type(problem), type(problem.controls), type(problem.uncertain)}
    return kinds <= {Problem, Gaussian, type(None)}


def program_sizes(settings: Settings, split: bool) -> dict[int, int]:
    """For each size, the size of the program that runs it."""
    repeatable = (
        all_gaussian(settings.problem)
        and (settings.sampling, settings.truth_over) == ("random", "distribution")
        and settings.realisations is None
        and settings.points <= 2
        and all(is_ours(e) and e.combine is not kernel_stosag.combine for e in settings.estimators)
        and not any(e.fixed for e in settings.estimators)
        and settings.paid is None
        and settings.by_moments
        and not settings.black_box
    )
    members = sum(settings.sizes)
    spare = max(_SPARE_IF_SPLIT * members, _FEW_MEMBERS) if split else _SPARE_MEMBERS * members
    spare *= repeatable
    hosts: dict[int, int] = {}
    for size in sorted(settings.sizes, reverse=True):
        fitting = [host for host in hosts.values() if host % size == 0 and host - size <= spare]
        hosts[size] = min(fitting, default=size)
        spare -= hosts[size] - size
    return hosts


def seed_words(chunk: int, key: Array, start: Array, counts: Array) -> Array:
    """For each seed from `start`, the words of its key, and of its three streams' keys.

    The streams are those of x and of two points in each group, for these `counts` of them.
    """

    def of_seed(index: Array) -> Array:
        own = jax.random.fold_in(typed_key(key), index)
        streams = jax.vmap(functools.partial(fast_key, own))(jnp.arange(3, dtype=np.int32), counts)
        return jnp.concatenate([jax.random.key_data(own)[None], jax.random.key_data(streams)])

    return jax.vmap(of_seed)(start + jnp.arange(chunk, dtype=jnp.uint32))


def _normals(dtype: str, key: Array, shape: tuple[int, int], distinct: Array | None) -> Array:
    """As `normals`. With `distinct`, they are the draws for that many columns, repeated."""
    quarter = -(-shape[1] // 4)
    places = jnp.arange(shape[0] * 3 * quarter, dtype=np.uint32)
    if distinct is not None:
        places = places // quarter * ((distinct.astype(np.uint32) + 3) // 4) + places % quarter
    draws = box_muller(stored(words_at(key, places)).reshape(shape[0], 3, quarter), dtype)
    if distinct is None:
        return draws[:, : shape[1]]
    part, place = jnp.divmod(np.arange(shape[1], dtype=np.int32) % distinct, (distinct + 3) // 4)
    return draws[:, stored(part * quarter + place)]


def members_last(draws: PyTree) -> PyTree:
    """The same arrays, stored with their first axis innermost."""
    return jax.tree.map(lambda a: a if is_key(a) else stored(a.T).T, draws)


def drawn(
    settings: Settings, size: int, distinct: Array | None, words: Array
) -> tuple[PyTree, Array]:
    """A seed's `xs` and `us`."""
    problem = settings.problem
    key = typed_key(words[0])
    usual = type(problem) is Problem and type(problem.controls) is Gaussian
    if not usual or settings.sampling != "random" or settings.points > 2:
        return members_last(
            problem.draw(key, size, grouped=settings.points > 1, **settings.drawing)
        )

    def columns(gaussian: Gaussian, count: int, center: bool, stream: Array) -> Array:
        gaussian = flattened(gaussian)
        mean, root = (jnp.asarray(a, settings.dtype) for a in (gaussian.mean, gaussian.root))
        z = _normals(settings.dtype, stream, (len(mean), count), distinct)
        return shifted_and_scaled(z - z.mean(1, keepdims=True) if center else z, mean, root)

    source = problem.uncertain
    count = settings.realisation_count(size)
    if type(source) is Gaussian:
        xs = restored(structure_of(source), columns(source, count, False, words[1]).T)
    else:
        xs = problem.draw_realisations(key, count, settings.dtype)
    members = functools.partial(columns, problem.controls, size, settings.center)
    us = members(words[2]) if settings.points == 1 else side_by_side(members, words[2:])
    return members_last((xs, us.T))


def _moments_of_twos(u: Array, f: Array, groups: Array | int) -> Moments:
    """Hybrid's moments for groups of two, from the members' and `two_sided`'s."""
    rows, columns = np.triu_indices(len(u))
    steps = u[:, 0] - u[:, 1]
    apart = stored(steps.mean(-1, keepdims=True))
    within = gram_triangle(anomalies_of(u[:, 0])) + gram_triangle(anomalies_of(u[:, 1]))
    gram = within + u.shape[-1] / 2 * apart[rows] * apart[columns]
    share = 1 - 0.5 / jnp.asarray(groups, u.dtype)
    return gram, cross_sums(steps, f[:, 0] - f[:, 1]) * share


def _moments_of_projection(e: Ensemble, responses: Array) -> Moments:
    """`decorrelated`'s moments, as rank-one updates of those of Ũ."""
    directions, _ = psi(e)
    projected, overlap = projected_off(e.anomalies, directions)
    stretch = restoring_stretch(e.anomalies, projected)
    rows, columns = np.triu_indices(len(overlap))
    gram = gram_triangle(e.anomalies) - directions.shape[-1] * overlap[rows] * overlap[columns]
    cross = cross_sums(e.anomalies, responses) - overlap * (directions * responses).sum(-1)[None]
    return gram * stretch[rows] * stretch[columns], cross * stretch


class Seed:
    """The draws of one seed at one size. What no estimator uses, XLA does not compute."""

    def __init__(
        self,
        settings: Settings,
        key: Array,
        xs: PyTree,
        us: Array,
        evaluator_of: Callable[[Settings, PyTree], ProblemEvaluator],
        distinct: Array | None = None,  # The size whose draws these repeat, if they do.
    ) -> None:
        self._settings = settings
        self._distinct = distinct
        self.moments: dict[AnyEstimator, Moments] = {}  # Those that `outcome` found by a shortcut.
        self._families: dict[str, Array] = {}
        self._regs: PyTree = np.array(settings.regs, settings.dtype)
        self.evaluator = evaluator_of(settings, xs)
        controls = us.T
        ensemble_of = functools.partial(
            Ensemble,
            mean=jnp.asarray(settings.problem.controls.mean, us.dtype),
            given_key=None if all(map(is_ours, settings.estimators)) else own_key(key, len(us)),
            skip_failures=bool(settings.black_box),  # As in a direct call.
        )
        # The evaluator and the ensemble for each size of group. Members are groups of one.
        self._bare: dict[int, tuple[ProblemEvaluator, Ensemble]] = {}
        for points in sorted({1, *map(settings.points_for, settings.estimators)}):
            if points == 1:
                evaluator = self.evaluator
                own = controls[:, 0] if us.ndim == 3 else controls
            else:
                each = one_for_each_group(self.evaluator.xs, self.evaluator.count, len(us))
                evaluator = evaluator_of(settings, each)
                own = controls[:, :points]
            ensemble = ensemble_of(own, realisations=evaluator.count, xs=evaluator.xs)
            self._bare[points] = evaluator, ensemble

    @functools.cached_property
    def _inputs(self) -> dict[int, tuple[ProblemEvaluator, Ensemble]]:
        """The evaluator and the ensemble, with its baseline, for each size of group."""
        inputs: dict[int, tuple[ProblemEvaluator, Ensemble]] = {}
        for points, (evaluator, ensemble) in self._bare.items():
            if points > 1 and evaluator.count == self.evaluator.count:
                baseline = inputs[1][1].baseline
            else:
                baseline = evaluator.values(baseline_pairs(ensemble.mean, evaluator.count))
            inputs[points] = evaluator, replace(ensemble, baseline=baseline)
        *smaller, largest = inputs
        for points in smaller:  # They are the first points of the largest groups.
            evaluator, groups = inputs[largest]
            values = evaluator.values(Pairs(groups.controls))
            first = values[:, :points] if points > 1 else values[:, 0]
            evaluator, ensemble = inputs[points]
            evaluator.remember(Pairs(ensemble.controls), first)
        return inputs

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gradient: `(objectives, d)`."""
        return len(self._inputs[1][1].baseline), self._settings.controls  # type: ignore[arg-type]

    @property
    def first_pair(self) -> tuple[PyTree, Array]:
        """One x and one u."""
        evaluator, ensemble = self._bare[1]
        return jax.tree.map(lambda leaf: leaf[0], evaluator.xs), ensemble.controls[:, 0]

    def planned_pairs(self, estimator: Estimator) -> Blocks:
        """The shapes of the estimator's pairs. It refuses a size that does not suit."""
        evaluator, ensemble = self._bare[self._settings.points_for(estimator)]
        return estimator.planned_pairs(replace(ensemble, settings=estimator.settings), evaluator)

    def outcome(self, estimator: AnyEstimator) -> Fit | Array:
        """A regression to solve, or `(regs or 1, objectives, d)` gradients.

        For `coverage`, the last axis goes on with their standard errors.
        """
        family = self._settings.family(estimator)
        if not family:
            return self._outcome(estimator, False)
        if family[0].family not in self._families:
            values = [variant.values for variant in family]
            self._families[family[0].family] = self.swept(estimator, values)
        place = [variant.name for variant in family].index(estimator.name)
        return self._families[family[0].family][place]

    def swept(self, estimator: AnyEstimator, values: list[dict[str, float]]) -> Array:
        """The gradients at each of these settings, from one trace. They share what they can."""

        def stacked(*numbers: float) -> np.ndarray:
            array = np.array(numbers)
            return array.astype(self._settings.dtype) if array.dtype.kind == "f" else array

        def one(own: dict[str, Array]) -> Array:
            return cast(Array, self._outcome(with_settings(estimator, own), True))

        for _, ensemble in self._inputs.values():  # What they cache must not be made under `vmap`.
            _ = ensemble.anomalies
        return jax.vmap(one)(jax.tree.map(stacked, *values))

    def _outcome(self, estimator: AnyEstimator, solved: bool) -> Fit | Array:
        evaluator, ensemble = self._inputs[self._settings.points_for(estimator)]
        regs = self._regs if takes_reg(estimator) else self._regs[:1]
        if isinstance(estimator, PlainFunction):
            given = ensemble, self._settings.problem.x_mean, evaluator.loss
            return self._beside(jax.vmap(lambda reg: estimator.of(*given, reg=reg))(regs), None)
        if estimator.settings is not None:
            ensemble = replace(ensemble, settings=estimator.settings)
        if estimator.fixed:
            reg = in_dtype(estimator.fixed.get("reg", np.zeros(())), ensemble.controls.dtype)
            prior = estimator.fixed.get("prior") or NO_PRIOR
            truncate = jnp.asarray(estimator.fixed.get("truncate", 0), self._settings.dtype)
            ensemble = replace(
                ensemble, reg=reg, prior=prior, truncate=truncate, damped=known_damping(reg)
            )
        if not is_ours(estimator):
            self.planned_pairs(estimator)
        if self._distinct is not None and estimator.combine is decorrelated.combine:
            # With two distinct members, it must project nothing off.
            baseline = jnp.where(self._distinct > 2, ensemble.paired_baseline, 0)
            ensemble = replace(ensemble, baseline=baseline)
        blocks = estimator.first_half(ensemble)
        values = tuple(map(evaluator.values, blocks))

        def finished(ensemble: Ensemble, found: Combined) -> Array:
            if isinstance(found.gradient, Fit):
                found = found._replace(gradient=ensemble.solve(found.gradient))
            error = found.judged(ensemble)[0] if self._settings.coverage else None
            return self._beside(found.gradient, error)

        def at(reg: Array) -> Array:
            own = replace(ensemble, reg=reg, damped=None)
            return finished(own, estimator.combined(own, blocks, values))

        found = estimator.combined(ensemble, blocks, values)
        result = found.gradient
        if not takes_reg(estimator):
            return finished(ensemble, found)[None]
        if not isinstance(result, Fit):
            return jax.vmap(at)(regs)
        if solved or estimator.fixed or self._settings.coverage:
            return finished(replace(ensemble, reg=regs, damped=known_damping(regs)), found)
        if ensemble.skip_failures:  # With no members left, it would be solved as zero.
            responses = jnp.where(jnp.all(result.max_rank > 0), result.responses, jnp.nan)  # type: ignore[operator]
            return result._replace(responses=responses)
        if not self._settings.by_moments:
            return result
        size = ensemble.controls.shape[-1]
        if estimator.combine is hybrid.combine and ensemble.controls.shape[1] == 2:
            groups = size if self._distinct is None else self._distinct  # Repeats do not count.
            self.moments[estimator] = _moments_of_twos(ensemble.controls, values[0], groups)
        many = self._distinct is None and size >= _MANY_MEMBERS
        if estimator.combine is decorrelated.combine and many:
            self.moments[estimator] = _moments_of_projection(ensemble, result.responses)
        return result

    def _beside(self, gradients: Array, errors: Array | None) -> Array:
        if not self._settings.coverage:
            return gradients
        return jnp.concatenate([gradients, gradients * np.nan if errors is None else errors], -1)

    def cost(self, estimator: AnyEstimator) -> int:
        """The pairs that the estimator would evaluate for one objective, ℓ(X, μ) included."""
        evaluator, ensemble = self._bare[self._settings.points_for(estimator)]
        if isinstance(estimator, PlainFunction):
            call = functools.partial(estimator.of, ensemble, self._settings.problem.x_mean)
            return count_calls(lambda loss, reg: call(loss, reg=reg), evaluator.loss, self._regs[0])
        ensemble = replace(ensemble, settings=estimator.settings)
        return estimator.cost(ensemble, evaluator) + estimator.baseline * evaluator.count
