"""A study with more controls than members, beside an earlier revision, and NumPy on one core.

Four estimators run at three sizes on 1,000 seeds, against a given truth. Each side is a fresh
process, and the sides take turns. Imports are not timed.
"""

import argparse
import functools
from types import ModuleType

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import timing
from benchmarks.studies import release
from benchmarks.studies.own_loss import REGS, Loss, true_gradient

SIZES, SEEDS = (20, 50, 100), 1000
NAMES = "paired", "stosag", "fragile", "mirrored"


def valley(xp: ModuleType, d: int) -> Loss:
    def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        bend = u[..., 1:] - x[..., :1] * u[..., :-1] ** 2
        return (bend**2 + (x[..., 1:] - u[..., :-1]) ** 2).sum(-1)

    return loss


def network(xp: ModuleType, d: int) -> Loss:
    rng = np.random.default_rng(0)
    of_x, of_u = (rng.normal(size=(n, 32)) / n**0.5 for n in (2, d))
    return lambda x, u: (xp.tanh(x @ of_x + u @ of_u) ** 2).sum(-1)


LOSSES = {"valley": valley, "network": network}


def in_jaxenopt(loss: Loss, d: int, truth: np.ndarray, key: int) -> np.ndarray:
    import jaxenopt as eo

    uncertain = eo.Gaussian(np.ones(2), std=0.2)
    controls = eo.Gaussian(np.linspace(-1, 1, d), std=0.1)
    problem = eo.Problem(loss, uncertain=uncertain, controls=controls, truth=truth)
    errors = eo.study(problem, estimators=NAMES, sizes=SIZES, seeds=SEEDS, key=key, progress=False)
    return errors["rmse"].isel(objective=0).transpose("size", ...).values


@threadpool_limits.wrap(1)
def in_numpy(loss: Loss, d: int, truth: np.ndarray, key: int) -> np.ndarray:
    """Ten seeds at a time, with one eigendecomposition of the members' Gram matrix for each."""
    rng, mean = np.random.default_rng(key), np.linspace(-1, 1, d)
    squares = np.zeros((len(SIZES), len(NAMES), len(REGS), d))
    for row, size in zip(squares, SIZES, strict=True):
        for _ in range(SEEDS // 10):
            x = 1 + 0.2 * rng.standard_normal((10, size, 2))
            z = rng.standard_normal((10, size, d))
            steps = 0.1 * (z - z.mean(1, keepdims=True))
            own = loss(x, mean + steps)
            of_mean_model = loss(x.mean(1, keepdims=True), mean + steps)
            responses = own, own - loss(x, mean), of_mean_model, (own - loss(x, mean - steps)) / 2
            responses = np.stack(responses, 1)
            responses -= responses.mean(-1, keepdims=True)
            values, vectors = np.linalg.eigh(steps @ steps.mT)
            damped = values[:, None] + REGS[:, None] ** 2 * values[:, None, -1:]
            scaled = ((responses @ vectors)[:, :, None] / damped[:, None]).reshape(10, -1, size)
            row += ((scaled @ vectors.mT @ steps - truth) ** 2).sum(0).reshape(row.shape)
    return np.sqrt(squares / SEEDS)


def calls(name: str, d: int, numpy: bool, truth: np.ndarray) -> list[float]:
    """The first call's seconds, a warm one's and its CPU seconds, and the mean RMS error."""
    import jax
    import xarray  # noqa: F401

    import jaxenopt  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    loss = LOSSES[name](np if numpy else jax.numpy, d)
    study = functools.partial(in_numpy if numpy else in_jaxenopt, loss, d, truth)
    first, warm = (timing.timed(study, key) for key in range(2))
    return [first.wall, warm.wall, warm.cpu, warm.result[-1, :, 0].mean()]


def main() -> None:
    import jax.numpy as jnp  # Here, so that the other processes time their own start.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--controls", nargs="+", type=int, default=[200, 1000])
    parser.add_argument("--revision", default="b862a90")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    timing.describe_machine()
    print("| Loss | Controls | Side | First call, s | Warm, s | Warm, CPU s | RMS error |")
    with release.fresh_processes(options.revision) as (now, then):
        sides = {"jaxenopt": (now, False), options.revision: (then, False), "NumPy": (now, True)}
        for name in options.only:
            for d in options.controls:
                truth = true_gradient(LOSSES[name](jnp, d), 2, d, 40_000)
                rounds = [
                    [run(calls, name, d, numpy, truth) for run, numpy in sides.values()]
                    for _ in range(options.rounds)
                ]
                for side, found in zip(sides, np.median(rounds, 0), strict=True):
                    cells = " | ".join(f"{each:.3g}" for each in found)
                    print(f"| {name} | {d} | {side} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
