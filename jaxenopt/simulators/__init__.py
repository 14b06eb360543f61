"""Losses that are any Python function."""
