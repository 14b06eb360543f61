"""Lets a JAX loss stand in for a simulator, so that its run has a record."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxenopt._jax.programs import compiled
from jaxenopt._types import Loss, PyTree
from jaxenopt.evaluation.outputs import Name, Outputs
from jaxenopt.evaluation.pairs import MEAN_MODEL, Pairs
from jaxenopt.optimisation.task.task import Task, TaskOptions
from jaxenopt.simulators.batch import Batch
from jaxenopt.simulators.guard import Call
from jaxenopt.simulators.simulator import Simulator

_OF_THE_LOSS = ("objective", "constraints", "weights", "x_mean")


class _Traced(Simulator):
    """Evaluates a whole round in one program."""

    def __init__(self, task: Task) -> None:
        super().__init__(self._outputs, batched=True)
        self._evaluator, self._names = task.evaluator, tuple[Name, ...]()
        self._programs: dict[tuple[int, bool], Loss] = {}
        self._evaluator.select = self._all
        shapes = jax.ShapeDtypeStruct((task.controls.size, 1), task.controls.dtype)
        jax.eval_shape(lambda u: self._evaluator.listed(Pairs(u, indices=np.zeros(1, int))), shapes)
        task.needs.settled(self._names)

    def _all(self, outputs: Outputs) -> PyTree:
        self._names = outputs.names
        return outputs.values

    def _call(self, batch: Batch, rows: np.ndarray) -> Call:
        return Call(self._outputs, (batch.indices[rows], batch.points[rows].T), len(rows))

    def _outputs(self, indices: np.ndarray, controls: np.ndarray) -> dict[Name, np.ndarray]:
        pairs = Pairs(controls, "mean" if indices[0] == MEAN_MODEL else "own", indices=indices)  # type: ignore[arg-type]
        if (kind := (len(indices), pairs.meet == "mean")) not in self._programs:
            self._programs[kind] = compiled(self._evaluator.listed, pairs, calls=100)
        return dict(zip(self._names, np.asarray(self._programs[kind](pairs)).T, strict=True))


def simulator_for(
    loss: Loss, xs: PyTree, start: PyTree, given: Mapping[str, PyTree]
) -> tuple[Simulator, PyTree]:
    """The simulator and its start, which for a JAX loss is in the precision that JAX has now."""
    if isinstance(loss, Simulator):
        return loss, start
    options = TaskOptions(**{n: given[n] for n in _OF_THE_LOSS if n in given})
    task = Task.of(loss, xs, start, options)
    return _Traced(task), task.controls.present(np.asarray(task.flat(start)))
