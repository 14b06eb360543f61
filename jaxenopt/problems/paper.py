"""The settings of the paper's study."""

PAPER_SIZES = (2, 3, 5, 6, 10, 20, 100, 400, 1000)
PAPER_REGS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
PAPER_ESTIMATORS = (
    "average_gradient", "plain", "fragile", "paired", "stosag",
    "two_sided", "mirrored", "hybrid", "average_lls", "decorrelated",
)  # fmt: skip
PAPER_SEEDS = 10_000  # Its figures have a million.
PAPER_STUDY = {"estimators": PAPER_ESTIMATORS, "sizes": PAPER_SIZES, "seeds": PAPER_SEEDS}
