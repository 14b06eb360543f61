"""Keeps compiled programs, so that a repeated study starts at once."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax

from jaxenopt.studies import kernel
from jaxenopt.studies.settings import Settings

_KEPT_PROGRAMS = 48
_programs: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_programs_lock = threading.Lock()


def once(key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, kept for later studies. A thread that asks meanwhile waits for the first."""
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


def program_digest(settings: Settings) -> str:
    """Names what a seed computes, so that a changed loss or closure never gets an old program."""
    seed = functools.partial(kernel.reduce_seed, settings, max(settings.sizes), 1)
    text = jax.jit(seed).lower(jax.random.key(0)).as_text()
    described = settings.described() | {"key": None}
    return hashlib.sha256(f"{described}{text}".encode()).hexdigest()
