"""The paper's method, in pure JAX. It knows nothing of files.

`solver.py` has its step. Here are the ways to drive that: as pure functions, as a whole run that
evaluates its own loss, and as a `Method`, which takes its values from whoever has run the pairs.
"""

import functools
from collections.abc import Callable, Generator, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_key, is_traced, is_transformed, keys_as_words, on_device, single_key
from jaxenopt._cpu import blockwise
from jaxenopt._fingerprint import sketch
from jaxenopt._jax.programs import compiled, default_platform, run
from jaxenopt._jax.sharding import either, replicated, typed_as_after
from jaxenopt._types import Json, KeyLike, Loss, PyTree
from jaxenopt.controls.controls import on_host
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.pairs import Pairs, host_pairs
from jaxenopt.optimisation.enopt import safeguards, solver
from jaxenopt.optimisation.enopt.setup import Setup, State
from jaxenopt.optimisation.method import Iterations, MethodSpec, Proposal, Recall, may_go_on
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.record.result import History, Result
from jaxenopt.optimisation.task.risk import is_built_in
from jaxenopt.optimisation.task.task import DEFAULT_STEPS, MOST_COUNT, Task, split_options
from jaxenopt.status import Status, readable

_DEFAULTS = Setup.__init__.__kwdefaults__ or {}
_FEW_STEPS = 500  # Each takes the host about a millisecond.
_STRETCH = 2**16  # A longer run returns to the host once it has so many controls in its history.
_VECTORS = 3  # In a row of the history.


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

    It takes the options of `minimize`, except `key`, `method`, `constraints`, `integrality`,
    `earlier`, `validation`, `checkpoint`, `overwrite`, `callback` and `progress`.
    Without `steps` or `budget` it never ends, and the default step and spread decay slowly.

    Examples:
        >>> method = eo.enopt(lambda x, u: ((u - x) ** 2).sum(), [1.0, 3.0], lower=-5, upper=5)
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> state, rows = jax.lax.scan(lambda s, k: method.step(k, s), method.init([0.0]), keys)
        >>> print(state.best_controls.round(1))
        [2.]
    """
    asked, own = split_options(options, _DEFAULTS)
    labelled = None  # A state holds arrays, so a start with labels is kept here.

    def init(start: PyTree) -> State:
        nonlocal labelled
        setup = Setup(Task.of(loss, xs, start, asked), **own)
        labelled = start if any(setup.task.controls.labels) else None
        setup.task.checked_start(start)
        return run(lambda start: _traced(setup, solver.init, start)[0], as_arrays(start))

    def step(key: KeyLike, state: State) -> tuple[State, History]:
        task = Task.of(loss, xs, state.controls if labelled is None else labelled, asked)
        return run(functools.partial(_step, Setup(task, **own)), single_key(key), state)

    return EnOpt(init, step)


def _completed(rounds: solver.Rounds, evaluate: Callable[[Pairs], PyTree]) -> tuple[State, History]:
    _, lists = next(rounds)
    while True:
        try:
            _, lists = rounds.send(tuple(map(evaluate, lists)))
        except StopIteration as finished:
            return finished.value


def _traced(
    setup: Setup, routine: Callable[..., solver.Rounds], *arguments: PyTree
) -> tuple[State, History]:
    """The solver's `init` or `step`, with the loss inside the program."""

    def evaluate(pairs: Pairs) -> Array:
        values = functools.partial(setup.task.evaluator.listed, pairs)
        if setup.has_jax_loss:
            values = functools.partial(blockwise, values, small=True)
        return either(
            jnp.asarray(pairs.active), values, lambda: jnp.zeros_like(jax.eval_shape(values))
        )

    return _completed(
        routine(setup, lambda piece, *rest: piece(setup, *rest), *arguments), evaluate
    )


def _step(setup: Setup, key: Array, state: State) -> tuple[State, History]:
    """One step, or none if the run has ended."""
    return either(
        state.running,
        lambda: _traced(setup, solver.step, key, state),
        lambda: (state, setup.row(state)),
    )


