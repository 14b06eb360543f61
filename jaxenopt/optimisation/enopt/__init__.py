"""The paper's method, in pure JAX. `solver.py` has its step. It knows nothing of files."""

from jaxenopt.optimisation.enopt.method import EnOptMethod, can_propose, resumed
from jaxenopt.optimisation.enopt.pure import EnOpt, enopt, run_in_jax
from jaxenopt.optimisation.enopt.setup import DEFAULTS
from jaxenopt.optimisation.method import Offer

__all__ = ["OFFER", "EnOpt", "enopt"]

OFFER = Offer(
    "enopt", EnOptMethod, DEFAULTS, resumed=resumed, can_propose=can_propose, in_jax=run_in_jax
)
