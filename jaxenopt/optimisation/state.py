"""The path at which the reference documents `State`."""

from jaxenopt.optimisation.enopt.setup import State

__all__ = ["State"]
