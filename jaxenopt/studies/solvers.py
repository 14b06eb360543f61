"""Solves a seed's regressions for every λ from one factorisation of each design.

With a firm λ, only the Gram matrix Ũ Ũᵀ is needed. It squares the condition number, so a λ near
zero goes to the public estimators' SVD instead.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._xla import stored_in_order
from jaxenopt.regression.fit import Fit, solve
from jaxenopt.studies import tridiagonal

_SMALL = 12  # Up to this many controls, a solver that vectorises across seeds beats LAPACK.
_FIRM_REG = {"float64": 1e-3, "float32": 0.01}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """A design's Gram matrices, with the cross products of the estimators that share it.

    Their shapes do not depend on N, so that one compiled solver serves every size.
    """

    gram: Array  # (entry of the upper triangle, 1 or objectives)
    cross: dict[str, Array]  # Estimator: (d, objectives)
    power: int = field(metadata={"static": True})


def _weights(eigenvalues: Array, regs: Array, power: int) -> Array:
    """What replaces the reciprocal of each eigenvalue, with a row for each λ."""
    top = jnp.where(eigenvalues[-1] > 0, eigenvalues[-1], 1)
    ratio = jnp.maximum(eigenvalues / top, 0)[None]
    return ratio ** (power - 1) / ((ratio**power + regs[:, None] ** 2) * top)


def _by_design(fit: Fit) -> tuple[Array, Array]:
    """Designs `(b, d, n)` with their responses `(b, objectives / b, n)`."""
    if fit.design.ndim == 2:
        return fit.design[None], fit.responses[None]
    return fit.design.swapaxes(0, 1), fit.responses[:, None]


def _solve_by_gram(fit: Fit, regs: Array) -> Array:
    """`(regs, objectives, d)`, from the smaller of Ũ Ũᵀ and Ũᵀ Ũ."""

    def one(design: Array, responses: Array) -> Array:
        wide = design.shape[0] <= design.shape[1]
        short = design if wide else design.T
        eigenvalues, vectors = jnp.linalg.eigh(short @ short.T)
        left = (responses @ design.T if wide else responses) @ vectors
        filtered = (left[None] * _weights(eigenvalues, regs, fit.power)[:, None]) @ vectors.T
        return filtered if wide else filtered @ design.T

    with jax.default_matmul_precision("highest"):
        solved = jax.vmap(one, out_axes=1)(*_by_design(fit))
    return solved.reshape(len(regs), len(fit.responses), -1)


def _gram_rows(designs: Array) -> Array:
    """The upper triangles of the Gram matrices of `(d, designs, n)`, row after row."""
    return jnp.concatenate(
        [(designs[i : i + 1] * designs[i:]).sum(-1) for i in range(len(designs))]
    )


def _from_rows(rows: Array, d: int) -> Array:
    """Whole matrices `(designs, d, d, seeds)` from the triangles."""
    position = np.zeros((d, d), np.int32)
    position[np.triu_indices(d)] = np.arange(len(rows))
    return jnp.moveaxis(rows[np.maximum(position, position.T)], 2, 0)


def by_moments(d: int, regs: tuple[float, ...], dtype: str) -> bool:
    """Whether a seed's regressions can wait for the second stage, as their moments."""
    return d <= _SMALL and min(regs) >= _FIRM_REG[dtype]


def reduce_fits(
    fits: dict[str, Fit], regs: tuple[float, ...], dtype: str
) -> tuple[list[Moments], dict[str, Array]]:
    """For one seed: moments for `solve_moments` if d is small, or else the gradients themselves."""
    firm = np.asarray(regs) >= _FIRM_REG[dtype]
    values = jnp.asarray(regs, dtype)
    shared: dict[tuple[int, int], Moments] = {}
    designs, gradients = {}, {}
    for name, fit in fits.items():
        d, n = len(fit.design), fit.design.shape[-1]
        if by_moments(d, regs, dtype):
            identity = id(fit.design), fit.power
            if identity not in shared:
                designs[identity] = stored_in_order(fit.design.reshape(d, -1, n))
                shared[identity] = Moments(_gram_rows(designs[identity]), {}, fit.power)
            shared[identity].cross[name] = (designs[identity] * fit.responses[None]).sum(-1)
            continue
        by_gram = iter(_solve_by_gram(fit, values[firm]) if firm.any() else ())
        gradients[name] = jnp.stack(
            [
                next(by_gram) if is_firm else solve(fit, np.asarray(reg), 0.0)[0]
                for reg, is_firm in zip(regs, firm, strict=True)
            ]
        )
    return list(shared.values()), gradients


def solve_moments(
    moments: list[Moments], regs: Array, reduce: Callable[[Array, Array], Any]
) -> dict[str, Any]:
    """For each estimator, `reduce(gradients, objective)` stacked over the objectives.

    The moments have seeds on the last axis, and the gradients are `(regs, d, seeds)`. One
    objective at a time is little enough to stay in the cache.
    """
    reduced: dict[str, Any] = {}
    for power in sorted({m.power for m in moments}):
        reduced |= _solve_alike([m for m in moments if m.power == power], regs, reduce)
    return reduced


def _solve_alike(
    moments: list[Moments], regs: Array, reduce: Callable[[Array, Array], Any]
) -> dict[str, Any]:
    crosses = {name: cross for m in moments for name, cross in m.cross.items()}
    d, objectives, _ = next(iter(crosses.values())).shape
    grams = stored_in_order(_from_rows(jnp.concatenate([m.gram for m in moments], 1), d))
    factors = jax.lax.map(lambda g: tridiagonal.factorise(g, regs, moments[0].power == 2), grams)
    design_of_row, first = [], 0
    for m in moments:
        design_of_row += [first + np.arange(objectives) % m.gram.shape[1]] * len(m.cross)
        first += m.gram.shape[1]

    def solve_row(row: tuple[Array, Array, Array]) -> Any:
        cross, design, objective = row
        own = jax.tree.map(lambda array: array[design], factors)
        own = own._replace(basis=stored_in_order(own.basis))
        return reduce(tridiagonal.solve(own, cross), objective)

    rows = jnp.concatenate([cross.swapaxes(0, 1) for cross in crosses.values()])
    objective_of_row = np.tile(np.arange(objectives), len(crosses))
    reduced = jax.lax.map(solve_row, (rows, np.concatenate(design_of_row), objective_of_row))
    return {
        name: jax.tree.map(operator.itemgetter(slice(start, start + objectives)), reduced)
        for name, start in zip(crosses, range(0, len(rows), objectives), strict=True)
    }
