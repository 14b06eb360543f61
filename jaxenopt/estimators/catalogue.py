"""Finds and runs the estimator that a name, an object or a plain function stands for."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import finite_array, is_traced, one_of
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls, restored
from jaxenopt.controls.labels import is_pandas, labels_of
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators import kernel, members
from jaxenopt.estimators.arguments import Options, flat_call
from jaxenopt.estimators.costs import CheapModel, at_a_cost, costs_in
from jaxenopt.estimators.definition import Ensemble
from jaxenopt.estimators.estimator import Estimate, Estimator, no_answer
from jaxenopt.estimators.priors import checked_priors
from jaxenopt.evaluation.evaluator import (
    BlackBox,
    called,
    columns_of,
    in_one_order,
    of_vectors,
    returned_array,
    with_names,
)
from jaxenopt.regression.posterior import checked_reg
from jaxenopt.status import Status, first_status, readable


@dataclass(frozen=True, eq=False)
class PlainFunction:
    """An estimator that evaluates the loss by itself."""

    name: str
    function: Callable[..., PyTree]
    groups: str | None = None
    fixed: ClassVar[Mapping[str, PyTree]] = {}  # As an `Estimator`'s. The function holds its own.

    def takes(self, option: str) -> bool:
        """Whether the function leaves this option to its caller."""
        if isinstance(self.function, functools.partial) and option in self.function.keywords:
            return False
        parameters = inspect.signature(self.function).parameters
        if option == "key" and option in parameters:  # A default of the user's own stands.
            inner = getattr(self.function, "func", None)
            required = parameters[option].default is inspect.Parameter.empty
            return required or isinstance(inner, Estimator)
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return option in parameters or (open_ended and option == "reg")

    @property
    def regularised(self) -> bool:
        return self.takes("reg")

    def with_options(self, options: Mapping[str, PyTree]) -> "PlainFunction":
        """The same estimator with these options fixed."""
        try:
            inspect.signature(self.function).bind_partial(**options)
        except TypeError as error:
            raise TypeError(f"{self.name} {error}. It has {settings_of(self)}.") from None
        return PlainFunction(self.name, functools.partial(self.function, **options), self.groups)

    def __call__(self, loss: Loss, xs: PyTree, us: Numbers, **offered: PyTree) -> Array:
        """Call it with those of the offered options that it takes."""
        options = {name: value for name, value in offered.items() if self.takes(name)}
        us = jnp.asarray(us)
        # The function's products get every digit on a GPU, and the loss's stay as they were.
        if not isinstance(loss, BlackBox):
            precision = jax.config.values["jax_default_matmul_precision"] or "default"
            loss = functools.partial(_at_precision, precision, loss)
        guarded = one_matrix_at_a_time(called)
        with jax.default_matmul_precision("highest"):
            gradient = guarded("estimator(loss, xs, us)", self.function, loss, xs, us, **options)
        gradient = returned_array(f"The estimator {self.name}", gradient)
        d = us.shape[-1]
        if gradient.ndim not in (1, 2) or gradient.shape[-1] != d:
            raise ValueError(
                f"The estimator {self.name} must return a gradient of shape ({d},) or "
                f"(objectives, {d}), but returned shape {gradient.shape}."
            )
        return gradient

    def of(self, e: Ensemble, x_mean: PyTree, loss: Loss, **more: PyTree) -> Array:
        """The `(objectives, d)` gradient, from what a study or a run has for any estimator."""
        offered = {"reg": e.reg, "mean": e.mean, "x_mean": x_mean, "key": e.given_key}
        return jnp.atleast_2d(self(loss, e.xs, e.controls.T, **offered | more))


def _at_precision(precision: str, loss: Loss, *pair: PyTree, **options: PyTree) -> PyTree:
    with jax.default_matmul_precision(precision):
        return loss(*pair, **options)


def count_calls(run: Callable[..., Array], loss: Loss, *arguments: PyTree) -> int:
    """How many pairs `run(loss, *arguments)` evaluates, found by tracing it."""
    marked = functools.partial(at_a_cost, None, loss)
    return int(costs_in(jax.make_jaxpr(lambda *inputs: run(marked, *inputs))(*arguments))[0])


BUILT_IN: dict[str, Estimator] = {
    name: value
    for module in (members, kernel)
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
            f"An estimator is a name or a function of (loss, xs, us), but got {estimator!r:.60}. "
            "To compare along another axis, give a dict such as {'problem': 3}."
        )
    inner = estimator.func if isinstance(estimator, functools.partial) else estimator
    name = name or str(getattr(inner, "__name__", type(inner).__name__))
    if not isinstance(inner, Estimator):
        return PlainFunction(name, estimator)
    options = dict(getattr(estimator, "keywords", {}))
    shared = {"reg", "prior"} - set(inner.setting_names()) if inner.regularised else {"reg"}
    fixed = {option: options.pop(option) for option in sorted(shared & set(options))}
    if "reg" in fixed:
        fixed["reg"] = checked_reg(fixed["reg"])
    if set(options) <= set(inner.setting_names()):
        if labelled := [option for option, value in options.items() if labels_of(value)]:
            raise TypeError(
                f"Here the labels of {labelled[0]}= cannot be matched with the realisations'. "
                f"Pass an array in their order, such as {labelled[0]}.loc[xs.index].to_numpy()."
            )
        settings = inner.settings_with(options)
        inner = dataclasses.replace(inner, pinned=(*inner.pinned, *options))
        return dataclasses.replace(
            inner, name=name, settings=settings, fixed={**inner.fixed, **fixed}
        )
    return PlainFunction(name, estimator, inner.groups)


def with_prior(estimator: AnyEstimator, options: dict[str, PyTree]) -> AnyEstimator:
    """The estimator with the `prior` of these options, which is taken out of them."""
    if isinstance(estimator, Estimator) and estimator.takes_prior and "prior" in options:
        fixed = {**estimator.fixed, "prior": options.pop("prior")}
        return dataclasses.replace(estimator, fixed=fixed)
    return estimator


def for_flat_controls(estimator: AnyEstimator, controls: Controls | None, d: int) -> AnyEstimator:
    """The estimator with any prior or cheap model matched to the controls' names."""
    if isinstance(estimator, Estimator):
        if estimator.fixed.get("prior") is None:
            return estimator
        priors = checked_priors(estimator.fixed["prior"], controls, d)
        return dataclasses.replace(estimator, fixed={**estimator.fixed, "prior": priors})
    inner = getattr(estimator.function, "func", None)
    keywords = getattr(estimator.function, "keywords", {})
    for name, model in keywords.items():
        if isinstance(model, CheapModel) and controls is not None:
            labels = controls.labels[0] if is_pandas(controls.given) else None
            flat = with_names(model, -1, labels) if labels else of_vectors(model, controls)
            estimator = estimator.with_options({name: flat})
    prior = keywords.get("prior")
    if isinstance(inner, Estimator) and inner.takes_prior and prior is not None:
        return estimator.with_options({"prior": checked_priors(prior, controls, d)})
    return estimator


