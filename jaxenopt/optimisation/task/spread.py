"""The spread that a user gives the perturbations."""

import math

import jax
import numpy as np
import scipy

from jaxenopt._checks import finite_array, is_traced, non_negative, non_negative_scalar, real_array
from jaxenopt._types import Numbers, PyTree
from jaxenopt.controls.controls import Controls, InFlatOrder
from jaxenopt.controls.trees import Flat, library
from jaxenopt.optimisation.task.task import Task
from jaxenopt.sampling.gaussian import Gaussian


def smooth_covariance(
    start: PyTree, *, std: PyTree, length: Numbers, axis: int = 0, times: Numbers | None = None
) -> Flat:
    """A `cov=` for schedules, under which either method perturbs and moves them smoothly in time.

    Each array in `start` has time along `axis`. Two entries of one schedule correlate by Matérn's
    5/2 function of the time between them, which is 0.52 at `length`. Other entries are independent.

    Args:
        start: The controls: a table with a row for each period, a dict of schedules, or any pytree.
            If your controls are a flat vector, pass it reshaped to its periods and wells.
        std: The spread of the perturbations: one number, or like `start`.
        length: The time over which a schedule may change, in periods or in the units of `times`.
        axis: The axis of time.
        times: The time of each period, if they are not evenly spaced.

    Returns:
        The covariance of the flattened controls. JAX can differentiate it with respect to `std`,
        `length` and `times`.

    Examples:
        >>> print(eo.smooth_covariance(np.zeros(3), std=10, length=2).round())
        [[100.  83.  52.]
         [ 83. 100.  83.]
         [ 52.  83. 100.]]
    """
    controls = Controls.like(start)
    spreads = non_negative("std", controls.broadcast("std", std)).astype(float)
    scale = non_negative_scalar("length", length)
    xp = library(spreads, scale, times)  # type: ignore[arg-type]
    if not is_traced(scale) and not scale:
        raise ValueError("length must be above 0. For independent controls, give std= instead.")
    scale = xp.where(scale > 0, scale, np.nan).astype(spreads.dtype)

    def correlations(shape: tuple[int, ...]) -> Flat:
        """Of one array's entries."""
        if not shape:
            return np.ones(1, scale.dtype)
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"Controls of shape {shape} have no axis {axis}. Name the axis of time."
            )
        moments = finite_array("times", np.arange(shape[axis]) if times is None else times)
        if moments.shape != (shape[axis],):
            raise ValueError(f"times must hold {shape[axis]} numbers, one for each period.")
        r = 5**0.5 * abs(moments[:, None] - moments[None]).astype(scale.dtype) / scale
        before, after = (
            np.eye(math.prod(s), dtype=r.dtype) for s in (shape[:axis], shape[axis:][1:])
        )
        return xp.kron(before, xp.kron((1 + r + r**2 / 3) * xp.exp(-r), after))

    linalg = scipy.linalg if xp is np else jax.scipy.linalg
    cov = linalg.block_diag(*map(correlations, controls.shapes)) * xp.outer(spreads, spreads)
    return cov.view(InFlatOrder) if xp is np and controls.is_reordered else cov


def given_spread(task: Task, std: PyTree, cov: Numbers | None) -> dict[str, PyTree]:
    """Whichever of `std` and `cov` was given, for the flat controls."""
    if std is not None and cov is not None:
        raise TypeError("Give std= or cov=, not both.")
    if cov is not None:
        return {"cov": real_array("cov", task.controls.covariance(cov))}
    return {} if std is None else {"std": non_negative("std", task.controls.broadcast("std", std))}


def given_root(task: Task, std: PyTree, cov: Numbers | None) -> PyTree:
    """A root of C_u, as d standard deviations or a d × d matrix. None if neither was given."""
    given = given_spread(task, std, cov)
    if not given:
        return None
    mean = np.zeros(task.controls.size, task.controls.dtype)
    root = given["std"] if cov is None else Gaussian(mean, **given).root
    if not is_traced(root) and not root.any():
        (name,) = given
        raise ValueError(f"{name} is zero, so there is nothing to regress on. Give it a spread.")
    return root
