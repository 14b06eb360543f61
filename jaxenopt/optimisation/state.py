"""What a run carries from step to step, and how it begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import finite_array, is_traced, non_negative
from jaxenopt.optimisation import blur, descent
from jaxenopt.optimisation.options import DEFAULT_STEPS
from jaxenopt.optimisation.plan import Plan
from jaxenopt.optimisation.probe import Frame
from jaxenopt.optimisation.scores import Reliability, Scores
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.sampling.philox import philox
from jaxenopt.status import Status, first_status


class Inner(NamedTuple):
    """The part of the state that is the method's own business."""

    scores: Scores
    best_scores: Scores
    reliability: Reliability
    optimizer: Any
    root: Array  # Of C_u, before any schedule.
    ranges: Array  # The length that each control's default step is a share of.
    reach: Array  # The share of a step to try first. Rejections lower it.
    improved: Array


class State(NamedTuple):
    """A run between two steps. Read its fields by name, since there may come to be more.

    Attributes:
        controls: The current μ.
        value: The robust objective there.
        best_controls: The best point that was evaluated.
        best_value: The robust objective there.
        status: `Status.OK` while the run can go on.
        steps: The steps taken.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that failed.
    """

    controls: Any
    value: Array
    best_controls: Any
    best_value: Array
    status: Array
    steps: Array
    evaluations: Array
    failures: Array
    inner: Inner

    def with_inner(self, **changes: Any) -> "State":
        return self._replace(inner=self.inner._replace(**changes))

    def stopped_if(self, *cases: tuple[Any, Status]) -> "State":
        """With the status of the first case that holds, unless the run has ended already."""
        return self._replace(status=jnp.where(self.running, first_status(*cases), self.status))

    @property
    def running(self) -> Array:
        return self.status == jnp.int32(Status.OK)


def step_key(key: Array, state: State, use: str) -> Array:
    """An independent key for each use in each step."""
    uses = "sample", "slots", "members"
    return jax.random.fold_in(philox(key), len(uses) * state.steps + uses.index(use))


def affordable(plan: Plan, state: State, cost: int) -> Array:
    """Whether the budget can pay for this many more evaluations."""
    budget = plan.options.budget
    return jnp.array(True) if budget is None else state.evaluations + cost <= budget


def progress(plan: Plan, state: State) -> Array:
    """The share of the run that is over. With no end in sight, it is half after 100 steps."""
    dtype, most, budget = plan.space.dtype, plan.most_steps, plan.options.budget
    steps = state.steps.astype(dtype)
    if most is None:
        return steps / (steps + DEFAULT_STEPS)
    if budget is None:
        return steps / most
    spent = (state.evaluations - plan.count).astype(dtype) / (budget - plan.count)
    return jnp.minimum(jnp.maximum(steps / most, spent), 1)


def current_root(plan: Plan, state: State) -> Array:
    """The root of C_u at this step."""
    options, root = plan.options, state.inner.root
    if callable(options.std):
        with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
            std = options.std(state.steps)
        return blur.scaled_rows(root, plan.space.broadcast("std", std))
    if options.std is None and options.cov is None and options.adapt is None:
        return blur.scaled_rows(root, descent.spread_factor(progress(plan, state)))
    return root


def current_frame(plan: Plan, state: State) -> Frame:
    """The coordinates that this step regresses in."""
    return Frame(plan.space.flatten(state.controls), blur.spreads(current_root(plan, state)))


def _root_and_ranges(plan: Plan, start: Array) -> tuple[Array, Array]:
    """A range is the width of the bounds, or follows from the spread, or else from the start."""
    options, space = plan.options, plan.space
    lower, upper = jnp.asarray(space.lower), jnp.asarray(space.upper)
    root: Any = None
    if options.cov is not None:
        root = Gaussian(start, cov=finite_array("cov", options.cov)).root
    elif options.std is not None:
        std = options.std(0) if callable(options.std) else options.std
        root = non_negative("std", space.broadcast("std", std))
        if not is_traced(root) and not root.any():
            raise ValueError("std is zero, so there is nothing to regress on. Give it a spread.")
    if root is None:
        room = jnp.minimum(start - lower, upper - start)
        guess = 2 * jnp.maximum(jnp.abs(start), jnp.where(jnp.isfinite(room), room, 1))
        guess = jnp.where(guess > 0, guess, 2)
    else:
        root = jnp.asarray(root, space.dtype)
        guess = blur.spreads(root) / descent.SPREAD
    ranges = jnp.where(jnp.isfinite(upper - lower), upper - lower, guess)
    if root is None:
        root = descent.SPREAD * ranges
    elif callable(options.std):
        root = jnp.ones_like(ranges)
    root = blur.scaled_rows(root, lower < upper)
    return jnp.diag(root) if options.adapt and root.ndim == 1 else root, ranges


def state_before_start(plan: Plan, start: Any) -> State:
    """The state with nothing evaluated."""
    space, count = plan.space, plan.count
    flat, inside = space.check_start(start)
    flat = space.clip(jnp.asarray(flat))
    controls = space.unflatten(flat)
    root, ranges = _root_and_ranges(plan, flat)
    nobody, zero = jnp.zeros(count, bool), jnp.int32(0)
    scores = Scores(jnp.zeros(count, space.dtype), nobody, nobody)
    counts = jnp.zeros(count, jnp.int32)
    inner = Inner(
        scores,
        scores,
        Reliability(counts, counts, jnp.zeros(2, jnp.float32)),
        descent.start_descent(flat) if plan.optimizer is None else plan.optimizer.init(controls),
        root,
        ranges,
        reach=jnp.ones((), space.dtype),
        improved=jnp.array(True),
    )
    unknown = jnp.asarray(jnp.nan, space.dtype)
    state = State(controls, unknown, controls, unknown, zero, zero, zero, zero, inner)
    valid = inside & jnp.isfinite(flat).all() & jnp.isfinite(plan.weights).all()
    valid &= (current_frame(plan, state).spread >= 0).all() & jnp.isfinite(root).all()
    return jax.tree.map(jnp.asarray, state.stopped_if((~valid, Status.INVALID_INPUT)))
