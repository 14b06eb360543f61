"""The two compiled stages of a study. Between them, arrays have the seeds on their last axis.

The first draws the ensembles and evaluates the loss. Where moments suffice, it leaves the solving
to the second, whose one program then serves every ensemble size. The second adds up the errors.

A row is one objective of one estimator, and they are numbered in that order. A GPU takes all rows
at once. A CPU takes them in turn, so that they and the factors of their design stay in its cache.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import added, horner, stored
from jaxenopt._types import PyTree
from jaxenopt.problems.flat import with_spread
from jaxenopt.regression import moments
from jaxenopt.regression.fit import Fit
from jaxenopt.regression.solver import solve, solve_firmly
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator
from jaxenopt.studies.seed import Moments, Seed, drawn
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.slopes import ensemble_truth
from jaxenopt.studies.tally import DEGREES, Tally

SEEDS = "seeds"  # The name of their `vmap`.
Rows = tuple[int, ...]
Tallier = Callable[[Array, Array], list[Array]]  # From a row's gradients and number to its sums.

_FEW_TERMS = 16  # A sum of so few is spelled out, so that it fuses with its neighbours.
# arctan(t)/t as a polynomial in t² on [0, 1], good to 1e-12. XLA's own arctan does not vectorise.
_ARCTAN = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 14, domain=(0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


class Layout(NamedTuple):
    """The batching at one size. It changes the results by rounding alone."""

    chunk: int  # Seeds in one call.
    block: int  # Seeds in flight at once.
    crossed_block: int  # Pairs in flight for each seed of the plain estimator.
    split: bool  # Whether the loss is compiled apart.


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
    designs: tuple[tuple[int, Rows], ...] = field(metadata={"static": True})  # `Fit.power`, rows.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gradients:
    """Estimates that need no more solving."""

    values: Array  # (rows, regs or 1, d), and then any standard errors.
    rows: Rows = field(metadata={"static": True})


class Reduced(NamedTuple):
    """What the first stage leaves of each seed."""

    unsolved: Unsolved | None
    gradients: list[Gradients]
    truth: Array | None  # Stacked on its variance, if each seed has its own.


def first_stage(
    settings: Settings,
    size: int,
    layout: Layout,
    shared: bool,
    keys: Array,
    size_now: Array,
    spreads: Spreads,
    corrected: bool = False,
) -> Reduced:
    """What is left of the seeds with these `seed_words`: a chunk, or if it is split, one block.

    A program that is `shared` among sizes is told by `size_now` which it is to run. Each seed's own
    truth may be `corrected` for jumps.
    """
    names = settings.names
    settings = settings.at(size)
    distinct = size_now if shared else None
    fused = functools.partial(ProblemEvaluator, block=layout.crossed_block)
    evaluator = ApartEvaluator if layout.split else fused

    def one(words: Array) -> Reduced:
        problem = with_spread(settings.problem, spreads.members)
        xs, us = drawn(settings._replace(problem=problem), size, distinct, words)
        key = typed_key(words[0])
        seed = Seed(settings, key, xs, us, evaluator, distinct)
        truth = None
        if settings.truth_over == "ensemble":
            truth = ensemble_truth(settings, seed.evaluator, size, spreads.truth, key, corrected)
        return Reduced(*_reduced(settings, seed, names), truth)

    def joined(blocks: Array) -> Array:
        return jax.lax.collapse(jnp.moveaxis(blocks, 0, -2), -2)[..., : layout.chunk]

    block = jax.vmap(one, 0, -1, axis_name=SEEDS)
    if len(keys) == layout.block:
        return block(keys)
    keys = jnp.resize(keys, (-(-layout.chunk // layout.block), layout.block, 4, 2))
    return jax.tree.map(joined, jax.lax.map(block, keys))


def _reduced(
    settings: Settings, seed: Seed, names: list[str]
) -> tuple[Unsolved | None, list[Gradients]]:
    solved: dict[Rows, Array] = {}
    fits: dict[object, tuple[Rows, Fit]] = {}  # Those that share a design are joined.
    known: dict[Rows, Moments | None] = {}
    for estimator in settings.estimators:
        index = names.index(estimator.name)
        found = seed.outcome(estimator)
        rows = tuple(range(index * seed.shape[0], (index + 1) * seed.shape[0]))
        if isinstance(found, Fit):
            shape = len(found.responses), len(found.design)
        else:
            shape = found.shape[1], found.shape[2] // (1 + settings.coverage)
        if shape != seed.shape:  # It would be broadcast against the truth.
            raise ValueError(
                f"The estimator {estimator.name} must give a gradient for each objective, of "
                f"shape {seed.shape}, but gave {shape}."
            )
        if not isinstance(found, Fit):
            solved[rows] = found
            continue
        known[rows] = seed.moments.get(estimator)
        design = (id(found.design), found.power, found.centred) if found.design.ndim == 2 else rows
        if design in fits:
            earlier, fit = fits[design]
            rows = earlier + rows
            found = fit._replace(responses=jnp.concatenate([fit.responses, found.responses]))
        fits[design] = rows, found
    if fits and settings.by_moments:
        return _unsolved(dict(fits.values()), known), _gradients(solved)
    return None, _gradients(solved | {rows: _solved(settings, fit) for rows, fit in fits.values()})


def _joined(arrays: list[Array]) -> Array:
    """The parts as one array, which is quicker to pass on and to transpose than many."""
    return jnp.concatenate([array.swapaxes(0, 1).astype(jnp.float64) for array in stored(arrays)])


def _moments(fit: Fit) -> Moments:
    return moments.gram_triangle(fit.design), moments.cross_sums(fit.design, fit.responses)


def _unsolved(fits: dict[Rows, Fit], known: dict[Rows, Moments | None]) -> Unsolved:
    found = (known.get(rows) or _moments(fit) for rows, fit in fits.items())
    grams, crosses = map(list, zip(*found, strict=True))
    designs = tuple(
        (fit.power, tuple(own))
        for (rows, fit), gram in zip(fits.items(), grams, strict=True)
        for own in np.reshape(rows, (gram.shape[1], -1)).tolist()
    )
    return Unsolved(_joined(grams), _joined(crosses), designs)


def _solved(settings: Settings, fit: Fit) -> Array:
    """The `(regs, rows, d)` gradients. λ = 0 is solved apart, in units of its own."""
    regs = np.array(settings.regs, settings.dtype)
    if settings.is_firm:
        return solve_firmly(fit, regs)
    parts = [solve(fit, part)[0] for part in (regs[regs == 0], regs[regs > 0]) if len(part)]
    return jnp.concatenate(parts)[np.argsort(np.argsort(regs > 0, kind="stable"))]


def _gradients(solved: dict[Rows, Array]) -> list[Gradients]:
    """The gradients that have a value for each λ, and those that have only one."""

    def alike(length: int) -> Gradients:
        own = {rows: array for rows, array in solved.items() if len(array) == length}
        return Gradients(_joined(list(own.values())), sum(own, ()))

    return list(map(alike, sorted(set(map(len, solved.values())))))


def second_stage(
    cpu: bool, tally: Tally, reduced: Reduced, regs: Array, truth: Array, count: Array
) -> Tally:
    """The tally, plus the first `count` seeds of a chunk. It is in float64, whatever they are."""
    valid = jnp.arange(jax.tree.leaves(reduced)[0].shape[-1]) < count
    totals: list[PyTree]
    *totals, truth_sums = tally
    truths = truth[..., None]
    if reduced.truth is not None:
        known = reduced.truth.astype(jnp.float64)
        truths = known[0]
        truth_sums += jnp.where(valid[None, None, None] & jnp.isfinite(known), known, 0).sum(-1)

    def tally_row(gradients: Array, row: Array) -> list[Array]:
        sums = _row_sums(gradients, _at(truths, row % len(truth)), valid, tally.counts.shape[-1])
        return [*sums, gradients[..., : tally.estimates.shape[-1]]]

    rows = [jax.lax.collapse(total, 0, 2) for total in totals]
    rows = (_add_in_turn if cpu else _add_at_once)(rows, tally_row, reduced, regs)
    return Tally._make([*map(jnp.reshape, rows, map(jnp.shape, totals)), truth_sums])


def _at(array: Array | np.ndarray, index: Array) -> Array:
    """A row of the array, at an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _factors(triangle: Array, cpu: bool) -> moments.Factors:
    d = math.isqrt(2 * len(triangle))
    position = np.zeros((d, d), np.int32)
    position[np.triu_indices(d)] = np.arange(len(triangle))
    return moments.factorise(stored(triangle[np.maximum(position, position.T)]), cpu)


