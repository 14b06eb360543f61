"""1,000 descents on Rastrigin with 20 members: jaxenopt, a NumPy loop and evosax's OpenES.

All mirror their members, shrink the blur from 1 to 0.02, and use the same rate and momentum.
jaxenopt also spends an evaluation a step on scoring μ, so the others get as many in more steps.
A run succeeds if it ends within 0.1 of the global minimum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxenopt as eo
from benchmarks import timing

RUNS, MEMBERS, STEPS = 1000, 20, 200
PEER_STEPS = STEPS * (MEMBERS + 1) // MEMBERS
STARTS = np.random.default_rng(0).uniform(-4, 4, (RUNS, 2)).astype(np.float32)
RANDOM = np.random.default_rng(1)
RATE, LAST_RATE, LAST_STD, MOMENTUM = 0.012, 0.0001, 0.02, 0.5


def geometric(first: float, last: float, steps: int) -> Any:
    """Level for the first half of the run, and then falling by a constant factor."""
    return optax.exponential_decay(first, steps // 2, last / first, transition_begin=steps // 2)


def optimizer(steps: int) -> optax.GradientTransformation:
    return optax.sgd(geometric(RATE, LAST_RATE, steps), momentum=MOMENTUM)


def ours(key: Array, start: Array) -> Array:
    options = {"size": MEMBERS, "steps": STEPS, "std": geometric(1, LAST_STD, STEPS)}
    options["sampling"] = "mirrored"
    run = eo.minimize(
        eo.problems.rastrigin, None, start, key=key, optimizer=optimizer(STEPS), **options
    )
    return run.history.controls[-1]


def exact(_: Array, start: Array) -> Array:
    method = optimizer(PEER_STEPS)

    def step(_: int, carried: Any) -> Any:
        update, state = method.update(jax.grad(eo.problems.rastrigin)(carried[0]), carried[1])
        return carried[0] + update, state

    return jax.lax.fori_loop(0, PEER_STEPS, step, (start, method.init(start)))[0]


def open_es(key: Array, start: Array, shaping: bool) -> Array:
    from evosax.algorithms import Open_ES
    from evosax.core.fitness_shaping import identity_fitness_shaping_fn

    if shaping:  # Its default ranks the losses, so the steps need Adam's scale.
        options = {"optimizer": optax.adam(geometric(0.1, 0.001, PEER_STEPS))}
    else:
        options = {
            "optimizer": optimizer(PEER_STEPS),
            "fitness_shaping_fn": identity_fitness_shaping_fn,
        }
    method = Open_ES(MEMBERS, start, std_schedule=geometric(1, LAST_STD, PEER_STEPS), **options)
    settings = method.default_params

    def step(state: Any, key: Array) -> tuple[Any, None]:
        members, state = method.ask(key, state, settings)
        return method.tell(key, members, eo.problems.rastrigin(members), state, settings)[0], None

    state = method.init(key, start, settings)
    return jax.lax.scan(step, state, jax.random.split(key, PEER_STEPS))[0].mean


def in_numpy(starts: np.ndarray, stds: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """EnOpt for any number of runs at once."""
    u, velocity = starts.copy(), np.zeros_like(starts)
    for std, rate in zip(stds, rates, strict=True):
        steps = std * RANDOM.standard_normal((len(u), 2, MEMBERS // 2), np.float32)
        steps = np.concatenate([steps, -steps], -1)
        v = (u[..., None] + steps) * np.float32([[2], [1]])
        losses = (v**2 - 10 * np.cos(2 * np.pi * v)).sum(1)
        gradient = np.linalg.solve(steps @ steps.swapaxes(1, 2), steps @ losses[..., None])[..., 0]
        velocity = MOMENTUM * velocity + gradient
        u -= rate * velocity
    return u


def main() -> None:
    timing.describe_machine()
    keys, times = eo.seed_keys(0, RUNS), {}

    def report(name: str, run: timing.Timing, note: str = "") -> None:
        times[name], share = run.wall, (np.linalg.norm(run.result, axis=1) < 0.1).mean()
        ratio = run.wall / times["jaxenopt"]
        print(f"{name:32} {share:6.1%} succeed  {run.wall:6.2f} s, {ratio:5.2f} times{note}")

    for name, run in {
        "jaxenopt": ours,
        "exact gradient": exact,
        "OpenES, same optimiser": lambda key, start: open_es(key, start, shaping=False),
        "OpenES, ranks and Adam": lambda key, start: open_es(key, start, shaping=True),
    }.items():
        compiled = timing.timed(
            lambda run=run: jax.jit(jax.vmap(run)).lower(keys, STARTS).compile()
        )
        runs = [
            timing.timed(lambda f=compiled.result: np.asarray(f(keys, STARTS))) for _ in range(3)
        ]
        report(name, min(runs, key=lambda t: t.wall), f", after {compiled.wall:.1f} s of compiling")
    steps = jnp.arange(PEER_STEPS)
    schedules = [
        np.asarray(geometric(*ends, PEER_STEPS)(steps))
        for ends in ((1, LAST_STD), (RATE, LAST_RATE))
    ]
    report("NumPy, batched", timing.timed(in_numpy, STARTS, *schedules))
    one_by_one = timing.timed(lambda: np.vstack([in_numpy(u[None], *schedules) for u in STARTS]))
    report("NumPy, a loop over runs", one_by_one)


if __name__ == "__main__":
    main()
