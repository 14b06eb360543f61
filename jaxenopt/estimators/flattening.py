"""Turns a call with pytrees or pandas objects into one with plain arrays."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._types import Loss, Numbers, PyTree, Unflatten
from jaxenopt.controls.controls import Controls
from jaxenopt.controls.labels import (
    Labels,
    accepting_names,
    aligned,
    entries,
    is_pandas,
    labels_along,
)
from jaxenopt.controls.trees import Flat, is_tree
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.realisations import in_one_order
from jaxenopt.sampling.gaussian import Gaussian, in_order

Options = Mapping[str, PyTree]


class FlatCall(NamedTuple):
    """An estimator's arguments, with each point a vector."""

    loss: Loss
    us: Numbers
    options: Options
    structure: Controls | None  # None if the points were vectors already.


def _with_last_unflattened(unflatten: Unflatten, loss: Loss, *arguments: Flat) -> PyTree:
    return loss(*arguments[:-1], unflatten(arguments[-1]))


class _FlatBlackBox(BlackBox):
    def __init__(self, inner: BlackBox, unflatten: Unflatten) -> None:
        self._inner, self._unflatten = inner, unflatten

    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        return self._inner.bind(xs, x_mean, self._unflatten)

    def __call__(self, *arguments: Flat) -> PyTree:
        if is_traced(arguments):
            *x, u = arguments
            return self.bind([0] if x else None).value(x[0] if x else None, jnp.asarray(u))
        return _with_last_unflattened(self._unflatten, self._inner, *arguments)  # type: ignore[arg-type]


def of_vectors(loss: Loss, structure: Controls) -> Loss:
    """The same function, with a vector for its last argument."""
    if isinstance(loss, BlackBox):
        return _FlatBlackBox(loss, structure.unflatten)
    flat = functools.partial(_with_last_unflattened, structure.unflatten, loss)
    return flat if callable(loss) else loss


def with_names(loss: Loss, position: int, labels: Labels | None) -> Loss:
    """A JAX loss, which may then read this argument's entries by these labels."""
    if labels is None or isinstance(loss, BlackBox) or not callable(loss):
        return loss
    return accepting_names(loss, position, functools.partial(entries, labels))


def with_named_controls(loss: Loss, labels: Labels | None) -> Loss:
    """Any loss, which may then read the controls by these labels."""
    if not isinstance(loss, BlackBox) or labels is None or labels == tuple(range(len(labels))):
        return with_names(loss, -1, labels)
    from jaxenopt.controls.labelled import labelled  # It imports pandas.

    return _FlatBlackBox(loss, lambda flat: labelled(np.asarray(flat), (labels,)))


def _by_realisation(xs: PyTree, us: PyTree, options: Options) -> tuple[PyTree, Options]:
    """`us` and the options, with their rows in the order of the realisations."""
    rows, (us, members) = in_one_order(xs)[1], in_one_order(us)
    # Members may have names of their own, which say nothing of the pairing.
    if rows and members and len(rows) == len(members) and set(rows) == set(members):
        us = jax.tree.map(lambda part: aligned("us", part, rows), us)
    return us, {
        name: np.asarray(aligned(name, value, rows))
        if name in ("baseline", "features") and is_pandas(value)
        else value
        for name, value in options.items()
    }


def _by_column(columns: Labels | None, options: Options) -> Options:
    """The options, with the controls in the order of these labels."""
    found = dict(options)
    for name in {"mean", "cov"} & set(options):
        value = options[name]
        columns_now = columns or labels_along(options.get("mean")) or labels_along(value)
        if isinstance(value, Gaussian):
            found[name] = in_order(value, columns_now)
        else:
            found[name] = aligned(name, value, columns_now, columns_now)
    return found


def flat_call(loss: Loss, xs: PyTree, us: PyTree, options: Options, grouped: bool) -> FlatCall:
    """An estimator's call with plain arrays in place of pytrees and pandas objects."""
    us, options = _by_realisation(xs, us, options)
    leading = 2 if grouped else 1
    if not is_tree(us, leading + 1):
        columns = labels_along(us, -1)
        return FlatCall(with_named_controls(loss, columns), us, _by_column(columns, options), None)
    structure, found = Controls.of("us", us, leading), dict(options)
    if options.get("mean") is not None:
        found["mean"] = structure.broadcast("mean", options["mean"])
    if (cov := options.get("cov")) is not None:
        gaussian = cov
        if not isinstance(cov, Gaussian):
            gaussian = Gaussian(np.zeros(structure.size), cov=structure.covariance(cov))
            gaussian.labels = None  # They have been honoured.
        if is_tree(gaussian.mean, 1):
            structure.vectors("cov's mean", gaussian.mean)  # Refuses that of other controls.
        found["cov"] = in_order(gaussian, tuple(structure.paths) if gaussian.labels else None)
    return FlatCall(of_vectors(loss, structure), structure.vectors("us", us), found, structure)
