"""Checks the spread that a user gives the perturbations."""

import numpy as np

from jaxenopt._checks import is_traced, non_negative
from jaxenopt._types import Numbers, PyTree
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.gaussian import Gaussian


def given_root(task: Task, std: PyTree, cov: Numbers | None) -> PyTree:
    """A root of C_u, as d standard deviations or a d × d matrix. None if neither was given."""
    controls = task.controls
    if std is not None and cov is not None:
        raise TypeError("Give std= or cov=, not both.")
    if cov is not None:
        root = Gaussian(np.zeros(controls.size, controls.dtype), cov=controls.covariance(cov)).root
    elif std is not None:
        root = non_negative("std", controls.broadcast("std", std))
    else:
        return None
    if not is_traced(root) and not root.any():
        name = "std" if cov is None else "cov"
        raise ValueError(f"{name} is zero, so there is nothing to regress on. Give it a spread.")
    return root
