"""Finds the estimator that a name, an object or a function stands for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeGuard

from jaxenopt._checks import one_of
from jaxenopt._types import PyTree
from jaxenopt.controls.labels import labels_of
from jaxenopt.estimators import groups, kernel, members
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.functions import PlainFunction

BUILT_IN: dict[str, Estimator] = {
    name: value
    for module in (members, groups, kernel)
    for name, value in vars(module).items()
    if isinstance(value, Estimator) and value is not members.simplex
}
# The ensemble gradient of a robust objective is the plain estimate.
BUILT_IN["ensemble_gradient"] = dataclasses.replace(members.plain, name="ensemble_gradient")

AnyEstimator = Estimator | PlainFunction
EstimatorLike = str | Callable[..., PyTree]  # A name, an `Estimator`, or a plain function.


def resolve(estimator: EstimatorLike, name: str | None = None) -> AnyEstimator:
    """The estimator, renamed if `name` is given."""
    if estimator is members.ensemble_gradient:
        estimator = "ensemble_gradient"
    if estimator is members.simplex_gradient:
        estimator = members.simplex
        name = name or "simplex_gradient"
    if isinstance(estimator, str):
        estimator = BUILT_IN[one_of("estimator", estimator, BUILT_IN)]
    if isinstance(estimator, Estimator | PlainFunction):
        if name is None or name == estimator.name:
            return estimator
        return dataclasses.replace(estimator, name=name)
    if not callable(estimator):
        raise TypeError(
            f"An estimator is a name or a function of (loss, xs, us), but got {estimator!r:.60}."
        )
    inner = estimator.func if isinstance(estimator, functools.partial) else estimator
    name = name or str(getattr(inner, "__name__", type(inner).__name__))
    if not isinstance(inner, Estimator):
        return PlainFunction(name, estimator)
    options = getattr(estimator, "keywords", {})
    if set(options) <= set(inner.setting_names()):
        if labelled := [option for option, value in options.items() if labels_of(value)]:
            raise TypeError(
                f"Here the labels of {labelled[0]}= cannot be matched with the realisations'. "
                f"Pass an array in their order, such as {labelled[0]}.loc[xs.index].to_numpy()."
            )
        return dataclasses.replace(inner, name=name, settings=inner.settings_with(options))
    return PlainFunction(name, estimator, inner.groups)


def is_ours(estimator: AnyEstimator) -> TypeGuard[Estimator]:
    """Whether the estimator, with its default options, runs none of a user's code."""
    return isinstance(estimator, Estimator) and estimator.is_ours(estimator.settings)
