"""Lowers a program of a study."""

import functools
import math
from collections.abc import Callable

import jax
from jax.stages import Compiled

from jaxenopt._cpu import lower_tuned
from jaxenopt._jax.frozen import Snapshot
from jaxenopt._jax.programs import options_for
from jaxenopt._types import Keywords


def lowered(
    function: Snapshot, platform: str, quick: bool, donated: tuple[int, ...] = ()
) -> Callable[[], Compiled]:
    """Lower the function, and return a callable that compiles it. It reuses `donated` buffers."""
    jitted = jax.jit(function.copy(), donate_argnums=donated)
    if platform == "cpu" and not quick:
        return lower_tuned(jitted, *function.arguments)
    options: Keywords = options_for(0 if quick else math.inf)
    return functools.partial(jitted.lower(*function.arguments).compile, options)
