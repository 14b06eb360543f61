"""The first call of a study that sweeps one value and ten, each in a fresh process."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxenopt as eo
from benchmarks import timing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smoothing:
    length: float = 1.0


def smoothing(gradient: jax.Array, length: float) -> jax.Array:
    places = jnp.arange(gradient.shape[-1])
    return gradient @ jax.nn.softmax(-abs(places[:, None] - places) / length, axis=0)


@eo.define_estimator(lambda e: (eo.Pairs(e.controls),), baseline=True, settings=Smoothing())
def in_halves(e: eo.Ensemble, pairs: tuple, values: tuple) -> jax.Array:
    gradient = e.solve(e.regress(values[0] - e.paired_baseline, pairs[0].controls))
    return smoothing(gradient, e.settings.length)


def plain(loss: object, xs: jax.Array, us: jax.Array, length: float = 1.0) -> jax.Array:
    return smoothing(eo.stosag(loss, xs, us, reg=0.1), length)


def first_call(name: str, values: int) -> float:
    options = {"sweep": {"length": np.geomspace(1, 10, values)}, "sizes": [10, 20], "seeds": 100}
    estimators = [globals()[name], "stosag"]
    return timing.timed(
        lambda: eo.study(eo.problems.rosenbrock(), estimators=estimators, **options)
    ).wall


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    timing.describe_machine()
    for name in "in_halves", "plain":
        times = []
        for values in 1, 10:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                times.append(fresh.submit(first_call, name, values).result())
        print(f"{name}: {times[0]:.1f} s for one, and {times[1] / times[0]:.2f} times that for ten")


if __name__ == "__main__":
    main()
