"""The run that the tests of checkpoints make. As a script, it is killed in its 30th simulation."""

import os
import signal
import sys

import numpy as np

import jaxenopt as eo

XS = [[0.2, 0.0], [0.4, -0.6], [0.9, 0.0], [0.1, -0.2]]
OPTIONS = {"key": 5, "lower": -1, "upper": 1, "budget": 100}


def bowl(x, u):
    return float((np.subtract(u, x) ** 2).sum())


def with_sum(x, u):
    return {"loss": bowl(x, u), "sum": u[0] - u[1] + x[0]}


def run(simulator, **changes):
    return eo.minimize(simulator, **({"xs": XS, "start": np.zeros(2)} | OPTIONS | changes))


if __name__ == "__main__":

    def fatal(x, u):
        return os.kill(os.getpid(), signal.SIGKILL) if simulator.evaluations == 29 else bowl(x, u)

    simulator = eo.Simulator(fatal)
    run(simulator, checkpoint=sys.argv[1])
