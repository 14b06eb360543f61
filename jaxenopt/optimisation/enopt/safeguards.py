"""Recovers from wrongly guessed ranges and penalty values, and says if a run learnt nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Values
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.evaluation.pairs import Blocks
from jaxenopt.optimisation.enopt.adaptation import (
    is_at_full_stride,
    scaled_rows,
    spread_factor,
    start_descent,
)
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import State, current_frame, progress, select
from jaxenopt.optimisation.task.bounds import BOLD_WIDENING, NARROWING, WIDENING
from jaxenopt.optimisation.task.task import ENOUGH_STEPS
from jaxenopt.status import Status

# A penalty is so many times the typical change. That is a geometric mean, which it cannot dominate.
_PENALTY = 1e3
# Noise is sought by comparing the changes at these factors on the spread with those below the last.
_MID_RUN, _LATE = (0.3, 0.7), 0.15
_NOISE_FACTOR = 3.5  # Late squared changes must be so many times a smooth loss's to count as noise.
_MOSTLY_UNCHANGED = 0.9  # Above this share of unchanged values, the perturbations are widened.
_LEAST_WIDENING = 1.5  # With less room than this, the loss is taken never to respond.
_OVERSHOOT = 20  # A rise of so many times the predicted fall shows that the step was far too long.


class Response(NamedTuple):
    """How the loss changed in a step's perturbed simulations."""

    unchanged: Array  # The share that changed nothing.
    all_rose: Array
    square: Array  # The mean square of the changes.


def _changes(state: State, lists: Blocks, results: Values) -> list[Array]:
    """Each loss less its realisation's at μ, or for the mean model, less the first loss."""
    scores = state.inner.scores
    known = jnp.where(scores.measured, scores.values, jnp.nan)
    return [
        result[:, 0] - (result[0, 0] if pairs.meet == "mean" else known[pairs.indices])
        for pairs, result in zip(lists, results, strict=True)
    ]


def applies(lists: Blocks) -> bool:
    """Whether the round has losses to inspect."""
    return bool(lists) and lists[0].wants == "values"


def without_penalties(state: State, lists: Blocks, results: Values) -> Values:
    """The results, with NaN for any that is out of all proportion to the others."""
    changes = _changes(state, lists, results)
    sizes = jnp.abs(jnp.concatenate(changes))
    counted = jnp.isfinite(sizes) & (sizes > 0)
    logarithms = jnp.log(jnp.where(counted, sizes, 1))
    limit = _PENALTY * jnp.exp(logarithms.sum() / jnp.maximum(counted.sum(), 1).astype(sizes.dtype))
    return tuple(
        jnp.where(jnp.abs(change)[:, None] > limit, jnp.nan, result)
        for change, result in zip(changes, results, strict=True)
    )


def response_of(state: State, lists: Blocks, results: Values) -> Response:
    changes = jnp.concatenate(_changes(state, lists, results))
    finite, dtype = jnp.isfinite(changes), changes.dtype
    count = jnp.maximum(finite.sum(dtype=dtype), 1)
    return Response(
        jnp.where(finite.any(), (changes == 0).sum(dtype=dtype) / count, jnp.nan),
        finite.any() & ~(changes <= 0).any(),
        (jnp.where(finite, changes, 0) ** 2).sum() / count,
    )


def _with_ranges(setup: Setup, state: State, ranges: Array) -> State:
    """The state with other ranges, which the default spread follows."""
    before, root = state.inner.ranges, state.inner.root
    if setup.default_spread:
        root = scaled_rows(root, ranges / jnp.where(before > 0, before, 1))
    return state.with_inner(ranges=ranges, root=root)


def widened_if_unchanged(setup: Setup, state: State, response: Response) -> State:
    """The state with wider perturbations, if these went unnoticed."""
    responded = state.inner.responded | (response.unchanged < 1)
    noted = state.with_inner(responded=responded)
    if setup.default_spread and setup.options.adapt is None:
        factor = spread_factor(progress(setup, state))
        bands = jnp.stack([(factor > _MID_RUN[0]) & (factor < _MID_RUN[1]), factor < _LATE])[
            :, None
        ]
        entry = jnp.stack([response.square, factor**2, jnp.ones_like(factor)])[None]
        noted = noted.with_inner(responses=state.inner.responses + jnp.where(bands, entry, 0))
    if callable(setup.options.std):
        return noted
    scales, now = state.inner.scales, current_frame(setup, state).spread
    widened = scales.widened(jnp, state.inner.ranges, BOLD_WIDENING)
    reach = jnp.where(responded, state.inner.ranges, widened)
    most = jnp.where(responded, WIDENING, BOLD_WIDENING)
    factors = jnp.clip(reach / 2 / jnp.where(now > 0, now, jnp.inf), 1, most)
    wider = noted.with_inner(root=scaled_rows(state.inner.root, factors), ranges=reach)
    wider = wider.stopped_if((~responded & (factors < _LEAST_WIDENING).all(), Status.NO_RESPONSE))
    unnoticed = response.unchanged > _MOSTLY_UNCHANGED
    return select(unnoticed & (~responded | setup.default_spread), wider, noted)


