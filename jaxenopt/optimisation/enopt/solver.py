"""EnOpt's `init` and `step`, written once for JAX, simulators and ask/tell.

They are generators. They yield a round of pairs with its purpose, and are sent its values. A round
that is not active needs none, and changes nothing. They reach the pure piece between two rounds
through `apply`, so that a driver on the host can compile it.
"""

import dataclasses
import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.estimators.definition import Values
from jaxenopt.evaluation.pairs import Blocks, Pairs, failed_rows, pairs_at
from jaxenopt.optimisation.enopt import adaptation, safeguards
from jaxenopt.optimisation.enopt.setup import Reliability, Setup, State, select
from jaxenopt.optimisation.perturbations import Perturbations
from jaxenopt.optimisation.record.result import History
from jaxenopt.optimisation.task.risk import or_one
from jaxenopt.optimisation.task.task import recently
from jaxenopt.sampling.philox import philox
from jaxenopt.status import Status

Rounds = Generator[tuple[str, Blocks], Values, tuple[State, History]]
Apply = Callable[..., PyTree]  # `apply(piece, *arguments)` is `piece(setup, *arguments)`.

# If a full round has fewer failures than this by chance, a failure is the point's fault.
_HARDLY_EVER = 0.05
# If it has more than this, a point with gaps may be the best.
_MOSTLY = 0.7
_KEY_USES = "sample", "slots", "members"


class Search(NamedTuple):
    """A backtracking search along one direction."""

    gradient: Array
    direction: Array  # The optimiser's whole step.
    first_length: Array
    length: Array  # The share of the direction to try now.
    all_rose: Array  # Whether every perturbation raised the loss.


def init(setup: Setup, apply: Apply, start: PyTree) -> Rounds:
    """Score the start."""
    state, pairs = apply(before_start, start)
    (result,) = yield "start", (pairs,)
    return apply(_after_start, state, pairs, result)


def step(setup: Setup, apply: Apply, key: Array, state: State) -> Rounds:
    """Perturb, regress, and search along the direction. One key may serve every step."""
    sample = np.arange(setup.task.count, dtype=np.int32)
    if setup.subsampled:
        pairs = apply(_draw_sample, key, state)
        (result,) = yield "baseline", (pairs,)
        state = apply(_after_scoring, state, pairs, result)
        sample = pairs.indices

    perturbations, lists, draws = apply(_perturb, key, state, sample)
    results = yield "gradient", lists
    state, search, pairs = apply(_begin_search, state, sample, perturbations, lists, draws, results)

    # The step's last round is a trial too, unless it scores all realisations after a subsample.
    for _ in range(setup.backtracks + (setup.subsampled and setup.backtracks > 0)):
        (result,) = yield "trial", (pairs,)
        state, search, pairs = apply(_accept_or_backtrack, state, search, pairs, result)
    if setup.subsampled:
        pairs = apply(_full_score, state)
    (result,) = yield "score" if setup.subsampled else "trial", (pairs,)
    return apply(_end_step, state, search, pairs, result)


# How evaluations enter the state.


def _counted(state: State, pairs: Pairs, result: Array) -> State:
    """The state with these evaluations and their failures counted."""
    failed = failed_rows(result).astype(jnp.int32)
    runs, failures, recent = state.inner.reliability
    if pairs.meet != "mean":
        runs = runs.at[pairs.indices].add(1)
        failures = failures.at[pairs.indices].add(failed)
    return state.with_inner(reliability=Reliability(runs, failures, recent))._replace(
        evaluations=state.evaluations + len(result),
        failures=state.failures + failed.sum(dtype=jnp.int32),
    )


def _with_success_rate(setup: Setup, state: State, runs: int, failures: Array) -> State:
    """The state after a round, stopped if too few of the recent runs have succeeded."""
    reliability = state.inner.reliability
    recent = recently(reliability.recent, jnp.array([runs, runs - failures], jnp.float32))
    state = state.with_inner(reliability=reliability._replace(recent=recent))
    return state.stopped_if((setup.task.too_few(*recent), Status.TOO_MANY_FAILURES))


