"""The methods that there are, and the choice among them."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxenopt._checks import one_of
from jaxenopt._types import Keywords, PyTree
from jaxenopt.optimisation import enopt, surrogate
from jaxenopt.optimisation.method import Offer
from jaxenopt.optimisation.task.task import Task, TaskOptions, split_options

METHODS = {"surrogate": surrogate.OFFER, "enopt": enopt.OFFER}
_OPTIONS = {"method": None, **surrogate.OFFER.options, **enopt.OFFER.options}


def sort_options(options: Mapping[str, PyTree]) -> tuple[TaskOptions, str | None, Keywords]:
    """The task's options, the method's name, and those of its options that are no defaults."""
    of_task, others = split_options(options, _OPTIONS)
    method = others.pop("method", None)
    one_of("method", method, (None, *sorted(METHODS)))
    given = {
        name: value
        for name, value in others.items()
        if value is not None and not (isinstance(value, int) and value == _OPTIONS[name])
    }
    return of_task.with_an_end(), method, given


def traceable_method(options: Mapping[str, PyTree]) -> Offer | None:
    """The method that makes one JAX program of a run with these options of `minimize`, if any."""
    constraints = options.get("constraints")
    is_plain = (
        options.get("method") in (None, "enopt")
        and options.get("earlier") is None
        and (constraints is None or (isinstance(constraints, list | tuple) and not constraints))
        and not any(map(np.any, jax.tree.leaves(options.get("integrality"))))
    )
    return enopt.OFFER if is_plain else None


def choose_method(asked: str | None, task: Task, given: Keywords) -> Offer:
    """The method for a run on the host, where these of the methods' options were given."""
    modelled = task.is_constrained or "earlier" in given or surrogate.OFFER.suits(task, given)
    spec = METHODS[asked or ("surrogate" if modelled else "enopt")]
    if task.is_constrained and not spec.constrained:
        raise TypeError(
            f"method={asked!r} takes only bounds. For constraints or integers, use 'surrogate'."
        )
    if foreign := [option for option in given if option not in spec.options]:
        why = "" if asked else ", which constraints=, integrality= and earlier= need"
        raise TypeError(f"{foreign[0]}= is no option of method={spec.name!r}{why}. Leave it out.")
    return spec
