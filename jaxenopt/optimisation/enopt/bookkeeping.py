"""Enters evaluations in the state: their cost, the current point's score, and the best point."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.evaluation.pairs import Pairs, failed_rows
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import State

# If a full round has more failures than this by chance, a point with gaps may be the best.
_MOSTLY = 0.7


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """One whole tree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def is_active(pairs: Pairs) -> Array:
    """Whether the step needs this round. If not, its values mean nothing."""
    return jnp.all(jnp.asarray(pairs.active))


def with_costs(state: State, pairs: Pairs, result: Array) -> State:
    """The state with these evaluations counted."""
    failed, active = failed_rows(result), is_active(pairs)
    if pairs.meet != "mean":
        reliability = state.inner.reliability.plus(jnp.asarray(pairs.indices), failed, active)
        state = state.with_inner(reliability=reliability)
    return state._replace(
        evaluations=state.evaluations + jnp.where(active, jnp.int32(len(result)), 0),
        failures=state.failures + (failed & active).sum(dtype=jnp.int32),
    )


def by_realisation(setup: Setup, pairs: Pairs, result: Array) -> tuple[Array, Array]:
    """A value for every realisation, and which of them were run."""
    count = setup.task.count
    if not setup.subsampled:  # Then all were run, in their order.
        return result[:, 0], jnp.ones(count, bool)
    values = jnp.zeros(count, result.dtype).at[pairs.indices].set(result[:, 0])
    return values, jnp.zeros(count, bool).at[pairs.indices].set(True)


def _with_best(setup: Setup, state: State, values: Array, ran: Array) -> State:
    """The state with the current point as its best, if it is fully scored and better."""
    inner, task = state.inner, setup.task
    gaps = inner.scores.known & ~inner.scores.measured & (task.weights > 0)
    trusted = ~gaps.any() | (inner.reliability.expected_gaps(gaps) > _MOSTLY)
    better = inner.best_scores.beaten_by(values, ran, task.risk, task.weights)
    best = state._replace(best_controls=state.controls, best_value=state.value)
    first = ~inner.best_scores.known.any() & inner.scores.known.any()
    return select((trusted & better) | first, best.with_inner(best_scores=inner.scores), state)


def with_scores(setup: Setup, state: State, pairs: Pairs, result: Array) -> State:
    """The state after realisations were run at its own controls."""
    values, ran = by_realisation(setup, pairs, result)
    task, before = setup.task, state.inner.scores
    scores = before.updated(values, ran)
    new = with_costs(state, pairs, result).with_inner(scores=scores)
    new = new._replace(value=jnp.where(scores.known.any(), setup.value(scores), jnp.nan))
    if len(result) == task.count:
        new = _with_best(setup, new, values, ran)
    if setup.subsampled and not setup.options.backtracks:
        better = before.beaten_by(values, ran, task.risk, task.weights)
        new = new.with_inner(improved=better | ~before.known.any())
    return select(is_active(pairs), new, state)