def _scored(setup: Setup, state: State, pairs: Pairs, result: Array) -> tuple[State, Array, Array]:
    """The state with these values at its own controls.

    It comes with whether they beat its former ones, and the known realisations that failed.
    """
    task = setup.task
    inner = state.inner
    values = result[:, 0]
    ran = jnp.ones(task.count, bool)
    if setup.subsampled:
        values = jnp.zeros(task.count, values.dtype).at[pairs.indices].set(values)
        ran = (~ran).at[pairs.indices].set(True)
    scores = inner.scores.updated(values, ran)
    value = jnp.where(scores.known.any(), task.value(scores), jnp.nan)
    state = state._replace(value=value).with_inner(scores=scores)
    gaps = ran & scores.known & ~scores.measured & (task.weights > 0)
    if len(result) == task.count:
        trusted = ~gaps.any() | (inner.reliability.expected_gaps(gaps) > _MOSTLY)
        is_best = trusted & inner.best_scores.beaten_by(values, ran, task.risk, task.weights)
        is_first = ~inner.best_scores.known.any() & scores.known.any()
        state = select(is_best | is_first, state.as_best(), state)
    return state, inner.scores.beaten_by(values, ran, task.risk, task.weights), gaps


def _after_scoring(setup: Setup, state: State, pairs: Pairs, result: Array) -> State:
    """The state after a round at μ."""
    new, better, _ = _scored(setup, _counted(state, pairs, result), pairs, result)
    if setup.subsampled and not setup.backtracks:  # Then no trial tells whether a step gained.
        new = new.with_inner(improved=better | ~state.inner.scores.known.any())
    return select(pairs.active, new, state)


def _everyone_at_mean(setup: Setup, state: State, active: Array) -> Pairs:
    return pairs_at(setup.point(state), jnp.arange(setup.task.count, dtype=jnp.int32), active)


# The start.


def before_start(setup: Setup, start: PyTree) -> tuple[State, Pairs]:
    """The state with nothing evaluated, and the pairs that score it."""
    state = setup.first_state(start)
    return state, _everyone_at_mean(setup, state, state.running)


def _after_start(setup: Setup, state: State, pairs: Pairs, result: Array) -> tuple[State, History]:
    state = _after_scoring(setup, state, pairs, result)
    is_scored = (state.inner.scores.known & (setup.task.weights > 0)).any()
    state = state.with_inner(first_value=state.value).stopped_if((~is_scored, Status.FAILED))
    state = _with_success_rate(setup, state, len(result), state.failures)
    state = state.stopped_if((setup.frame(state).lost, Status.NO_SPREAD))
    return state, setup.row(state)


# The gradient.


def _step_key(key: Array, state: State, use: str) -> Array:
    """An independent key for each use in each step."""
    return jax.random.fold_in(philox(key), len(_KEY_USES) * state.steps + _KEY_USES.index(use))


def _draw_sample(setup: Setup, key: Array, state: State) -> Pairs:
    """The step's realisations at μ. The pairs are active if some lack a score."""
    everyone = jnp.arange(setup.task.count, dtype=jnp.int32)
    sample = jax.random.permutation(_step_key(key, state, "sample"), everyone)[: setup.sample]
    unscored = state.running & ~state.inner.scores.measured[sample].all()
    return pairs_at(setup.point(state), sample, unscored)


def _deal_slots(setup: Setup, key: Array, state: State, sample: Array) -> tuple[Array, Array]:
    """A realisation and a factor for each member, such that the mean gradient is the risk's.

    The risk's gradient is Σ ωₘ ∇ℓₘ, where ω is its gradient in the losses. Realisations are
    dealt in proportion to |ω|, so that none is simulated in vain. Equal weights give equal shares.
    """
    task = setup.task
    scores = state.inner.scores
    slots = setup.design.slots
    dtype = task.controls.dtype
    if task.count == 1:
        return jnp.zeros(slots, jnp.int32), jnp.ones(slots, dtype)
    noise = jax.random.uniform(key, (len(sample) + slots + 1,), jnp.float32, 0.01, 0.99)
    omega = jax.grad(task.risk)(scores.values, scores.weights(task.weights))
    order = jnp.asarray(sample)[jnp.argsort(noise[: len(sample)])]
    usable = jnp.where(scores.measured[order], omega[order], 0)
    mass = abs(usable).sum()
    usable *= abs(omega).sum() / or_one(mass)
    shares = jnp.where(mass > 0, abs(usable), 1)
    shares = jax.lax.stop_gradient(slots * shares / shares.sum())
    # The offset is clear of 0 and 1, so that rounding cannot move a slot out of a whole share.
    positions = jnp.argsort(noise[len(sample) : -1]).astype(dtype) + noise[-1].astype(dtype)
    search = "compare_all" if slots * len(order) <= 1024 else "scan_unrolled"  # Sooner compiled.
    dealt = jnp.searchsorted(jnp.cumsum(shares), positions, method=search)
    dealt = jnp.minimum(dealt, len(order) - 1)
    times = jnp.zeros_like(shares).at[dealt].add(1)
    chance = or_one(jnp.minimum(shares, 1))
    return order[dealt], slots * (usable / chance)[dealt] / times[dealt]


