"""The first stage: from a chunk of seeds to a few arrays, with a row for each gradient.

It draws the ensembles and evaluates the loss. Where moments suffice, it leaves the solving to the
second stage, whose one program then serves every ensemble size.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.batching import in_blocks
from jaxenopt.regression.moments import Moments, cross_sums, gram_triangle
from jaxenopt.regression.solver import solve, solve_firmly
from jaxenopt.studies.kernel.algebra import repeated_draws
from jaxenopt.studies.kernel.seed import Outcome, Regression, Seed, members_last
from jaxenopt.studies.kernel.truth import ensemble_truth
from jaxenopt.studies.settings import Settings

Row = tuple[str, int]  # An estimator and an objective.
_MANY_SEEDS = 32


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


def first_stage(
    settings: Settings,
    size: int,
    layout: Layout,
    keys: Array,
    distinct: Array | None,
    spreads: Spreads,
) -> Reduced:
    """What is left of the seeds whose keys have these words, with the seeds on the last axis.

    A program that serves several sizes is told by `distinct` which it is to run now.
    """
    one = functools.partial(_reduced, settings, size, layout.crossed_block, distinct, spreads)
    # A few seeds would be written to that axis with long strides, so they are moved there at once.
    axis = -1 if layout.block >= _MANY_SEEDS else 0
    reduced = in_blocks(jax.vmap(one, 0, axis), keys, layout.block, axis)
    return jax.tree.map(lambda array: jnp.moveaxis(array, axis, -1), reduced)


def _reduced(
    settings: Settings,
    size: int,
    crossed_block: int,
    distinct: Array | None,
    spreads: Spreads,
    words: Array,
) -> Reduced:
    key, spread = typed_key(words), settings.with_spread(spreads.members)
    if distinct is None:
        draws = spread.problem.draw(key, size, grouped=settings.points > 1, **settings.drawing)
    else:
        draws = repeated_draws(spread, size, distinct, key)
    xs, us = members_last(draws)
    seed = Seed(settings, key, xs, us, crossed_block, distinct)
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
    unsolved = truth = None
    if sharing and settings.by_moments:
        unsolved = _unsolved(list(sharing.values()))
    else:
        for alike in sharing.values():
            solved |= _solved(settings, alike)
    if settings.truth_over == "ensemble":
        truth = ensemble_truth(settings, seed.evaluator, size, spreads.truth, key)
    return Reduced(unsolved, _gradients(solved), truth)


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
        found = [
            known or Moments(gram_triangle(fit.design), cross_sums(fit.design, fit.responses))
            for fit, known in alike.values()
        ]
        (fit, _), designs = next(iter(alike.values())), found[0].gram.shape[1]
        own = [(name, objective) for name in alike for objective in range(len(fit.responses))]
        grams.append(found[0].gram)
        crosses += [moments.cross for moments in found]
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