def _compiling(setup: Setup, scalars: bool = False) -> solver.Apply:
    """An `apply` for the host, which traces a piece once for each form of its last argument.

    That is a round's pairs or their values, and no other argument changes its form.
    """
    programs: dict[Hashable, Loss] = {}

    def apply(piece: Loss, *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments[-1])
        form = piece, structure, *map(np.shape, leaves)
        if form not in programs:
            bound = functools.partial(piece, setup)
            programs[form] = compiled(
                bound, *arguments, calls=setup.most_steps or 1, scalars=scalars
            )
        with jax.debug_nans(False):  # Between the pieces, NaN stands for what is not known.
            return programs[form](*arguments)

    return apply


def _listed(setup: Setup, pairs: Pairs) -> Array:
    return setup.task.evaluator.listed(pairs)


def _steps(setup: Setup, length: int | None, key: Array, state: State) -> tuple[State, History]:
    """So many steps in one loop."""
    step = functools.partial(_step, setup, replicated(key))
    return jax.lax.scan(lambda state, _: step(state), typed_as_after(step, state), length=length)


def _as_one_program(setup: Setup, key: Array, start: PyTree) -> tuple[State, History]:
    """A run for a transformation to trace. Its history has a row for every possible step."""

    def all_steps() -> tuple[State, History, History]:
        state, first = _traced(setup, solver.init, replicated(start))
        state, later = _steps(setup, setup.most_steps, key, state)
        return state, first, later

    # A simulator wants its pairs in as few batches as can be.
    state, first, later = blockwise(all_steps) if setup.has_jax_loss else all_steps()
    # Joining them inside the blocks would make a batch of cheap runs a quarter slower.
    return state, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def _is_short(setup: Setup, *arguments: PyTree) -> bool:
    """Whether it is a run on one CPU, whose steps take the host less than compiling them again."""
    leaves = jax.tree.leaves((arguments, setup.task.evaluator.xs))
    return (
        (setup.most_steps or np.inf) <= _FEW_STEPS
        and setup.has_jax_loss
        and isinstance(setup.design.estimator, Estimator)
        and default_platform() == "cpu"
        and not any(isinstance(leaf, Array) and len(leaf.devices()) > 1 for leaf in leaves)
        # `debug_nans` is off between the pieces, where it would miss the user's own NaN.
        and not jax.config.values["jax_debug_nans"]
    )


