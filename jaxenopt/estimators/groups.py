"""The paper's estimators that give each realisation its own points, `us` of shape `(M, K, d)`."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Blocks, Combined, Values
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import define_estimator
from jaxenopt.estimators.members import own_pairs
from jaxenopt.regression.fit import Fit, centered, pooled, sum_of_secants
from jaxenopt.regression.solver import solve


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
def hybrid(e: Ensemble, pairs: Blocks, values: Values) -> Fit:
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
    return Fit(design, responses, divisor, divisor, e.magnitudes, power=2, centred=True, kept=kept)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AverageSettings:
    rank_correction: bool = field(default=False, metadata={"static": True})


@define_estimator(own_pairs, groups="any", settings=_AverageSettings())
def average_lls(e: Ensemble, pairs: Blocks, values: Values) -> Fit | Array:
    """The mean of one regression for each realisation: Σₘ ℓ(xₘ, Uₘ) Ũₘ⁺ / M.

    It costs M·K evaluations. A group spans only K − 1 directions, so with isotropic controls the
    estimate tends to (K − 1)/d times the gradient. `rank_correction=True` undoes that factor.

    Examples:
        >>> us, loss = [[[1, 0], [0, 0]], [[0, 1], [0, 0]]], lambda x, u: x + 3 * u.sum()
        >>> print(eo.average_lls(loss, [5.0, 7.0], us, rank_correction=True))
        [3. 3.]
    """
    controls = pairs[0].controls
    if e.cross_form:
        return _stacked(e, controls, values[0])
    anomalies, responses, freedom = _within_groups(e, controls, values[0])
    d, k, _ = controls.shape
    weights = d / jnp.clip(freedom, 1, d) if e.settings.rank_correction else jnp.ones_like(freedom)
    if k == 2:  # The one singular value s is s₁, so λ only shrinks each fit.
        total = sum_of_secants(_differences(e, controls, values[0]), weights) / (1 + e.reg**2)
    else:

        def solve_group(design: Array, responses: Array, rank: Array) -> Array:
            fit = Fit(design, responses, rank, rank, e.magnitudes, centred=True)
            return solve(fit, e.reg, e.truncate, damped=e.damped)[0]

        slopes = jax.vmap(solve_group, -1)(anomalies, responses * weights[None, None], freedom)
        total = slopes.sum(0)
    return total / _live(freedom)
