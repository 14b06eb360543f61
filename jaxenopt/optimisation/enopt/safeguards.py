"""Recovers from wrongly guessed ranges and penalty values, and says if a run learnt nothing."""

import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Values
from jaxenopt.evaluation.pairs import Blocks
from jaxenopt.optimisation.enopt import adaptation
from jaxenopt.optimisation.enopt.setup import Settling, Setup, State, select
from jaxenopt.optimisation.task.bounds import BOLD_WIDENING, NARROWING, WIDENING
from jaxenopt.optimisation.task.risk import masked_mean, or_one
from jaxenopt.optimisation.task.task import ENOUGH_STEPS
from jaxenopt.status import Status

# A penalty is so many times the typical change. That is a geometric mean, which it cannot dominate.
_PENALTY = 1e3
# Noise is sought by comparing the changes at these factors on the spread with the late ones.
_MID_RUN = 0.3, 0.7
_LATE = 0.15
_NOISE_FACTOR = 3.5  # Late squared changes must be so many times a smooth loss's to count as noise.
_MOSTLY_UNCHANGED = 0.9  # Above this share of unchanged values, the perturbations are widened.
_LEAST_WIDENING = 1.5  # With less room than this, the loss is taken never to respond.
_OVERSHOOT = 20  # A rise of so many times the predicted fall shows that the step was far too long.
# A run that gains more than its tolerance goes on for this share of its steps, and so many more.
_PATIENCE = 0.3, 15
_MEMORIES = 12, 4  # The means that show a trend are over about one such part of the steps.
_LONGEST_WAIT = 4, 50  # As `_PATIENCE`, for a falling mean to bring a better point.


def _changes(state: State, lists: Blocks, results: Values) -> list[Array]:
    """Each loss less its realisation's at μ, or for the mean model, less the first loss."""
    known = state.inner.scores.baseline
    return [
        result[:, 0] - (result[0, 0] if pairs.meet == "mean" else known[pairs.indices])
        for pairs, result in zip(lists, results, strict=True)
    ]


def without_penalties(state: State, lists: Blocks, results: Values) -> Values:
    """The results, with NaN for any that is out of all proportion to the others."""
    changes = _changes(state, lists, results)
    sizes = abs(jnp.concatenate(changes))
    counted = jnp.isfinite(sizes) & (sizes > 0)
    limit = _PENALTY * jnp.exp(masked_mean(jnp.log(jnp.where(counted, sizes, 1)), counted))
    return tuple(
        jnp.where(abs(change)[:, None] > limit, jnp.nan, result)
        for change, result in zip(changes, results, strict=True)
    )


def note_response(
    setup: Setup, state: State, lists: Blocks, results: Values
) -> tuple[State, Array]:
    """The state, with wider perturbations if these went unnoticed, and whether every loss rose."""
    inner = state.inner
    changes = jnp.concatenate(_changes(state, lists, results))
    finite = jnp.isfinite(changes)
    all_rose = finite.any() & ~(changes <= 0).any()
    responded = inner.responded | (finite & (changes != 0)).any()
    state = state.with_inner(responded=responded)
    if setup.default_spread and not setup.adapt:
        factor = setup.spread_factor(state)
        # A run with a tolerance may end before it has had many steps in the middle.
        begun = (factor < _MID_RUN[1]) | (setup.task.tolerance is not None)
        bands = jnp.stack([begun & (factor > _MID_RUN[0]), factor < _LATE])
        square = masked_mean(jnp.where(finite, changes, 0) ** 2, finite)
        entry = jnp.array([[square, factor**2, 1]])
        state = state.with_inner(responses=inner.responses + jnp.where(bands[:, None], entry, 0))
    if callable(setup.std):
        return state, all_rose
    now = setup.frame(state).spread
    widened = inner.scales.widened(jnp, inner.ranges, BOLD_WIDENING)
    reach = jnp.where(responded, inner.ranges, widened)
    most = jnp.where(responded, WIDENING, BOLD_WIDENING)
    factors = jnp.clip(reach / 2 / jnp.where(now > 0, now, jnp.inf), 1, most)
    wider = state.with_inner(root=adaptation.scaled_rows(inner.root, factors), ranges=reach)
    wider = wider.stopped_if((~responded & (factors < _LEAST_WIDENING).all(), Status.NO_RESPONSE))
    unnoticed = masked_mean((changes == 0).astype(changes.dtype), finite) > _MOSTLY_UNCHANGED
    return select(unnoticed & (~responded | setup.default_spread), wider, state), all_rose


