"""Kernel StoSAG against StoSAG and the mean model at their best λ, and its intervals' coverage."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxenopt as eo
from benchmarks import timing

NAMES = ["kernel_stosag", "stosag", "fragile", "average_gradient"]


def sines(parameters: int, strength: float) -> eo.Problem:
    """Σ sin(xA + b + u) with 8 controls. `strength` is the spread of xA in radians."""
    rng = np.random.default_rng(parameters)
    mixing, phases = (
        strength * rng.normal(size=(parameters, 8)) / parameters**0.5,
        rng.normal(size=8),
    )
    return eo.Problem(
        lambda x, u: jnp.sin(x @ mixing + phases + u).sum(),
        uncertain=eo.Gaussian(np.zeros(parameters), std=1),
        controls=eo.Gaussian(np.zeros(8), std=0.1),
        truth=np.cos(phases) * np.exp(-((mixing**2).sum(0) + 0.1**2) / 2),
        name=f"sines, p={parameters}, {strength} rad",
    )


def coverage(problem: eo.Problem, size: int, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """How often ±1.96 standard errors hold the drawn realisations' mean blurred gradient."""
    controls = problem.controls

    def covered(key: Array) -> Array:
        xs, us = problem.draw(key, size)
        found = eo.estimate(eo.kernel_stosag, problem.loss, xs, us)
        dense = controls.sample(jax.random.fold_in(key, 1), 2 * size * 16, sampling="mirrored")
        own = eo.average_gradient(problem.loss, xs, dense)
        return jnp.atleast_2d(jnp.abs(found.gradient - own) < 1.96 * found.standard_error)

    with jax.enable_x64(True):
        shares = np.asarray(
            jax.jit(lambda keys: jax.lax.map(covered, keys))(eo.seed_keys(1, seeds))
        )
    return shares.mean((0, 2)), shares.mean(2).std(0) / seeds**0.5


def compare(problem: eo.Problem, sizes: dict[int, int]) -> None:
    for size, seeds in sizes.items():
        errors = eo.study(problem, estimators=NAMES, sizes=[size], seeds=seeds, progress=False)
        cost = errors["evaluations"].sel(estimator="kernel_stosag").item()
        rivals = [
            eo.study(problem, estimators=[name], sizes=[n], seeds=4 * seeds, progress=False)
            for name, n in (("stosag", cost // 2), ("fragile", cost))
        ]
        covered = coverage(problem, size, min(seeds, 500)) if size >= 20 else None
        for index, objective in enumerate(errors["objective"].values):
            best = eo.best_reg(errors).isel(objective=index, size=0)
            cells = [
                f"{v:.3g}±{e:.1g}"
                for v, e in zip(best["rmse"].values, best["rmse_se"].values, strict=True)
            ]
            cells += [f"{eo.best_reg(rival)['rmse'][index].item():.3g}" for rival in rivals]
            cells += [f"{best['bias'][0].item():.2g}±{best['bias_se'][0].item():.1g}"]
            cells += [
                f"{100 * covered[0][index]:.1f}±{100 * covered[1][index]:.1f}" if covered else ""
            ]
            print(f"| {objective} | {size} | {seeds} |", " | ".join(cells), "|", flush=True)


def time_one(problem: eo.Problem) -> None:
    with jax.enable_x64(True):
        run, draws = (
            jax.jit(functools.partial(eo.kernel_stosag, problem.loss)),
            problem.draw(0, 1000),
        )
        times = [timing.timed(lambda: run(*draws).block_until_ready()).wall for _ in range(3)]
    print(f"One estimate at N = 1000 on {problem.name}: {min(times):.3f} s")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    timing.describe_machine()
    columns = ["problem", "N", "seeds", *NAMES, "stosag, equal cost", "fragile, equal cost"]
    print("|", " | ".join([*columns, "kernel's bias", "coverage, %"]), "|")
    compare(eo.problems.hermite([3, 5]), {10: 4000, 20: 4000, 100: 2000, 1000: 600})
    compare(eo.problems.hermite([2, 6]), {100: 2000})
    for problem in (sines(3, 0.7), sines(200, 0.7), eo.problems.rosenbrock(8), sines(20, 2.0)):
        compare(problem, {16: 2000, 20: 2000, 100: 500, 400: 200})
    time_one(eo.problems.hermite(3))
    time_one(sines(200, 0.7))


if __name__ == "__main__":
    main()