def _add_at_once(totals: list[Array], tally: Tallier, reduced: Reduced, regs: Array) -> list[Array]:
    """The totals, plus each row's sums. A row with no λ is tallied once, for all of them."""
    unsolved, solved, _ = reduced
    parts = [*(_all_solved(unsolved, regs) if unsolved else ()), *solved]
    rows = [row for part in parts for row in part.rows]
    idle = sorted(set(range(len(totals[0]))) - set(rows))  # No budget pays for them at this size.
    order = np.argsort(rows + idle)

    def plus(total: Array, *sums: Array) -> Array:
        full = [jnp.broadcast_to(part, (len(part), *total.shape[1:])) for part in sums]
        return total + jnp.concatenate([*full, jnp.zeros_like(total[: len(idle)])])[order]

    found = (jax.vmap(tally)(part.values, jnp.array(part.rows)) for part in parts)
    return list(map(plus, totals, *found))


def _all_solved(unsolved: Unsolved, regs: Array) -> Iterator[Gradients]:
    """Neighbouring designs with the same power and as many rows are solved together."""

    def of_design(power: int, factors: moments.Factors, crosses: Array) -> Array:
        pivots = moments.pivots(factors, regs, power == 2)
        return jax.vmap(functools.partial(moments.solve, factors, pivots))(crosses)

    factors = jax.vmap(lambda gram: _factors(gram, False))(unsolved.grams)
    design = row = 0
    for (power, count), alike in itertools.groupby(unsolved.designs, lambda d: (d[0], len(d[1]))):
        rows = tuple(each for _, own in alike for each in own)
        size = len(rows) // count
        own = moments.Factors(*(array[design : design + size] for array in factors))
        crosses = unsolved.crosses[row : row + len(rows)]
        crosses = crosses.reshape(size, count, *crosses.shape[1:])
        values = jax.vmap(functools.partial(of_design, power))(own, crosses)
        yield Gradients(jax.lax.collapse(values, 0, 2), rows)
        design += size
        row += len(rows)


