"""EnOpt as a `Method`: it proposes pairs, and takes their values from whoever has run them."""

import functools
from collections.abc import Callable, Generator, Hashable
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxenopt._jax.programs import compiled
from jaxenopt._types import PyTree
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.enopt import solver
from jaxenopt.optimisation.enopt.options import NAMES, Options
from jaxenopt.optimisation.enopt.search import optimizer_step
from jaxenopt.optimisation.enopt.setup import Setup
from jaxenopt.optimisation.enopt.state import result_of, state_before_start
from jaxenopt.optimisation.record.result import History, Result
from jaxenopt.optimisation.task.task import Task
from jaxenopt.status import Status


class EnOptOnHost:
    """Runs `solver`'s generators, with each pure piece compiled."""

    OPTIONS: ClassVar[tuple[str, ...]] = NAMES

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        self._setup = setup = Setup.of(task, Options(**options))
        if not isinstance(setup.options.estimator, Estimator):
            raise TypeError(
                f"{setup.options.estimator.name} is a plain function, which cannot name its pairs "
                "in advance. Write it with eo.define_estimator."
            )
        self._key, self._state = key, compiled(lambda: state_before_start(setup, start))()
        zeros = jax.ShapeDtypeStruct((task.controls.size,), task.controls.dtype)
        jax.eval_shape(
            functools.partial(optimizer_step, setup), self._state, zeros
        )  # It may refuse.
        self._programs: dict[Hashable, Callable[..., PyTree]] = {}
        self._rows: list[History] = []
        self._run = self._rounds()
        self._proposed = next(self._run, None)

    def _apply(self, piece: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        shapes = piece, *map(np.shape, jax.tree.leaves(arguments))
        if shapes not in self._programs:
            bound, calls = functools.partial(piece, self._setup), self._setup.most_steps or 1
            self._programs[shapes] = compiled(bound, *arguments, calls=calls)
        return self._programs[shapes](*arguments)

    def _rounds(self) -> Generator[tuple[str, Pairs], np.ndarray, None]:
        setup = self._setup
        routine, results = solver.init(setup, self._apply, self._state), None
        while True:
            try:
                purpose, lists = routine.send(results)  # type: ignore[arg-type]
            except StopIteration as finished:
                self._state, row = finished.value
                self._rows.append(jax.device_get(row))
                if int(self._state.status) != Status.OK:
                    return
                routine, results = solver.step(setup, self._apply, self._key, self._state), None
                continue
            lists = jax.device_get(lists)
            indices = np.concatenate([pairs.indices for pairs in lists])
            values = np.zeros(len(indices))
            if lists[0].active:
                controls = np.concatenate([pairs.controls for pairs in lists], 1)
                values = yield purpose, Pairs(controls, indices=indices)  # type: ignore[arg-type]
            ends = np.cumsum([len(pairs.indices) for pairs in lists])
            results = tuple(np.split(values.astype(setup.task.controls.dtype)[:, None], ends[:-1]))

    def propose(self) -> tuple[str, Pairs] | None:
        return self._proposed

    def take(self, values: np.ndarray) -> None:
        try:
            self._proposed = self._run.send(values)
        except StopIteration:
            self._proposed = None

    def result(self) -> Result | None:
        if not self._rows:
            return None
        return result_of(self._state, jax.tree.map(lambda *rows: np.stack(rows), *self._rows))

    @property
    def scales(self) -> np.ndarray:
        return np.asarray(self._state.inner.ranges)

    @property
    def expected_cost(self) -> int:
        setup = self._setup
        return (
            setup.task.budget or setup.task.count + (setup.most_steps or 0) * setup.least_step_cost
        )

    def described(self) -> dict[str, PyTree]:
        return {"size": self._setup.options.size, "estimator": self._setup.options.estimator.name}
