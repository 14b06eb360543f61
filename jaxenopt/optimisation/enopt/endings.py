"""Says when a run has converged or has learnt nothing, and keeps luck out of its result."""

import jax.numpy as jnp
from jax import Array

from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.optimisation.enopt.bookkeeping import select
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import State
from jaxenopt.status import Status

_ENOUGH_STEPS = 5  # To say that a run has found nothing.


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


def honestly(setup: Setup, state: State, last: Array) -> tuple[State, list[tuple[Array, Status]]]:
    """The state after a step, and the endings that come before those of the limits."""
    inner, cases = state.inner, []
    gain, doubt = inner.first_value - state.best_value, jnp.zeros_like(state.value)
    if not isinstance(setup.task.evaluator, JaxEvaluator):
        # Of many noisy values the least is luck, so the last point stands, with its fresh value.
        latest = state._replace(best_controls=state.controls, best_value=state.value)
        noisy = last & (noise(state) > 0) & (inner.scores.measured == inner.scores.known).all()
        state = select(noisy, latest.with_inner(best_scores=inner.scores), state)
        gain = inner.first_value - state.best_value
        doubt = jnp.where(noisy, 3 * standard_error(setup, state), 0)
    if setup.task.tolerance is not None:
        values = jnp.append(inner.latest[1:], state.value)
        state = state.with_inner(latest=values)
        settled = (jnp.ptp(values) <= setup.task.tolerance * gain) & (gain > 0)
        cases.append((settled, Status.CONVERGED))
    if setup.options.adaptive:
        cases.append((last & ~inner.responded & (state.failures == 0), Status.NO_RESPONSE))
        cases.append((last & (gain <= doubt) & (state.steps >= _ENOUGH_STEPS), Status.NO_PROGRESS))
    return state, cases
