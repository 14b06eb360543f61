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
from jaxenopt.studies import jacobi

_SMALL = 12  # Up to this many controls, Jacobi rotations across seeds beat LAPACK.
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


def _weights(eigenvalues: Array, regs: Array, squared: Any) -> Array:
    """What replaces 1/e, for each λ on a new first axis. The eigenvalues lead with their index.

    `squared` says that λ acts on the covariance's singular values, and not on the design's.
    """
    top = eigenvalues.max(0, keepdims=True)
    top = jnp.where(top > 0, top, 1)[None]
    ratio = jnp.maximum(eigenvalues[None] / top, 0)
    factor = jnp.where(squared, ratio, 1)
    damping = regs.reshape(-1, *[1] * eigenvalues.ndim) ** 2
    return factor / ((ratio * factor + damping) * top)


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
        filtered = (left[None] * _weights(eigenvalues, regs, fit.power == 2)[:, None]) @ vectors.T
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
        if firm.all() and d <= _SMALL:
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
    crosses = {name: cross for m in moments for name, cross in m.cross.items()}
    if not crosses:
        return {}
    d, objectives, _ = next(iter(crosses.values())).shape
    grams = _from_rows(jnp.concatenate([m.gram for m in moments], 1), d)
    values, vectors = jax.lax.map(jacobi.eigh, stored_in_order(grams))
    powers: list[int] = []
    design_of_row = []
    for m in moments:
        designs = len(powers) + np.arange(objectives) % m.gram.shape[1]
        design_of_row += [designs] * len(m.cross)
        powers += [m.power] * m.gram.shape[1]
    squared = np.array(powers) == 2
    weights = stored_in_order(jax.vmap(_weights, (0, None, 0))(values, regs, squared))

    def solve_row(row: tuple[Array, Array, Array]) -> Any:
        cross, design, objective = row
        weight, vector = (stored_in_order(array[design]) for array in (weights, vectors))
        # Spelled-out sums fuse into one loop along the seeds, where a matmul would not.
        along = stored_in_order(sum(cross[i, None] * vector[i] for i in range(d)))
        terms = ((weight[:, j] * along[None, j])[:, None] * vector[None, :, j] for j in range(d))
        return reduce(stored_in_order(sum(terms)), objective)

    rows = jnp.concatenate([cross.swapaxes(0, 1) for cross in crosses.values()])
    objective_of_row = np.tile(np.arange(objectives), len(crosses))
    reduced = jax.lax.map(solve_row, (rows, np.concatenate(design_of_row), objective_of_row))
    return {
        name: jax.tree.map(operator.itemgetter(slice(start, start + objectives)), reduced)
        for name, start in zip(crosses, range(0, len(rows), objectives), strict=True)
    }
