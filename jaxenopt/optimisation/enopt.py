"""`enopt`: the method as a pure init/step pair."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxenopt._checks import single_key
from jaxenopt._jax.programs import run
from jaxenopt.estimators.realisations import as_arrays
from jaxenopt.optimisation import rounds
from jaxenopt.optimisation.options import Options
from jaxenopt.optimisation.plan import make_plan
from jaxenopt.optimisation.result import History
from jaxenopt.optimisation.state import State, state_before_start


class EnOpt(NamedTuple):
    """Two pure functions, for jit, scan, vmap and grad.

    Attributes:
        init: `init(start)` evaluates ℓ(X, μ) and gives the first `State`.
        step: `step(key, state)` gives the next state and its row of `History`. Once the status is
            not `OK`, it evaluates nothing and changes nothing.
    """

    init: Callable[[Any], State]
    step: Callable[[Any, State], tuple[State, History]]


def enopt(loss: Any, xs: Any, **options: Any) -> EnOpt:
    """EnOpt as an init/step pair. It takes the options of `minimize`.

    Without `steps` or `budget` it never ends, and the default step and spread decay slowly.

    Examples:
        >>> method = eo.enopt(lambda x, u: ((u - x) ** 2).sum(), [1.0, 3.0], lower=-5, upper=5)
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> state, rows = jax.lax.scan(lambda s, k: method.step(k, s), method.init([0.0]), keys)
        >>> print(state.best_controls.round(1))
        [2.]
    """
    checked = Options.from_keywords(options)

    def init(start: Any) -> State:
        plan = make_plan(loss, xs, start, checked)
        plan.space.check_start(start)
        return run(
            lambda start: rounds.in_jax(plan, rounds.start, state_before_start(plan, start))[0],
            as_arrays(start),
        )

    def step(key: Any, state: State) -> tuple[State, History]:
        plan = make_plan(loss, xs, state.controls, checked)
        return run(functools.partial(rounds.step_in_jax, plan), single_key(key), state)

    return EnOpt(init, step)
