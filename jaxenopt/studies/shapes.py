"""What tracing tells of a problem, before anything is computed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxenopt._checks import typed_key
from jaxenopt._jax.jaxprs import all_equations, widest, work
from jaxenopt.problems.flat import known_truth
from jaxenopt.studies.draws import stand_ins
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import ProblemEvaluator, Seed

_STEPS = {"atan2", "ceil", "floor", "rem", "round", "sign", "stop_gradient"}


class Shapes(NamedTuple):
    """Counts of numbers, and what else the trace shows."""

    objectives: int
    realisation: int  # In one x.
    widest: int  # In the largest array that one evaluation computes.
    work: float  # That one evaluation handles.
    may_jump: bool  # Whether the loss has an operation that can hide a slope from autodiff.


def _may_jump(equation: JaxprEqn) -> bool:
    name, results = equation.primitive.name, [variable.aval for variable in equation.outvars]
    discrete = any(not jnp.issubdtype(getattr(r, "dtype", float), jnp.inexact) for r in results)
    return discrete or name in _STEPS or name.startswith("custom_")


def trace_shapes(settings: Settings) -> Shapes:
    """The shapes of the problem, checked against its truth and its names of objectives."""
    problem, found = settings.problem, []

    def inspect(key: jax.Array) -> None:
        xs, _ = stand_ins(settings, min(settings.sizes), key)
        evaluator = ProblemEvaluator(problem, xs, 1)
        x = jax.tree.map(lambda leaf: leaf[0], evaluator.xs)
        u = jax.ShapeDtypeStruct((settings.controls,), settings.dtype)
        program = jax.make_jaxpr(evaluator.objectives)(x, u)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(x))
        counts = program.out_avals[0].size, numbers, widest(program.eqns), work(program)
        found.append(Shapes(*counts, any(map(_may_jump, all_equations(program)))))

    jax.eval_shape(inspect, typed_key(0))
    objectives, d = found[0].objectives, settings.controls
    if problem.objectives is not None and len(set(problem.objectives)) != objectives:
        raise ValueError(
            f"The loss returns {objectives} objectives, but they are named "
            f"{list(problem.objectives)}. Give each one name of its own."
        )
    truths = (known_truth(problem, factor) for factor in {1.0, *settings.truth_factors})
    for shape in (truth.shape for truth in truths if truth is not None):
        if shape != (objectives, d) and (objectives, shape) != (1, (d,)):
            expected = (d,) if objectives == 1 else (objectives, d)
            raise ValueError(f"truth must have the gradient's shape {expected}, but has {shape}.")
    return found[0]


def count_evaluations(settings: Settings) -> np.ndarray:
    """The cost of each estimator at each size. Counting it refuses a size that does not suit."""
    costs = []
    for size in settings.sizes:

        def count(key: jax.Array, size: int = size) -> None:
            seed = Seed(settings, *stand_ins(settings, size, key), 2**62)
            costs.append([seed.cost(estimator) for estimator in settings.estimators])

        jax.eval_shape(count, typed_key(0))
    return np.array(costs, np.int64).T
