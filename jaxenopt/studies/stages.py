"""The study's two compiled stages: from seeds to moments, and from moments to sums of errors.

Only the first depends on the ensemble size. It keeps members on the last axis, and the second
keeps seeds there, so that XLA's inner loops are long in both.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._jax.batching import in_blocks
from jaxenopt.regression.fit import Fit
from jaxenopt.studies.draws import draw, members_last
from jaxenopt.studies.exact import ensemble_truth
from jaxenopt.studies.layout import Layout
from jaxenopt.studies.reduction import Gradients, Moments, Outcome, Shrinking, reduce_outcomes
from jaxenopt.studies.rows import add_rows, at
from jaxenopt.studies.seeds import keys_at
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.shared_work import Seed
from jaxenopt.studies.tally import RowSums, tally_errors


class Spreads(NamedTuple):
    """Factors on the controls' spread. They are arguments, so that one program serves them all."""

    members: Array | float = 1.0
    truth: Array | float = 1.0


_AS_GIVEN = Spreads()


class Reduced(NamedTuple):
    """What the first stage leaves of each seed."""

    moments: Moments | None
    gradients: list[Gradients]
    truth: tuple[Array, Array] | None  # With its variance, if each seed has its own.


def _check_shapes(outcomes: dict[str, Outcome], shape: tuple[int, int]) -> None:
    """A gradient of another shape would be broadcast, and meet the wrong truth."""
    for name, outcome in outcomes.items():
        if isinstance(outcome, Fit):
            found: tuple[int, ...] = len(outcome.responses), len(outcome.design)
        else:
            found = jnp.shape(outcome.gradients if isinstance(outcome, Shrinking) else outcome)[1:]
        if found != shape:
            raise ValueError(
                f"The estimator {name} must give a gradient for each objective, of shape {shape}, "
                f"but gave {found}."
            )


def reduce_seed(
    settings: Settings,
    size: int,
    crossed_block: int,
    distinct: Array | None,
    spreads: Spreads,
    key: Array,
) -> Reduced:
    """The first stage, for one seed."""
    xs, us = members_last(draw(settings.with_spread(spreads.members), size, key, distinct))
    seed = Seed(settings, xs, us, crossed_block, None if distinct is None else size // distinct)
    outcomes = {estimator.name: seed.outcome(estimator) for estimator in settings.estimators}
    _check_shapes(outcomes, seed.shape)
    moments, gradients = reduce_outcomes(outcomes, settings.regs, settings.dtype)
    truth = None
    if settings.truth_over == "ensemble":
        truth = ensemble_truth(settings, seed.evaluator, size, spreads.truth, key)
    return Reduced(moments, gradients, truth)


def chunk_keys(chunk: int, key: Array, start: Array) -> Array:
    """The words of the keys of the seeds from `start`. This one program serves every size."""
    indices = start + jnp.arange(chunk, dtype=jnp.uint32)
    return jax.random.key_data(keys_at(typed_key(key), indices))


def first_stage(
    settings: Settings,
    size: int,
    shared: bool,
    layout: Layout,
    keys: Array,
    distinct: Array,
    spreads: Spreads = _AS_GIVEN,
) -> Reduced:
    """`reduce_seed` for a chunk of seeds, a block at a time, with the seeds on the last axis.

    If the program is `shared` between sizes, `distinct` says which it is to run now.
    """
    one = functools.partial(
        reduce_seed, settings, size, layout.crossed_block, distinct if shared else None, spreads
    )
    return in_blocks(jax.vmap(lambda key: one(typed_key(key)), 0, -1), keys, layout.block, -1)


def second_stage(
    names: tuple[str, ...],
    sums: RowSums,
    truth_sums: Array,
    reduced: Reduced,
    regs: Array,
    truth: Array,
    count: Array,
) -> tuple[RowSums, Array]:
    """The sums, and those of the truth and its variance, plus the first `count` seeds of a chunk.

    They are in float64, whatever the first stage's precision.
    """
    reduced = jax.tree.map(lambda array: array.astype(jnp.float64), reduced)
    valid = jnp.arange(jax.tree.leaves(reduced)[0].shape[-1]) < count
    truths, variances = reduced.truth or (truth[..., None], jnp.zeros_like(truth[..., None]))

    def tally_row(gradients: Array, objective: Array) -> RowSums:
        return tally_errors(gradients, at(truths, objective), valid, sums.seeds.shape[-1])

    order = list(itertools.product(names, range(len(truths))))
    sums = add_rows(sums, tally_row, reduced.moments, reduced.gradients, regs, order)
    known = jnp.stack([truths, variances])
    counted = valid[None, None, None] & jnp.isfinite(known)
    return sums, truth_sums + jnp.where(counted, known, 0).sum(-1)
