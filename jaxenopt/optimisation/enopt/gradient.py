"""A step's ensemble gradient: which pairs to simulate, and what their values say."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt.estimators.catalogue import is_ours
from jaxenopt.estimators.definition import Definition, Values
from jaxenopt.estimators.ensemble import Ensemble, own_key
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import PlainFunction
from jaxenopt.evaluation.pairs import Blocks, Pairs, as_list, from_list
from jaxenopt.optimisation.enopt import spread
from jaxenopt.optimisation.enopt.setup import Setup, ensemble_of
from jaxenopt.optimisation.enopt.state import State, current_frame, current_root, step_key
from jaxenopt.optimisation.task.bounds import Bounds
from jaxenopt.regression.solver import known_damping
from jaxenopt.sampling.frame import Frame
from jaxenopt.status import Status, first_status


class Perturbations(NamedTuple):
    """An estimator's first half around one point, in a `Frame`, waiting for its values."""

    ensemble: Ensemble
    blocks: Blocks
    factors: Array  # Of each slot's losses.
    draws: Array  # Standard normal, before any correlation or projection.

    def within(
        self, estimator: Definition, bounds: Bounds, frame: Frame
    ) -> tuple["Perturbations", Blocks]:
        """With the estimator's blocks, projected, and those as lists in the user's units."""
        lower, upper = (frame.inward(jnp.asarray(bound)) for bound in bounds)
        controls = frame.applied(self.ensemble.controls, bounds.project)
        ensemble = dataclasses.replace(self.ensemble, controls=controls, bounds=(lower, upper))
        blocks, lists = [], []
        for block in estimator.clipped_pairs(ensemble):
            listed = as_list(block, ensemble.realisations)
            indices = listed.indices
            if block.meet != "mean" and ensemble.slots is not None:
                indices = ensemble.slots[indices]
            points = frame.outward(listed.controls.T, bounds.project).T
            lists.append(
                Pairs(points, listed.meet, listed.wants, indices=jnp.asarray(indices, jnp.int32))
            )
            applied = frame.applied(block.controls, bounds.project)
            blocks.append(dataclasses.replace(block, controls=applied))
        return self._replace(ensemble=ensemble, blocks=tuple(blocks)), tuple(lists)

    def values(
        self, frame: Frame, results: Values, level: Array | float = 0, whole: bool = False
    ) -> Values:
        """The blocks' values from their lists', as `_weighted` makes them."""

        def of_block(block: Pairs, result: Array) -> Array:
            factors: Array | float = 1
            if block.meet != "mean":
                slots = as_list(block, self.ensemble.realisations).indices
                factors = self.factors[slots].reshape(-1, *[1] * (result.ndim - 1))
            if block.wants == "slopes":
                return jnp.moveaxis(result * frame.spread[None, None] * factors, 0, -1)
            return from_list(block, _weighted(result, factors, level, whole))[0]

        return tuple(map(of_block, self.blocks, results))


def _weighted(losses: Array, factors: Array | float, level: Array | float, whole: bool) -> Array:
    """The losses, stretched about a level by their realisations' factors.

    Unless they are to be `whole`, the level is left off. That saves digits, and our own estimators
    are blind to it.
    """
    return losses + (losses - level) * (factors - 1) if whole else (losses - level) * factors


def _deal_slots(setup: Setup, key: Array, state: State, sample: Array) -> tuple[Array, Array]:
    """A realisation and a factor for each slot, such that their mean gradient is the risk's.

    The risk's gradient is Σ ωₘ ∇ℓₘ, where ω is its derivative by the losses. Realisations are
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
    draws = setup.draw(step_key(key, state, "members"))
    baseline, own = (
        jnp.where(scores.measured, scores.values, jnp.nan),
        not is_ours(options.estimator),
    )
    ensemble = ensemble_of(
        task,
        options,
        spread.correlate(current_root(setup, state), draws),
        slots,
        baseline=_weighted(baseline[slots], factors, setup.value(scores), own)[None],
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
    """A plain function evaluates the loss by itself, so the factors cannot reach its values."""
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
            root = spread.adapted(root, options.adapt, draws, responses.ravel())
    else:
        gradient, status = _from_function(setup, options.estimator, state, ensemble)
    gradient = jnp.where(jnp.isfinite(gradient).all() & (frame.spread > 0), gradient, 0)
    return _in_users_units(setup, state, gradient), status, root


def _in_users_units(setup: Setup, state: State, gradient: Array) -> Array:
    """The frame's gradient, preconditioned if asked.

    The default optimiser must not depend on units, so only the correlations precondition it.
    """
    root, unit = current_root(setup, state), current_frame(setup, state).unit
    size = 1 if setup.options.optimizer is None else unit**2
    form = setup.options.precondition
    for _ in range({"once": 1, "twice": 2}.get(form or "", 0)):
        gradient = size * spread.correlate(root, spread.correlate(root, gradient, transpose=True))
    return gradient / unit * (size if form == "cross" else 1)
