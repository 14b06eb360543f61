"""Turns a call with pytrees or pandas objects into one with plain arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import aligned, labels_along, labels_of
from jaxenopt.controls.trees import is_tree
from jaxenopt.evaluation.evaluator import of_vectors, with_names
from jaxenopt.evaluation.realisations import in_one_order
from jaxenopt.sampling.gaussian import Gaussian, in_order

Options = Mapping[str, PyTree]


class FlatCall(NamedTuple):
    """An estimator's arguments, with each point a vector."""

    loss: Loss
    us: Numbers
    options: Options
    structure: Controls | None  # None if the points were vectors already.


def flat_call(loss: Loss, xs: PyTree, us: PyTree, options: Options, grouped: bool) -> FlatCall:
    """An estimator's call with plain arrays in place of pytrees and pandas objects."""
    flat = dict(options)
    _, rows = in_one_order(xs)
    us, members = in_one_order(us)
    # Members may have names of their own, which say nothing of the pairing.
    if rows and members and len(rows) == len(members) and set(rows) == set(members):
        us = jax.tree.map(lambda part: aligned("us", part, rows), us)
    for name in ("baseline", "features"):
        if labels_of(flat.get(name)):
            flat[name] = np.asarray(aligned(name, flat[name], rows))
    mean = flat.get("mean")
    cov = flat.get("cov")
    leading = 2 if grouped else 1
    if is_tree(us, leading + 1):
        structure = Controls.of("us", us, leading)
        if mean is not None:
            flat["mean"] = structure.broadcast("mean", mean)
        if isinstance(cov, Gaussian):
            if is_tree(cov.mean, 1):
                structure.vectors("cov's mean", cov.mean)  # Refuses that of other controls.
            flat["cov"] = in_order(cov, cov.labels and tuple(structure.paths))
        elif cov is not None:
            flat["cov"] = structure.covariance(cov)
        return FlatCall(of_vectors(loss, structure), structure.vectors("us", us), flat, structure)
    columns = labels_along(us, -1)
    labels = columns or labels_along(mean)
    if mean is not None:
        flat["mean"] = aligned("mean", mean, labels)
    if isinstance(cov, Gaussian):
        flat["cov"] = in_order(cov, labels)
    elif cov is not None:
        flat["cov"] = aligned("cov", cov, labels, labels)
    return FlatCall(with_names(loss, -1, columns), np.asarray(us) if columns else us, flat, None)
