"""What an estimator costs if it evaluates models by itself.

Each call of a model leaves a marked scalar in the program. vmap widens it and scan repeats it, so
the count is the total size of the marks.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxenopt._checks import is_tracing, keys_as_words, non_negative_scalar
from jaxenopt._jax.jaxprs import numbers_in
from jaxenopt._types import Loss, PyTree

_MARK = "jaxenopt evaluation at "


def at_a_cost(cost: float | None, model: Loss, *pair: PyTree) -> PyTree:
    """The model's value. The cost of the loss itself is None."""
    if is_tracing(pair):
        leaves = jax.tree.leaves(jax.lax.stop_gradient(keys_as_words(pair)))
        checkpoint_name(sum(jnp.sum(leaf).astype(jnp.float32) for leaf in leaves), f"{_MARK}{cost}")
    return model(*pair)


@dataclass(frozen=True)
class CheapModel:
    """A second model for an estimator to evaluate, whose cost a study counts.

    It is called like the loss, from a plain function or from either half of an estimator.

    Attributes:
        loss: `loss(x, u)`: JAX code, or a `Simulator` of realisations that are numbers.
        cost: Of one evaluation, as a share of one of the real loss.

    Examples:
        >>> print(eo.CheapModel(lambda x, u: x * u[0], cost=0.01)(2.0, [3.0]))
        6.0
    """

    loss: Loss
    cost: float

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"CheapModel needs a function of (x, u), not {self.loss!r:.60}.")
        vars(self)["cost"] = float(non_negative_scalar("cost", self.cost))

    def __call__(self, *pair: PyTree) -> PyTree:
        return at_a_cost(self.cost, self.loss, *pair)


def costs_in(jaxpr: Jaxpr | ClosedJaxpr) -> np.ndarray:
    """The evaluations of the loss, and the cost of the cheap models'. A cond's is its dearest."""
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        parameters = equation.params
        if kind == "name" and parameters["name"].startswith(_MARK):
            cost = parameters["name"].removeprefix(_MARK)
            each = [1, 0] if cost == "None" else [0, float(cost)]
            total += np.multiply(each, numbers_in(equation.outvars[0]))
        inner = [costs_in(p) for p in jax.tree.leaves(dict(parameters)) if hasattr(p, "eqns")]
        if kind == "while" and np.any(inner):
            raise ValueError(
                "The estimator calls the loss in a while loop, so its cost cannot be counted. "
                "Use jax.lax.scan or jax.vmap."
            )
        repeats = parameters["length"] if kind == "scan" else 1
        total += np.max(inner, 0) if kind == "cond" else repeats * sum(inner)
    return total
