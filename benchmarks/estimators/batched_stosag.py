"""`jit(vmap(eo.stosag))` on given ensembles in float64, against batched NumPy in one process."""

import argparse
import functools
import statistics

import jax
import numpy as np

import jaxenopt as eo
from benchmarks import timing

SHAPES = [(20_000, 20, 2), (20_000, 20, 5), (4000, 100, 10), (500, 100, 50)]  # Seeds, N, d.


def loss(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    z = u + x
    return (100 * (z[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2).sum(-1)


def in_numpy(xs: np.ndarray, us: np.ndarray, reg: float) -> np.ndarray:
    mean = us.mean(1, keepdims=True)
    anomalies = (us - mean).swapaxes(1, 2)
    changes, gram = loss(xs, us) - loss(xs, mean), anomalies @ anomalies.swapaxes(1, 2)
    if reg:
        gram = gram + reg**2 * np.linalg.eigvalsh(gram)[:, -1, None, None] * np.eye(us.shape[-1])
    return np.linalg.solve(gram, anomalies @ changes[..., None])[..., 0]


def race(seeds: int, n: int, d: int, reg: float, rounds: int) -> float:
    """Print one row, and return our speed over NumPy's. Each side's best round counts."""
    spreads = np.reshape([0.3, 0.1], (2, 1, 1, 1))
    xs, us = np.random.default_rng(0).standard_normal((2, seeds, n, d)) * spreads
    arrays = jax.device_put((xs, us))
    batched = jax.jit(jax.vmap(functools.partial(eo.stosag, loss, reg=reg)))
    compiling = timing.timed(lambda: batched.lower(*arrays).compile())
    ours, theirs = [], []
    for _ in range(rounds):
        ours.append(timing.timed(lambda: np.asarray(compiling.result(*arrays))))
        theirs.append(timing.timed(in_numpy, xs, us, reg))
    np.testing.assert_allclose(ours[0].result, theirs[0].result, rtol=1e-7, atol=1e-8)
    least = [min(run.wall for run in runs) for runs in (ours, theirs)]
    memory = compiling.result.memory_analysis().temp_size_in_bytes / 2**20
    print(
        f"{seeds:7,} seeds, N={n:3} d={d:2} λ={reg}: {1e6 * least[0] / seeds:6.2f} µs a seed, "
        f"{least[1] / least[0]:5.2f} times NumPy. "
        f"Compiling {compiling.wall:.2f} s, {memory:.1f} MiB",
        flush=True,
    )
    return least[1] / least[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="a factor on the seeds")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    speeds = [
        race(seeds * options.scale, n, d, reg, options.rounds)
        for seeds, n, d in SHAPES
        for reg in (0.0, 0.1)
    ]
    print(f"Least {min(speeds):.2f}, geometric mean {statistics.geometric_mean(speeds):.2f}")


if __name__ == "__main__":
    main()
