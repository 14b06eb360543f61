"""A task made ready for SciPy's optimisers."""
