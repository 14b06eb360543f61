"""EnOpt as pure functions, which evaluate the task's own loss inside the JAX program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import single_key
from jaxenopt._cpu import blockwise
from jaxenopt._jax.programs import compiled, run
from jaxenopt._jax.sharding import either, replicated, typed_as_after
from jaxenopt._types import KeyLike, Loss, PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.controls.trees import as_arrays
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.enopt import solver
from jaxenopt.optimisation.enopt.setup import DEFAULTS, Options, Setup
from jaxenopt.optimisation.enopt.state import (
    State,
    history_row,
    is_active,
    result_of,
    state_before_start,
)
from jaxenopt.optimisation.record.result import History, Result
from jaxenopt.optimisation.task.task import Task, split_options


class EnOpt(NamedTuple):
    """Two pure functions, for jit, scan, vmap and grad.

    Attributes:
        init: `init(start)` evaluates ℓ(X, μ) and gives the first `State`.
        step: `step(key, state)` gives the next state and its row of `History`. Once the status is
            not `OK`, it evaluates nothing and changes nothing.
    """

    init: Callable[[PyTree], State]
    step: Callable[[KeyLike, State], tuple[State, History]]


def enopt(loss: Loss, xs: PyTree, **options: PyTree) -> EnOpt:
    """EnOpt as an init/step pair.

    It takes the options of `minimize`, except `key`, `method`, `constraints`, `earlier`,
    `checkpoint`, `overwrite`, `callback` and `progress`.
    Without `steps` or `budget` it never ends, and the default step and spread decay slowly.

    Examples:
        >>> method = eo.enopt(lambda x, u: ((u - x) ** 2).sum(), [1.0, 3.0], lower=-5, upper=5)
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> state, rows = jax.lax.scan(lambda s, k: method.step(k, s), method.init([0.0]), keys)
        >>> print(state.best_controls.round(1))
        [2.]
    """
    asked, own = split_options(options, DEFAULTS)

    labelled: list[PyTree] = []  # A state holds arrays, so the start's labels are kept here.

    def setup_for(controls: PyTree) -> Setup:
        return Setup.of(Task.of(loss, xs, next(iter(labelled), controls), asked), Options(**own))

    def init(start: PyTree) -> State:
        labelled[:] = [start] if any(map(is_pandas, jax.tree.leaves(start))) else []
        setup = setup_for(start)
        setup.task.checked_start(start)
        return run(lambda start: _init(setup, start)[0], as_arrays(start))

    def step(key: KeyLike, state: State) -> tuple[State, History]:
        return run(functools.partial(_step, setup_for(state.controls)), single_key(key), state)

    return EnOpt(init, step)


def _driven(
    setup: Setup, routine: Callable[..., solver.Rounds], *arguments: PyTree
) -> tuple[State, History]:
    def evaluate(pairs: Pairs) -> Array:
        values = functools.partial(setup.task.evaluator.listed, pairs)
        return either(is_active(pairs), values, lambda: jnp.zeros_like(jax.eval_shape(values)))

    rounds = routine(setup, lambda piece, *rest: piece(setup, *rest), *arguments)
    _, lists = next(rounds)
    while True:
        try:
            _, lists = rounds.send(tuple(map(evaluate, lists)))
        except StopIteration as finished:
            return finished.value


def _init(setup: Setup, start: PyTree) -> tuple[State, History]:
    return _driven(setup, solver.init, state_before_start(setup, start))


def _step(setup: Setup, key: Array, state: State) -> tuple[State, History]:
    """One step, or none if the run has ended."""
    return either(
        state.running,
        lambda: _driven(setup, solver.step, key, state),
        lambda: (state, history_row(setup, state)),
    )


def run_in_jax(task: Task, key: Array, start: PyTree, traced: bool, **options: PyTree) -> Result:
    """A whole run as one program."""
    setup = Setup.of(task, Options(**options))
    task.checked_start(start)

    def all_steps(key: Array, start: PyTree) -> tuple[State, History, History]:
        (state, first), step = _init(setup, start), functools.partial(_step, setup, key)
        state, later = jax.lax.scan(
            lambda state, _: step(state), typed_as_after(step, state), length=setup.most_steps
        )
        return state, first, later

    def whole_run(key: Array, start: PyTree) -> tuple[State, History]:
        steps = functools.partial(all_steps, *replicated((key, start)))
        # A simulator wants its pairs in as few batches as can be.
        in_blocks = traced and isinstance(task.evaluator, JaxEvaluator)
        state, first, later = blockwise(steps) if in_blocks else steps()
        return state, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

    arrays = as_arrays(start)
    program = jax.jit(whole_run) if traced else compiled(whole_run, key, arrays)
    state, history = program(key, arrays)
    return result_of(state, history, exact=isinstance(task.evaluator, JaxEvaluator))
