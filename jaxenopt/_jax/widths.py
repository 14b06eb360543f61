"""Keeps a user's function what it was, where we turn on 64 bits and its caller has not."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxenopt._checks import has_64_bits
from jaxenopt._jax.jaxprs import all_equations
from jaxenopt._types import PyTree

Result = TypeVar("Result")

_WRAPS = 2**15  # Two such factors come near the end of a 32-bit integer.
_widened = ContextVar("widened", default=False)


@contextmanager
def in_64_bits() -> Iterator[None]:
    """`jax.enable_x64`, for our own arithmetic."""
    token = _widened.set(is_widened() or not has_64_bits())
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _widened.reset(token)


def is_widened() -> bool:
    """Whether 64 bits are on only because the library turned them on."""
    return _widened.get()


def in_the_callers_bits() -> AbstractContextManager[object]:
    """Restores the caller's precision, for running a user's Python code."""
    return jax.enable_x64(False) if is_widened() else nullcontext()


def _narrowed(leaf: PyTree) -> PyTree:
    dtype = getattr(leaf, "dtype", None)
    wide = str(dtype) in ("float64", "int64", "uint64")
    return leaf.astype(str(dtype).replace("64", "32")) if wide else leaf


def in_32_bits(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """What the function gives with JAX's default precision."""
    narrow = jax.tree.map(_narrowed, arguments)
    with jax.enable_x64(False):
        return function(*narrow)


def _in_either_width(function: Callable[..., Result], *arguments: PyTree) -> Result:
    try:
        return function(*arguments)
    except (TypeError, ValueError):
        if has_64_bits():
            with suppress(TypeError, ValueError):
                return in_32_bits(function, *arguments)
        raise


def in_either_width(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, run in 32 bits if it fails with 64.

    A loop whose first carry is a float32 constant, for one, refuses a float64 update.
    """
    return functools.partial(_in_either_width, function)


def _differs(equation: JaxprEqn) -> bool:
    """Whether an operation gives other numbers in 32 bits, beyond rounding."""
    name = equation.primitive.name
    operands = equation.invars
    if name.startswith(("random_", "rng_")):
        return name not in ("random_wrap", "random_unwrap")
    if name not in ("mul", "shift_left") or equation.outvars[0].aval.dtype.kind not in "iu":
        return False
    constants = [np.abs(atom.val).max() for atom in operands if isinstance(atom, Literal)]
    return name == "shift_left" or max(constants, default=0) >= _WRAPS


def depends_on_width(program: Jaxpr, fresh: set[Var] | None = None) -> bool:
    """Whether it draws random numbers, or hashes integers. Those differ between 32 and 64 bits.

    What is drawn from the `fresh` arguments does not count, since it keeps its distribution.
    """
    if fresh is None:
        return any(map(_differs, all_equations(program)))
    for equation in program.eqns:
        reached = [isinstance(atom, Var) and atom in fresh for atom in equation.invars]
        if equation.primitive.name == "jit":
            body = equation.params["jaxpr"].jaxpr
            if depends_on_width(body, {v for v, r in zip(body.invars, reached, strict=True) if r}):
                return True
        elif not any(reached) and _differs(equation):
            return True
        fresh |= set(equation.outvars if any(reached) else ())
    return False
