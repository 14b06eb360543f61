"""Descent on the blurred objective."""
