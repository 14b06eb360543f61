"""The paper's study in float64: jaxenopt on all local devices against NumPy on all cores."""

import argparse

from benchmarks import numpy_study, timing


def main() -> None:
    import jaxenopt as eo  # Here, so that NumPy's processes do not import JAX.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50_000, help="for jaxenopt, in each round")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    timing.describe_machine()
    timing.race(
        lambda seeds: eo.study(seeds=seeds, progress=False),
        numpy_study.study,
        (options.seeds, 1024 * timing.CORES),
        options.rounds,
    )


if __name__ == "__main__":
    main()
