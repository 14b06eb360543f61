"""Figures, with matplotlib. Each function returns its `Figure`."""

from jaxenopt.plots.descent import convergence, rastrigin_descent
from jaxenopt.plots.paper import experiment_elements, sample_points
from jaxenopt.plots.study import study_errors
from jaxenopt.plots.style import estimator_style

__all__ = [
    "convergence",
    "estimator_style",
    "experiment_elements",
    "rastrigin_descent",
    "sample_points",
    "study_errors",
]