def _with_ranges(setup: Setup, state: State, ranges: Array) -> State:
    """The state with other ranges, which the default spread follows."""
    root = state.inner.root
    if setup.default_spread:
        root = adaptation.scaled_rows(root, ranges / or_one(state.inner.ranges))
    return state.with_inner(ranges=ranges, root=root)


def overshot(setup: Setup, state: State, all_rose: Array, rise: Array, predicted: Array) -> Array:
    """Whether a trial that lost shows the ranges to be far too wide. It matters before any gain."""
    inner = state.inner
    no_gain = ~(state.best_value < inner.first_value) & (inner.ranges > inner.scales.least).any()
    far_worse = (rise > _OVERSHOOT * predicted) & (predicted > 0)
    return no_gain & ((all_rose & setup.default_spread) | far_worse)


def narrowed(setup: Setup, state: State) -> State:
    """The state with much narrower ranges, and the descent begun again."""
    ranges = state.inner.scales.narrowed(jnp, state.inner.ranges, NARROWING)
    fresh = adaptation.start_descent(ranges)
    return _with_ranges(setup, state, ranges).with_inner(optimizer=fresh, improved=True)


def rescaled(setup: Setup, state: State, all_rose: Array) -> State:
    """Ranges that bounds do not fix widen while the longest steps gain, and narrow at a minimum."""
    inner = state.inner
    pressing = inner.improved & (inner.optimizer.gain >= adaptation.MOST_GAIN)
    ranges = jnp.where(pressing, inner.scales.widened(jnp, inner.ranges, WIDENING), inner.ranges)
    cramped = all_rose & ~inner.improved & setup.default_spread & (ranges < inner.scales.width)
    ranges = jnp.where(cramped, jnp.maximum(ranges / 2, inner.scales.least), ranges)
    return _with_ranges(setup, state, ranges)


def standard_error(setup: Setup, state: State) -> Array:
    """What noise gives the robust objective at one point: 0 if none shows, or NaN before the end.

    As the default spread shrinks, a smooth loss's changes shrink with it, and noise does not.
    """
    (changes, spreads, _), (late_changes, late_spreads, steps) = state.inner.responses
    smooth = changes / or_one(spreads) * late_spreads
    excess = jnp.where(late_changes > _NOISE_FACTOR * smooth, late_changes, 0)
    noise = jnp.sqrt(excess / or_one(steps) / 2)
    error = noise * jnp.linalg.norm(state.inner.scores.weights(setup.task.weights))
    return jnp.where((spreads > 0) & (steps > 0), error, jnp.nan)


def _settling(state: State, tolerance: float) -> Settling:
    """The best point may be luck, so a fall in the values' mean counts as a gain too."""
    means, mark, marked, end = state.inner.settling
    steps = state.steps.astype(means.dtype)
    memories = jnp.array(_MEMORIES, means.dtype)
    means += (state.value - means) * memories / (steps - 1 + memories)
    small = tolerance * (state.inner.first_value - state.best_value)
    gained = mark - state.best_value > small
    hopeful = (state.steps - marked - _LONGEST_WAIT[1]) // _LONGEST_WAIT[0] < marked
    later = state.steps + (_PATIENCE[0] * steps).astype(end.dtype) + _PATIENCE[1]
    return Settling(
        means,
        jnp.where(gained, state.best_value, mark),
        jnp.where(gained, state.steps, marked),
        jnp.where(gained | (hopeful & (means[1] - means[0] > small)), later, end),
    )


def judged(setup: Setup, state: State, last: Array) -> State:
    """The state after a step, stopped if it has converged, or has learnt nothing by its last."""
    inner = state.inner
    settled = jnp.array(False)
    if setup.task.tolerance is not None:
        state = state.with_inner(settling=_settling(state, setup.task.tolerance))
        settled = state.steps >= state.inner.settling.end
    last |= settled
    margin: Array | float = 0
    if not setup.has_jax_loss:
        # Of many noisy values the least is luck, so the last point stands, with its fresh value.
        error = standard_error(setup, state)
        noisy = last & (error > 0) & (inner.scores.measured == inner.scores.known).all()
        state = select(noisy, state.as_best(), state)
        margin = jnp.where(noisy, 3 * error, 0)
    gain = inner.first_value - state.best_value
    return state.stopped_if(
        (last & ~inner.responded & (state.failures == 0), Status.NO_RESPONSE),
        (last & (gain <= margin) & (state.steps >= ENOUGH_STEPS), Status.NO_PROGRESS),
        (settled, Status.CONVERGED),
    )