def settings_of(estimator: AnyEstimator) -> list[str]:
    """The names of the options that a study may sweep."""
    if isinstance(estimator, Estimator):
        names = estimator.setting_names() + ["truncate"] * estimator.regularised
        return [name for name in names if name not in estimator.pinned]
    taken = "reg", "mean", "x_mean", "key", *getattr(estimator.function, "keywords", ())
    others = list(inspect.signature(estimator.function).parameters.values())[3:]
    return [p.name for p in others if p.kind is not p.VAR_KEYWORD and p.name not in taken]


def with_settings(estimator: AnyEstimator, values: Mapping[str, PyTree]) -> AnyEstimator:
    """The estimator with some of those set."""
    if isinstance(estimator, PlainFunction):
        return estimator.with_options(values)
    own = {name: value for name, value in values.items() if name in estimator.setting_names()}
    fixed = {**estimator.fixed, **{name: values[name] for name in values.keys() - own.keys()}}
    return dataclasses.replace(estimator, settings=estimator.settings_with(own), fixed=fixed)


def takes_reg(estimator: AnyEstimator) -> bool:
    """Whether the estimator has a λ, and leaves it to its caller."""
    return estimator.regularised and "reg" not in estimator.fixed


def is_ours(estimator: AnyEstimator) -> TypeGuard[Estimator]:
    """Whether the estimator, with its default options, runs none of a user's code."""
    return isinstance(estimator, Estimator) and estimator.is_ours(estimator.settings)


def estimate(
    estimator: EstimatorLike, loss: Loss, xs: PyTree, us: PyTree = None, **options: PyTree
) -> Estimate:
    """Run an estimator, leaving failed evaluations out, and report how it went.

    Numerical trouble comes back as a status, under jit too. The one exception is a `Simulator`
    that fails too often to give any gradient outside jit, which raises `EvaluationError`.

    Args:
        estimator: An estimator, its name, or your own function of `(loss, xs, us)`.
        loss: `loss(x, u)`.
        xs: The realisations. Leave them out for a function of the controls alone.
        us: The members. If they are a pytree, your own function gets them as vectors.
        **options: Passed to the estimator.

    Examples:
        >>> loss = lambda x, u: jnp.log(x) + 3 * u[0]
        >>> result = eo.estimate(eo.stosag, loss, [1.0, 2.0, -1.0], [[0.0], [1.0], [2.0]])
        >>> print(result.gradient, result.status, result.evaluations, result.failures)
        [3.] SOME_FAILED 6 2
    """
    if us is None:
        us = xs
        xs = None
    if isinstance(estimator, functools.partial) and isinstance(estimator.func, Estimator):
        options = estimator.keywords | options
        estimator = estimator.func
    found = resolve(estimator)
    if isinstance(found, PlainFunction):
        result = _from_function(found, loss, xs, us, options)
    else:
        result = found.run(True, loss, xs, us, options)
    concrete = not is_traced(result.status)
    if isinstance(loss, BlackBox) and concrete and result.status == Status.FAILED:
        raise no_answer(result)
    return result


def _from_function(
    function: PlainFunction, loss: Loss, xs: PyTree, us: PyTree, options: Options
) -> Estimate:
    flat = flat_call(loss, xs, us, options, bool(function.groups))
    run = function.with_options(flat.options)
    us = finite_array("us", flat.us)
    if isinstance(loss, BlackBox):
        evaluations = loss.evaluations
        failures = loss.failures
        gradient = jax.block_until_ready(run(flat.loss, xs, us))
        evaluations = loss.evaluations - evaluations
        failures = loss.failures - failures
        error = loss.first_error if failures else None
        if is_traced(gradient):
            evaluations = count_calls(run, flat.loss, xs, us)
    else:
        xs, _ = in_one_order(xs)
        named = with_names(flat.loss, 0, columns_of(xs))
        xs = jax.tree.map(jnp.asarray, as_arrays(xs))
        gradient = run(named, xs, us)
        evaluations = count_calls(run, named, xs, us)
        failures = 0
        error = None
    status = first_status(
        (~jnp.isfinite(gradient).all(), Status.FAILED), (failures > 0, Status.SOME_FAILED)
    )
    gradient = restored(flat.structure, gradient)
    return Estimate(gradient, readable(status), evaluations, failures, first_error=error)
