"""The study that the tests of scale and storage run in many ways."""

import dataclasses

import jaxenopt as eo
from jaxenopt.problems.paper import PAPER_ESTIMATORS, PAPER_REGS
from jaxenopt.studies.settings import Settings

OPTIONS = {"estimators": ["stosag", "fragile"], "sizes": [4, 50], "regs": [0.1, 1.0]}
FLAGS = ["--estimators", "stosag", "fragile", "--sizes", "4", "50", "--regs", "0.1", "1"]
problem = eo.problems.rosenbrock(3)


def run(seeds=1000, **changes):
    return eo.study(**({"problem": problem, "seeds": seeds} | OPTIONS | changes))


DEFAULTS = {f.name: eo.study.__kwdefaults__[f.name] for f in dataclasses.fields(Settings)[1:]}
DEFAULTS |= {"estimators": PAPER_ESTIMATORS, "regs": PAPER_REGS}
