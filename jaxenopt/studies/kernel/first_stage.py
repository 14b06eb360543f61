"""The first stage: from a chunk of seeds to a few arrays, with a row for each gradient.

It draws the ensembles and evaluates the loss. Where moments suffice, it leaves the solving to the
second stage, whose one program then serves every ensemble size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._types import PyTree
from jaxenopt.regression.moments import Moments, cross_sums, gram_triangle
from jaxenopt.regression.solver import solve, solve_firmly
from jaxenopt.studies.kernel.draws import drawn
from jaxenopt.studies.kernel.loss import ApartEvaluator, ProblemEvaluator
from jaxenopt.studies.kernel.seed import Outcome, Regression, Seed
from jaxenopt.studies.kernel.truth import ensemble_truth
from jaxenopt.studies.settings import Settings

SEEDS = "seeds"  # The name of their `vmap`.
Row = tuple[str, int]  # An estimator and an objective.


class Layout(NamedTuple):
    """The batching at one size. It changes the results by rounding alone."""

    chunk: int  # Seeds in one call.
    block: int  # Seeds in flight at once.
    crossed_block: int  # Pairs in flight for each seed of the plain estimator.


class Spreads(NamedTuple):
    """Factors on the controls' spread. They are arguments, so that one program serves them all."""

    members: Array | float
    truth: Array | float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsolved:
    """The moments of regressions. Each design's rows follow one another."""

    grams: Array  # (designs, entries of the upper triangle)
    crosses: Array  # (rows, d)
    rows: tuple[Row, ...] = field(metadata={"static": True})
    counts: tuple[int, ...] = field(metadata={"static": True})  # Of each design's rows.
    powers: tuple[int, ...] = field(metadata={"static": True})  # Each design's `Fit.power`.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gradients:
    """Estimates that need no more solving."""

    values: Array  # (rows, regs or 1, d)
    rows: tuple[Row, ...] = field(metadata={"static": True})


class Reduced(NamedTuple):
    """What the first stage leaves of each seed."""

    unsolved: Unsolved | None
    gradients: list[Gradients]
    truth: tuple[Array, Array] | None  # With its variance, if each seed has its own.


def of_block(
    settings: Settings,
    size: int,
    layout: Layout,
    split: bool,
    keys: Array,
    distinct: Array | None,
    spreads: Spreads,
) -> Reduced:
    """What is left of a block of seeds, with the seeds on the last axis. See `seed_words`.

    A program that serves several sizes is told by `distinct` which it is to run now. If it is to
    be `split`, the loss is left apart.
    """
    evaluator_of: Callable[[PyTree], ProblemEvaluator] = functools.partial(ApartEvaluator, settings)
    if not split:
        evaluator_of = functools.partial(ProblemEvaluator, settings, block=layout.crossed_block)

    def one(words: Array) -> Reduced:
        spread = settings.with_spread(spreads.members)
        xs, us = drawn(spread, size, distinct, words)
        key = typed_key(words[0])
        seed = Seed(settings, key, xs, us, evaluator_of, distinct)
        truth = None
        if settings.truth_over == "ensemble":
            truth = ensemble_truth(settings, seed.evaluator, size, spreads.truth, key)
        return Reduced(*_reduced(settings, seed), truth)

    return jax.vmap(one, 0, -1, axis_name=SEEDS)(keys)


def of_chunk(block: Callable[..., Reduced], layout: Layout, keys: Array, *rest: PyTree) -> Reduced:
    """The same for a whole chunk, as one program."""
    if layout.block >= layout.chunk:
        return block(keys, *rest)
    keys = jnp.resize(keys, (-(-layout.chunk // layout.block), layout.block, *keys.shape[1:]))

    def joined(blocks: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(blocks, 0, -2), -2)[..., : layout.chunk]

    return jax.tree.map(joined, jax.lax.map(lambda each: block(each, *rest), keys))


def _reduced(settings: Settings, seed: Seed) -> tuple[Unsolved | None, list[Gradients]]:
    solved: dict[str, Array] = {}
    sharing: dict[object, dict[str, Regression]] = {}  # By design.
    for estimator in settings.estimators:
        name, outcome = estimator.name, seed.outcome(estimator)
        _check_shape(name, outcome, seed.shape)
        if isinstance(outcome, Regression):
            fit = outcome.fit
            design = (id(fit.design), fit.power, fit.centred) if fit.design.ndim == 2 else name
            sharing.setdefault(design, {})[name] = outcome
        else:
            solved[name] = outcome
    if sharing and settings.by_moments:
        return _unsolved(list(sharing.values())), _gradients(solved)
    for alike in sharing.values():
        solved |= _solved(settings, alike)
    return None, _gradients(solved)


def _check_shape(name: str, outcome: Outcome, shape: tuple[int, int]) -> None:
    """Refuse a gradient of the wrong shape, which would be broadcast against the truth."""
    if isinstance(outcome, Regression):
        found: tuple[int, ...] = len(outcome.fit.responses), len(outcome.fit.design)
    else:
        found = jnp.shape(outcome)[1:]
    if found != shape:
        raise ValueError(
            f"The estimator {name} must give a gradient for each objective, of shape {shape}, "
            f"but gave {found}."
        )


def _joined(arrays: list[Array]) -> Array:
    """The parts as one array, which is quicker to pass on and to transpose than many."""
    return jnp.concatenate([array.swapaxes(0, 1).astype(jnp.float64) for array in stored(arrays)])


def _unsolved(sharing: list[dict[str, Regression]]) -> Unsolved:
    grams, crosses, rows, counts, powers = [], [], [], [], []
    for alike in sharing:
        (fit, known), *others = alike.values()
        if known is None or others:
            responses = jnp.concatenate([each.responses for each, _ in alike.values()])
            known = Moments(gram_triangle(fit.design), cross_sums(fit.design, responses))
        designs = known.gram.shape[1]
        own = [(name, objective) for name in alike for objective in range(len(fit.responses))]
        grams.append(known.gram)
        crosses.append(known.cross)
        rows += own
        counts += [len(own) // designs] * designs
        powers += [fit.power] * designs
    return Unsolved(_joined(grams), _joined(crosses), tuple(rows), tuple(counts), tuple(powers))


def _solved(settings: Settings, alike: dict[str, Regression]) -> dict[str, Array]:
    """`(regs, objectives, d)` for each estimator. λ = 0 is solved apart, in units of its own."""
    fits = [regression.fit for regression in alike.values()]
    joint = fits[0]._replace(responses=jnp.concatenate([fit.responses for fit in fits]))
    regs = np.array(settings.regs, settings.dtype)
    if settings.is_firm:
        solutions = solve_firmly(joint, regs)
    else:
        parts = [solve(joint, part)[0] for part in (regs[regs == 0], regs[regs > 0]) if len(part)]
        solutions = jnp.concatenate(parts)[np.argsort(np.argsort(regs > 0, kind="stable"))]
    return dict(zip(alike, jnp.split(solutions, len(fits), 1), strict=True))


def _gradients(solved: dict[str, Array]) -> list[Gradients]:
    """The gradients that have a value for each λ, and those that have only one."""

    def alike(length: int) -> Gradients:
        own = {name: array for name, array in solved.items() if len(array) == length}
        rows = tuple((name, k) for name, array in own.items() for k in range(array.shape[1]))
        return Gradients(_joined(list(own.values())), rows)

    return list(map(alike, sorted(set(map(len, solved.values())))))