def _solvers(unsolved: Unsolved, design: Array, regs: Array) -> list[Callable[[Array], Array]]:
    """For each power of λ, from an index of `crosses` to gradients. A design uses only its own."""
    _, d, seeds = unsolved.crosses.shape
    powers = np.array([power for power, _ in unsolved.designs])
    factors = _factors(_at(unsolved.grams, design), True)

    def solver(power: int) -> Callable[[Array], Array]:
        find = functools.partial(moments.pivots, factors, regs, power == 2)
        if power == powers.min():
            pivots = find()
        else:
            blank = functools.partial(jnp.zeros, (d, len(regs), seeds), jnp.complex128)
            pivots = jax.lax.cond(_at(powers == power, design), find, blank)
        return lambda index: moments.solve(factors, pivots, _at(unsolved.crosses, index))

    return list(map(solver, np.unique(powers)))


def _add_in_turn(totals: list[Array], tally: Tallier, reduced: Reduced, regs: Array) -> list[Array]:
    """As `_add_at_once`. One loop serves every row, so that their work is compiled once."""
    unsolved, solved, _ = reduced
    designs = unsolved.designs if unsolved else ()
    powers = sorted({power for power, _ in designs})
    # Each row's source, its index there, and its number. Those with no design come last.
    regressed = [(powers.index(power), row) for power, rows in designs for row in rows]
    plan = [(source, index, row) for index, (source, row) in enumerate(regressed)]
    for source, gradients in enumerate(solved, len(powers)):
        plan += [(source, index, row) for index, row in enumerate(gradients.rows)]
    ends = np.cumsum([len(rows) for _, rows in designs[:-1]])
    starts = np.array([0, *ends, len(plan)], np.int32)

    def given(gradients: Gradients, index: Array) -> Array:
        values = _at(gradients.values, index)
        return jnp.broadcast_to(values, (len(regs), *values.shape[1:]))

    def of_design(design: Array, totals: list[Array]) -> list[Array]:
        sources = _solvers(unsolved, design, regs) if unsolved else []
        sources += [functools.partial(given, gradients) for gradients in solved]

        def of_row(step: Array, totals: list[Array]) -> list[Array]:
            source, index, row = _at(np.array(plan, np.int32), step)
            sums = tally(jax.lax.switch(source, sources, index), row)
            return [
                jax.lax.dynamic_update_index_in_dim(
                    total, _at(total, row) + part, row, 0, allow_negative_indices=False
                )
                for total, part in zip(totals, sums, strict=True)
            ]

        return jax.lax.fori_loop(_at(starts, design), _at(starts, design + 1), of_row, totals)

    return jax.lax.fori_loop(0, len(starts) - 1, of_design, totals)


