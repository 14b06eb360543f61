"""EnOpt as a `Method`: it proposes pairs, and takes their values from whoever has run them."""

import functools
from collections.abc import Callable, Generator, Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import on_device
from jaxenopt._jax.keys import is_key, keys_as_words
from jaxenopt._jax.programs import compiled
from jaxenopt._storage import sketch
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.controls import on_host
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.enopt import safeguards, solver
from jaxenopt.optimisation.enopt.search import optimizer_step
from jaxenopt.optimisation.enopt.setup import Options, Setup
from jaxenopt.optimisation.enopt.state import State, state_before_start
from jaxenopt.optimisation.method import Course, Proposal, Recall
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.record.result import History
from jaxenopt.optimisation.task.task import Task
from jaxenopt.status import Status

_AT_A_LIMIT = Status.BUDGET_SPENT, Status.STEPS_DONE, Status.NO_PROGRESS


def _stored(state: State) -> dict[str, np.ndarray]:
    """The state's leaves by their paths, so that a state with more fields can be filled too."""
    plain = jax.tree.leaves_with_path(keys_as_words(state))
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in plain}


def _restored(blank: State, stored: dict[str, np.ndarray]) -> State:
    def fill(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        found = stored.get(jax.tree_util.keystr(path))
        if found is None:
            return leaf
        if is_key(leaf):
            return jax.random.wrap_key_data(on_device(found), impl=jax.random.key_impl(leaf))
        return on_device(found.view(leaf.dtype) if found.dtype.kind == "V" else found)

    return jax.tree.map_with_path(fill, blank)


def _first_steps(setup: Setup, state: State) -> Array:
    """The optimiser's steps for two fixed gradients, which identify it in a checkpoint."""
    gradient = jnp.cos(jnp.arange(setup.task.controls.size, dtype=setup.task.controls.dtype))
    state = state._replace(value=jnp.ones_like(state.value))
    first, memory = optimizer_step(setup, state, gradient)
    return first + optimizer_step(setup, state.with_inner(optimizer=memory), 0.5 - gradient)[0]


def resumed(settings: Mapping[str, Json]) -> dict[str, PyTree]:
    """The options of a stored run. Its size is kept, since the default follows the budget."""
    return {"size": settings["size"]}


def can_propose(options: Mapping[str, PyTree]) -> bool:
    """Whether the pairs are known in advance. A plain function's are not."""
    return options.get("estimator") is None or isinstance(resolve(options["estimator"]), Estimator)


class EnOptMethod:
    """Runs `solver`'s generators, with each pure piece compiled."""

    takes_any_pairs = False

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        self._setup = setup = Setup.of(task, Options(**options))
        if not isinstance(setup.options.estimator, Estimator):
            raise TypeError(
                f"{setup.options.estimator.name} is a plain function, which cannot name its pairs "
                "in advance. Write it with eo.define_estimator."
            )
        self._programs: dict[Hashable, Callable[..., PyTree]] = {}
        self._key, self._blank = key, self._apply(lambda setup: state_before_start(setup, start))
        # This also refuses an optimiser that cannot work here.
        own = setup.options.optimizer is not None
        self._optimizer = sketch(self._apply(_first_steps, self._blank)) if own else None

    def _apply(self, piece: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        shapes = piece, *map(np.shape, jax.tree.leaves(arguments))
        if shapes not in self._programs:
            bound, calls = functools.partial(piece, self._setup), self._setup.most_steps or 1
            self._programs[shapes] = compiled(bound, *arguments, calls=calls)
        with jax.debug_nans(False):  # No loss runs here, and NaN stands for what is not known.
            return self._programs[shapes](*arguments)

    def course(self, last: Step | None, recall: Recall) -> Course:
        state = None if last is None else self._resumed(last)
        while state is None or int(state.status) == Status.OK:
            state, row = yield from self._one_step(state)
            yield self._describe(state, row)

    def _resumed(self, last: Step) -> State:
        """The step's state, running again if the limits that ended it are now wider."""
        state, task = _restored(self._blank, last.state), self._setup.task
        retuned = int(state.status) == Status.CONVERGED and last.limits[2] != task.tolerance
        stopped = retuned or int(state.status) in _AT_A_LIMIT
        spent = int(state.evaluations) + self._setup.reserve
        room = spent <= (task.budget or spent) and int(state.steps) < (task.steps or np.inf)
        wider = stopped and room and last.limits != list(task.limits)
        return state._replace(status=self._blank.status) if wider else state

    def _one_step(
        self, state: State | None
    ) -> Generator[Proposal, Simulated, tuple[State, History]]:
        """The start, or the step from this state. It yields only the rounds that are needed."""
        setup, results = self._setup, None
        if state is None:
            routine = solver.init(setup, self._apply, self._blank)
        else:
            routine = solver.step(setup, self._apply, self._key, state)
        while True:
            try:
                purpose, lists = routine.send(results)  # type: ignore[arg-type]
            except StopIteration as finished:
                return finished.value
            lists = jax.device_get(lists)
            indices = np.concatenate([pairs.indices for pairs in lists])
            values = np.zeros((len(indices), 1))
            if lists[0].active:
                controls = np.concatenate([pairs.controls for pairs in lists], 1)
                values = (yield purpose, host_pairs(controls, indices)).values
            ends = np.cumsum([len(pairs.indices) for pairs in lists])
            results = tuple(np.split(values.astype(setup.task.controls.dtype), ends[:-1]))

    def _describe(self, state: State, row: History) -> Step:
        vectors = {name: on_host(getattr(row, name)) for name in ("controls", "gradient", "std")}
        ended = int(state.status) != Status.OK
        error = float(self._apply(safeguards.standard_error, state)) if ended else np.nan
        return Step(
            row={name: vectors.get(name, on_host(part)[0]) for name, part in row._asdict().items()},
            controls=on_host(state.best_controls),
            value=np.asarray(state.best_value),
            status=int(state.status),
            missing=int((~np.asarray(state.inner.best_scores.measured)).sum()),
            state=_stored(state),
            standard_error=None if np.isnan(error) else error,
        )

    @property
    def scales(self) -> np.ndarray:
        return np.asarray(self._blank.inner.ranges)

    @property
    def expected_cost(self) -> int:
        setup, task = self._setup, self._setup.task
        return task.budget or task.count + (setup.most_steps or 0) * setup.least_step_cost

    def described(self) -> dict[str, Json]:
        options = self._setup.options
        plain = "size", "sampling", "precondition", "backtracks", "sample", "adapt"
        own = getattr(options.estimator, "settings", None)
        std = [options.std(step) for step in (0, 1, 7)] if callable(options.std) else None
        root = None if options.std is None and options.cov is None else self._blank.inner.root
        given = {"std or cov": std or root, "the estimator's options": own}
        return {
            "estimator": options.estimator.name,
            "optimizer": self._optimizer,
            "reg": sketch(options.reg),
            **{name: getattr(options, name) for name in plain},
            **{
                name: sketch(np.concatenate([[], *map(np.ravel, jax.tree.leaves(tree))]))
                for name, tree in given.items()
            },
        }
