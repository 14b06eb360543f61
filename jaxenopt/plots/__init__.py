"""Figures, with matplotlib. Each function returns its `Figure`."""

from jaxenopt.plots.study import study_errors
from jaxenopt.plots.style import estimator_style

__all__ = ["estimator_style", "study_errors"]
