"""What a method must do to be driven from the host, and the methods that there are."""

import pkgutil
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxenopt._checks import one_of
from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.enopt.setup import DEFAULTS
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.surrogate.sizes import is_worth_it
from jaxenopt.optimisation.task.task import Task


class Method(Protocol):
    """It proposes pairs, and takes their values."""

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        """Refuse whatever is wrong with the options, before any simulation."""

    def begin(self, step: Step | None, recall: Callable[[np.ndarray], Simulated]) -> None:
        """Go to the start, or to where this step left off. `recall` gives simulations by id.

        If the step ended the run at limits that are now wider, the run goes on.
        """

    def propose(self) -> tuple[str, Pairs] | None:
        """The next round's purpose and its list of pairs, or None if the run has ended."""

    def take(self, simulated: Simulated) -> Step | None:
        """The values of the round last proposed. If that completes a step, this returns it."""

    @property
    def scales(self) -> np.ndarray:
        """A typical length for each control, against which points are compared."""

    @property
    def expected_cost(self) -> int:
        """About how many simulations the whole run takes."""

    def described(self) -> dict[str, Json]:
        """Its settings, by which a checkpoint is known to be this run's."""


class Offer(NamedTuple):
    """A method, which is imported only when it is used."""

    path: str
    options: tuple[str, ...]
    constrained: bool  # Whether it takes constraints.

    def load(self) -> type[Method]:
        return pkgutil.resolve_name(f"jaxenopt.optimisation.{self.path}")


METHODS = {
    "enopt": Offer("enopt.on_host:EnOptOnHost", tuple(DEFAULTS), False),
    "surrogate": Offer("surrogate.on_host:Surrogate", ("std", "cov", "size", "earlier"), True),
}
OPTIONS = tuple(dict.fromkeys(name for offer in METHODS.values() for name in offer.options))


def choose_method(asked: str | None, task: Task, given: Collection[str]) -> str:
    """The method for a run on the host, where these of the methods' options were given."""
    name = one_of("method", asked, (None, *METHODS))
    if name is None:
        needed = task.is_constrained or "earlier" in given
        name = "surrogate" if needed or (not given and is_worth_it(task)) else "enopt"
    if task.is_constrained and not METHODS[name].constrained:
        raise TypeError(f"method={name!r} takes only bounds. For constraints, use 'surrogate'.")
    if foreign := [option for option in given if option not in METHODS[name].options]:
        why = "" if asked else ", which constraints= and earlier= need"
        raise TypeError(f"{foreign[0]}= is no option of method={name!r}{why}. Leave it out.")
    return name
