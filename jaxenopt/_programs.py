"""Keeps compiled programs, so that a repeated study or run starts at once."""

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxenopt._checks import is_traced

_KEPT_PROGRAMS = 64
_programs: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_programs_lock = threading.Lock()


def once(key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, kept for later calls. A thread that asks meanwhile waits for the first."""
    mine: Future[Any] = Future()
    with _programs_lock:
        future = _programs.setdefault(key, mine)
        _programs.move_to_end(key)
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    if future is mine:
        try:
            mine.set_result(make())
        except BaseException as error:
            with _programs_lock:
                _programs.pop(key, None)
            mine.set_exception(error)
    return future.result()


def lower(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    """The lowered function, and a name that changes if anything that it computes does."""
    traced = jax.jit(function).trace(*arguments)
    lowered = traced.lower()
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called back.
        return lowered, uuid.uuid4().hex
    digest = hashlib.sha256(text.encode())
    for constant in traced.jaxpr.consts:  # JAX may keep large ones out of the text.
        if not jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            digest.update(np.asarray(constant).tobytes())
    return lowered, digest.hexdigest()


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """The compiled function. A new closure that computes the same gets the old program.

    Arrays that it closes over become arguments, which keeps a large ensemble out of the program.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if is_traced(arguments, program.consts):
        return jax.jit(function)

    def run(constants: list[Any], leaves: list[Any]) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, constants, *leaves)

    constants, structure = jax.device_put(list(program.consts)), jax.tree.structure(shapes)
    operands = constants, jax.tree.leaves(arguments)
    lowered, digest = lower(run, *operands)
    places = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(operands)]
    executable = once((digest, lowered.in_tree, *places), lowered.compile)
    return lambda *given: jax.tree.unflatten(
        structure, executable(constants, jax.tree.leaves(given))
    )