def _perturb(
    setup: Setup, key: Array, state: State, sample: Array
) -> tuple[Perturbations, Blocks, Array | None]:
    """A step's perturbations, the pairs to evaluate, and the draws if adaptation needs them."""
    scores = state.inner.scores
    draws = setup.design.draw(_step_key(key, state, "members"))
    perturbations, lists = setup.design.perturb(
        key,
        state.steps,
        setup.frame(state),
        adaptation.correlate(setup.root(state), draws),
        *_deal_slots(setup, _step_key(key, state, "slots"), state, sample),
        scores,
        setup.task.value(scores),
    )
    lists = tuple(dataclasses.replace(pairs, active=state.running) for pairs in lists)
    return perturbations, lists, draws if setup.adapt else None


def _in_users_units(setup: Setup, state: State, gradient: Array) -> Array:
    """The frame's gradient, preconditioned if asked, and zero if it is not finite.

    The default optimiser must not depend on units, so it is given the correlation matrix.
    """
    root = setup.root(state)
    frame = setup.frame(state)
    gradient = jnp.where(jnp.isfinite(gradient).all() & (frame.spread > 0), gradient, 0)
    size = 1 if setup.optimizer is None else frame.unit**2
    for _ in range({"once": 1, "twice": 2}.get(setup.precondition or "", 0)):
        gradient = size * adaptation.correlate(root, adaptation.correlate(root, gradient, True))
    return gradient / frame.unit * (size if setup.precondition == "cross" else 1)


# The search.


def optimizer_step(setup: Setup, state: State, gradient: Array) -> tuple[Array, PyTree]:
    """The optimiser's step, and its next state."""
    inner = state.inner
    if setup.optimizer is None:
        mean, spread = setup.frame(state)
        lower, upper = setup.task.bounds
        pressed = ((mean <= lower) & (gradient > 0)) | ((mean >= upper) & (gradient < 0))
        movable = ~pressed & (spread > 0)
        step, memory = adaptation.descend(
            inner.optimizer, gradient * inner.ranges, movable, inner.improved, setup.progress(state)
        )
        return step * inner.ranges, memory
    slopes = setup.task.controls.unflatten(gradient)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
        update, memory = setup.optimizer.update(
            slopes, inner.optimizer, state.controls, value=state.value, grad=slopes
        )
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, inner.optimizer)
    return setup.task.controls.flatten(update), memory


def _begin_search(
    setup: Setup,
    state: State,
    sample: Array,
    perturbations: Perturbations,
    lists: Blocks,
    draws: Array,
    results: Values,
) -> tuple[State, Search, Pairs]:
    """Turn the perturbed pairs' values into a descent direction, and name the first trial."""
    inner = state.inner
    ensemble = perturbations.ensemble
    has_losses = lists and lists[0].wants == "values"
    trusted = results
    if has_losses and setup.optimizer is None:
        trusted = safeguards.without_penalties(state, lists, results)
    gradients, status, values = setup.design.gradient(perturbations, trusted)
    gradient = _in_users_units(setup, state, gradients[0])
    direction, optimizer = optimizer_step(setup, state, gradient)
    new = state.with_inner(optimizer=optimizer)
    if setup.adapt:
        responses = values[0][0]
        if perturbations.blocks[0].meet == "own":
            responses -= jnp.broadcast_to(ensemble.paired_baseline[0], responses.shape)
        draws = draws.reshape(len(draws), -1)
        root = adaptation.adapted(
            inner.root, setup.adapt, draws, setup.design.sign * responses.ravel()
        )
        new = new.with_inner(root=root)

    # A lost gradient ends the run only if no failed simulation explains it.
    is_lost = (status == jnp.int32(Status.FAILED)) & inner.scores.measured[ensemble.slots].all()
    for pairs, result, kept in zip(lists, results, trusted, strict=True):
        new = _counted(new, pairs, result)
        is_lost &= jnp.isfinite(kept).all()
    new = new._replace(evaluations=state.evaluations + setup.design.cost)
    new = new.stopped_if((status == jnp.int32(Status.INVALID_INPUT), Status.INVALID_INPUT))
    new = _with_success_rate(setup, new, setup.design.cost, new.failures - state.failures)
    diverged = ~jnp.isfinite(setup.point(state) + direction).all()
    new = new.stopped_if((is_lost, Status.FAILED), (diverged, Status.DIVERGED))
    if has_losses:
        new, all_rose = safeguards.note_response(setup, new, lists, trusted)
    else:
        new = new.with_inner(responded=inner.responded | gradient.any())
        all_rose = jnp.array(False)

    direction = jnp.where(new.running, direction, 0)
    search = Search(gradient, direction, inner.step_length, inner.step_length, all_rose)
    pairs = _trial(setup, new, search, sample, new.running)
    if setup.subsampled and not setup.backtracks:  # It moves with no evaluation.
        scores = inner.scores._replace(measured=jnp.zeros(setup.task.count, bool))
        new = select(new.running, _moved(setup, new, pairs).with_inner(scores=scores), new)
    return new, search, pairs


