"""Where a step goes, and whether it is kept."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Values
from jaxenopt.optimisation import descent, gradient
from jaxenopt.optimisation.plan import Plan
from jaxenopt.optimisation.probe import Rows
from jaxenopt.optimisation.state import State, affordable, current_frame, progress
from jaxenopt.status import Status

# Failures expected by chance in a full round. Below the first, a failure is the point's fault.
# Above the second, most rounds have gaps, and a point with gaps may be the best.
_HARDLY_EVER, _MOSTLY = 0.05, 0.7


class Move(NamedTuple):
    """A step that is on trial."""

    gradient: Array
    update: Array
    pending: Array
    first_reach: Array
    reach: Array  # The share of the update to try now.


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def at_point(point: Array, indices: Array) -> Rows:
    """These realisations, all at one point."""
    return Rows(indices, jnp.broadcast_to(point, (len(indices), len(point))))


def counted(state: State, rows: Rows, result: Array, active: Array) -> State:
    """The state with these evaluations on its books."""
    failed = ~jnp.isfinite(result).reshape(len(result), -1).all(1)
    if rows.kind != "mean":
        state = state.with_inner(
            reliability=state.inner.reliability.plus(rows.indices, failed, active)
        )
    return state._replace(
        evaluations=state.evaluations + jnp.where(active, jnp.int32(len(result)), 0),
        failures=state.failures + (failed & active).sum(dtype=jnp.int32),
    )


def _spread_out(plan: Plan, rows: Rows, result: Array) -> tuple[Array, Array]:
    """A value for every realisation, and which of them were run."""
    if result.shape[1] != 1:
        raise ValueError(
            f"The loss returns {result.shape[1]} objectives, but only one can be minimised. "
            "Combine them, or use eo.ScipyAdapter for constraints."
        )
    if not plan.subsampled:  # Then all were run, in their order.
        return result[:, 0], jnp.ones(plan.count, bool)
    values = jnp.zeros(plan.count, result.dtype).at[rows.indices].set(result[:, 0])
    return values, jnp.zeros(plan.count, bool).at[rows.indices].set(True)


def _with_best(plan: Plan, state: State, values: Array, ran: Array) -> State:
    """The state with the current point as its best, if it is fully scored and better."""
    inner, risk = state.inner, plan.options.risk
    gaps = inner.scores.known & ~inner.scores.measured & (plan.weights > 0)
    trusted = ~gaps.any() | (inner.reliability.expected_gaps(gaps) > _MOSTLY)
    better = inner.best_scores.beaten_by(values, ran, risk, plan.weights)
    best = state._replace(best_controls=state.controls, best_value=state.value)
    first = ~inner.best_scores.known.any() & inner.scores.known.any()
    return _choose((trusted & better) | first, best.with_inner(best_scores=inner.scores), state)


def scored(plan: Plan, state: State, rows: Rows, result: Array, active: Array) -> State:
    """The state after realisations were run at its own controls."""
    values, ran = _spread_out(plan, rows, result)
    before = state.inner.scores
    scores = before.updated(values, ran)
    new = counted(state, rows, result, active).with_inner(scores=scores)
    new = new._replace(value=jnp.where(scores.known.any(), plan.value(scores), jnp.nan))
    if len(result) == plan.count:
        new = _with_best(plan, new, values, ran)
    if plan.subsampled and not plan.options.backtracks:
        better = before.beaten_by(values, ran, plan.options.risk, plan.weights)
        new = new.with_inner(improved=better | ~before.known.any())
    return _choose(active, new, state)


def optimizer_step(plan: Plan, state: State, slope: Array) -> tuple[Array, Any]:
    """The optimiser's step, and its next state."""
    space, inner = plan.space, state.inner
    if plan.optimizer is None:
        mean, spread = current_frame(plan, state)
        pressed = ((mean <= space.lower) & (slope > 0)) | ((mean >= space.upper) & (slope < 0))
        arguments = slope * inner.ranges, ~pressed & (spread > 0), inner.improved
        step, optimizer = descent.descend(inner.optimizer, *arguments, progress(plan, state))
        return step * inner.ranges, optimizer
    slopes = space.unflatten(slope)
    try:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
            step, optimizer = plan.optimizer.update(
                slopes, inner.optimizer, state.controls, value=state.value, grad=slopes
            )
    except TypeError as error:
        if "value_fn" not in str(error):
            raise
        raise TypeError(
            "An optax line search would run the loss outside the budget. Leave it out, as in "
            "optax.lbfgs(linesearch=None), and validate steps with backtracks=."
        ) from None
    optimizer = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), optimizer, inner.optimizer)
    return space.flatten(step), optimizer


