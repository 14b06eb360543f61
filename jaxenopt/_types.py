"""Names for the types that JAX leaves open."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

PyTree: TypeAlias = Any  # Arrays in any nest of tuples, lists, dicts and registered classes.
Json: TypeAlias = Any  # What `json.dumps` takes, and `json.loads` gives.
Keywords: TypeAlias = dict[str, Any]  # For a function whose options are of many types.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # What `np.asarray` makes real numbers of.
KeyLike: TypeAlias = int | np.integer | np.ndarray | Array  # A seed, or a typed or a legacy key.
Loss: TypeAlias = Callable[..., PyTree]  # Of (x, u), or of u alone. A `Simulator` is one too.
Schedule: TypeAlias = Callable[[ArrayLike], PyTree]  # Of the step.
Unflatten: TypeAlias = Callable[[Array | np.ndarray], PyTree]  # From vectors to a loss's controls.
OptimizerLike: TypeAlias = optax.GradientTransformation | float | Array | Schedule
