"""The two compiled stages of a study.

It draws the ensembles and evaluates the loss. Where moments suffice, it leaves the solving to the
second stage, whose one program then serves every ensemble size.

A row is one objective of one estimator, and has `(regs, d, seeds)` gradients. A GPU takes all rows
at once. A CPU takes them in turn, so that they and the factors of their design stay in its cache.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._cpu.formulas import added, horner
from jaxenopt._types import PyTree
from jaxenopt.regression import moments
from jaxenopt.regression.moments import Moments, cross_sums, gram_triangle
from jaxenopt.regression.solver import solve, solve_firmly
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator
from jaxenopt.studies.seed import Outcome, Regression, Seed, drawn
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import DEGREES, Tally, batch_count
from jaxenopt.studies.truth import ensemble_truth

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


Source = Callable[[Array], Array]  # From a row's index to its gradients.
Tallier = Callable[[Array, Array], "RowSums"]  # Of a row's gradients and its objective.

_FEW_TERMS = 16  # A sum of so few is spelled out, so that it fuses with its neighbours.
# arctan(t)/t as a polynomial in t² on [0, 1], good to 1e-12. XLA's own arctan does not vectorise.
_ARCTAN = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 14, domain=(0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


class RowSums(NamedTuple):
    """The second stage's running sums. A first axis holds every objective of every estimator."""

    errors: Array | np.ndarray  # (power, reg, control), of the powers 1, 3 and 4.
    angles: Array | np.ndarray  # (kind, reg): the powers 1 and 2, and the counts within each limit.
    squares: Array | np.ndarray  # (reg, control, batch), where batch 0 has a chunk's first seed.
    seeds: Array | np.ndarray  # (reg, batch)

    @classmethod
    def empty(cls, settings: Settings, objectives: int, chunk: int) -> "RowSums":
        """The sums of no seeds. A short chunk fills only some of the batches."""
        rows, regs, d = len(settings.estimators) * objectives, len(settings.regs), settings.controls
        batches = min(batch_count(rows * regs * d), chunk)
        shapes = (3, regs, d), (2 + len(DEGREES), regs), (regs, d, batches), (regs, batches)
        return cls(*(np.zeros((rows, *shape)) for shape in shapes))

    def unpacked(self, truths: Array) -> tuple[Tally, tuple[np.ndarray, np.ndarray]]:
        """The tally, given its sums of the truth and its variance, and the sums by batch."""
        truth, variance = np.asarray(truths)
        errors, angles, squares, seeds = (
            np.asarray(sums).reshape(-1, len(truth), *sums.shape[1:]) for sums in self
        )
        error, cube, fourth = np.moveaxis(errors, (2, 3), (0, 2))
        angle, angle_square, *within = np.moveaxis(angles, (2, 3), (0, 2))
        square, count = (sums.sum(-1).swapaxes(1, 2) for sums in (squares, seeds))
        of_angles = angle, angle_square, np.stack(within, -1)
        tally = Tally(count, error, square, cube, fourth, *of_angles, truth, variance)
        return tally, (squares, seeds)


