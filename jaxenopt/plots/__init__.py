"""Figures, with matplotlib. Each function returns its `Figure`."""

from jaxenopt.plots.descent import convergence, rastrigin_descent
from jaxenopt.plots.study import study_errors
from jaxenopt.plots.style import estimator_style

__all__ = ["convergence", "estimator_style", "rastrigin_descent", "study_errors"]
