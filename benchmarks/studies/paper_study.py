"""The paper's study: jaxenopt on all local devices, against NumPy and plain JAX on all cores."""

import argparse

from benchmarks import timing
from benchmarks.studies import numpy_study


def _in_plain_jax(seeds: int, seed: int) -> object:
    import jax  # Once the process is pinned.

    from jaxenopt.cli import plain_jax

    with jax.enable_x64(True):
        return plain_jax.paper_study(seeds, seed=seed)


def main() -> None:
    import jaxenopt as eo  # Here, so that NumPy's processes do not import JAX.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50_000, help="for jaxenopt, in each round")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dtype", default="float64", help="for jaxenopt")
    options = parser.parse_args()
    timing.describe_machine()
    baselines = [
        timing.Baseline("NumPy", numpy_study.study, 1024),
        timing.Baseline("plain JAX", _in_plain_jax, 4096, pinned=True),
    ]
    timing.race(
        lambda seeds: eo.study(seeds=seeds, dtype=options.dtype, progress=False),
        options.seeds,
        baselines,
        options.rounds,
    )


if __name__ == "__main__":
    main()
