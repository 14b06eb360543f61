"""Users' estimators that are plain functions `f(loss, xs, us)`, with no halves to look into."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxenopt._checks import keys_as_words
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.jaxprs import numbers_in
from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.estimators.estimator import Estimator

_MARK = "jaxenopt evaluation"


@dataclass(frozen=True, eq=False)
class PlainFunction:
    """An estimator that evaluates the loss by itself."""

    name: str
    function: Callable[..., PyTree]
    groups: str | None = None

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
        return PlainFunction(self.name, functools.partial(self.function, **options), self.groups)

    def __call__(self, loss: Loss, xs: PyTree, us: Numbers, **offered: PyTree) -> Array:
        """Call it with those of the offered options that it takes."""
        options = {name: value for name, value in offered.items() if self.takes(name)}
        us = jnp.asarray(us)
        gradient = jnp.asarray(one_matrix_at_a_time(self.function)(loss, xs, us, **options))
        d = us.shape[-1]
        if gradient.ndim not in (1, 2) or gradient.shape[-1] != d:
            raise ValueError(
                f"The estimator {self.name} must return a gradient of shape ({d},) or "
                f"(objectives, {d}), but returned shape {gradient.shape}."
            )
        return gradient


def count_calls(run: Callable[..., Array], loss: Loss, *arguments: PyTree) -> int:
    """How many pairs `run(loss, *arguments)` evaluates, found by tracing it.

    Each call of the loss leaves a marked scalar in the program. vmap widens it and scan repeats
    it, so the count is the total size of the marks. The dearer branch of a cond is counted.
    """

    def marked(*inputs: PyTree) -> PyTree:
        leaves = jax.tree.leaves(jax.lax.stop_gradient(keys_as_words(inputs)))
        checkpoint_name(sum(jnp.sum(leaf).astype(jnp.float32) for leaf in leaves), _MARK)
        return loss(*inputs)

    return _count_marks(jax.make_jaxpr(lambda *inputs: run(marked, *inputs))(*arguments))


def _count_marks(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        parameters = equation.params
        if kind == "name" and parameters["name"] == _MARK:
            total += numbers_in(equation.outvars[0])
        inner = [_count_marks(p) for p in jax.tree.leaves(dict(parameters)) if hasattr(p, "eqns")]
        if kind == "while" and any(inner):
            raise ValueError(
                "The estimator calls the loss in a while loop, so its cost cannot be counted. "
                "Use jax.lax.scan or jax.vmap."
            )
        repeats = parameters["length"] if kind == "scan" else 1
        total += max(inner) if kind == "cond" else repeats * sum(inner)
    return total
