"""Second ways to trace a user's function, where the usual way fails."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxenopt._checks import has_64_bits
from jaxenopt._types import PyTree

Result = TypeVar("Result")


def _narrowed(leaf: PyTree) -> PyTree:
    dtype = getattr(leaf, "dtype", None)
    wide = str(dtype) in ("float64", "int64", "uint64")
    return leaf.astype(str(dtype).replace("64", "32")) if wide else leaf


def _in_either_width(function: Callable[..., Result], *arguments: PyTree) -> Result:
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        if not has_64_bits():
            raise
        narrow = jax.tree.map(_narrowed, arguments)
        try:
            with jax.enable_x64(False):
                return function(*narrow)
        except (TypeError, ValueError):
            raise error from error.__cause__


def in_either_width(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, run with JAX's default of 32 bits if it fails with 64.

    A loop whose first carry is a float32 constant, for one, refuses a float64 update.
    """
    return functools.partial(_in_either_width, function)


def jacobian(function: Callable[[PyTree, Array], Array], x: PyTree, u: Array) -> Array:
    """The derivative by u: in reverse mode, or forward if that fails, as through a while loop."""
    try:
        return jax.jacrev(function, 1)(x, u)
    except (ValueError, NotImplementedError):
        jax.eval_shape(lambda: function(x, u))  # A fault of the function's own comes out here.
    try:
        return jax.jacfwd(function, 1)(x, u)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise NoDerivativeError(
            f"JAX cannot differentiate the loss ({str(error).splitlines()[0]:.200}), so "
            "average_gradient cannot run, and a study needs the problem's truth=, with "
            "truth_over='distribution'."
        ) from error


class NoDerivativeError(ValueError):
    """Neither mode of autodiff works on a loss."""
