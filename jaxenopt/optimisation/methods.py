"""The methods that there are, and the choice among them."""

from collections.abc import Collection, Mapping

import jax
import numpy as np

from jaxenopt._checks import one_of
from jaxenopt._types import PyTree
from jaxenopt.optimisation import enopt, surrogate
from jaxenopt.optimisation.method import Offer
from jaxenopt.optimisation.task.task import Task

METHODS = {offer.name: offer for offer in (surrogate.OFFER, enopt.OFFER)}  # The preferred first.
OPTIONS = {name: default for offer in METHODS.values() for name, default in offer.options.items()}


def estimates_steps(method: str) -> bool:
    """Whether a step's value may be a model's. An evaluation's record names no method."""
    return method in METHODS and METHODS[method].estimates_steps


def given_options(options: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Those of the methods' options that differ from their defaults."""

    def is_default(value: PyTree, default: PyTree) -> bool:
        return value is None or (isinstance(value, int) and value == default)

    return {n: v for n, v in options.items() if n in OPTIONS and not is_default(v, OPTIONS[n])}


def _able(asked: str | None, constrained: bool, given: Collection[str]) -> list[Offer]:
    """The methods that can take the constraints and the earlier simulations."""
    one_of("method", asked, (None, *sorted(METHODS)))
    return [
        offer
        for offer in METHODS.values()
        if asked in (None, offer.name)
        and (offer.constrained or not constrained)
        and ("earlier" in offer.options or "earlier" not in given)
    ]


def traceable_method(options: Mapping[str, PyTree]) -> Offer | None:
    """The method that makes one JAX program of a run with these options of `minimize`, if any."""
    constraints = options.get("constraints")
    free = constraints is None or (isinstance(constraints, list | tuple) and not constraints)
    free &= not any(map(np.any, jax.tree.leaves(options.get("integrality"))))
    able = _able(options.get("method"), not free, given_options(options))
    return next((offer for offer in able if offer.in_jax), None)


def choose_method(asked: str | None, task: Task, given: Mapping[str, PyTree]) -> Offer:
    """The method for a run on the host, where these of the methods' options were given."""
    able = _able(asked, task.is_constrained, given)
    offer = METHODS[asked] if asked else next((o for o in able if o.suits(task, given)), able[0])
    if task.is_constrained and not offer.constrained:
        other = _able(None, True, ())[0].name
        raise TypeError(
            f"method={asked!r} takes only bounds. For constraints or integers, use {other!r}."
        )
    if foreign := [option for option in given if option not in offer.options]:
        why = "" if asked else ", which constraints=, integrality= and earlier= need"
        raise TypeError(f"{foreign[0]}= is no option of method={offer.name!r}{why}. Leave it out.")
    return offer
