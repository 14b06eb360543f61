"""Gradient estimators, each written once: which pairs to evaluate, and how to combine them."""