def second_stage(
    names: tuple[str, ...],
    cpu: bool,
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
        return _tally(gradients, _at(truths, objective), valid, sums.seeds.shape[-1])

    order = list(itertools.product(names, range(len(truths))))
    sums = (_add_in_turn if cpu else _add_at_once)(sums, tally_row, reduced, regs, order)
    known = jnp.stack([truths, variances])
    counted = valid[None, None, None] & jnp.isfinite(known)
    return sums, truth_sums + jnp.where(counted, known, 0).sum(-1)


def _at(array: Array | np.ndarray, index: Array) -> Array:
    """A row of the array, at an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _factors(triangle: Array, cpu: bool) -> moments.Factors:
    d = math.isqrt(2 * len(triangle))
    position = np.zeros((d, d), np.int32)
    position[np.triu_indices(d)] = np.arange(len(triangle))
    return moments.factorise(stored(triangle[np.maximum(position, position.T)]), cpu)


def _add_at_once(
    totals: RowSums, tally: Tallier, reduced: Reduced, regs: Array, order: Sequence[Row]
) -> RowSums:
    """The totals, which have their rows in this order, plus the tally of each row."""
    unsolved, solved, _ = reduced
    parts = [*([] if unsolved is None else _all_solved(unsolved, regs)), *solved]

    def of_part(part: Gradients) -> RowSums:
        """A row with no λ is tallied once, and its sums serve them all."""
        sums = jax.vmap(tally)(part.values, jnp.array([row[1] for row in part.rows]))
        shapes = ((len(part.rows), *total.shape[1:]) for total in totals)
        return RowSums(*map(jnp.broadcast_to, sums, shapes))

    rows = [row for part in parts for row in part.rows]
    places = np.array(list(map(rows.index, order)))
    return jax.tree.map(lambda a, *b: a + jnp.concatenate(b)[places], totals, *map(of_part, parts))


def _all_solved(unsolved: Unsolved, regs: Array) -> Iterator[Gradients]:
    """Neighbouring designs with the same power and as many rows are solved together."""
    factors, designs, rows = jax.vmap(lambda gram: _factors(gram, False))(unsolved.grams), 0, 0
    for (power, count), alike in itertools.groupby(
        zip(unsolved.powers, unsolved.counts, strict=True)
    ):

        def of_design(own: moments.Factors, crosses: Array, squared: bool = power == 2) -> Array:
            pivots = moments.pivots(own, regs, squared)
            return jax.vmap(functools.partial(moments.solve, own, pivots))(crosses)

        size = len(list(alike))
        part = slice(rows, rows + size * count)
        own = moments.Factors(*(array[designs : designs + size] for array in factors))
        crosses = unsolved.crosses[part].reshape(size, count, *unsolved.crosses.shape[1:])
        yield Gradients(
            jax.lax.collapse(jax.vmap(of_design)(own, crosses), 0, 2), unsolved.rows[part]
        )
        designs, rows = designs + size, part.stop


def _solvers(unsolved: Unsolved, design: Array, regs: Array) -> list[Source]:
    """A source for each power of λ, in rising order. Only the design's own is of use."""
    (_, d, seeds), powers = unsolved.crosses.shape, sorted(set(unsolved.powers))
    factors = _factors(_at(unsolved.grams, design), True)

    def solver(power: int) -> Source:
        find = functools.partial(moments.pivots, factors, regs, power == 2)
        if power == powers[0]:
            pivots = find()
        else:
            blank = functools.partial(jnp.zeros, (d, len(regs), seeds), jnp.complex128)
            pivots = jax.lax.cond(_at(np.equal(unsolved.powers, power), design), find, blank)
        return lambda row: moments.solve(factors, pivots, _at(unsolved.crosses, row))

    return list(map(solver, powers))


def _given(gradients: Gradients, regs: Array, row: Array) -> Array:
    values = _at(gradients.values, row)
    return jnp.broadcast_to(values, (len(regs), *values.shape[1:]))


def _added_at(index: Array, array: Array, term: Array) -> Array:
    row = _at(array, index) + term
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _add_in_turn(
    totals: RowSums, tally: Tallier, reduced: Reduced, regs: Array, order: Sequence[Row]
) -> RowSums:
    """As `_add_at_once`. One loop serves every row, so that their work is compiled once."""
    unsolved, solved, _ = reduced
    powers = [] if unsolved is None else np.repeat(unsolved.powers, unsolved.counts).tolist()
    kinds, places = sorted(set(powers)), {row: place for place, row in enumerate(order)}
    plan = [
        (kinds.index(powers[i]), i, row) for i, row in enumerate(unsolved.rows if unsolved else ())
    ]
    for source, gradients in enumerate(solved, len(kinds)):
        plan += [(source, index, row) for index, row in enumerate(gradients.rows)]
    table = np.array([(source, i, row[1], places[row]) for source, i, row in plan], np.int32)
    # The rows that need no design follow those of the last.
    starts = np.array(
        [0, *np.cumsum(unsolved.counts[:-1] if unsolved else ()), len(plan)], np.int32
    )

    def of_design(design: Array, totals: RowSums) -> RowSums:
        sources = [] if unsolved is None else _solvers(unsolved, design, regs)
        sources += [functools.partial(_given, gradients, regs) for gradients in solved]

        def of_row(row: Array, totals: RowSums) -> RowSums:
            source, index, objective, place = _at(table, row)
            found = tally(jax.lax.switch(source, sources, index), objective)
            return jax.tree.map(functools.partial(_added_at, place), totals, found)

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


def _tally(gradients: Array, truth: Array, valid: Array, batches: int) -> RowSums:
    """The sums of one row, from its `(regs, d, seeds)` gradients."""
    truth = stored(truth[None])
    length = stored(jnp.sqrt(_total(truth**2)))
    direction = stored(truth / jnp.where(length > 0, length, 1)[:, None])
    along = stored(_total(gradients * direction))
    across = stored(_total((gradients - along[:, None] * direction) ** 2))
    finite = jnp.isfinite((along**2 + across + length**2) ** 2) & valid[None]
    counted = stored(finite.astype(along.dtype))  # Booleans make slower loops.
    errors = jnp.where(counted[:, None] > 0, gradients - truth, 0)
    angles = stored(jnp.where(counted > 0, _angles(along, across, length == 0), 0))
    by_batch = dealt(errors**2, batches), dealt(counted, batches)
    # Choosing the factors by the power makes one loop of several sums.
    power = np.array([1, 3, 4])[:, None, None, None]
    errors, squares = errors[None], errors[None] ** 2
    of_errors = jnp.where(power < 4, errors, squares) * jnp.where(power > 1, squares, 1)
    order, angles = np.array([1, 2])[:, None, None], angles[None]
    of_angles = angles * jnp.where(order > 1, angles, 1)
    within = jnp.where(angles < np.radians(DEGREES)[:, None, None], counted[None], 0)
    of_angles = jnp.concatenate(stored([of_angles.sum(-1), within.sum(-1)]))
    return RowSums(stored(of_errors.sum(-1)), of_angles, *by_batch)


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
