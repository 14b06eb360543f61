"""The second stage: from moments to sums of errors. Its arrays have the seeds on their last axis.

A row is one objective of one estimator, and has `(regs, d, seeds)` gradients. A GPU takes all rows
at once. A CPU takes them in turn, so that they and the factors of their design stay in its cache.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._cpu.formulas import added, horner
from jaxenopt.regression import moments
from jaxenopt.studies.kernel.first_stage import Gradients, Reduced, Row, Unsolved
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.sums import DEGREES, Tally, batch_count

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
