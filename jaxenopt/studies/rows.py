"""The second stage's loop over gradients. Every array here has a chunk's seeds on its last axis.

A row is one objective of one estimator. Its `(regs, d, seeds)` gradients, and the factors of its
design, are used while they are in the cache. One loop serves every row, so that what is done with
them is compiled once.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._types import PyTree
from jaxenopt.regression import tridiagonal
from jaxenopt.studies.reduction import Gradients, Moments, Row

Source = Callable[[Array], Array]  # From a row's index to its gradients.


def at(array: Array | np.ndarray, index: Array) -> Array:
    """A row of the array, at an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _solvers(moments: Moments, design: Array, regs: Array) -> list[Source]:
    """A source for each power of λ, in rising order. Only the design's own is of use."""
    d, powers = moments.crosses.shape[1], sorted(set(moments.powers))
    position = np.zeros((d, d), np.int32)
    position[np.triu_indices(d)] = np.arange(moments.grams.shape[1])
    gram = stored(at(moments.grams, design)[np.maximum(position, position.T)])
    factors = tridiagonal.factorise(gram)

    def solver(power: int) -> Source:
        find = functools.partial(tridiagonal.pivots, factors, regs, power == 2)
        if power == powers[0]:
            pivots = find()
        else:
            blank = functools.partial(jnp.zeros, (d, len(regs), gram.shape[-1]), jnp.complex128)
            pivots = jax.lax.cond(at(np.equal(moments.powers, power), design), find, blank)
        return lambda row: tridiagonal.solve(factors, pivots, at(moments.crosses, row))

    return list(map(solver, powers))


def _given(gradients: Gradients, regs: Array, row: Array) -> Array:
    divisors = jnp.where(at(np.array(gradients.shrinking), row), 1 + regs**2, 1)
    return at(gradients.values, row) * stored(1 / divisors)[:, None, None]


def _added_at(index: Array, array: Array, term: Array) -> Array:
    row = at(array, index) + term
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def add_rows(
    totals: PyTree,
    function: Callable[[Array, Array], PyTree],
    moments: Moments | None,
    solved: list[Gradients],
    regs: Array,
    order: Sequence[Row],
) -> PyTree:
    """The totals, which have their rows in this order, plus `function(gradients, objective)`."""
    powers = [] if moments is None else np.repeat(moments.powers, moments.counts).tolist()
    kinds, places = sorted(set(powers)), {row: place for place, row in enumerate(order)}
    plan = [
        (kinds.index(powers[i]), i, row) for i, row in enumerate(moments.rows if moments else ())
    ]
    for source, gradients in enumerate(solved, len(kinds)):
        plan += [(source, index, row) for index, row in enumerate(gradients.rows)]
    table = np.array([(source, i, row[1], places[row]) for source, i, row in plan], np.int32)
    # The rows that need no design follow those of the last.
    starts = np.array([0, *np.cumsum(moments.counts[:-1] if moments else ()), len(plan)], np.int32)

    def of_design(design: Array, totals: PyTree) -> PyTree:
        sources = [] if moments is None else _solvers(moments, design, regs)
        sources += [functools.partial(_given, gradients, regs) for gradients in solved]

        def of_row(row: Array, totals: PyTree) -> PyTree:
            source, index, objective, place = at(table, row)
            found = function(jax.lax.switch(source, sources, index), objective)
            return jax.tree.map(functools.partial(_added_at, place), totals, found)

        return jax.lax.fori_loop(at(starts, design), at(starts, design + 1), of_row, totals)

    return jax.lax.fori_loop(0, len(starts) - 1, of_design, totals)
