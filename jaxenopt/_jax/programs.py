"""Keeps compiled programs, so that a repeated call starts at once and is never out of date.

Only the library's own functions are recognised by name. Whatever may run a user's code is traced
at every call, and recognised by its trace. Both go through `jax.jit`, whose own key covers
shapes, types, devices and JAX's configuration.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from typing import TypeVar

import cachetools
import jax
import numpy as np

from jaxenopt._checks import is_traced, is_tracing
from jaxenopt._jax.frozen import Frozen, trace
from jaxenopt._jax.jaxprs import work
from jaxenopt._types import PyTree

Kept = TypeVar("Kept")
Option = bool | int | str

_INHERITED = (
    "default_matmul_precision",
    "default_prng_impl",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)
_EAGER_CALLS = 1000  # How often a small call outside jit is assumed to be made.
# Unoptimised code runs up to thirty times slower, and compiles up to four times as fast.
QUICK_OPTIONS: dict[str, Option] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_emitter_verification_level": 0,
}
LITTLE_WORK = 1e8  # It takes about half a second, unoptimised.


# Bounded, since a notebook's process may meet any number of losses.
@cachetools.cached(cachetools.LRUCache(512), lambda key, _: key, condition=threading.Condition())
def once(key: Hashable, make: Callable[[], PyTree]) -> PyTree:
    """`make()`, from the process's cache. A thread that asks meanwhile waits for the first."""
    return make()


def memoised(function: Callable[..., Kept]) -> Callable[..., Kept]:
    """As `functools.cache`, but a thread waits for a result that another is making."""
    return cachetools.cached({}, condition=threading.Condition())(function)


def default_platform() -> str:
    """The kind of device that programs run on. `jax.default_device` can change it."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def options_for(work: float) -> dict[str, Option]:
    """The compiler's options for a program that will handle so many numbers in all its runs."""
    little = work <= LITTLE_WORK and default_platform() == "cpu"
    return known_options(QUICK_OPTIONS) if little else {}


def known_options(options: dict[str, Option]) -> dict[str, Option]:
    """The compiler options, less any that this version of XLA lacks."""
    return dict(_accepted(tuple(options.items())))


@functools.cache
def _accepted(options: tuple[tuple[str, Option], ...]) -> list[tuple[str, Option]]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError:
            each = options if len(options) > 1 else ()
            return [option for option in each if _accepted((option,))]
    return list(options)


def configuration() -> Hashable:
    """JAX's settings in this thread, for the key of a program that bypasses `jax.jit`'s cache."""
    return tuple((name, repr(value)) for name, value in jax.config.values.items())


def callers_settings() -> Callable[[], ExitStack]:
    """Copies to another thread the JAX settings of this one that can change a result."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _INHERITED}

    def entered() -> ExitStack:
        stack = ExitStack()
        for name, value in values.items():
            stack.enter_context(getattr(jax, name)(value))
        return stack

    return entered


@functools.partial(jax.jit, static_argnums=(0, 1))
def _staged(function: Callable[..., Kept], static: tuple[Hashable, ...], *rest: PyTree) -> Kept:
    return function(*static, *rest)


def call(function: Callable[..., Kept], static: tuple[Hashable, ...], *arguments: PyTree) -> Kept:
    """`function(*static, *arguments)` as one program. It must run none of a user's code."""
    if is_tracing(arguments):
        return _staged(function, static, *arguments)

    def make() -> Callable[..., Kept]:
        bound = functools.partial(function, *static)
        cost = _EAGER_CALLS * work(jax.make_jaxpr(bound)(*arguments))
        return jax.jit(bound, compiler_options=options_for(cost))

    leaves, structure = jax.tree.flatten(arguments)
    return once((function, static, structure, *map(np.shape, leaves)), make)(*arguments)


def compiled(
    function: Callable[..., Kept], *arguments: PyTree, calls: float = 1, scalars: bool = False
) -> Callable[..., Kept]:
    """What the function computes now, compiled for so many calls with arguments like these.

    A new closure that computes the same gets the old program. The arrays that it closes over
    become arguments, so new data need no new program. With `scalars`, nor do new floats.
    """
    program, results, constants = trace(function, *arguments, scalars=scalars)
    if is_traced(arguments, constants) or is_tracing():
        return function
    frozen = Frozen(program, results)
    options = options_for(calls * work(program))

    def make() -> Callable[..., Kept]:
        return jax.jit(frozen.__call__, compiler_options=options)

    constants = [jax.device_put(c) if isinstance(c, np.ndarray) else c for c in constants]
    return functools.partial(once((frozen, *options), make), constants)


def run(function: Callable[..., Kept], *arguments: PyTree) -> Kept:
    """`function(*arguments)` as one program, for a function that may run a user's code."""
    if is_tracing(arguments):
        return function(*arguments)
    return compiled(function, *arguments, calls=_EAGER_CALLS, scalars=True)(*arguments)
