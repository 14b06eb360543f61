"""A problem whose controls are vectors, as a study runs it."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxenopt._checks import finite_array, is_traced
from jaxenopt._types import Loss, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, is_pandas
from jaxenopt.controls.trees import Flat, is_tree
from jaxenopt.evaluation.evaluator import BlackBox, of_vectors, with_names
from jaxenopt.problems.black_box import calling_out
from jaxenopt.problems.origin import is_function
from jaxenopt.problems.problem import Problem, altered, columns_of_x, formula_of
from jaxenopt.sampling.gaussian import Gaussian, flattened, scaled, structure_of, with_root


def _truth(problem: Problem, flat: Gaussian) -> np.ndarray | None:
    """The problem's closed form for controls with this spread, if it has one that holds."""
    controls, truth = with_root(problem.controls, flat.root), problem.truth
    if formula := formula_of(problem):
        truth = formula(problem.uncertain, controls)
    elif is_function(truth):
        truth = truth(controls)
    elif not np.array_equal(flat.root, problem.controls.root):
        return None
    if truth is None:
        return None
    structure = structure_of(controls)
    if structure is not None and (is_tree(truth, 1) or is_pandas(truth)):
        truth = structure.vectors("truth", truth)
    elif is_pandas(truth):
        truth = aligned("truth", truth, *(problem.objectives, controls.labels)[-truth.ndim :])
    return np.asarray(finite_array("truth", truth), float)


def _flat_gradient(structure: Controls, gradient: Loss, x: PyTree, u: Array) -> Flat:
    return structure.vectors("The result of gradient", gradient(x, structure.unflatten(u)))


def _flat_mean(structure: Controls, ensemble_mean: Loss, xs: PyTree) -> Callable[[Array], Array]:
    return of_vectors(ensemble_mean(xs), structure)


def flat_problem(problem: Problem) -> Problem:
    """The same problem on vectors, in JAX. Its `truth` is now a function, which may give None."""
    changes: dict[str, PyTree] = {"truth": functools.partial(_truth, problem)}
    if structure := structure_of(problem.controls):
        changes |= {
            "controls": flattened(problem.controls),
            "loss": of_vectors(problem.loss, structure),
        }
        for name, adapter in (("gradient", _flat_gradient), ("ensemble_mean", _flat_mean)):
            if (function := getattr(problem, name)) is not None:
                changes[name] = functools.partial(adapter, structure, function)
    for name in ("loss", "gradient"):
        function = changes.get(name, getattr(problem, name))
        function = with_names(function, 0, columns_of_x(problem))
        changes[name] = with_names(function, -1, problem.controls.labels)
    flat = altered(problem, **changes)
    return calling_out(flat, problem.loss) if isinstance(problem.loss, BlackBox) else flat


def with_spread(problem: Problem, factor: float | Array) -> Problem:
    """A flat problem, with its controls' spread multiplied."""
    unchanged = not is_traced(factor) and factor == 1
    return problem if unchanged else altered(problem, controls=scaled(problem.controls, factor))


def known_truth(problem: Problem, factor: float) -> np.ndarray | None:
    """A flat problem's closed form at this factor on the spread, if it has one."""
    return problem.truth(with_spread(problem, factor).controls)
