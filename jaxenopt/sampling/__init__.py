"""Gaussian ensembles."""
