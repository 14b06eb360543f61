"""The paper's method, in pure JAX. `solver.py` has its step. It knows nothing of files."""

from jaxenopt.optimisation.enopt.pure import EnOpt, enopt

__all__ = ["EnOpt", "enopt"]
