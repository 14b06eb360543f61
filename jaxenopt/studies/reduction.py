"""What the first stage leaves of a seed's estimates: a few arrays, with a row for each gradient.

With few controls and a firm λ, the solver needs only a design's Gram matrix and its cross
products. Their shapes do not depend on N, so one program of the second stage serves every size.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt.regression import tridiagonal
from jaxenopt.regression.fit import Fit, cross_sums, gram_triangle
from jaxenopt.regression.solver import solve

Row = tuple[str, int]  # An estimator and an objective.


class Shrinking(NamedTuple):
    """The `(1, objectives, d)` gradients at λ = 0, where λ only divides them by 1 + λ²."""

    gradients: Array


Outcome = Fit | Shrinking | Array  # An array is `(regs or 1, objectives, d)`.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """Regressions that are yet to be solved. Each design's rows follow one another."""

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
    shrinking: tuple[bool, ...] = field(metadata={"static": True})  # For each row.


def by_moments(d: int, regs: tuple[float, ...], dtype: str) -> bool:
    """Whether a seed's regressions can wait for the second stage, as their moments."""
    return d <= tridiagonal.MOST_ROWS and min(regs) >= tridiagonal.FIRM_REG[dtype]


def _joined(arrays: list[Array]) -> Array:
    """One array is sooner passed on, and put in the next stage's order, than many."""
    return jnp.concatenate([array.swapaxes(0, 1).astype(jnp.float64) for array in stored(arrays)])


def _products(fits: list[Fit]) -> tuple[Array, list[Array]]:
    """The Gram matrices of one design, and the cross products of each fit that shares it."""
    if len(fits) == 1 and fits[0].shortcut is not None:
        gram, cross = fits[0].shortcut()
        return gram, [cross]
    return gram_triangle(fits[0].design), [cross_sums(f.design, f.responses) for f in fits]


def _moments(sharing: list[dict[str, Fit]]) -> Moments:
    grams, crosses, rows, counts, powers = [], [], [], [], []
    for fits in sharing:
        first = next(iter(fits.values()))
        gram, cross = _products(list(fits.values()))
        own = [(name, objective) for name in fits for objective in range(len(first.responses))]
        designs = gram.shape[1]
        grams.append(gram)
        crosses += cross
        rows += own
        counts += [len(own) // designs] * designs
        powers += [first.power] * designs
    return Moments(_joined(grams), _joined(crosses), tuple(rows), tuple(counts), tuple(powers))


def _solved(fits: dict[str, Fit], regs: np.ndarray) -> dict[str, Array]:
    """`(regs, objectives, d)` for each estimator. λ = 0 is solved apart, in units of its own."""
    first = next(iter(fits.values()))
    joint = first._replace(responses=jnp.concatenate([fit.responses for fit in fits.values()]))
    parts = [solve(joint, part)[0] for part in (regs[regs == 0], regs[regs > 0]) if len(part)]
    order = np.argsort(np.argsort(regs > 0, kind="stable"))
    return dict(zip(fits, jnp.split(jnp.concatenate(parts)[order], len(fits), 1), strict=True))


def _gradients(outcomes: dict[str, Shrinking | Array]) -> list[Gradients]:
    """Those that have a value for each λ, and those that have only one."""
    arrays = {name: g.gradients if isinstance(g, Shrinking) else g for name, g in outcomes.items()}

    def alike(length: int) -> Gradients:
        own = {name: array for name, array in arrays.items() if len(array) == length}
        rows = tuple((name, k) for name, array in own.items() for k in range(array.shape[1]))
        shrinking = tuple(isinstance(outcomes[name], Shrinking) for name, _ in rows)
        return Gradients(_joined(list(own.values())), rows, shrinking)

    return list(map(alike, sorted(set(map(len, arrays.values())))))


def reduce_outcomes(
    outcomes: dict[str, Outcome], regs: tuple[float, ...], dtype: str
) -> tuple[Moments | None, list[Gradients]]:
    """The regressions' moments if they suffice, and the gradients of all else."""
    given = {name: each for name, each in outcomes.items() if not isinstance(each, Fit)}
    fits = {name: each for name, each in outcomes.items() if isinstance(each, Fit)}
    sharing: dict[object, dict[str, Fit]] = {}
    for name, fit in fits.items():
        design = (id(fit.design), fit.power) if fit.design.ndim == 2 else name
        sharing.setdefault(design, {})[name] = fit
    if fits and all(by_moments(len(fit.design), regs, dtype) for fit in fits.values()):
        return _moments(list(sharing.values())), _gradients(given)
    for alike in sharing.values():
        given |= _solved(alike, np.array(regs, dtype))
    return None, _gradients(given)
