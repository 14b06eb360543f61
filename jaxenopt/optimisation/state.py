"""The path at which the reference documents `State`."""

from jaxenopt.optimisation.enopt.state import State

__all__ = ["State"]
