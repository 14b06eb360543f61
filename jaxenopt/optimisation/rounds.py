"""A run as rounds of evaluations, written once for JAX, for simulators and for ask/tell.

`start` and `step` are generators. They yield a round of pairs, and are sent its values.
"""

import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._jax.sharding import either
from jaxenopt.estimators.definition import Values
from jaxenopt.optimisation import gradient, moves
from jaxenopt.optimisation.plan import Plan
from jaxenopt.optimisation.probe import Rows
from jaxenopt.optimisation.result import History, history_row
from jaxenopt.optimisation.state import State, affordable, current_frame, step_key
from jaxenopt.status import Status


class Round(NamedTuple):
    """Pairs that can run side by side. If not `active`, any values will do."""

    rows: tuple[Rows, ...]
    active: Array


Rounds = Generator[Round, Values, tuple[State, History]]
# Calls one of the pure pieces with the plan as its first argument, perhaps compiled.
Apply = Callable[..., Any]


def _here(plan: Plan, state: State, indices: Array | None = None) -> Rows:
    indices = jnp.arange(plan.count, dtype=jnp.int32) if indices is None else indices
    return moves.at_point(plan.space.flatten(state.controls), indices)


def _after_start(plan: Plan, state: State, result: Array) -> tuple[State, History]:
    state = moves.scored(plan, state, _here(plan, state), result, state.running)
    reliability = state.inner.reliability.with_recent(plan.count, state.failures)
    state = state.with_inner(reliability=reliability).stopped_if(
        (~(state.inner.scores.known & (plan.weights > 0)).any(), Status.FAILED),
        (~reliability.enough(plan.options.min_success), Status.TOO_MANY_FAILURES),
        (current_frame(plan, state).lost, Status.NO_SPREAD),
    )
    return state, history_row(plan, state)


def start(plan: Plan, apply: Apply, state: State) -> Rounds:
    """Score the first point."""
    (result,) = yield Round((apply(_here, state),), state.running)
    return apply(_after_start, state, result)


def _draw_sample(plan: Plan, key: Array, state: State) -> tuple[Array, Array]:
    """The step's realisations, and whether they need scoring here."""
    sample = jnp.arange(plan.count, dtype=jnp.int32)
    if plan.subsampled:
        sample = jax.random.permutation(step_key(key, state, "sample"), sample)[: plan.sample]
    return sample, state.running & ~state.inner.scores.measured[sample].all()


def _is_last(plan: Plan, state: State) -> tuple[Any, Any]:
    """Whether the steps, or the budget, end the run with this step."""
    done = plan.options.steps is not None and state.steps + 1 >= plan.options.steps
    limit = plan.most_steps is not None and state.steps + 1 >= plan.most_steps
    return done, ~affordable(plan, state, plan.reserve) | limit


def _full_score_is_due(plan: Plan, state: State) -> Array:
    """Once the samples have added up to all realisations, and at the end."""
    period = -(-plan.count // plan.sample)
    periodic = ((state.steps + 1) % period == 0) & affordable(plan, state, plan.count)
    return state.running & (periodic | _is_last(plan, state)[1])


def _after_step(plan: Plan, state: State, move: moves.Move) -> tuple[State, History]:
    done, spent = _is_last(plan, state)
    state = state._replace(steps=state.steps + 1)
    lost = current_frame(plan, state).lost
    state = state.stopped_if(
        (done, Status.STEPS_DONE), (spent, Status.BUDGET_SPENT), (lost, Status.NO_SPREAD)
    )
    return state, history_row(plan, state, move.gradient)


def step(plan: Plan, apply: Apply, key: Array, state: State) -> Rounds:
    """Perturb, regress, move, and score the new point. One key may serve every step."""
    sample, unscored = apply(_draw_sample, key, state)
    if plan.subsampled:
        rows = apply(_here, state, sample)
        (result,) = yield Round((rows,), unscored)
        state = apply(moves.scored, state, rows, result, unscored)
    proposal = apply(gradient.propose, key, state, sample)
    results = yield Round(proposal.probe.rows, state.running)
    state, move = apply(moves.turn, state, proposal, results)
    if plan.subsampled and not plan.options.backtracks:
        state = apply(moves.take_unseen, state, move)
    else:
        for _ in range(1 + plan.options.backtracks):
            rows, active = apply(moves.trial, state, move, sample)
            (result,) = yield Round((rows,), active)
            state, move = apply(moves.judge, state, move, rows, result, active)
    if plan.subsampled:
        rows, due = apply(_here, state), apply(_full_score_is_due, state)
        (result,) = yield Round((rows,), due)
        state = apply(moves.scored, state, rows, result, due)
    return apply(_after_step, state, move)


def in_jax(plan: Plan, routine: Callable[..., Rounds], *arguments: Any) -> tuple[State, History]:
    """Run `start` or `step` as a pure function, on the plan's own loss."""

    def evaluate(rows: Rows, active: Array) -> Array:
        run = functools.partial(rows.evaluate, plan.evaluator, active)
        return either(active, run, lambda: jnp.zeros_like(jax.eval_shape(run)))

    rounds = routine(plan, lambda piece, *rest: piece(plan, *rest), *arguments)
    pending = next(rounds)
    while True:
        results = tuple(evaluate(rows, pending.active) for rows in pending.rows)
        try:
            pending = rounds.send(results)
        except StopIteration as finished:
            return finished.value


def step_in_jax(plan: Plan, key: Array, state: State) -> tuple[State, History]:
    """One step, or none if the run has ended."""
    return either(
        state.running,
        lambda: in_jax(plan, step, key, state),
        lambda: (state, history_row(plan, state)),
    )