def turn(
    plan: Plan, state: State, proposal: gradient.Proposal, results: Values
) -> tuple[State, Move]:
    """From the values of the perturbed pairs to the step to try."""
    slope, status, root = gradient.read(plan, state, proposal, results)
    slope = gradient.in_users_units(plan, state, slope)
    update, optimizer = optimizer_step(plan, state, slope)
    new = state
    for rows, result in zip(proposal.probe.rows, results, strict=True):
        new = counted(new, rows, result, state.running)
    failures = new.failures - state.failures
    reliability = new.inner.reliability.with_recent(plan.probe_cost, failures)
    new = new._replace(evaluations=state.evaluations + plan.probe_cost)
    unexplained = (failures == 0) & state.inner.scores.measured[proposal.probe.ensemble.slots].all()
    new = new.with_inner(optimizer=optimizer, root=root, reliability=reliability).stopped_if(
        (status == jnp.int32(Status.INVALID_INPUT), Status.INVALID_INPUT),
        (~reliability.enough(plan.options.min_success), Status.TOO_MANY_FAILURES),
        ((status == jnp.int32(Status.FAILED)) & unexplained, Status.FAILED),
        (~jnp.isfinite(plan.space.flatten(state.controls) + update).all(), Status.DIVERGED),
    )
    new = _choose(state.running, new, state)
    reach = state.inner.reach
    return new, Move(slope, jnp.where(new.running, update, 0), new.running, reach, reach)


def destination(plan: Plan, state: State, move: Move) -> Array:
    """Where the move leads, within the bounds."""
    return plan.space.clip(plan.space.flatten(state.controls) + move.reach * move.update)


def take_unseen(plan: Plan, state: State, move: Move) -> State:
    """Move with no evaluation, as sub-sampling does."""
    scores = state.inner.scores._replace(measured=jnp.zeros(plan.count, bool))
    moved = state._replace(controls=plan.space.unflatten(destination(plan, state, move)))
    return _choose(move.pending, moved.with_inner(scores=scores), state)


def trial(plan: Plan, state: State, move: Move, sample: Array) -> tuple[Rows, Array]:
    """The pairs that score the move, and whether it needs them and the budget allows."""
    needed = plan.sample + plan.count * plan.subsampled
    rows = at_point(destination(plan, state, move), sample)
    return rows, move.pending & affordable(plan, state, needed)


def judge(
    plan: Plan, state: State, move: Move, rows: Rows, result: Array, active: Array
) -> tuple[State, Move]:
    """Keep the move, or stay and halve it."""
    values, ran = _spread_out(plan, rows, result)
    before = state.inner.scores
    better = before.beaten_by(values, ran, plan.options.risk, plan.weights)
    moved = state._replace(controls=plan.space.unflatten(rows.points[0]))
    moved = scored(plan, moved, rows, result, active)
    measured = moved.inner.scores.measured
    gaps = ran & before.known & ~measured & (plan.weights > 0)
    its_fault = gaps.any() & (moved.inner.reliability.expected_gaps(gaps) < _HARDLY_EVER)
    enough = measured.any() & (measured.sum() >= math.ceil(plan.options.min_success * len(result)))
    kept = enough & ~its_fault & (better if plan.options.backtracks else True)
    moved = moved.with_inner(improved=better, reach=jnp.minimum(2 * move.reach, 1))
    stayed = counted(state, rows, result, active)
    # If no trial is kept, the direction may be at fault, so the next step is only halved once.
    reach = jnp.maximum(move.first_reach / 2, 2**-20)
    stayed = stayed.with_inner(improved=jnp.array(False), reach=reach)
    new = _choose(active, _choose(kept, moved, stayed), state)
    return new, move._replace(pending=active & ~kept, reach=move.reach / 2)