def overshot(setup: Setup, state: State, all_rose: Array, rise: Array, predicted: Array) -> Array:
    """Whether a trial that lost shows the ranges to be far too wide. It matters before any gain."""
    inner = state.inner
    no_gain = ~(state.best_value < inner.first_value) & (inner.ranges > inner.scales.least).any()
    far_worse = (rise > _OVERSHOOT * predicted) & (predicted > 0)
    return no_gain & ((all_rose & setup.default_spread) | far_worse)


def narrowed(setup: Setup, state: State) -> State:
    """The state with much narrower ranges, and the descent begun again."""
    ranges = state.inner.scales.narrowed(jnp, state.inner.ranges, NARROWING)
    fresh = start_descent(ranges)
    return _with_ranges(setup, state, ranges).with_inner(optimizer=fresh, improved=jnp.array(True))


def rescaled(setup: Setup, state: State, all_rose: Array) -> State:
    """Ranges that bounds do not fix widen while the longest steps gain, and narrow at a minimum."""
    inner = state.inner
    pressing = inner.improved & is_at_full_stride(inner.optimizer)
    ranges = jnp.where(pressing, inner.scales.widened(jnp, inner.ranges, WIDENING), inner.ranges)
    cramped = all_rose & ~inner.improved & setup.default_spread & (ranges < inner.scales.width)
    ranges = jnp.where(cramped, jnp.maximum(ranges / 2, inner.scales.least), ranges)
    return _with_ranges(setup, state, ranges)


def noise(state: State) -> Array:
    """The noise of one simulation, 0 if none shows, or NaN before the run's end.

    As the default spread shrinks, a smooth loss's changes shrink with it, and noise does not.
    """
    (changes, spreads, _), (late_changes, late_spreads, steps) = state.inner.responses
    smooth = changes / jnp.where(spreads > 0, spreads, 1) * late_spreads
    excess = jnp.where(late_changes > _NOISE_FACTOR * smooth, late_changes, 0) / jnp.maximum(
        steps, 1
    )
    return jnp.where((spreads > 0) & (steps > 0), jnp.sqrt(excess / 2), jnp.nan)


def standard_error(setup: Setup, state: State) -> Array:
    """The standard error that noise gives the robust objective at one point."""
    return noise(state) * jnp.linalg.norm(state.inner.scores.weights(setup.task.weights))


def verdicts(setup: Setup, state: State, last: Array) -> tuple[State, list[tuple[Array, Status]]]:
    """The state after a step, and the statuses that take precedence over the limits'."""
    inner, cases = state.inner, []
    gain, margin = inner.first_value - state.best_value, jnp.zeros_like(state.value)
    if not isinstance(setup.task.evaluator, JaxEvaluator):
        # Of many noisy values the least is luck, so the last point stands, with its fresh value.
        latest = state._replace(best_controls=state.controls, best_value=state.value)
        noisy = last & (noise(state) > 0) & (inner.scores.measured == inner.scores.known).all()
        state = select(noisy, latest.with_inner(best_scores=inner.scores), state)
        gain = inner.first_value - state.best_value
        margin = jnp.where(noisy, 3 * standard_error(setup, state), 0)
    if setup.task.tolerance is not None:
        values = jnp.append(inner.latest[1:], state.value)
        state = state.with_inner(latest=values)
        settled = (jnp.ptp(values) <= setup.task.tolerance * gain) & (gain > 0)
        cases.append((settled, Status.CONVERGED))
    cases.append((last & ~inner.responded & (state.failures == 0), Status.NO_RESPONSE))
    cases.append((last & (gain <= margin) & (state.steps >= ENOUGH_STEPS), Status.NO_PROGRESS))
    return state, cases
