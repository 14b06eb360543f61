"""Second derivatives against closed forms. Errors are shares of the largest true entry."""

import jax
import numpy as np

import jaxenopt as eo
from benchmarks import timing

A = np.array([[2.0, 0.5], [0.5, 1.0]])
POINT = np.array([0.1, -0.35, 0.08, 0.2])  # The controls, and then their spreads.


def share(found: jax.Array, exact: jax.Array) -> float:
    return float(np.abs(found - exact).max() / np.abs(exact).max())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    xs, us = np.random.default_rng(0).normal(size=(2, 3, 2))
    found = eo.ensemble_hessian(lambda x, u: (u - x) @ A @ (u - x) / 2, xs, us)
    print(f"Quadratic, ensemble_hessian, N = 3: {share(found, A):.0e}")
    smooth = eo.blurred(lambda u: u @ A @ u / 2, std=0.3, size=18)
    found = jax.jit(jax.hessian(smooth, 1))(jax.random.key(0), POINT[:2])
    print(f"Quadratic, blurred, size 18: {share(found, A):.0e}")

    exact = jax.hessian(lambda p: eo.problems.blurred_rastrigin(p[:2], std=p[2:]))(POINT)
    for size in (2**10, 2**14, 2**18):
        us = eo.Gaussian(POINT[:2], std=POINT[2:]).sample(0, size, sampling="sobol")
        found = eo.ensemble_hessian(eo.problems.rastrigin, None, us)
        print(
            f"Rastrigin, ensemble_hessian, {size} Sobol points: {share(found, exact[:2, :2]):.2%}"
        )
    for size in (4, 12, 50, 1000):

        def value(point: jax.Array, key: jax.Array, size: int = size) -> jax.Array:
            return eo.blurred(eo.problems.rastrigin, std=point[2:], size=size)(key, point[:2])

        batch = jax.jit(jax.vmap(jax.hessian(value), (None, 0)))
        each = np.concatenate([batch(POINT, eo.seed_keys(k, 100_000 // size)) for k in range(20)])
        mean, noisy = each.mean(0), exact + each.std(0) / len(each) ** 0.5
        by_u, by_all = (
            f"{share(mean[:n, :n], exact[:n, :n]):.1%} ± {share(noisy[:n, :n], exact[:n, :n]):.1%}"
            for n in (2, 4)
        )
        print(f"Rastrigin, blurred, size {size}, mean over keys: by u {by_u}, with std {by_all}")


if __name__ == "__main__":
    main()
