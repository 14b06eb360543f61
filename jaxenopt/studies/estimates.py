"""Estimates over a batch of seeds, through the public estimators."""

import inspect
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import is_traced, single_key, typed_key, whole_number
from jaxenopt._cpu import blockwise
from jaxenopt._jax.programs import call, run
from jaxenopt._jax.sharding import on_their_mesh
from jaxenopt._jax.widths import in_64_bits, in_either_width
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.estimators.catalogue import (
    EstimatorLike,
    for_flat_controls,
    is_ours,
    resolve,
    takes_reg,
    with_prior,
)
from jaxenopt.estimators.definition import own_key
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.problems.flat import flat_problem
from jaxenopt.problems.problem import Problem, checked_problem
from jaxenopt.sampling.gaussian import names_of, structure_of


def keys_at(key: Array, indices: Array) -> Array:
    """The keys of the seeds with these indices."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


def seed_keys(key: KeyLike, seeds: int) -> Array:
    """The keys of a study's first seeds: seed i has `jax.random.fold_in(key, i)`.

    Examples:
        >>> eo.seed_keys(0, 100).shape
        (100,)
    """
    indices = np.arange(whole_number("seeds", seeds), dtype=np.uint32)
    return call(keys_at, (), single_key(key), indices)


def one_for_each_group(xs: PyTree, count: int, size: int) -> PyTree:
    """M realisations repeated, so that each of `size` groups has its own."""
    if size % count:
        raise ValueError(
            f"A grouped estimator needs a size that is a multiple of M, but got size {size} and "
            f"M = {count}. Change the sizes or realisations=."
        )
    return xs if size == count else jax.tree.map(lambda x: x[np.arange(size) % count], xs)


def loss_and_realisations(problem: Problem, xs: PyTree) -> tuple[Loss, PyTree]:
    """A loss of (x, u) and its ensemble, with a dummy realisation if the problem has none."""
    loss = in_either_width(problem.loss)
    if problem.uncertain is not None:
        return loss, xs
    return lambda _, u: loss(u), jnp.zeros(1, jnp.float32) if xs is None else xs


def estimates(
    keys: KeyLike,
    problem: Problem,
    estimator: EstimatorLike,
    *,
    size: int,
    reg: Numbers | str | None = None,
    realisations: int | None = None,
    sampling: str = "random",
    center: bool = True,
    dtype: DTypeLike | None = None,
    group_size: int = 2,
    **options: PyTree,
) -> PyTree:
    """One estimate for each key, from fresh draws. It is a pure function, for jit, vmap and grad.

    It maps the public estimator over the keys. `study` shares more work between estimators.

    Args:
        keys: A batch of JAX keys. `seed_keys` gives those of a study.
        problem: A `Problem`.
        estimator: An estimator, its name, or your own function of `(loss, xs, us)`.
        size: N, or the number of groups for a grouped estimator.
        reg: The Tikhonov λ, or `"auto"`. By default the estimator's own, or else 0. As in a study,
            one that `functools.partial` has fixed stands.
        realisations: M, if it is not to follow `size`.
        sampling: A scheme of `Gaussian.sample`, for the controls.
        center: Whether the controls are centred.
        dtype: Overrides the dtype of the controls' mean.
        group_size: The points in each group, for an estimator that takes any number.
        **options: Passed to the estimator.

    Returns:
        An array of shape `(seeds, d)` or `(seeds, objectives, d)`, with NaN for a failed seed.
        If the controls are a pytree, so is this.

    Examples:
        >>> eo.estimates(eo.seed_keys(0, 50), eo.problems.hermite(3), eo.stosag, size=10).shape
        (50, 5)
    """
    keys = typed_key(keys)
    found = with_prior(resolve(estimator), options)
    if is_traced(reg) and found.regularised and not takes_reg(found):
        raise TypeError(f"{found.name} has its reg fixed already, so leave out one of the two.")
    if reg is None:
        own = inspect.signature(getattr(found, "function", found)).parameters.get("reg")
        reg = 0.0 if own is None or own.default is own.empty else own.default
    if keys.ndim > 1:
        raise ValueError(f"keys must be a flat batch, but has shape {keys.shape}.")
    structure = structure_of(checked_problem(problem).controls)
    found = for_flat_controls(found, names_of(problem.controls), len(problem.controls.root))
    is_box = isinstance(problem.loss, BlackBox)  # Then its values are differenced in float64.
    problem = flat_problem(problem)
    shown = jax.dtypes.canonicalize_dtype(dtype or problem.controls.mean.dtype)

    def one(key: Array) -> Array:
        xs, us = problem.draw(
            key,
            size,
            grouped=bool(found.groups),
            realisations=realisations,
            sampling=sampling,
            center=center,
            dtype=np.float64 if is_box else dtype,
            group_size=group_size if found.groups == "any" else 2,
        )
        loss, xs = loss_and_realisations(problem, xs)
        if found.groups:
            xs = one_for_each_group(xs, problem.realisation_count(size, realisations), size)
        mean = jnp.asarray(problem.controls.mean, us.dtype)
        offered = {"reg": reg, "mean": mean, "x_mean": problem.x_mean}
        if not is_ours(found):
            offered["key"] = own_key(key, size)
        gradient = found.with_options(options)(loss, xs, us, **offered)
        return gradient.astype(shown) if is_box else gradient

    # The draws belong inside the blocks, or all seeds' ensembles would be in memory at once.
    with on_their_mesh(keys), in_64_bits() if is_box else nullcontext():
        if not keys.ndim:
            return restored(structure, one(keys))
        try:
            gradients = run(jax.vmap(lambda key: blockwise(lambda: one(key))), keys)
        except (TypeError, IndexError):  # The loss may branch on values that only jit hides.
            gradients = jax.vmap(one)(keys)
        return restored(structure, gradients)
