"""EnOpt's `init`, `step` and `terminate`, written once for JAX, simulators and ask/tell.

`init` and `step` are generators. They yield a round of pairs with its purpose, and are sent its
values. A round that is not active needs none. They reach each pure piece through `apply`, so that
a driver on the host can compile it.
"""

from collections.abc import Callable, Generator

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.estimators.definition import Values
from jaxenopt.evaluation.pairs import Blocks, Pairs, pairs_at
from jaxenopt.optimisation.enopt import safeguards
from jaxenopt.optimisation.enopt.gradient import perturb
from jaxenopt.optimisation.enopt.search import (
    Search,
    accept_or_backtrack,
    accept_untried,
    begin_search,
    trial,
)
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import (
    State,
    affordable,
    current_frame,
    history_row,
    step_key,
    with_scores,
)
from jaxenopt.optimisation.record.result import History
from jaxenopt.status import Status

Rounds = Generator[tuple[str, Blocks], Values, tuple[State, History]]
Apply = Callable[..., PyTree]  # `apply(piece, *arguments)` is `piece(setup, *arguments)`.


def init(setup: Setup, apply: Apply, state: State) -> Rounds:
    """Score the start."""
    pairs = apply(_at_start, state)
    (result,) = yield "start", (pairs,)
    return apply(_after_start, state, pairs, result)


def step(setup: Setup, apply: Apply, key: Array, state: State) -> Rounds:
    """Perturb, regress, and search along the direction. One key may serve every step."""
    sample, unscored = apply(_draw_sample, key, state)
    if setup.subsampled:
        (result,) = yield "baseline", (unscored,)
        state = apply(with_scores, state, unscored, result)

    perturbations, lists = apply(perturb, key, state, sample)
    results = yield "gradient", lists
    state, search = apply(begin_search, state, perturbations, lists, results)

    if setup.subsampled and not setup.options.backtracks:
        state = apply(accept_untried, state, search)
    else:
        for _ in range(1 + setup.options.backtracks):
            pairs = apply(trial, state, search, sample)
            (result,) = yield "trial", (pairs,)
            state, search = apply(accept_or_backtrack, state, search, pairs, result)

    if setup.subsampled:
        pairs = apply(_full_score, state)
        (result,) = yield "score", (pairs,)
        state = apply(with_scores, state, pairs, result)
    return apply(terminate, state, search)


def terminate(setup: Setup, state: State, search: Search) -> tuple[State, History]:
    """Count the step, and end the run if it was the last."""
    done, spent = _is_last(setup, state)
    state = state._replace(steps=state.steps + 1)
    lost = current_frame(setup, state).lost
    state, ending = safeguards.verdicts(setup, state, done | spent)
    state = state.stopped_if(
        *ending, (done, Status.STEPS_DONE), (spent, Status.BUDGET_SPENT), (lost, Status.NO_SPREAD)
    )
    return state, history_row(setup, state, search.gradient)


def _everyone(setup: Setup) -> Array:
    return jnp.arange(setup.task.count, dtype=jnp.int32)


def _at_start(setup: Setup, state: State) -> Pairs:
    return pairs_at(setup.task.controls.flatten(state.controls), _everyone(setup), state.running)


def _after_start(setup: Setup, state: State, pairs: Pairs, result: Array) -> tuple[State, History]:
    task, state = setup.task, with_scores(setup, state, pairs, result)
    reliability = state.inner.reliability.with_recent(task.count, state.failures)
    state = state.with_inner(reliability=reliability, first_value=state.value).stopped_if(
        (~(state.inner.scores.known & (task.weights > 0)).any(), Status.FAILED),
        (~reliability.enough(task.min_success), Status.TOO_MANY_FAILURES),
        (current_frame(setup, state).lost, Status.NO_SPREAD),
    )
    return state, history_row(setup, state)


def _draw_sample(setup: Setup, key: Array, state: State) -> tuple[Array, Pairs]:
    """The step's realisations, and their pairs at μ, which are active if some lack a score."""
    sample = _everyone(setup)
    if setup.subsampled:
        shuffled = jax.random.permutation(step_key(key, state, "sample"), sample)
        sample = shuffled[: setup.options.sample]
    unscored = state.running & ~state.inner.scores.measured[sample].all()
    return sample, pairs_at(setup.task.controls.flatten(state.controls), sample, unscored)


def _is_last(setup: Setup, state: State) -> tuple[Array | bool, Array]:
    """Whether the steps, or the budget, end the run with this step."""
    done = setup.task.steps is not None and state.steps + 1 >= setup.task.steps
    limit = setup.most_steps is not None and state.steps + 1 >= setup.most_steps
    return done, ~affordable(setup, state, setup.reserve) | limit


def _full_score(setup: Setup, state: State) -> Pairs:
    """Run all realisations at μ, once the subsamples total M, and at the end."""
    task = setup.task
    period = -(-task.count // setup.options.sample)
    periodic = ((state.steps + 1) % period == 0) & affordable(setup, state, task.count)
    due = state.running & (periodic | _is_last(setup, state)[1])
    return pairs_at(task.controls.flatten(state.controls), _everyone(setup), due)
