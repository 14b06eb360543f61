"""The study that the tests of scale and storage run in many ways."""

import jaxenopt as eo

OPTIONS = {"estimators": ["stosag", "fragile"], "sizes": [4, 50], "regs": [0.1, 1.0]}
FLAGS = ["--estimators", "stosag", "fragile", "--sizes", "4", "50", "--regs", "0.1", "1"]
problem = eo.problems.rosenbrock(3)


def run(seeds=1000, **changes):
    return eo.study(**({"problem": problem, "seeds": seeds} | OPTIONS | changes))
