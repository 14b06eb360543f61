"""What a seed's regressions leave for the second stage, which solves them for every λ.

With few controls and a firm λ, the solver needs only a design's Gram matrix and its cross
products. Their shapes do not depend on N, so one compiled program serves every size.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._jax.barrier import stored_in_order
from jaxenopt._types import PyTree
from jaxenopt.regression import tridiagonal
from jaxenopt.regression.fit import Fit, cross_sums, gram_triangle
from jaxenopt.regression.solver import solve

Rows = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """A design's Gram matrices, with the cross products of the estimators that share it."""

    gram: Array  # (entry of the upper triangle, 1 or objectives)
    cross: dict[str, Array]  # Estimator: (d, objectives)
    power: int = field(metadata={"static": True})


def by_moments(d: int, regs: tuple[float, ...], dtype: str) -> bool:
    """Whether a seed's regressions can wait for the second stage, as their moments."""
    return d <= tridiagonal.MOST_ROWS and min(regs) >= tridiagonal.FIRM_REG[dtype]


def _from_rows(rows: Array, d: int) -> Array:
    """Whole matrices `(designs, d, d, seeds)` from the triangles."""
    position = np.zeros((d, d), np.int32)
    position[np.triu_indices(d)] = np.arange(len(rows))
    return jnp.moveaxis(rows[np.maximum(position, position.T)], 2, 0)


def _moments(fits: dict[str, Fit]) -> Moments:
    first = next(iter(fits.values()))
    if len(fits) == 1 and first.shortcut is not None:
        gram, cross = first.shortcut()
        return Moments(gram, dict.fromkeys(fits, cross), first.power)
    crosses = {name: cross_sums(fit.design, fit.responses) for name, fit in fits.items()}
    return Moments(gram_triangle(first.design), crosses, first.power)


def _gradients(fits: dict[str, Fit], regs: np.ndarray) -> dict[str, Array]:
    """`(regs, objectives, d)` for each estimator. λ = 0 is solved apart, in units of its own."""
    first = next(iter(fits.values()))
    joint = first._replace(responses=jnp.concatenate([fit.responses for fit in fits.values()]))
    parts = [solve(joint, part)[0] for part in (regs[regs == 0], regs[regs > 0]) if len(part)]
    order = np.argsort(np.argsort(regs > 0, kind="stable"))
    return dict(zip(fits, jnp.split(jnp.concatenate(parts)[order], len(fits), 1), strict=True))


def reduce_fits(
    fits: dict[str, Fit], regs: tuple[float, ...], dtype: str
) -> tuple[list[Moments], dict[str, Array]]:
    """For one seed: moments for `gradient_rows` if they suffice, or else the gradients."""
    sharing: dict[object, dict[str, Fit]] = {}
    for name, fit in fits.items():
        design = (id(fit.design), fit.power) if fit.design.ndim == 2 else name
        sharing.setdefault(design, {})[name] = fit
    if all(by_moments(len(fit.design), regs, dtype) for fit in fits.values()):
        return list(map(_moments, sharing.values())), {}
    solved = (_gradients(alike, np.array(regs, dtype)) for alike in sharing.values())
    return [], {name: gradients for each in solved for name, gradients in each.items()}


def gradient_rows(moments: list[Moments], regs: Array) -> list[tuple[list[str], Rows]]:
    """For each power of λ: its estimators, and the function that solves a row of theirs.

    The moments have seeds on the last axis. A row is one objective of one estimator, and its
    `(regs, d, seeds)` gradients are little enough to stay in the cache.
    """
    if not moments:
        return []
    d, objectives, _ = next(iter(moments[0].cross.values())).shape
    moments = sorted(moments, key=lambda m: m.power)
    grams = stored_in_order(_from_rows(jnp.concatenate([m.gram for m in moments], 1), d))
    factors = jax.lax.map(tridiagonal.factorise, grams)

    def rows_of(alike: list[Moments], first: int) -> tuple[list[str], Rows]:
        starts = np.cumsum([0, *(m.gram.shape[1] for m in alike)])
        own = jax.tree.map(lambda array: array[first : first + starts[-1]], factors)
        pivots = jax.lax.map(lambda f: tridiagonal.pivots(f, regs, alike[0].power == 2), own)
        design_of_row = [
            start + np.arange(objectives) % m.gram.shape[1]
            for m, start in zip(alike, starts, strict=False)
            for _ in m.cross
        ]
        crosses = stored_in_order(
            jnp.concatenate([c.swapaxes(0, 1) for m in alike for c in m.cross.values()])
        )

        def solve_row(row: Array) -> Array:
            design = at(np.concatenate(design_of_row), row)
            return tridiagonal.solve(at(own, design), at(pivots, design), at(crosses, row))

        return [name for m in alike for name in m.cross], solve_row

    return [
        rows_of(list(alike), sum(m.gram.shape[1] for m in moments if m.power < power))
        for power, alike in itertools.groupby(moments, lambda m: m.power)
    ]


def at(tree: PyTree, index: Array) -> PyTree:
    """A row of each array, at an index that is known to be in range."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, **options), tree)
