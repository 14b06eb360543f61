"""A step's ensemble gradient: which pairs to simulate, and what their values say."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.catalogue import is_ours
from jaxenopt.estimators.definition import Values
from jaxenopt.estimators.ensemble import Ensemble, own_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import PlainFunction
from jaxenopt.evaluation.pairs import Blocks
from jaxenopt.optimisation.enopt.adaptation import adapted, correlate
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import State, current_frame, current_root, step_key
from jaxenopt.optimisation.perturbations import Perturbations, weighted
from jaxenopt.regression.solver import known_damping
from jaxenopt.status import Status, first_status


def _deal_slots(setup: Setup, key: Array, state: State, sample: Array) -> tuple[Array, Array]:
    """A realisation and a factor for each member, such that the mean gradient is the risk's.

    The risk's gradient is Σ ωₘ ∇ℓₘ, where ω is its gradient in the losses. Realisations are
    dealt in proportion to |ω|, so that none is simulated in vain. Equal weights give equal shares.
    """
    task, scores, slots = setup.task, state.inner.scores, setup.slots
    dtype = task.controls.dtype
    if task.count == 1:
        return jnp.zeros(slots, jnp.int32), jnp.ones(slots, dtype)
    noise = jax.random.uniform(key, (len(sample) + slots + 1,), jnp.float32, 0.01, 0.99)
    omega = jax.grad(task.risk)(scores.values, scores.weights(task.weights))
    order = sample[jnp.argsort(noise[: len(sample)])]
    usable = jnp.where(scores.measured[order], omega[order], 0)
    mass = jnp.abs(usable).sum()
    usable *= jnp.abs(omega).sum() / jnp.where(mass > 0, mass, 1)
    shares = jnp.where(mass > 0, jnp.abs(usable), 1)
    shares = jax.lax.stop_gradient(slots * shares / shares.sum())
    # The offset is clear of 0 and 1, so that rounding cannot move a slot out of a whole share.
    positions = jnp.argsort(noise[len(sample) : -1]).astype(dtype) + noise[-1].astype(dtype)
    search = "compare_all" if slots * len(order) <= 1024 else "scan_unrolled"  # Sooner compiled.
    dealt = jnp.searchsorted(jnp.cumsum(shares), positions, method=search)
    dealt = jnp.minimum(dealt, len(order) - 1)
    times = jnp.zeros_like(shares).at[dealt].add(1)
    chance = jnp.where(shares > 0, jnp.minimum(shares, 1), 1)
    return order[dealt], slots * (usable / chance)[dealt] / times[dealt]


def perturb(setup: Setup, key: Array, state: State, sample: Array) -> tuple[Perturbations, Blocks]:
    """A step's perturbations, and the pairs to evaluate for them."""
    task, options, scores = setup.task, setup.options, state.inner.scores
    slots, factors = _deal_slots(setup, step_key(key, state, "slots"), state, sample)
    draws = setup.design.draw(step_key(key, state, "members"))
    baseline, own = (
        jnp.where(scores.measured, scores.values, jnp.nan),
        not is_ours(options.estimator),
    )
    ensemble = setup.design.ensemble(
        correlate(current_root(setup, state), draws),
        slots,
        baseline=weighted(baseline[slots], factors, setup.value(scores), own)[None],
        reg=options.reg.astype(task.controls.dtype),
        damped=known_damping(options.reg),
        cross_form=options.precondition == "cross",
        given_key=own_key(key, state.steps) if own else None,
    )
    perturbations = Perturbations(ensemble, (), factors, draws)
    if not isinstance(options.estimator, Estimator):
        return perturbations, ()
    perturbations, lists = perturbations.within(
        options.estimator, task.bounds, current_frame(setup, state)
    )
    return perturbations, tuple(dataclasses.replace(pairs, active=state.running) for pairs in lists)


def _from_function(
    setup: Setup, function: PlainFunction, state: State, ensemble: Ensemble
) -> tuple[Array, Array]:
    """The gradient from a plain function, which evaluates the loss by itself."""
    task, frame = setup.task, current_frame(setup, state)
    gradient = function(
        lambda x, scaled: task.evaluator.value(x, frame.outward(scaled, task.bounds.project)),
        ensemble.xs,
        frame.applied(ensemble.controls, task.bounds.project).T,
        reg=ensemble.reg,
        mean=ensemble.mean,
        x_mean=task.x_mean,
        key=ensemble.key,
        baseline=state.inner.scores.values[ensemble.slots],
    )
    return gradient.ravel(), first_status((~jnp.isfinite(gradient).all(), Status.FAILED))


def estimate_gradient(
    setup: Setup, state: State, perturbations: Perturbations, results: Values
) -> tuple[Array, Array, Array]:
    """The gradient as the optimiser gets it, its status, and the next root of C_u."""
    frame, root, options = current_frame(setup, state), state.inner.root, setup.options
    ensemble, blocks = perturbations.ensemble, perturbations.blocks
    if isinstance(options.estimator, Estimator):
        level, own = setup.value(state.inner.scores), not is_ours(options.estimator)
        values = perturbations.values(frame, results, level, own)
        result, status = options.estimator.finish(ensemble, blocks, values)
        gradient = result.gradient[0]
        if options.adapt:
            responses = values[0][0]
            if blocks[0].meet == "own":
                responses -= jnp.broadcast_to(ensemble.paired_baseline[0], responses.shape)
            draws = perturbations.draws.reshape(len(root), -1)
            root = adapted(root, options.adapt, draws, responses.ravel())
    else:
        gradient, status = _from_function(setup, options.estimator, state, ensemble)
    gradient = jnp.where(jnp.isfinite(gradient).all() & (frame.spread > 0), gradient, 0)
    return _in_users_units(setup, state, gradient), status, root


def _in_users_units(setup: Setup, state: State, gradient: Array) -> Array:
    """The frame's gradient, preconditioned if asked.

    The default optimiser must not depend on units, so it is given the correlation matrix.
    """
    root, unit = current_root(setup, state), current_frame(setup, state).unit
    size = 1 if setup.options.optimizer is None else unit**2
    form = setup.options.precondition
    for _ in range({"once": 1, "twice": 2}.get(form or "", 0)):
        gradient = size * correlate(root, correlate(root, gradient, transpose=True))
    return gradient / unit * (size if form == "cross" else 1)
