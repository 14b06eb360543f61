"""Figures, with matplotlib. Each function returns its `Figure`."""

from jaxenopt.plots.paper import experiment_elements, rastrigin_descent, sample_points
from jaxenopt.plots.run import convergence, run_controls, run_failures, run_outcomes, run_progress
from jaxenopt.plots.study import compared_runs, study_errors
from jaxenopt.plots.style import estimator_style

__all__ = [
    "compared_runs",
    "convergence",
    "estimator_style",
    "experiment_elements",
    "rastrigin_descent",
    "run_controls",
    "run_failures",
    "run_outcomes",
    "run_progress",
    "sample_points",
    "study_errors",
]
