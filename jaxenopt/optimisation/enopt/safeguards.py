"""Recovers from wrongly guessed ranges and penalty values, and says if a run learnt nothing.

A version 1 checkpoint was made without these, so they can be turned off.
"""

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
from jaxenopt.status import Status

_PENALTY = (
    1e3  # Times the typical change, which is a geometric mean so that penalties cannot set it.
)
_ENOUGH_STEPS = 5  # To say that a run has found nothing.


class Response(NamedTuple):
    """How the loss changed in a step's perturbed simulations."""

    silent: Array  # The share that changed nothing.
    all_rose: Array
    square: Array  # The mean square of the changes.


def _changes(state: State, lists: Blocks, results: Values) -> list[Array]:
    """From each pair's own realisation at μ, or for the mean model, from its first pair."""
    scores = state.inner.scores
    known = jnp.where(scores.measured, scores.values, jnp.nan)
    return [
        result[:, 0] - (result[0, 0] if pairs.meet == "mean" else known[pairs.indices])
        for pairs, result in zip(lists, results, strict=True)
    ]


def applies(setup: Setup, lists: Blocks) -> bool:
    """Whether there are losses to look at, and the run wants it."""
    return setup.options.adaptive and bool(lists) and lists[0].wants == "values"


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


def heeded(setup: Setup, state: State, response: Response) -> State:
    """The state with wider perturbations, if these went unnoticed."""
    responded = state.inner.responded | (response.silent < 1)
    noted = state.with_inner(responded=responded)
    if setup.default_spread and setup.options.adapt is None:
        factor = spread_factor(progress(setup, state))
        bands = jnp.stack([(factor > 0.3) & (factor < 0.7), factor < 0.15])[:, None]
        entry = jnp.stack([response.square, factor**2, jnp.ones_like(factor)])[None]
        noted = noted.with_inner(responses=state.inner.responses + jnp.where(bands, entry, 0))
    if callable(setup.options.std):
        return noted
    scales, now = state.inner.scales, current_frame(setup, state).spread
    reach = jnp.where(responded, state.inner.ranges, scales.widened(jnp, state.inner.ranges, 10))
    factors = jnp.clip(reach / 2 / jnp.where(now > 0, now, jnp.inf), 1, jnp.where(responded, 3, 10))
    wider = noted.with_inner(root=scaled_rows(state.inner.root, factors), ranges=reach)
    wider = wider.stopped_if((~responded & (factors < 1.5).all(), Status.NO_RESPONSE))
    return select((response.silent > 0.9) & (~responded | setup.default_spread), wider, noted)


def overshot(setup: Setup, state: State, all_rose: Array, rise: Array, predicted: Array) -> Array:
    """Whether a trial that lost shows the ranges to be far too wide. It matters before any gain."""
    inner = state.inner
    no_gain = ~(state.best_value < inner.first_value) & (inner.ranges > inner.scales.least).any()
    return no_gain & ((all_rose & setup.default_spread) | (rise > 20 * predicted) & (predicted > 0))


def narrowed(setup: Setup, state: State) -> State:
    """The state with much narrower ranges, and the descent begun again."""
    ranges = state.inner.scales.narrowed(jnp, state.inner.ranges, 8)
    fresh = start_descent(ranges)
    return _with_ranges(setup, state, ranges).with_inner(optimizer=fresh, improved=jnp.array(True))


def rescaled(setup: Setup, state: State, all_rose: Array) -> State:
    """Ranges that bounds do not fix widen while the longest steps gain, and narrow at a minimum."""
    inner = state.inner
    pressing = inner.improved & is_at_full_stride(inner.optimizer)
    ranges = jnp.where(pressing, inner.scales.widened(jnp, inner.ranges, 3), inner.ranges)
    cramped = all_rose & ~inner.improved & setup.default_spread & (ranges < inner.scales.width)
    ranges = jnp.where(cramped, jnp.maximum(ranges / 2, inner.scales.least), ranges)
    return _with_ranges(setup, state, ranges)


def noise(state: State) -> Array:
    """The noise of one simulation, 0 if none shows, or NaN before the run's end.

    As the default spread shrinks, a smooth loss's changes shrink with it, and noise does not.
    """
    (changes, spreads, _), (late_changes, late_spreads, steps) = state.inner.responses
    smooth = changes / jnp.where(spreads > 0, spreads, 1) * late_spreads
    excess = jnp.where(late_changes > 3.5 * smooth, late_changes, 0) / jnp.maximum(steps, 1)
    return jnp.where((spreads > 0) & (steps > 0), jnp.sqrt(excess / 2), jnp.nan)


def standard_error(setup: Setup, state: State) -> Array:
    """Of the robust objective at one point."""
    return noise(state) * jnp.linalg.norm(state.inner.scores.weights(setup.task.weights))


def verdicts(setup: Setup, state: State, last: Array) -> tuple[State, list[tuple[Array, Status]]]:
    """The state after a step, and the endings that come before those of the limits."""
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
    if setup.options.adaptive:
        cases.append((last & ~inner.responded & (state.failures == 0), Status.NO_RESPONSE))
        cases.append((last & (gain <= margin) & (state.steps >= _ENOUGH_STEPS), Status.NO_PROGRESS))
    return state, cases
