"""Test problems for error studies and descent."""

from jaxenopt.problems.bilinear import bilinear
from jaxenopt.problems.hermite import hermite
from jaxenopt.problems.rastrigin import blurred_rastrigin, rastrigin
from jaxenopt.problems.rosenbrock import rosenbrock
from jaxenopt.problems.waterflood import waterflood

__all__ = ["bilinear", "blurred_rastrigin", "hermite", "rastrigin", "rosenbrock", "waterflood"]
