"""The paper's estimators, for one ensemble of members or a group for each realisation."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.estimators.definition import Blocks, Combined, Ensemble, Values
from jaxenopt.estimators.estimator import define_estimator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.fit import (
    Fit,
    centered,
    pooled,
    projected_off,
    restoring_stretch,
    standardised,
    sum_of_secants,
)
from jaxenopt.regression.posterior import AUTO, Automatic, errors_of, solve_with

_GROUPS_REGS = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.5, 2.5, 5])


def own_pairs(e: Ensemble) -> Blocks:
    """ℓ(X, U): each point meets its own realisation."""
    return (Pairs(e.controls, active=e.mask),)


@define_estimator(lambda e: (Pairs(e.controls, wants="slopes"),), regularised=False)
def average_gradient(e: Ensemble, pairs: Blocks, values: Values) -> Array:
    """The exact gradient by autodiff, averaged over the pairs: Σ ∂ℓ/∂u(xₙ, uₙ) / N.

    It is the yardstick of a study, and needs a loss that JAX can differentiate.

    Examples:
        >>> print(eo.average_gradient(lambda x, u: x * u[0], [1.0, 3.0], [[0.0], [1.0]]))
        [2.]
    """
    (slopes,) = values
    if not e.skip_failures:
        return slopes.mean(-1)
    kept = jnp.isfinite(slopes).all((0, 1))
    return jnp.where(kept, slopes, 0).sum(-1) / kept.sum().astype(slopes.dtype)


@define_estimator(lambda e: (Pairs(e.controls, meet="all"),))
def plain(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """Every member on every realisation: Σₘ ℓ(xₘ, U) Ũ⁺ / M.

    It costs M·N evaluations, for any M, and is the most accurate of the regressions.

    Examples:
        >>> print(eo.plain(lambda x, u: x * u[0], [1.0, 2.0, 6.0], [[0.0], [1.0]]))
        [3.]
    """
    return e.regress(values[0], pairs[0].controls)


@define_estimator(lambda e: (Pairs(e.controls, meet="mean"),))
def fragile(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """The mean model's gradient: ℓ(x̄, U) Ũ⁺.

    It costs N evaluations, for any M. It has little noise, but a bias that no N removes.

    Examples:
        >>> print(eo.fragile(lambda x, u: x**2 * u[0], [1.0, 3.0], [[0.0], [1.0]]))
        [4.]
    """
    return e.regress(values[0], pairs[0].controls)


@define_estimator(own_pairs)
def paired(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """The original EnOpt gradient: ℓ(X, U) Ũ⁺.

    It costs N evaluations, and mistakes the differences between realisations for slopes.

    Examples:
        >>> print(eo.paired(lambda x, u: x + 3 * u[0], [5.0, 7.0], [[0.0], [1.0]]))
        [5.]
    """
    return e.regress(values[0], pairs[0].controls)


@define_estimator(own_pairs, baseline=True)
def stosag(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """The stochastic simplex approximate gradient: [ℓ(X, U) − ℓ(X, μ)] Ũ⁺.

    It costs N evaluations, and M more unless `baseline=` gives ℓ(X, μ). As in the paper, it is a
    regression on centred anomalies, where some other codes return a cross-covariance.

    Examples:
        >>> print(eo.stosag(lambda x, u: x + 3 * u[0], [5.0, 7.0], [[0.0], [1.0]]))
        [3.]
    """
    return e.regress(values[0] - e.paired_baseline, pairs[0].controls)


def mirror_pairs(e: Ensemble) -> Blocks:
    """ℓ(X, μ + Ũ) and ℓ(X, μ − Ũ)."""
    return Pairs(e.controls), Pairs(2 * e.mean[:, None] - e.controls)


@define_estimator(mirror_pairs)
def mirrored(e: Ensemble, pairs: Blocks, values: Values) -> Combined:
    """Each member against its reflection: ½ [ℓ(X, μ + Ũ) − ℓ(X, μ − Ũ)] Ũ⁺.

    It costs 2N evaluations, and the loss's curvature cancels.

    Examples:
        >>> print(eo.mirrored(lambda x, u: x + u[0] ** 2, [5.0, 7.0], [[0.0], [2.0]]))
        [2.]
    """
    forward, backward = (block.controls for block in pairs)
    # Unless a bound cuts one side short, half the difference is U up to a shift.
    controls = (forward - backward) / 2 if e.projected else forward
    middle = ((values[0] + values[1]) / 2).reshape(len(values[0]), -1, e.realisations).mean(1)
    return Combined(e.regress((values[0] - values[1]) / 2, controls), baseline=middle)


def psi(e: Ensemble) -> tuple[Array, Array]:
    """ψ for each objective, which is ℓ(X, μ) standardised, and whether it is more than rounding."""
    return standardised(e.paired_baseline, e.usable(e.paired_baseline))


def _projected_pairs(e: Ensemble) -> Blocks:
    """ℓ(X, U′), where each objective has its own U′."""
    if e.controls.shape[-1] <= 2:
        return own_pairs(e)
    projected, _ = projected_off(e.anomalies, psi(e)[0])
    anomalies = projected * restoring_stretch(e.anomalies, projected)[..., None]
    return (Pairs(e.controls.mean(-1)[:, None, None] + anomalies, wants="own_objective"),)


@define_estimator(_projected_pairs, baseline=True)
def decorrelated(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """The paired estimate on members made uncorrelated with ψ, the centred ℓ(X, μ).

    U′ = U − U ψ ψᵀ / ‖ψ‖², with each control's mean and variance restored. It costs N evaluations
    for each objective, and M more unless `baseline=` is given. The projection takes one rank, so
    it needs N > d + 1 to see every direction. For N = 2 it is `paired`.

    Examples:
        >>> us = [[0.0], [1.0], [-1.0]]
        >>> print(eo.decorrelated(lambda x, u: x + 3 * u[0], [5.0, 7.0, 2.0], us))
        [3.]
    """
    if pairs[0].wants == "values":
        return e.regress(values[0], pairs[0].controls)
    # ψ U′⁺ = 0, so subtracting ℓ(X, μ) changes nothing, until a bound or a failure bends U′.
    fit = e.regress(values[0] - e.paired_baseline, pairs[0].controls)
    intact = (fit.max_rank == values[0].shape[-1] - 1) & (not e.projected)
    return fit._replace(max_rank=fit.max_rank - (psi(e)[1] & intact).astype(jnp.int32))


@define_estimator(own_pairs, baseline=True)
def simplex(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    steps = pairs[0].controls - e.mean[:, None]
    return e.regress(values[0] - e.paired_baseline, steps, center=False)


def ensemble_gradient(
    f: Loss, us: PyTree, *, reg: Numbers | str = 0.0, **options: PyTree
) -> PyTree:
    """The ensemble gradient of a function with no uncertainty: f(U) Ũ⁺.

    It tends to the mean gradient of f under the members' Gaussian, not to the gradient at a point.
    It costs N evaluations, and takes the options of an `Estimator`.

    Examples:
        >>> print(eo.ensemble_gradient(lambda u: 3 * u[0], [[0], [1]]))
        [3.]
    """
    return paired(f, None, us, reg=reg, **options)


def simplex_gradient(
    f: Loss,
    us: PyTree,
    *,
    reg: Numbers | str = 0.0,
    mean: PyTree = None,
    baseline: Numbers | None = None,
    **options: PyTree,
) -> PyTree:
    """The simplex gradient: [f(U) − f(μ)] (U − μ)⁺, measured from a point and not centred.

    `mean` is that point, and `baseline` is f there if it is known. It costs N + 1 evaluations,
    and takes the options of an `Estimator`.

    Examples:
        >>> print(eo.simplex_gradient(lambda u: u @ u, [[1, 0], [0, 2]], mean=[0, 0]))
        [1. 2.]
    """
    baseline = None if baseline is None else [baseline]
    return simplex(f, None, us, reg=reg, mean=mean, baseline=baseline, **options)


def _within_groups(e: Ensemble, controls: Array, values: Array) -> tuple[Array, Array, Array]:
    """Anomalies of the controls and values about each group's mean, and each group's K − 1."""
    kept = e.usable(values)
    k, m = values.shape[1:]
    freedom = jnp.full(m, k - 1) if kept is None else jnp.maximum(kept.sum(0) - 1, 0)
    return centered(controls, kept, 1), centered(values, kept, 1), freedom.astype(values.dtype)


def _live(freedom: Array) -> Array:
    """The number of groups that have two points or more."""
    return jnp.minimum(freedom, 1).sum()


def _differences(e: Ensemble, controls: Array, values: Array) -> Fit:
    """[ℓ(X, V) − ℓ(X, W)] (V − W)⁺, for groups of two."""
    return e.regress(values[:, 0] - values[:, 1], controls[:, 0] - controls[:, 1], center=False)


def _stacked(e: Ensemble, controls: Array, values: Array) -> Fit:
    anomalies, responses, freedom = _within_groups(e, controls, values)
    weights = jnp.maximum(freedom, 1)[None, None] ** -0.5
    design = pooled(anomalies * weights)
    responses = pooled(responses * weights)
    return Fit(design, responses, _live(freedom), freedom.sum(), e.magnitudes, centred=True)


@define_estimator(own_pairs, groups="two")
def two_sided(e: Ensemble, pairs: Blocks, values: Values) -> Combined:
    """Differences between two points on each realisation: [ℓ(X, V) − ℓ(X, W)] (V − W)⁺.

    It costs 2M evaluations. `us` has shape `(M, 2, d)`.

    Examples:
        >>> us = [[[0.0], [1.0]], [[2.0], [0.0]]]
        >>> print(eo.two_sided(lambda x, u: x + 3 * u[0], [5.0, 7.0], us))
        [3.]
    """
    fit = _differences(e, pairs[0].controls, values[0])
    return Combined(fit._replace(divisor=2 * fit.divisor), baseline=values[0].mean(1))


@define_estimator(own_pairs, groups="any")
def generalized_stosag(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
    """The ratio of averages: (Σₘ c̄ₘ)(Σₘ C̄ₘ)⁺, from each group's own covariances.

    It costs M·K evaluations, or as many as `mask=` marks. λ acts on the stacked anomalies, group m
    scaled by 1/√(Kₘ − 1), so that realisations weigh the same and K = 2 is `two_sided`.

    Examples:
        >>> us, mask = [[[0], [1], [2]], [[2], [0], [9]]], [[1, 1, 1], [1, 1, 0]]
        >>> loss = lambda x, u: x + 3 * u[0]
        >>> print(eo.generalized_stosag(loss, [5.0, 7.0], us, mask=mask))
        [3.]
    """
    return _stacked(e, pairs[0].controls, values[0])


@define_estimator(own_pairs, groups="any")
def hybrid(e: Ensemble, pairs: Blocks, values: Values) -> Combined:
    """The groups' mean cross-covariance over the covariance of all points: (Σₘ c̄ₘ / M) C̄⁺.

    It costs M·K evaluations. Its λ acts on the singular values of C̄, not of an anomaly matrix.

    Examples:
        >>> us = [[[0.0], [1.0]], [[1.0], [0.0]]]
        >>> print(eo.hybrid(lambda x, u: x + 2 * u[0], [5.0, 7.0], us))
        [3.]
    """
    _, responses, freedom = _within_groups(e, pairs[0].controls, values[0])
    kept = e.usable(values[0])
    kept = None if kept is None else kept.ravel()
    divisor = (responses[0].size if kept is None else kept.sum().astype(responses.dtype)) - 1
    # Each group's responses sum to zero, so the pooled anomalies give its cross-covariance too.
    weights = divisor / (jnp.maximum(freedom, 1) * _live(freedom))
    design = centered(pooled(pairs[0].controls), kept)
    responses = pooled(responses * weights[None, None])
    fit = Fit(design, responses, divisor, divisor, e.magnitudes, power=2, centred=True, kept=kept)
    reg = None
    if isinstance(e.reg, Automatic):
        reg = errors_of(e.mean[None], fit, e.prior).reg ** 2
    # Its own residuals are alike within a group, and would understate its error.
    return Combined(fit, fit=_stacked(e, pairs[0].controls, values[0]), reg=reg)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AverageSettings:
    rank_correction: bool = field(default=False, metadata={"static": True})


@define_estimator(own_pairs, groups="any", settings=_AverageSettings())
def average_lls(e: Ensemble, pairs: Blocks, values: Values) -> Combined:
    """The mean of one regression for each realisation: Σₘ ℓ(xₘ, Uₘ) Ũₘ⁺ / M.

    It costs M·K evaluations. A group spans only K − 1 directions, so with isotropic controls the
    estimate tends to (K − 1)/d times the gradient. `rank_correction=True` undoes that factor.
    With `reg="auto"`, it takes the λ that brings it nearest to `generalized_stosag`'s estimate.

    Examples:
        >>> us, loss = [[[1, 0], [0, 0]], [[0, 1], [0, 0]]], lambda x, u: x + 3 * u.sum()
        >>> print(eo.average_lls(loss, [5.0, 7.0], us, rank_correction=True))
        [3. 3.]
    """
    controls = pairs[0].controls
    together = _stacked(e, controls, values[0])
    if e.cross_form:
        return Combined(together)
    anomalies, responses, freedom = _within_groups(e, controls, values[0])
    d, k, _ = controls.shape
    weights = d / jnp.clip(freedom, 1, d) if e.settings.rank_correction else jnp.ones_like(freedom)

    def at(reg: Array | float) -> Array:
        def solve_group(design: Array, responses: Array, rank: Array) -> Array:
            fit = Fit(design, responses, rank, rank, e.magnitudes, centred=True)
            return solve_with(fit, reg, e.prior, e.truncate, damped=e.damped)[0]

        if k == 2 and e.prior[-1] is None:  # The one singular value is s₁, so λ only shrinks a fit.
            total = sum_of_secants(_differences(e, controls, values[0]), weights) / (1 + reg**2)
        else:
            each = anomalies, responses * weights[None, None], freedom
            total = jax.vmap(solve_group, -1)(*each).sum(0)
        return total / _live(freedom)

    if not isinstance(e.reg, Automatic):
        return Combined(at(e.reg), fit=together)
    # One group says too little of its own noise.
    regs = jnp.asarray(_GROUPS_REGS, controls.dtype)
    gradients = jax.vmap(at)(regs)
    best = ((gradients - solve_with(together, AUTO, e.prior)[0][None]) ** 2).sum(-1).argmin(0)
    gradient = jnp.take_along_axis(gradients, best[None, :, None], 0)[0]
    return Combined(gradient, fit=together, reg=regs[best])
