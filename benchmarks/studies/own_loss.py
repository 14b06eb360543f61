"""A notebook's study of a user's own loss: first, after two edits, and unchanged.

Five estimators run at five sizes, against a truth that is found beforehand and given. One edit
changes a number in the loss, and the other its form. Each side is a fresh process, and the sides
take turns. Imports are not timed.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from benchmarks import timing
from benchmarks.studies import release

SIZES = 5, 10, 20, 50, 100
NAMES = "paired", "stosag", "fragile", "mirrored", "two_sided"
REGS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
CALLS = {"first": (1.0, 2), "number": (1.2, 2), "form": (1.2, 4), "unchanged": (1.2, 4)}
Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rosenbrock(xp: ModuleType, factor: float, power: int) -> Loss:
    def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        valley = u[..., 1:] - x[..., 1:] * u[..., :-1] ** 2
        miss = (factor * x[..., :-1] - u[..., :-1]) ** 2
        return (100 * valley**2 + (miss if power == 2 else miss**2)).sum(-1)

    return loss


def network(xp: ModuleType, factor: float, power: int) -> Loss:
    rng = np.random.default_rng(0)
    of_x, of_u, hidden = (rng.normal(size=(n, 32)) / n**0.5 for n in (10, 10, 32))

    def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        last = xp.tanh(xp.tanh(x @ of_x + factor * u @ of_u) @ hidden) ** 2
        return (last if power == 2 else last**2).sum(-1)

    return loss


def ode(xp: ModuleType, factor: float, power: int) -> Loss:
    import diffrax

    def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        def pendulum(t: float, y: np.ndarray, _: None) -> np.ndarray:
            return xp.array(
                [y[1], u @ xp.cos(t * np.arange(len(u))) - factor * x[0] * xp.sin(y[0])]
            )

        steps = diffrax.PIDController(1e-3, 1e-4)
        term, solver = diffrax.ODETerm(pendulum), diffrax.Tsit5()
        found = diffrax.diffeqsolve(term, solver, 0.0, 1.0, None, x[1:3], stepsize_controller=steps)
        return (found.ys[0] ** power).sum()

    return loss


def waterflood(xp: ModuleType, factor: float, power: int) -> Loss:
    import jaxenopt as eo

    flood = eo.problems.waterflood().loss
    return lambda x, u: flood(x, 1 + u / 2) + factor * (u**power).sum()


class Workload(NamedTuple):
    make: Callable[[ModuleType, float, int], Loss]
    uncertain: int
    controls: int
    seeds: int
    in_numpy: bool


WORKLOADS = {
    "rosenbrock": Workload(rosenbrock, 10, 10, 2000, True),
    "ode": Workload(ode, 10, 10, 2000, False),
    "network": Workload(network, 10, 10, 2000, True),
    "waterflood": Workload(waterflood, 81, 12, 30, False),
}


def true_gradient(loss: Loss, uncertain: int, controls: int, draws: int) -> np.ndarray:
    """The mean of exact gradients, over the draws that all these studies make."""
    import jax

    rng, mean = np.random.default_rng(9), np.linspace(-1, 1, controls)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.grad(loss, 1)))
        steps = (
            rng.normal(size=(500, n)) for _ in range(draws // 1000) for n in (uncertain, controls)
        )
        pairs = zip(steps, steps, strict=True)
        found = (slopes(1 + s * x / 5, mean + s * u / 10) for x, u in pairs for s in (1, -1))
        return np.mean([np.mean(each, 0) for each in found], 0)


def in_jaxenopt(work: Workload, loss: Loss, truth: np.ndarray) -> np.ndarray:
    import jaxenopt as eo

    problem = eo.Problem(
        loss,
        uncertain=eo.Gaussian(np.ones(work.uncertain), std=0.2),
        controls=eo.Gaussian(np.linspace(-1, 1, work.controls), std=0.1),
        truth=truth,
    )
    errors = eo.study(problem, estimators=NAMES, sizes=SIZES, seeds=work.seeds, progress=False)
    return errors["rmse"].isel(objective=0).transpose("size", ...).values


def in_numpy(work: Workload, loss: Loss, truth: np.ndarray) -> np.ndarray:
    """Batched over all seeds, with one eigendecomposition for each design."""
    rng, mean, found = np.random.default_rng(0), np.linspace(-1, 1, work.controls), []
    for size in SIZES:
        x = 1 + 0.2 * rng.standard_normal((work.seeds, size, work.uncertain))
        z = rng.standard_normal((2, work.seeds, size, work.controls))
        steps, others = 0.1 * (z - z.mean(2, keepdims=True))
        own, row = loss(x, mean + steps), []
        members = [
            own,
            own - loss(x, mean),
            loss(x.mean(1, keepdims=True), mean + steps),
            (own - loss(x, mean - steps)) / 2,
        ]
        groups = [own - loss(x, mean + others)]
        for design, responses in ((steps, members), (steps - others, groups)):
            values, vectors = np.linalg.eigh(design.mT @ design)
            damped = values[:, None] + REGS[:, None, None, None] ** 2 * values[:, None, -1:]
            slopes = (np.stack(responses, 1) @ design @ vectors / damped) @ vectors.mT
            row.append(np.sqrt(((slopes - truth) ** 2).mean(1)).swapaxes(0, 1))
        found.append(np.concatenate(row))
    return np.array(found)


def calls(name: str, numpy: bool, truths: list[np.ndarray]) -> list[tuple[float, float]]:
    """The seconds of each call, and its mean RMS error at the largest size."""
    import jax
    import xarray  # noqa: F401

    import jaxenopt  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", RuntimeWarning)
    jax.numpy.zeros(1).block_until_ready()
    work, study = WORKLOADS[name], in_numpy if numpy else in_jaxenopt
    make = functools.partial(work.make, np if numpy else jax.numpy)
    edits = zip(CALLS.values(), truths, strict=True)
    runs = [timing.timed(study, work, make(*edit), truth) for edit, truth in edits]
    return [(run.wall, run.result[-1, :, 0].mean()) for run in runs]


def main() -> None:
    import jax.numpy as jnp  # Here, so that the other processes time their own start.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--revision", default="b862a90")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    timing.describe_machine()
    print(f"| Loss | Side | {' | '.join(CALLS)} | RMS error |")
    with release.fresh_processes(options.revision) as (now, then):
        for name in options.only:
            work = WORKLOADS[name]
            sizes = work.uncertain, work.controls, max(20 * work.seeds, 1000)
            truths = [true_gradient(work.make(jnp, *edit), *sizes) for edit in CALLS.values()]
            sides = {"jaxenopt": (now, False), options.revision: (then, False)}
            sides |= {"NumPy": (now, True)} if WORKLOADS[name].in_numpy else {}
            rounds = [
                [run(calls, name, numpy, truths) for run, numpy in sides.values()]
                for _ in range(options.rounds)
            ]
            for side, found in zip(sides, zip(*rounds, strict=True), strict=True):
                seconds = (
                    statistics.median(s for s, _ in call) for call in zip(*found, strict=True)
                )
                cells = " | ".join(f"{each:.2f}" for each in seconds)
                print(f"| {name} | {side} | {cells} | {found[0][-1][1]:.4g} |", flush=True)


if __name__ == "__main__":
    main()
