"""The method that remembers. `solver.py` has its step. It knows nothing of files or executors."""

from jaxenopt._types import PyTree
from jaxenopt.optimisation.method import Method, Offer
from jaxenopt.optimisation.surrogate.sizes import is_worth_it


def _make(*arguments: PyTree, **options: PyTree) -> Method:
    from jaxenopt.optimisation.surrogate.method import Surrogate  # SciPy is slow to import.

    return Surrogate(*arguments, **options)


OFFER = Offer(
    "surrogate",
    _make,
    dict.fromkeys(("std", "cov", "size", "earlier")),
    constrained=True,
    estimates_steps=True,
    suits=lambda task, given: not given and is_worth_it(task),
)