def _total(array: Array) -> Array:
    """The sum over controls."""
    d = array.shape[-2]
    return array.sum(-2) if d > _FEW_TERMS else added(array[..., i, :] for i in range(d))


def _angles(along: Array, across: Array, truth_is_zero: Array) -> Array:
    """In radians, from a gradient's length along the truth and its squared length across it.

    The angle is 0 between two zero vectors, and π/2 between one and any other vector.
    """
    larger = jnp.maximum(along**2, across)
    square = jnp.minimum(along**2, across) / jnp.where(larger > 0, larger, 1)
    small = jnp.sqrt(square) * horner(_ARCTAN, square)
    steep = (across > along**2) | ((along == 0) & ~truth_is_zero)
    acute = jnp.where(steep, np.pi / 2 - small, small)
    return jnp.where(along < 0, np.pi - acute, acute)


def _row_sums(gradients: Array, truth: Array, valid: Array, batches: int) -> list[Array]:
    """One row's part of a `Tally`, from its `(regs, d, seeds)` gradients."""
    gradients, stated = jnp.split(gradients, [len(truth)], 1)
    truth = stored(truth[None])
    length = stored(jnp.sqrt(_total(truth**2)))
    direction = stored(truth / jnp.where(length > 0, length, 1)[:, None])
    along = stored(_total(gradients * direction))
    across = stored(_total((gradients - along[:, None] * direction) ** 2))
    finite = jnp.isfinite((along**2 + across + length**2) ** 2) & valid[None]
    counted = stored(finite.astype(along.dtype))  # Booleans make slower loops.
    errors = jnp.where(counted[:, None] > 0, gradients - truth, 0)
    angles = stored(jnp.where(counted > 0, _angles(along, across, length == 0), 0))
    covered = []
    if stated.size:
        inside = jnp.heaviside(1.96 * stated - jnp.abs(errors), 1.0)  # NaN if none is stated.
        covered = [jnp.where(counted[:, None] > 0, inside, 0).sum(-1)[None]]
    by_batch = [dealt(each, batches) for each in (errors, errors**2, counted)]
    # Choosing the factors by the power makes one loop of several sums.
    power = np.array([3, 4])[:, None, None, None]
    errors = errors[None]
    squares = errors**2
    of_errors = jnp.where(power < 4, errors, squares) * squares
    order = np.array([1, 2])[:, None, None]
    angles = angles[None]
    of_angles = angles * jnp.where(order > 1, angles, 1)
    within = jnp.where(angles < np.radians(DEGREES)[:, None, None], counted[None], 0)
    of_angles = jnp.concatenate(stored([of_angles.sum(-1), within.sum(-1)]))
    return [jnp.concatenate([stored(of_errors.sum(-1)), *covered]), of_angles, *by_batch]


def dealt(array: Array, count: int) -> Array:
    """The last axis, of seeds, dealt in turn to at most `count` batches and summed in each."""
    seeds = array.shape[-1]
    if seeds <= count:
        return array
    if seeds % count:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -seeds % count)])
    if seeds > _FEW_TERMS * count:
        return array.reshape(*array.shape[:-1], -1, count).sum(-2)
    # Spelled out, the sum is one loop along the batches.
    return added(array[..., i : i + count] for i in range(0, seeds, count))
