"""How often `compare`'s 95% intervals hold the true difference, over repeated studies.

The true difference comes from a study with other draws, and many more seeds.
"""

import argparse

import numpy as np

import jaxenopt as eo
from benchmarks import timing

PAIRS = [
    ("stosag", "mirrored"),
    ("stosag", "fragile"),
    ("stosag", "two_sided"),
    ("plain", "paired"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--reference", type=int, default=2_000_000)
    options = parser.parse_args()
    timing.describe_machine()
    problem, names = eo.problems.hermite([2, 3, 5]), sorted({n for pair in PAIRS for n in pair})
    settings = {"estimators": names, "sizes": [6, 30], "regs": [0.02, 0.1, 0.5], "progress": False}
    reference = eo.study(problem, seeds=options.reference, key=2**31, **settings)
    cases = [(pair, reg) for pair in PAIRS for reg in (0.1, None)]
    truths = [eo.compare(reference, *pair, reg=reg)["difference"] for pair, reg in cases]
    for seeds in options.seeds:
        hits = np.zeros((len(cases), *truths[0].shape))
        for key in range(options.studies):
            errors = eo.study(problem, seeds=seeds, key=key, **settings)
            for row, (pair, reg) in enumerate(cases):
                found = eo.compare(errors, *pair, reg=reg)
                miss = found["difference"].values - truths[row].values
                hits[row] += abs(miss) <= 1.96 * found["difference_se"].values
        shares = 100 * hits / options.studies
        print(f"\n{options.studies} studies of {seeds} seeds. Orders 2, 3 and 5, at N = 6 and 30:")
        for (pair, reg), row in zip(cases, shares, strict=True):
            cells = " ".join(f"{share:5.1f}" for share in row.ravel())
            print(f"{' - '.join(pair):20} λ {reg or 'best':<5} {cells}")
        inside = ((shares >= 93) & (shares <= 97)).sum()
        print(
            f"Mean {shares.mean():.1f}%, from {shares.min():.1f} to {shares.max():.1f}, each "
            f"± {100 * (0.95 * 0.05 / options.studies) ** 0.5:.1f}. "
            f"{inside} of {shares.size} are from 93 to 97.",
            flush=True,
        )


if __name__ == "__main__":
    main()
