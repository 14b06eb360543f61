"""The descent direction, and a backtracking search along it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.estimators.definition import Values
from jaxenopt.evaluation.pairs import Blocks, Pairs, pairs_at
from jaxenopt.optimisation.enopt import safeguards
from jaxenopt.optimisation.enopt.adaptation import descend
from jaxenopt.optimisation.enopt.gradient import estimate_gradient
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import (
    State,
    affordable,
    by_realisation,
    current_frame,
    is_active,
    progress,
    select,
    with_costs,
    with_scores,
)
from jaxenopt.optimisation.perturbations import Perturbations
from jaxenopt.status import Status

# If a full round has fewer failures than this by chance, a failure is the point's fault.
_HARDLY_EVER = 0.05


class Search(NamedTuple):
    """A search along one direction."""

    gradient: Array
    direction: Array  # The optimiser's whole step.
    pending: Array  # Whether no trial has been accepted yet.
    first_length: Array
    length: Array  # The share of the direction to try now.
    all_rose: Array  # Whether every perturbation raised the loss.


def optimizer_step(setup: Setup, state: State, gradient: Array) -> tuple[Array, PyTree]:
    """The optimiser's step, and its next state."""
    controls, inner, optimizer = setup.task.controls, state.inner, setup.options.optimizer
    if optimizer is None:
        (mean, spread), (lower, upper) = current_frame(setup, state), setup.task.bounds
        pressed = ((mean <= lower) & (gradient > 0)) | ((mean >= upper) & (gradient < 0))
        arguments = gradient * inner.ranges, ~pressed & (spread > 0), inner.improved
        step, memory = descend(inner.optimizer, *arguments, progress(setup, state))
        return step * inner.ranges, memory
    slopes = controls.unflatten(gradient)
    try:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
            update, kept = optimizer.update(
                slopes, inner.optimizer, state.controls, value=state.value, grad=slopes
            )
    except TypeError as error:
        if "value_fn" not in str(error):
            raise
        raise TypeError(
            "An optax line search would run the loss outside the budget. Leave it out, as in "
            "optax.lbfgs(linesearch=None), and validate steps with backtracks=."
        ) from None
    kept = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), kept, inner.optimizer)
    return controls.flatten(update), kept


def begin_search(
    setup: Setup, state: State, perturbations: Perturbations, lists: Blocks, results: Values
) -> tuple[State, Search]:
    """Turn the perturbed pairs' values into a descent direction, and begin a line search."""
    guarded, trusted = safeguards.applies(lists), results
    if guarded and setup.guesses_ranges:
        trusted = safeguards.without_penalties(state, lists, results)
    gradient, status, root = estimate_gradient(setup, state, perturbations, trusted)
    direction, optimizer = optimizer_step(setup, state, gradient)
    task, new = setup.task, state
    for pairs, result in zip(lists, results, strict=True):
        new = with_costs(new, pairs, result)
    failures = new.failures - state.failures
    reliability = new.inner.reliability.with_recent(setup.gradient_cost, failures)
    new = new._replace(evaluations=state.evaluations + setup.gradient_cost)
    unexplained = (failures == 0) & state.inner.scores.measured[perturbations.ensemble.slots].all()
    for kept in trusted if trusted is not results else ():
        unexplained &= jnp.isfinite(kept).all()
    new = new.with_inner(optimizer=optimizer, root=root, reliability=reliability).stopped_if(
        (status == jnp.int32(Status.INVALID_INPUT), Status.INVALID_INPUT),
        (~reliability.enough(task.min_success), Status.TOO_MANY_FAILURES),
        ((status == jnp.int32(Status.FAILED)) & unexplained, Status.FAILED),
        (~jnp.isfinite(task.controls.flatten(state.controls) + direction).all(), Status.DIVERGED),
    )
    all_rose = jnp.array(False)
    if guarded:
        response = safeguards.response_of(state, lists, trusted)
        new, all_rose = safeguards.widened_if_unchanged(setup, new, response), response.all_rose
    else:
        new = new.with_inner(responded=new.inner.responded | (gradient != 0).any())
    new, length = select(state.running, new, state), state.inner.step_length
    direction = jnp.where(new.running, direction, 0)
    return new, Search(gradient, direction, new.running, length, length, all_rose)


def _trial_point(setup: Setup, state: State, search: Search) -> Array:
    here = setup.task.controls.flatten(state.controls)
    return setup.task.bounds.project(here + search.length * search.direction)


def accept_untried(setup: Setup, state: State, search: Search) -> State:
    """Move with no evaluation, as sub-sampling does."""
    scores = state.inner.scores._replace(measured=jnp.zeros(setup.task.count, bool))
    point = setup.task.controls.unflatten(_trial_point(setup, state, search))
    return select(search.pending, state._replace(controls=point).with_inner(scores=scores), state)


def trial(setup: Setup, state: State, search: Search, sample: Array) -> Pairs:
    """The pairs that score the trial point. They are active if it is needed and affordable."""
    needed = setup.options.sample + setup.task.count * setup.subsampled
    active = search.pending & affordable(setup, state, needed)
    return pairs_at(_trial_point(setup, state, search), sample, active)


def accept_or_backtrack(
    setup: Setup, state: State, search: Search, pairs: Pairs, result: Array
) -> tuple[State, Search]:
    """Move to the trial point, or stay and halve the step."""
    values, ran = by_realisation(setup, pairs, result)
    task, before, active = setup.task, state.inner.scores, is_active(pairs)
    better = before.beaten_by(values, ran, task.risk, task.weights)
    here = task.controls.flatten(state.controls)
    moved = state._replace(controls=task.controls.unflatten(pairs.controls[:, 0]))
    moved = with_scores(setup, moved, pairs, result)
    measured = moved.inner.scores.measured
    gaps = ran & before.known & ~measured & (task.weights > 0)
    its_fault = gaps.any() & (moved.inner.reliability.expected_gaps(gaps) < _HARDLY_EVER)
    enough = measured.any() & (measured.sum() >= math.ceil(task.min_success * len(result)))
    accepted = enough & ~its_fault & (better if setup.options.backtracks else True)
    moved = moved.with_inner(improved=better, step_length=jnp.minimum(2 * search.length, 1))
    # If no trial is accepted, the direction may be at fault, so the next step is only halved once.
    shorter = jnp.maximum(search.first_length / 2, 2**-20)
    stayed = with_costs(state, pairs, result).with_inner(
        improved=jnp.array(False), step_length=shorter
    )
    pending = ~accepted
    if setup.guesses_ranges:
        predicted = -(search.gradient * (pairs.controls[:, 0] - here)).sum()
        rise = moved.value - state.value
        too_far = ~better & safeguards.overshot(setup, state, search.all_rose, rise, predicted)
        stayed = select(too_far, safeguards.narrowed(setup, stayed), stayed)
        moved = safeguards.rescaled(setup, moved, search.all_rose)
        accepted, pending = accepted & ~too_far, pending & ~too_far
    new = select(active, select(accepted, moved, stayed), state)
    return new, search._replace(pending=active & pending, length=search.length / 2)
