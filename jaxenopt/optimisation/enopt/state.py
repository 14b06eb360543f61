"""What a run carries from step to step: how it begins, and how evaluations enter it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.evaluation.pairs import Pairs, failed_rows
from jaxenopt.optimisation.enopt.adaptation import (
    scaled_rows,
    spread_factor,
    spreads,
    start_descent,
)
from jaxenopt.optimisation.enopt.setup import Setup, check_optimizer_state
from jaxenopt.optimisation.record.result import History, Result
from jaxenopt.optimisation.task.bounds import SPREAD, Scales
from jaxenopt.optimisation.task.risk import Scores
from jaxenopt.optimisation.task.spread import given_root
from jaxenopt.optimisation.task.task import DEFAULT_STEPS, RECENCY
from jaxenopt.sampling.frame import Frame
from jaxenopt.sampling.philox import philox
from jaxenopt.status import Status, first_status, readable

_FEW_COMPARISONS = 1024  # Up to so many, comparing indices is quicker than a scatter.
_REMEMBERED = 6  # The values whose range `tolerance` is held against.
# If a full round has more failures than this by chance, a point with gaps may be the best.
_MOSTLY = 0.7


def sum_by_index(values: Array, indices: Array, count: int) -> Array:
    """The sum of each realisation's values. For few, comparing beats a scatter under `vmap`."""
    if count * len(indices) > _FEW_COMPARISONS:
        return jnp.zeros(count, values.dtype).at[indices].add(values)
    own = indices[None] == jnp.arange(count, dtype=indices.dtype)[:, None]
    return jnp.where(own, values[None], 0).sum(1, dtype=values.dtype)


class Reliability(NamedTuple):
    """How often simulations have failed."""

    runs: Array  # (M,)
    failures: Array  # (M,)
    recent: Array  # Runs and successes that count towards `min_success`, older ones faded.

    def plus(self, indices: Array, failed: Array, active: Array) -> "Reliability":
        """With these runs of realisations counted."""
        runs, failures = (
            sum_by_index(a.astype(jnp.int32), indices, len(self.runs))
            for a in (jnp.ones_like(failed), failed)
        )
        return self._replace(
            runs=self.runs + jnp.where(active, runs, 0),
            failures=self.failures + jnp.where(active, failures, 0),
        )

    def with_recent(self, runs: int, failures: Array) -> "Reliability":
        """With this round added. Earlier ones fade slowly, so one unlucky round stops nothing."""
        latest = jnp.stack([jnp.int32(runs), runs - failures.astype(jnp.int32)])
        return self._replace(recent=self.recent * RECENCY**runs + latest.astype(self.recent.dtype))

    def enough(self, share: Array | float) -> Array:
        """Whether at least this share of the recent runs succeeded."""
        return self.recent[1] >= share * self.recent[0]

    def expected_gaps(self, suspects: Array) -> Array:
        """How many of a full round would fail by chance, to judge by the other realisations."""
        others = ~suspects & (self.runs > self.failures)
        failures, runs = (jnp.where(others, a, 0).sum() for a in (self.failures, self.runs))
        return len(others) * failures.astype(jnp.float32) / jnp.maximum(runs, 1).astype(jnp.float32)


class Inner(NamedTuple):
    """The private part of the state."""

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
        return scaled_rows(root, setup.task.controls.broadcast("std", std))
    if setup.default_spread and options.adapt is None:
        return scaled_rows(root, spread_factor(progress(setup, state)))
    return root


def current_frame(setup: Setup, state: State) -> Frame:
    """The coordinates that this step regresses in."""
    return Frame(setup.task.controls.flatten(state.controls), spreads(current_root(setup, state)))


def _root_and_scales(setup: Setup, start: Array) -> tuple[Array, Scales]:
    options, bounds = setup.options, setup.task.bounds
    root = given_root(
        setup.task, options.std(0) if callable(options.std) else options.std, options.cov
    )
    root = None if root is None else jnp.asarray(root, start.dtype)
    scales = Scales.of(jnp, start, bounds, None if root is None else spreads(root))
    if root is None:
        root = SPREAD * scales.first
    elif callable(options.std):
        root = jnp.ones_like(start)
    root = scaled_rows(root, scales.width > 0)
    return jnp.diag(root) if options.adapt and root.ndim == 1 else root, scales


def _start_optimizer(setup: Setup, start: Array) -> PyTree:
    if setup.options.optimizer is None:
        return start_descent(start)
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
    """The history's first rows, cut on the host since JAX would compile each length."""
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
