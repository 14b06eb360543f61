"""The surrogate method. `solver.py` has its step. It knows nothing of files or executors."""

from collections.abc import Mapping

from jaxenopt._types import PyTree
from jaxenopt.optimisation.method import Method, MethodSpec
from jaxenopt.optimisation.task.task import Task

_MOST = 1000  # Controls, or realisations. The model's arrays grow with the square of both.
_OPTIONS = dict.fromkeys(("std", "cov", "size", "earlier"))


def _make(task: Task, *arguments: PyTree, **options: PyTree) -> Method:
    from jaxenopt.optimisation.surrogate.solver import Surrogate  # SciPy is slow to import.

    if not suits(task, {}):
        raise ValueError(
            f"The surrogate method takes up to {_MOST} controls and realisations, but "
            f"here are {task.controls.size} and {task.count}. Use fewer, or method='enopt'."
        )
    return Surrogate(task, *arguments, **options)


def suits(task: Task, given: Mapping[str, PyTree]) -> bool:
    """Whether it takes these options. It adapts its own spread, so a schedule is refused."""
    fits = max(task.count, task.controls.size) <= _MOST
    return fits and given.keys() <= _OPTIONS.keys() and not callable(given.get("std"))


SPEC = MethodSpec("surrogate", _make, _OPTIONS)
