"""The study's two compiled stages: from seeds to moments, and from moments to a tally.

Only the first depends on the ensemble size. It keeps members on the last axis, and the second
keeps seeds there, so that XLA's inner loops are long in both.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._xla import stored_in_order
from jaxenopt.regression.fit import Fit
from jaxenopt.studies.draws import draw
from jaxenopt.studies.exact import ensemble_truth
from jaxenopt.studies.layout import Layout
from jaxenopt.studies.seeds import keys_at
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import Seed
from jaxenopt.studies.solvers import Moments, reduce_fits, solve_moments
from jaxenopt.studies.tally import Tally, tally_errors


class Reduced(NamedTuple):
    """What the first stage leaves of each seed."""

    moments: list[Moments]
    gradients: dict[str, Array]
    truth: tuple[Array, Array] | None  # With its variance, if each seed has its own.


def reduce_seed(
    settings: Settings, size: int, crossed_block: int, distinct: Array | None, key: Array
) -> Reduced:
    """The first stage, for one seed."""
    xs, us = jax.tree.map(lambda a: stored_in_order(a.T).T, draw(settings, size, key, distinct))
    seed = Seed(settings, xs, us, crossed_block, None if distinct is None else size // distinct)
    outcomes = {estimator.name: seed.outcome(estimator) for estimator in settings.estimators}
    fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}
    moments, gradients = reduce_fits(fits, settings.regs, settings.dtype)
    gradients |= {name: g for name, g in outcomes.items() if not isinstance(g, Fit)}
    truth = None
    if settings.truth_over == "ensemble":
        truth = ensemble_truth(settings, seed.evaluator, size, key)
    return Reduced(moments, gradients, truth)


def chunk_keys(chunk: int, key: Array, start: Array) -> Array:
    """The words of the keys of the seeds from `start`. This one program serves every size."""
    indices = start + jnp.arange(chunk, dtype=jnp.uint32)
    return jax.random.key_data(keys_at(typed_key(key), indices))


def first_stage(
    settings: Settings, size: int, shared: bool, layout: Layout, keys: Array, distinct: Array
) -> Reduced:
    """`reduce_seed` for a chunk of seeds, a block at a time.

    If the program is `shared` between sizes, `distinct` says which it is to run now.
    """
    one = functools.partial(
        reduce_seed, settings, size, layout.crossed_block, distinct if shared else None
    )
    keys = typed_key(keys)
    if layout.block == layout.chunk:
        return jax.vmap(one)(keys)
    if layout.block == 1:
        return jax.lax.map(one, keys)
    reduced = jax.lax.map(jax.vmap(one), keys.reshape(-1, layout.block))
    return jax.tree.map(lambda array: array.reshape(layout.chunk, *array.shape[2:]), reduced)


def second_stage(
    names: tuple[str, ...], reduced: Reduced, regs: Array, truth: Array, count: Array, total: Tally
) -> Tally:
    """`total` plus the first `count` seeds of a chunk, in float64 whatever the first stage's."""
    reduced = jax.tree.map(
        lambda array: stored_in_order(jnp.moveaxis(array, 0, -1).astype(jnp.float64)), reduced
    )
    valid = jnp.arange(jax.tree.leaves(reduced)[0].shape[-1]) < count
    truths, variances = reduced.truth or (truth[..., None], jnp.zeros_like(truth[..., None]))

    def reduce(gradients: Array, objective: Array) -> tuple[Array, ...]:
        sums = tally_errors(gradients, truths[objective], valid)
        return tuple(jnp.broadcast_to(part, (len(regs), *part.shape[1:])) for part in sums)

    sums = solve_moments(reduced.moments, regs, reduce)
    for name, gradients in reduced.gradients.items():
        rows = gradients.swapaxes(0, 1), jnp.arange(len(truths))
        sums[name] = jax.lax.map(lambda row: reduce(stored_in_order(row[0]), row[1]), rows)
    parts = zip(*(sums[name] for name in names), strict=True)
    tally = Tally(
        *(jnp.stack(part).swapaxes(1, 2) for part in parts),
        *(
            jnp.where(valid[None, None] & jnp.isfinite(a), a, 0).sum(-1)
            for a in (truths, variances)
        ),
    )
    return total.plus(tally)
