"""The study that the tests of scale and storage run in many ways."""

import numpy as np

import jaxenopt as eo
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS
from jaxenopt.studies.settings import Settings

OPTIONS = {"estimators": ["stosag", "fragile"], "sizes": [4, 50], "regs": [0.1, 1.0]}
FLAGS = ["--estimators", "stosag", "fragile", "--sizes", "4", "50", "--regs", "0.1", "1"]
problem = eo.problems.rosenbrock(3)


def run(seeds=1000, **changes):
    return eo.study(**({"problem": problem, "seeds": seeds} | OPTIONS | changes))


def papers_settings(problem, sizes):
    """The settings of `eo.study(problem, sizes=sizes)` with the paper's estimators."""
    given = {name: eo.study.__kwdefaults__.get(name) for name in Settings._fields}
    given |= Settings._field_defaults
    given |= {"problem": problem, "sizes": tuple(sizes), "regs": PAPER_REGS}
    given |= {"estimators": tuple(map(resolve, PAPER_ESTIMATORS)), "key": np.zeros(2, np.uint32)}
    return Settings(**given).prepared()