def _from_host(setup: Setup, key: Array, start: PyTree) -> tuple[State, History]:
    """A run that takes time and memory only for the steps that it comes to.

    A short one has its loss compiled apart, so that an edit of it compiles nothing else.
    """
    apply = _compiling(setup)
    apply_loss = _compiling(setup, scalars=True)

    def evaluate(pairs: Pairs) -> PyTree:
        if pairs.active:
            return apply_loss(_listed, pairs)
        return np.zeros((pairs.controls.shape[1], 1), pairs.controls.dtype)

    def advance(key: Array, state: State) -> tuple[State, History]:
        return _completed(solver.step(setup, apply, key, state), evaluate)

    if _is_short(setup, key, start):
        state, row = _completed(solver.init(setup, apply, start), evaluate)
    else:
        state, row = run(lambda start: _traced(setup, solver.init, replicated(start)), start)
        most = setup.most_steps or 1
        length = min(_STRETCH // setup.task.controls.size + 1, most)
        steps = functools.partial(_steps, setup, length)
        advance = compiled(steps, key, state, calls=most / length)  # type: ignore[assignment]
    rows = [row]
    while int(state.status) == Status.OK:
        state, row = advance(key, state)
        rows.append(row)

    def joined(*parts: Array) -> np.ndarray:  # On the host, since JAX would compile each length.
        stacked = [np.asarray(part).reshape(-1, *parts[0].shape) for part in parts]
        return np.concatenate(stacked)[: int(state.steps) + 1]

    return state, on_device(jax.tree.map(joined, *rows))


def run_in_jax(task: Task, key: Array, start: PyTree, **options: PyTree) -> Result:
    """A whole run, with no record."""
    setup = Setup(task, **options)
    task.checked_start(start)
    start = as_arrays(start)
    if is_transformed() or task.tolerance is None:  # Then every step is to be kept.
        most = setup.most_steps or 1
        task.check_memory(setup.design.cost, _VECTORS * most)
        if task.budget is None and most * setup.least_step_cost > MOST_COUNT:
            raise ValueError(
                f"A run takes up to {MOST_COUNT:,} evaluations. Lower steps= or size=."
            )
    if is_transformed():
        state, history = jax.jit(functools.partial(_as_one_program, setup))(key, start)
    else:
        state, history = _from_host(setup, key, start)

    measured = state.inner.best_scores.measured
    missing = (~(measured if is_traced(measured) else np.asarray(measured))).sum(dtype=np.int32)
    counts: PyTree = state.steps, state.evaluations, state.failures, missing
    if not is_traced(state):
        counts = tuple(map(int, counts))
    best = state.best_controls, state.best_value
    error = 0.0 if setup.has_jax_loss else None
    return Result(*best, readable(state.status), *counts, history=history, standard_error=error)  # type: ignore[misc]


def _first_steps(setup: Setup, state: State) -> Array:
    """The optimiser's steps for two fixed gradients, which identify it in a checkpoint."""
    gradient = jnp.cos(jnp.arange(setup.task.controls.size, dtype=state.value.dtype))
    state = state._replace(value=jnp.ones_like(state.value))
    first, memory = solver.optimizer_step(setup, state, gradient)
    second, _ = solver.optimizer_step(setup, state.with_inner(optimizer=memory), 0.5 - gradient)
    return first + second


def _less_best(_: Setup, state: State) -> State:
    """The state, with its best value taken off all of its values."""
    best = state.best_value
    inner = state.inner
    settling = inner.settling
    return state._replace(value=state.value - best, best_value=0 * best).with_inner(
        scores=inner.scores._replace(values=inner.scores.values - best),
        best_scores=inner.best_scores._replace(values=inner.best_scores.values - best),
        first_value=inner.first_value - best,
        settling=settling._replace(means=settling.means - best, mark=settling.mark - best),
    )


class EnOptMethod:
    """Runs the solver's generators, with each pure piece compiled."""

    takes_any_pairs = False

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        self._setup = setup = Setup(task, **options)
        if not isinstance(setup.design.estimator, Estimator):
            raise TypeError(
                f"{setup.design.estimator.name} is a plain function, which cannot name its pairs "
                "in advance. Write it with eo.define_estimator."
            )
        # Whatever ends it early, a run must be able to keep the simulations of its first steps.
        first_steps = min(setup.most_steps or 0, DEFAULT_STEPS)
        task.check_memory(setup.design.cost, first_steps * setup.least_step_cost)
        task.checked_start(start)
        self._key = key
        self._start = as_arrays(start)
        # A level is taken off the values before they are narrowed to the controls' type, so that
        # their changes keep their digits. It follows the best value, unless a user's code runs.
        is_blind = setup.design.is_ours and setup.optimizer is None and is_built_in(task.risk)
        self._has_level = is_blind and task.controls.dtype != np.float64
        self._level: PyTree = None if self._has_level else 0.0
        self._apply = _compiling(setup)
        self._blank, _ = self._apply(solver.before_start, self._start)
        self.scales = np.asarray(self._blank.inner.ranges)
        steps_cost = (setup.most_steps or 0) * setup.least_step_cost
        self.expected_cost = task.budget or task.count + steps_cost

    def iterate(self, last: Step | None, recall: Recall) -> Iterations:
        setup = self._setup
        if last is None:
            state = yield from self._served(solver.init(setup, self._apply, self._start))
        else:
            state = self._restored(last)
            self._level = last.state.get("level", 0.0)
        while int(state.status) == Status.OK:
            if self._has_level:
                self._level = self._level + float(state.best_value)
                state = self._apply(_less_best, state)
            state = yield from self._served(solver.step(setup, self._apply, self._key, state))

    def _restored(self, last: Step) -> State:
        """The step's state, running again if the limits that ended it are now wider."""

        def fill(path: jax.tree_util.KeyPath, leaf: Array) -> PyTree:
            found = last.state.get(jax.tree_util.keystr(path))
            if found is None:
                return leaf
            if is_key(leaf):
                return jax.random.wrap_key_data(on_device(found), impl=jax.random.key_impl(leaf))
            # NumPy stores a type that is not its own, such as bfloat16, as raw bytes.
            return found.view(leaf.dtype) if found.dtype.kind == "V" else found.astype(leaf.dtype)

        task = self._setup.task
        state = jax.tree.map_with_path(fill, self._blank)._replace(
            controls=task.controls.unflatten(last.row["controls"].astype(task.controls.dtype)),
            best_controls=task.controls.unflatten(last.controls.astype(task.controls.dtype)),
        )
        has_room = self._setup.affords(state, self._setup.reserve)
        has_room &= state.steps < (task.steps or np.inf)
        if int(state.status) == Status.OK or not (has_room and may_go_on(last, task)):
            return state
        settling = self._blank.inner.settling._replace(means=state.inner.settling.means)
        return state._replace(status=self._blank.status).with_inner(settling=settling)

    def _served(self, rounds: solver.Rounds) -> Generator[Proposal | Step, Simulated, State]:
        """Propose those of the rounds that are needed, and then yield their step."""
        results: PyTree = None
        while True:
            try:
                purpose, lists = rounds.send(results)
            except StopIteration as finished:
                state, row = finished.value
                break
            lists = jax.device_get(lists)
            indices = np.concatenate([pairs.indices for pairs in lists])
            controls = np.concatenate([pairs.controls for pairs in lists], 1)
            values = np.zeros((len(indices), 1))
            if lists[0].active:
                values = (yield purpose, host_pairs(controls, indices)).values
            if self._level is None:
                self._level = np.ma.filled(np.ma.masked_invalid(values).mean(), 0.0)
            values = values - self._level
            ends = np.cumsum([len(pairs.indices) for pairs in lists])
            results = tuple(np.split(values.astype(controls.dtype), ends[:-1]))
        yield self._described_step(state, row)
        return state

    def _described_step(self, state: State, history: History) -> Step:
        row = {name: on_host(part) for name, part in history._asdict().items()}
        row["value"] += self._level
        row["best_value"] += self._level
        for name in "value", "best_value", "evaluations", "failures":
            row[name] = row[name][0]
        ended = int(state.status) != Status.OK
        error = float(self._apply(safeguards.standard_error, state)) if ended else np.nan
        leaves = jax.tree.leaves_with_path(keys_as_words(state))
        stored = {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
        return Step(
            row=row,
            controls=on_host(state.best_controls),
            value=row["best_value"],
            status=int(state.status),
            missing=int((~np.asarray(state.inner.best_scores.measured)).sum()),
            state=stored | {"level": np.asarray(self._level)},
            standard_error=None if np.isnan(error) else error,
        )

    def described(self) -> dict[str, Json]:
        def condensed(tree: PyTree) -> Json:
            return sketch(np.concatenate([[], *map(np.ravel, jax.tree.leaves(tree))]))

        setup = self._setup
        design = setup.design
        spread = None if setup.default_spread else self._blank.inner.root
        if callable(setup.std):
            spread = [setup.std(step) for step in (0, 1, 7)]
        return {
            "estimator": design.estimator.name,
            "optimizer": setup.optimizer and sketch(self._apply(_first_steps, self._blank)),
            "reg": design.reg if isinstance(design.reg, str) else sketch(design.reg),
            "size": design.size,
            "sampling": design.sampling,
            "precondition": setup.precondition,
            "backtracks": setup.backtracks,
            "sample": setup.sample,
            "adapt": setup.adapt,
            "std or cov": condensed(spread),
            "the estimator's options": condensed(
                (getattr(design.estimator, "settings", None), design.prior)
            ),
        }


SPEC = MethodSpec("enopt", EnOptMethod, _DEFAULTS)
