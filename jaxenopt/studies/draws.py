"""A seed's draws, and how several ensemble sizes come to share one compiled program.

The paper's estimators give the same gradient if every member and its realisation is repeated
equally often. So the program for N members also serves each size that divides N.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree
from jaxenopt.estimators.catalogue import is_ours
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.problems.problem import Problem, fast_key
from jaxenopt.sampling.gaussian import Gaussian, flattened, shifted_and_scaled, structure_of
from jaxenopt.sampling.normals import normals
from jaxenopt.sampling.schemes import side_by_side
from jaxenopt.sampling.structure import restored
from jaxenopt.studies.reduction import by_moments
from jaxenopt.studies.settings import Settings

_SPARE_MEMBERS = 0.03  # The share of a study's members that may be repeats.


def _all_gaussian(problem: Problem) -> bool:
    """Whether drawing runs none of a user's code."""
    kinds = {type(problem), type(problem.controls), type(problem.uncertain)}
    return kinds <= {Problem, Gaussian, type(None)}


def program_sizes(settings: Settings) -> dict[int, int]:
    """For each size, the size of the program that runs it."""
    repeatable = (
        _all_gaussian(settings.problem)
        and (settings.sampling, settings.truth_over) == ("random", "distribution")
        and settings.realisations is None
        and settings.points <= 2
        and all(is_ours(e) and e.combine is not kernel_stosag.combine for e in settings.estimators)
        and by_moments(settings.controls, settings.regs, settings.dtype)
    )
    spare = _SPARE_MEMBERS * sum(settings.sizes) if repeatable else 0
    hosts: dict[int, int] = {}
    for size in sorted(settings.sizes, reverse=True):
        fitting = [host for host in hosts.values() if host % size == 0 and host - size <= spare]
        hosts[size] = min(fitting, default=size)
        spare -= hosts[size] - size
    return hosts


def _as_x(problem: Problem, vectors: Array) -> PyTree:
    return restored(structure_of(problem.uncertain), vectors)


def draw(settings: Settings, size: int, key: Array, distinct: Array | None) -> tuple[PyTree, Array]:
    """`xs` and `us` at this size, or those of the size `distinct`, repeated up to this one."""
    problem = settings.problem
    if distinct is None:
        return problem.draw(key, size, grouped=settings.points > 1, **settings.drawing)

    def columns(gaussian: Gaussian, center: bool, stream: Array | int) -> Array:
        gaussian = flattened(gaussian)
        mean, root = (jnp.asarray(a, settings.dtype) for a in (gaussian.mean, gaussian.root))
        z = normals(fast_key(key, stream, distinct), (len(mean), size), mean.dtype, distinct)
        return shifted_and_scaled(z - z.mean(1, keepdims=True) if center else z, mean, root)

    xs = (
        None
        if problem.uncertain is None
        else _as_x(problem, columns(problem.uncertain, False, 0).T)
    )
    if settings.points == 1:
        return xs, columns(problem.controls, settings.center, 1).T
    members = functools.partial(columns, problem.controls, settings.center)
    return xs, side_by_side(members, jnp.arange(1, 3, dtype=distinct.dtype)).T


def members_last(draws: PyTree) -> PyTree:
    """The same arrays, stored with their first axis innermost."""
    return jax.tree.map(lambda a: a if is_key(a) else stored(a.T).T, draws)


def stand_ins(settings: Settings, size: int, key: Array) -> tuple[PyTree, Array]:
    """Arrays with the shapes of the draws, which are quick to trace unless a user draws them."""
    problem = settings.problem
    if not _all_gaussian(problem):
        return draw(settings, size, key, None)
    count = problem.realisation_count(size, settings.realisations)

    def blank(gaussian: Gaussian, *shape: int) -> Array:
        return jax.lax.full((*shape, len(gaussian.root)), 0, np.dtype(settings.dtype))

    xs = None if problem.uncertain is None else _as_x(problem, blank(problem.uncertain, count))
    return xs, blank(problem.controls, size, *[settings.points] * (settings.points > 1))
