"""What a run carries from step to step, and how it begins."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.optimisation.enopt import descent, spread
from jaxenopt.optimisation.enopt.options import check_optimizer_state
from jaxenopt.optimisation.enopt.scores import Reliability
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.record.result import History, Result
from jaxenopt.optimisation.task.scales import SPREAD, Scales
from jaxenopt.optimisation.task.scores import Scores
from jaxenopt.optimisation.task.spread import given_root
from jaxenopt.optimisation.task.task import DEFAULT_STEPS
from jaxenopt.sampling.frame import Frame
from jaxenopt.sampling.philox import philox
from jaxenopt.status import Status, first_status, readable

_REMEMBERED = 6


class Inner(NamedTuple):
    """The part of the state that is the method's own business."""

    scores: Scores
    best_scores: Scores
    reliability: Reliability
    optimizer: PyTree
    root: Array  # Of C_u, before any schedule.
    ranges: Array  # The length that each control's default step is a share of.
    step_length: Array  # The share of a step to try first. Rejections lower it.
    improved: Array
    scales: Scales
    first_value: Array  # At the start.
    latest: Array  # The values of the last few steps, and huge ones until there are enough.
    responded: Array  # Whether any perturbation has changed the loss.
    responses: Array  # Mid-run and late: sums of squared changes, of squared spreads, and of ones.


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

    controls: PyTree
    value: Array
    best_controls: PyTree
    best_value: Array
    status: Array
    steps: Array
    evaluations: Array
    failures: Array
    inner: Inner

    def with_inner(self, **changes: PyTree) -> "State":
        return self._replace(inner=self.inner._replace(**changes))

    def stopped_if(self, *cases: tuple[PyTree, Status]) -> "State":
        """With the status of the first case that holds, unless the run has ended already."""
        return self._replace(status=jnp.where(self.running, first_status(*cases), self.status))

    @property
    def running(self) -> Array:
        return self.status == jnp.int32(Status.OK)


def step_key(key: Array, state: State, use: str) -> Array:
    """An independent key for each use in each step."""
    uses = "sample", "slots", "members"
    return jax.random.fold_in(philox(key), len(uses) * state.steps + uses.index(use))


def affordable(setup: Setup, state: State, cost: int) -> Array:
    """Whether the budget can pay for this many more evaluations."""
    budget = setup.task.budget
    return jnp.array(True) if budget is None else state.evaluations + cost <= budget


def progress(setup: Setup, state: State) -> Array:
    """The share of the run that is over. With no end in sight, it is half after 100 steps."""
    dtype, most, budget = setup.task.controls.dtype, setup.most_steps, setup.task.budget
    steps = state.steps.astype(dtype)
    if most is None:
        return steps / (steps + DEFAULT_STEPS)
    if budget is None:
        return steps / most
    spent = (state.evaluations - setup.task.count).astype(dtype) / (budget - setup.task.count)
    return jnp.minimum(jnp.maximum(steps / most, spent), 1)


def current_root(setup: Setup, state: State) -> Array:
    """The root of C_u at this step."""
    options, root = setup.options, state.inner.root
    if callable(options.std):
        with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
            std = options.std(state.steps)
        return spread.scaled_rows(root, setup.task.controls.broadcast("std", std))
    if setup.default_spread and options.adapt is None:
        return spread.scaled_rows(root, descent.spread_factor(progress(setup, state)))
    return root


def current_frame(setup: Setup, state: State) -> Frame:
    """The coordinates that this step regresses in."""
    return Frame(
        setup.task.controls.flatten(state.controls), spread.spreads(current_root(setup, state))
    )


def _root_and_scales(setup: Setup, start: Array) -> tuple[Array, Scales]:
    options, bounds = setup.options, setup.task.bounds
    root = given_root(
        setup.task, options.std(0) if callable(options.std) else options.std, options.cov
    )
    root = None if root is None else jnp.asarray(root, start.dtype)
    scales = Scales.of(jnp, start, bounds, None if root is None else spread.spreads(root))
    if not options.adaptive:
        width = jnp.subtract(bounds.upper, bounds.lower)
        scales = scales._replace(first=jnp.where(jnp.isfinite(width), width, scales.guess))
    if root is None:
        root = SPREAD * scales.first
    elif callable(options.std):
        root = jnp.ones_like(start)
    root = spread.scaled_rows(root, scales.width > 0)
    return jnp.diag(root) if options.adapt and root.ndim == 1 else root, scales


def _start_optimizer(setup: Setup, start: Array) -> PyTree:
    if setup.options.optimizer is None:
        return descent.start_descent(start)
    state = setup.options.optimizer.init(setup.task.controls.unflatten(start))
    check_optimizer_state(state)
    return state


def state_before_start(setup: Setup, start: PyTree) -> State:
    """The state with nothing evaluated."""
    layout, count = setup.task.controls, setup.task.count
    flat, inside = setup.task.checked_start(start)
    flat = setup.task.bounds.project(jnp.asarray(flat))
    controls = layout.unflatten(flat)
    root, scales = _root_and_scales(setup, flat)
    unknown = jnp.asarray(jnp.nan, layout.dtype)
    nobody, zero = jnp.zeros(count, bool), jnp.int32(0)
    scores = Scores(jnp.zeros(count, layout.dtype), nobody, nobody)
    counts = jnp.zeros(count, jnp.int32)
    inner = Inner(
        scores,
        scores,
        Reliability(counts, counts, jnp.zeros(2, jnp.float32)),
        _start_optimizer(setup, flat),
        root,
        scales.first,
        step_length=jnp.ones((), layout.dtype),
        improved=jnp.array(True),
        scales=scales,
        first_value=unknown,
        latest=jnp.full(_REMEMBERED, jnp.finfo(layout.dtype).max / 2, layout.dtype),
        responded=jnp.array(False),
        responses=jnp.zeros((2, 3), layout.dtype),
    )
    state = State(controls, unknown, controls, unknown, zero, zero, zero, zero, inner)
    valid = inside & jnp.isfinite(flat).all() & jnp.isfinite(setup.task.weights).all()
    valid &= (current_frame(setup, state).spread >= 0).all() & jnp.isfinite(root).all()
    return jax.tree.map(jnp.asarray, state.stopped_if((~valid, Status.INVALID_INPUT)))


def history_row(setup: Setup, state: State, gradient: Array | None = None) -> History:
    """The state's row of the history."""
    std, tree = current_frame(setup, state).spread, setup.task.controls.unflatten
    gradient = jnp.zeros_like(std) if gradient is None else gradient
    counts = state.evaluations, state.failures
    return History(
        state.controls, state.value, state.best_value, tree(gradient), tree(std), *counts
    )


def _first_rows(count: int, rows: Array | np.ndarray) -> Array | np.ndarray:
    """Cut on the host, since JAX would compile a slice for each length."""
    if len(rows) == count or not isinstance(rows, Array):
        return rows[:count]
    return jax.device_put(np.asarray(rows)[:count])


def result_of(state: State, history: History, exact: bool) -> Result:
    """The result, with plain integers and no spare rows if the run is not traced."""
    measured = state.inner.best_scores.measured
    missing = (~(measured if is_traced(measured) else np.asarray(measured))).sum(dtype=np.int32)
    counts: PyTree = state.steps, state.evaluations, state.failures, missing
    if not is_traced(state):
        counts = tuple(map(int, counts))
        history = jax.tree.map(functools.partial(_first_rows, counts[0] + 1), history)
    best = state.best_controls, state.best_value
    error = 0.0 if exact else None
    return Result(*best, readable(state.status), *counts, history=history, standard_error=error)  # type: ignore[misc]
