"""The surrogate method. `solver.py` has its step. It knows nothing of files or executors."""

from collections.abc import Mapping

from jaxenopt._types import PyTree
from jaxenopt.optimisation.method import Method, Offer
from jaxenopt.optimisation.surrogate.sizes import MOST
from jaxenopt.optimisation.task.task import Task


def _make(*arguments: PyTree, **options: PyTree) -> Method:
    from jaxenopt.optimisation.surrogate.method import Surrogate  # SciPy is slow to import.

    return Surrogate(*arguments, **options)


_OPTIONS = dict.fromkeys(("std", "cov", "size", "earlier"))


def _can_take(task: Task, given: Mapping[str, PyTree]) -> bool:
    """Whether it takes these options. It adapts its own spread, so a schedule is refused."""
    fits = max(task.count, task.controls.size) <= MOST
    return fits and given.keys() <= _OPTIONS.keys() and not callable(given.get("std"))


OFFER = Offer("surrogate", _make, _OPTIONS, constrained=True, estimates_steps=True, suits=_can_take)
