"""A step's ensemble gradient: whom to simulate, and what their values say."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.definition import Values
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.optimisation import blur
from jaxenopt.optimisation.plan import Plan, ensemble_of
from jaxenopt.optimisation.probe import Probe, lay_probe, probe_values
from jaxenopt.optimisation.state import State, current_frame, current_root, step_key
from jaxenopt.regression.solver import known_damping
from jaxenopt.status import Status, first_status


class Proposal(NamedTuple):
    """A probe, with what is needed to read it."""

    probe: Probe
    draws: Array  # Standard normal, before any correlation or clipping.
    factors: Array  # Of each slot's losses.


def _deal_slots(plan: Plan, key: Array, state: State, sample: Array) -> tuple[Array, Array]:
    """A realisation and a factor for each slot, such that their mean gradient is the risk's.

    The risk's gradient is Σ ωₘ ∇ℓₘ, where ω is its derivative by the losses. Realisations are
    dealt in proportion to |ω|, so that none is simulated in vain. Equal weights give equal shares.
    """
    scores, slots, dtype = state.inner.scores, plan.slots, plan.space.dtype
    if plan.count == 1:
        return jnp.zeros(slots, jnp.int32), jnp.ones(slots, dtype)
    noise = jax.random.uniform(key, (len(sample) + slots + 1,), jnp.float32, 0.01, 0.99)
    omega = jax.grad(plan.options.risk)(scores.values, scores.weights(plan.weights))
    order = sample[jnp.argsort(noise[: len(sample)])]
    usable = jnp.where(scores.measured[order], omega[order], 0)
    mass = jnp.abs(usable).sum()
    usable *= jnp.abs(omega).sum() / jnp.where(mass > 0, mass, 1)
    shares = jnp.where(mass > 0, jnp.abs(usable), 1)
    shares = jax.lax.stop_gradient(slots * shares / shares.sum())
    # The offset is clear of 0 and 1, so that rounding cannot move a slot out of a whole share.
    positions = jnp.argsort(noise[len(sample) : -1]).astype(dtype) + noise[-1].astype(dtype)
    dealt = jnp.minimum(
        jnp.searchsorted(jnp.cumsum(shares), positions, method="scan_unrolled"), len(order) - 1
    )
    times = jnp.zeros_like(shares).at[dealt].add(1)
    chance = jnp.where(shares > 0, jnp.minimum(shares, 1), 1)
    return order[dealt], slots * (usable / chance)[dealt] / times[dealt]


def propose(plan: Plan, key: Array, state: State, sample: Array) -> Proposal:
    """The perturbed pairs of a step."""
    options, space, estimator = plan.options, plan.space, plan.estimator
    slots, factors = _deal_slots(plan, step_key(key, state, "slots"), state, sample)
    draws = plan.draw(step_key(key, state, "members"))
    scores = state.inner.scores
    baseline = jnp.where(scores.measured, scores.values - plan.value(scores), jnp.nan)[slots]
    ensemble = ensemble_of(
        estimator,
        plan.evaluator,
        blur.correlate(current_root(plan, state), draws),
        slots,
        baseline=(baseline * factors)[None],
        reg=options.reg.astype(space.dtype),
        damped=known_damping(options.reg),
        cross_form=options.precondition == "cross",
    )
    if not isinstance(estimator, Estimator):
        return Proposal(Probe(ensemble, (), ()), draws, factors)
    return Proposal(
        lay_probe(estimator, space, current_frame(plan, state), ensemble), draws, factors
    )


def _from_function(plan: Plan, state: State, proposal: Proposal) -> tuple[Array, Array]:
    """A plain function evaluates the loss by itself, so the factors cannot reach its values."""
    ensemble, frame = proposal.probe.ensemble, current_frame(plan, state)
    function: Any = plan.estimator
    gradient = function(
        lambda x, scaled: plan.evaluator.value(x, frame.outward(plan.space, scaled)),
        ensemble.xs,
        frame.applied(plan.space, ensemble.controls).T,
        reg=ensemble.reg,
        mean=ensemble.mean,
        x_mean=plan.options.x_mean,
        baseline=state.inner.scores.values[ensemble.slots],
    )
    return gradient.ravel(), first_status((~jnp.isfinite(gradient).all(), Status.FAILED))


def read(plan: Plan, state: State, proposal: Proposal, results: Values) -> tuple[Array, ...]:
    """The gradient in the frame, preconditioned if asked, its status, and the next root."""
    probe, frame, root = proposal.probe, current_frame(plan, state), state.inner.root
    if isinstance(plan.estimator, Estimator):
        level = plan.value(state.inner.scores)
        values = probe_values(probe, frame, results, level, proposal.factors)
        result, status = plan.estimator.finish(probe.ensemble, probe.blocks, values)
        gradient = result.gradient[0]
        if plan.options.adapt:
            responses = values[0][0]
            if probe.blocks[0].meet == "own":
                responses -= jnp.broadcast_to(probe.ensemble.paired_baseline[0], responses.shape)
            draws = proposal.draws.reshape(len(root), -1)
            root = blur.adapted(root, plan.options.adapt, draws, responses.ravel())
    else:
        gradient, status = _from_function(plan, state, proposal)
    gradient = jnp.where(jnp.isfinite(gradient).all() & (frame.spread > 0), gradient, 0)
    return gradient, status, root


def in_users_units(plan: Plan, state: State, gradient: Array) -> Array:
    """The frame's gradient as the optimiser gets it.

    The default optimiser must not depend on units, so only the correlations precondition it.
    """
    root, unit = current_root(plan, state), current_frame(plan, state).unit
    size: Any = 1 if plan.optimizer is None else unit**2
    form = plan.options.precondition
    for _ in range({"once": 1, "twice": 2}.get(form or "", 0)):
        gradient = size * blur.correlate(root, blur.correlate(root, gradient, transpose=True))
    return gradient / unit * (size if form == "cross" else 1)
