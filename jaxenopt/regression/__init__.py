"""Covariances and regularised least squares."""
