"""The general path: Rosenbrock with d = 10 as a bare loss, against batched NumPy on all cores.

jaxenopt's times include finding the truth by autodiff. NumPy is handed the truth.
"""

import argparse
import functools

from benchmarks import timing
from benchmarks.studies import numpy_rosenbrock, numpy_study


def main() -> None:
    import jaxenopt as eo  # Here, so that NumPy's processes do not import JAX.
    from jaxenopt.problems.hermite import PAPER_SIZES

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    timing.describe_machine()
    known = eo.problems.rosenbrock(10)
    bare = eo.Problem(known.loss, uncertain=known.uncertain, controls=known.controls)
    for plain, seeds in ((False, (50_000, 4096)), (True, (2048, 128))):
        print("With the plain estimator" if plain else "Without the plain estimator")
        names = [name for name in numpy_study.NAMES if plain or name != "plain"]
        in_numpy = functools.partial(numpy_rosenbrock.study, truth=known.truth, plain=plain)
        timing.race(
            lambda count, names=names: eo.study(
                bare, estimators=names, sizes=PAPER_SIZES, seeds=count, progress=False
            ),
            seeds[0],
            [timing.Baseline("NumPy", in_numpy, seeds[1])],
            options.rounds,
        )


if __name__ == "__main__":
    main()