def _trial(setup: Setup, state: State, search: Search, sample: PyTree, pending: Array) -> Pairs:
    """The pairs that score the trial point. They are active if it is needed and affordable."""
    point = setup.task.bounds.project(setup.point(state) + search.length * search.direction)
    needed = setup.sample + setup.task.count * setup.subsampled
    return pairs_at(point, sample, pending & setup.affords(state, needed))


def _moved(setup: Setup, state: State, trial: Pairs) -> State:
    return state._replace(controls=setup.task.controls.unflatten(trial.controls[:, 0]))


def _accept_or_backtrack(
    setup: Setup, state: State, search: Search, pairs: Pairs, result: Array
) -> tuple[State, Search, Pairs]:
    """Move to the trial point, or stay and name a trial at half the step."""
    counted = _counted(state, pairs, result)
    moved, better, gaps = _scored(setup, _moved(setup, counted, pairs), pairs, result)
    its_fault = gaps.any() & (counted.inner.reliability.expected_gaps(gaps) < _HARDLY_EVER)
    successes = moved.inner.scores.measured.sum(dtype=jnp.float32)
    enough = (successes > 0) & ~setup.task.too_few(len(result), successes)
    accepted = enough & ~its_fault & (better | (not setup.backtracks))
    pending = ~accepted
    moved = moved.with_inner(improved=better, step_length=jnp.minimum(2 * search.length, 1))
    # If no trial is accepted, the direction may be at fault, so the next step is only halved once.
    shorter = jnp.maximum(search.first_length / 2, 2**-20)
    stayed = counted.with_inner(improved=False, step_length=shorter)
    if setup.optimizer is None:
        predicted = (search.gradient * (setup.point(state) - setup.point(moved))).sum()
        rise = moved.value - state.value
        too_far = ~better & safeguards.overshot(setup, state, search.all_rose, rise, predicted)
        stayed = select(too_far, safeguards.narrowed(setup, stayed), stayed)
        moved = safeguards.rescaled(setup, moved, search.all_rose)
        accepted &= ~too_far
        pending &= ~too_far
    state = select(pairs.active, select(accepted, moved, stayed), state)
    search = search._replace(length=search.length / 2)
    return (
        state,
        search,
        _trial(setup, state, search, pairs.indices, pending & jnp.asarray(pairs.active)),
    )


# The end of a step.


def _is_last(setup: Setup, state: State) -> Array:
    """Whether the steps or the budget end the run with this step."""
    at_limit = setup.most_steps is not None and state.steps + 1 >= setup.most_steps
    return ~jnp.asarray(setup.affords(state, setup.reserve)) | at_limit


def _full_score(setup: Setup, state: State) -> Pairs:
    """Run all realisations at μ, once the subsamples total M, and at the end."""
    period = math.ceil(setup.task.count / setup.sample)
    periodic = ((state.steps + 1) % period == 0) & setup.affords(state, setup.task.count)
    last = _is_last(setup, state) | (state.steps + 1 >= state.inner.settling.end)
    return _everyone_at_mean(setup, state, state.running & (periodic | last))


def _end_step(
    setup: Setup, state: State, search: Search, pairs: Pairs, result: Array
) -> tuple[State, History]:
    """Take the last round's values, count the step, and end the run if it was the last."""
    if setup.subsampled:
        state = _after_scoring(setup, state, pairs, result)
    else:
        state, *_ = _accept_or_backtrack(setup, state, search, pairs, result)
    last = _is_last(setup, state)
    state = safeguards.judged(setup, state._replace(steps=state.steps + 1), last)
    state = state.stopped_if(
        (setup.task.steps is not None and state.steps >= setup.task.steps, Status.STEPS_DONE),
        (last, Status.BUDGET_SPENT),
        (setup.frame(state).lost, Status.NO_SPREAD),
    )
    return state, setup.row(state, search.gradient)
