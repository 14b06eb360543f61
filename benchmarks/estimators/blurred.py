"""The bias and the RMS error of `blurred`'s derivative, beside a regression on centred points."""

import argparse

import jax
import numpy as np
from jax.scipy.stats import norm

import jaxenopt as eo
from benchmarks import timing

STD = 0.3


def functions(d: int) -> dict[str, tuple]:
    """Each function, and its blurred form."""
    normal = np.cos(np.arange(d)) / np.linalg.norm(np.cos(np.arange(d)))
    return {
        "Rastrigin": (eo.problems.rastrigin, lambda u: eo.problems.blurred_rastrigin(u, std=STD)),
        "A step": (lambda u: 1.0 * (u @ normal > 0), lambda u: norm.cdf(u @ normal / STD)),
    }


def row(name: str, d: int, size: int, seeds: int) -> str:
    function, mean = functions(d)[name]
    point = np.linspace(-1, 1, d) * (2.2 if name == "Rastrigin" else 0.1) + 0.05
    truth = np.asarray(jax.grad(mean)(point))
    smooth = eo.blurred(function, std=STD, size=size)
    members = eo.Gaussian(point, std=STD * (size / (size - 1)) ** 0.5)

    def both(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        regressed = eo.ensemble_gradient(function, members.sample(key, size))
        return jax.grad(smooth, 1)(key, point), regressed

    cells = []
    for found in jax.jit(lambda keys: jax.lax.map(both, keys, batch_size=20))(
        eo.seed_keys(0, seeds)
    ):
        along = np.asarray(found) @ truth / (truth @ truth)
        error = np.sqrt(((np.asarray(found) - truth) ** 2).sum(1).mean() / (truth @ truth))
        cells.append(f"{along.mean():.3f} ± {along.std() / seeds**0.5:.3f} | {error:.2f}")
    return f"| {name} | {d} | {size} | {' | '.join(cells)} |"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    print("| Function | d | N | Mean over the truth | RMS error | The regression's | RMS error |")
    for name in functions(1):
        for d, sizes in (10, (2, 10, 11, 20, 100)), (100, (20, 100, 1000)):
            for size in sizes:
                print(row(name, d, size, min(20_000, 400_000 // size * 10 // d * 2)), flush=True)


if __name__ == "__main__":
    main()
