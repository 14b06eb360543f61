"""EnOpt as pure functions, which evaluate the task's own loss inside the JAX program."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxenopt._checks import is_transformed, on_device, single_key
from jaxenopt._cpu import blockwise
from jaxenopt._jax.frozen import Frozen, TracedOnce
from jaxenopt._jax.jaxprs import work
from jaxenopt._jax.programs import PROGRAMS, compiled, default_platform, options_for, run
from jaxenopt._jax.sharding import either, replicated, typed_as_after
from jaxenopt._jax.stages import Call, Prepared, Staged, apart
from jaxenopt._types import KeyLike, Loss, PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.estimator import Estimator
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
from jaxenopt.status import Status

_FEW_STEPS = 500  # Each takes the host about a millisecond.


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


def _evaluated(setup: Setup, pairs: Pairs) -> Array:
    values = functools.partial(setup.task.evaluator.listed, pairs)
    if isinstance(setup.task.evaluator, JaxEvaluator):
        values = functools.partial(blockwise, values, small=True)
    return either(is_active(pairs), values, lambda: jnp.zeros_like(jax.eval_shape(values)))


def _driven(
    setup: Setup,
    evaluate: Callable[[Pairs], Array],
    routine: Callable[..., solver.Rounds],
    *arguments: PyTree,
) -> tuple[State, History]:
    rounds = routine(setup, lambda piece, *rest: piece(setup, *rest), *arguments)
    _, lists = next(rounds)
    while True:
        try:
            _, lists = rounds.send(tuple(map(evaluate, lists)))
        except StopIteration as finished:
            return finished.value


def _init(setup: Setup, start: PyTree) -> tuple[State, History]:
    return _driven(
        setup, functools.partial(_evaluated, setup), solver.init, state_before_start(setup, start)
    )


def _step(setup: Setup, key: Array, state: State) -> tuple[State, History]:
    """One step, or none if the run has ended."""
    return either(
        state.running,
        lambda: _driven(setup, functools.partial(_evaluated, setup), solver.step, key, state),
        lambda: (state, history_row(setup, state)),
    )


class _Rounds:
    """Serves one shape of round, as the only program that holds the loss."""

    capacity = 1

    def __init__(self, listed: Callable[[Pairs], Array], calls: int, call: Call) -> None:
        self._structure = cast(PyTreeDef, call.name)
        pairs = self._structure.unflatten(call.types)
        self._program = compiled(listed, pairs, calls=calls, scalars=True)
        result = jax.eval_shape(listed, pairs)
        self._blank = np.zeros(result.shape, result.dtype)

    def __call__(self, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        pairs = self._structure.unflatten(each[0] for each in arguments)
        return np.asarray(self._program(pairs)) if pairs.active.all() else self._blank


def _in_stages(setup: Setup, key: Array, start: PyTree) -> tuple[State, History]:
    """A run whose loss is compiled apart, so that an edit of it compiles nothing else."""
    listed, calls = TracedOnce(setup.task.evaluator.listed), setup.most_steps or 1

    def evaluate(pairs: Pairs) -> Array:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, pairs))
        one = functools.partial(apart, structure, jax.eval_shape(listed, pairs))
        return jax.vmap(one)(*(leaf[None] for leaf in leaves))[0]

    def compiler(program: Frozen, function: Loss, _: object) -> Loss:
        options = options_for(calls * work(program.program))
        return PROGRAMS.once(
            (program, "stage", *options), lambda: jax.jit(function, compiler_options=options)
        )

    def first(start: PyTree) -> tuple[State, History]:
        return _driven(setup, evaluate, solver.init, state_before_start(setup, start))

    server = functools.cache(functools.partial(_Rounds, listed, calls))
    state, row = Prepared(Staged(first, start), compiler, server)({}, start)
    later = Staged(functools.partial(_driven, setup, evaluate, solver.step), key, state)
    step, rows = Prepared(later, compiler, server), [row]
    while int(state.status) == Status.OK:
        state, row = step({}, key, state)
        rows.append(row)
    return on_device((state, jax.tree.map(lambda *each: np.stack(each), *rows)))


def _is_short(setup: Setup, arguments: PyTree) -> bool:
    """Whether it is a run on one CPU, whose steps take the host less than compiling them again."""
    task, leaves = setup.task, jax.tree.leaves((arguments, setup.task.evaluator.xs))
    sharded = any(isinstance(leaf, Array) and len(leaf.devices()) > 1 for leaf in leaves)
    ours = isinstance(task.evaluator, JaxEvaluator) and isinstance(
        setup.options.estimator, Estimator
    )
    # Between stages NaN stands for what is not known, and `debug_nans` would take it for a fault.
    plain = default_platform() == "cpu" and not sharded and not jax.config.values["jax_debug_nans"]
    return ours and plain and (setup.most_steps or np.inf) <= _FEW_STEPS


def run_in_jax(task: Task, key: Array, start: PyTree, traced: bool, **options: PyTree) -> Result:
    """A whole run, as one program unless it is short."""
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
    program: Callable[[Array, PyTree], tuple[State, History]]
    if traced:
        program = jax.jit(whole_run)
    elif not is_transformed() and _is_short(setup, (key, arrays)):
        program = functools.partial(_in_stages, setup)
    else:
        program = compiled(whole_run, key, arrays)
    state, history = program(key, arrays)
    return result_of(state, history, exact=isinstance(task.evaluator, JaxEvaluator))
