"""Derivatives for functions that lack them."""
