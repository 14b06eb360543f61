"""What a study saves by knowing the paper's estimators. Tests hold it to their plain definitions.

They give the same gradient if every member and its realisation is repeated equally often. So the
program for N members also serves each size that divides N, and fewer programs are compiled.
And in two of them, most of the moments follow from those of the others.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt.estimators.catalogue import is_ours
from jaxenopt.estimators.ensemble import Ensemble
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.groups import hybrid
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import decorrelated, psi
from jaxenopt.problems.problem import Problem
from jaxenopt.regression.fit import Fit, anomalies_of, projected_off, restoring_stretch
from jaxenopt.regression.moments import Moments, cross_sums, gram_triangle
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.studies.settings import Settings

_SPARE_MEMBERS = 0.03  # The share of a study's members that may be repeats.
_SPARE_IF_SPLIT, _FEW_MEMBERS = 0.5, 64  # The share, and the least number. They run no loss then.
_MANY_MEMBERS = 32  # Among so many, no control that was drawn at random lies nearly along ψ.


def all_gaussian(problem: Problem) -> bool:
    """Whether drawing runs none of a user's code."""
    kinds = {type(problem), type(problem.controls), type(problem.uncertain)}
    return kinds <= {Problem, Gaussian, type(None)}


def program_sizes(settings: Settings, split: bool) -> dict[int, int]:
    """For each size, the size of the program that runs it."""
    repeatable = (
        all_gaussian(settings.problem)
        and (settings.sampling, settings.truth_over) == ("random", "distribution")
        and settings.realisations is None
        and settings.points <= 2
        and all(is_ours(e) and e.combine is not kernel_stosag.combine for e in settings.estimators)
        and settings.by_moments
        and not settings.black_box
    )
    members = sum(settings.sizes)
    spare = max(_SPARE_IF_SPLIT * members, _FEW_MEMBERS) if split else _SPARE_MEMBERS * members
    spare *= repeatable
    hosts: dict[int, int] = {}
    for size in sorted(settings.sizes, reverse=True):
        fitting = [host for host in hosts.values() if host % size == 0 and host - size <= spare]
        hosts[size] = min(fitting, default=size)
        spare -= hosts[size] - size
    return hosts


def for_repeats(estimator: Estimator, e: Ensemble, distinct: Array | None) -> Ensemble:
    """The ensemble for repeated members. With two, `decorrelated` must project nothing off."""
    if distinct is None or estimator.combine is not decorrelated.combine:
        return e
    return dataclasses.replace(e, baseline=jnp.where(distinct > 2, e.paired_baseline, 0))


def shortcut(
    estimator: Estimator, e: Ensemble, values: Array, fit: Fit, distinct: Array | None
) -> Moments | None:
    """The moments of the estimator's fit, if there is a quicker way than from its design."""
    size = e.controls.shape[-1]
    if estimator.combine is hybrid.combine and e.controls.shape[1] == 2:
        return _of_twos(e.controls, values, size if distinct is None else distinct)
    if estimator.combine is decorrelated.combine and distinct is None and size >= _MANY_MEMBERS:
        return _of_projection(e, fit.responses)
    return None


def _of_twos(u: Array, f: Array, groups: Array | int) -> Moments:
    """Hybrid's moments for groups of two, from the members' and `two_sided`'s."""
    steps, (rows, columns) = u[:, 0] - u[:, 1], np.triu_indices(len(u))
    apart = stored(steps.mean(-1, keepdims=True))
    within = gram_triangle(anomalies_of(u[:, 0])) + gram_triangle(anomalies_of(u[:, 1]))
    gram = within + u.shape[-1] / 2 * apart[rows] * apart[columns]
    share = 1 - 1 / (2 * jnp.asarray(groups, u.dtype))
    return Moments(gram, cross_sums(steps, f[:, 0] - f[:, 1]) * share)


def _of_projection(e: Ensemble, responses: Array) -> Moments:
    """`decorrelated`'s moments, as rank-one updates of those of Ũ."""
    directions, _ = psi(e)
    projected, overlap = projected_off(e.anomalies, directions)
    stretch, (rows, columns) = (
        restoring_stretch(e.anomalies, projected),
        np.triu_indices(len(overlap)),
    )
    gram = gram_triangle(e.anomalies) - directions.shape[-1] * overlap[rows] * overlap[columns]
    cross = cross_sums(e.anomalies, responses) - overlap * (directions * responses).sum(-1)[None]
    return Moments(gram * stretch[rows] * stretch[columns], cross * stretch)
