"""`ensemble_hessian`: a regression of second differences on the members' outer products."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._types import Loss, Numbers, PyTree
from jaxenopt.estimators.arguments import flat_call
from jaxenopt.estimators.definition import Blocks, Ensemble, Values, check_memory
from jaxenopt.estimators.estimator import Estimator, gradient_or_raise
from jaxenopt.estimators.members import mirror_pairs
from jaxenopt.regression.fit import Fit, centered
from jaxenopt.regression.posterior import solve_with
from jaxenopt.regression.pseudo_inverse import pinv
from jaxenopt.regression.solver import solve
from jaxenopt.sampling.gaussian import symmetric_root

_MOST_FEATURES = 2**22  # Numbers in the design. A larger one is solved through its Gram matrix.


def _solved(e: Ensemble, design: Array, values: Array, sizes: Array, kept: Array | None) -> Array:
    rank = (design.shape[1] if kept is None else kept.sum(dtype=jnp.int32)) - 1
    fit = Fit(design, values, rank, rank, sizes, centred=True, kept=kept)
    return solve_with(fit, e.reg, damped=e.damped)[0]


def _by_entries(e: Ensemble, steps: Array, bends: Array, kept: Array | None) -> Array:
    """Regress on the d(d + 1)/2 distinct entries, weighted so that their norm is Frobenius's."""
    d = len(steps)
    first, second = np.triu_indices(d)
    weights = np.where(first == second, 1, 2**0.5).astype(steps.dtype)
    products = steps[first] * steps[second] * weights[:, None]
    design = centered(products, kept)
    responses = centered(bends, kept)
    entries = _solved(e, design, responses, jnp.abs(products).max(1), kept) / weights[None]
    place = np.zeros((d, d), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return entries[:, place]


def _by_members(e: Ensemble, steps: Array, bends: Array, kept: Array | None) -> Array:
    """The same fit, as a weighted sum of the members' outer products."""
    n = steps.shape[1]
    gram = centered(centered((steps.T @ steps) ** 2, kept).T, kept)
    noise = n * float(jnp.finfo(gram.dtype).eps) * jnp.abs(gram).max()
    root = symmetric_root(gram, noise**2)  # As a design, it has the same fits.
    fitted = _solved(e, root, centered(bends, kept), jnp.abs(root).max(1), kept)
    weights = centered(fitted @ pinv(root), kept)
    hessians = jnp.einsum("on,in,jn->oij", weights, steps, steps)
    return (hessians + hessians.swapaxes(1, 2)) / 2


def _pairs(e: Ensemble) -> Blocks:
    d, n = e.controls.shape
    side = min(n, d * (d + 1) // 2)
    what = f"the Hessian of {d:,} controls from {n:,} members"
    check_memory(what, 4 * max(d * d, side * n), e.controls, "Use fewer controls or members.")
    return mirror_pairs(e)


def _combine(e: Ensemble, pairs: Blocks, values: Values) -> Array:
    steps = (pairs[0].controls - e.mean[:, None]) * e.scales
    # What is only the members' rounding is projected off, or its products would be inverted.
    own = dataclasses.replace(
        e, controls=steps, origin=e.magnitudes * e.scales[:, 0], skip_failures=False
    )
    projection = solve(own.regress(steps, steps, center=False), 0.0)[0]
    steps = jnp.matmul(projection, steps, precision="highest")
    bends = (values[0] - e.paired_baseline) + (values[1] - e.paired_baseline)
    # The fit has an intercept, without which it would not tend to the mean Hessian. μ itself is
    # one more member, which settles the intercept if the others all lie on one ellipsoid.
    steps, bends = (jnp.pad(a, ((0, 0), (1, 0))) for a in (steps, bends))
    d, n = steps.shape
    kept = e.usable(bends)
    entries = d * (d + 1) // 2
    fit = _by_members if entries > n and entries * n > _MOST_FEATURES else _by_entries
    with jax.default_matmul_precision("highest"):
        hessians = fit(e, steps, bends, kept) * (e.scales * e.scales.T)[None]
    hessians = hessians if kept is None else jnp.where(kept[1:].any(), hessians, jnp.nan)
    return hessians.reshape(len(hessians), -1)


hessian = Estimator("ensemble_hessian", _pairs, _combine, baseline=True, order=2)


def ensemble_hessian(
    loss: Loss,
    xs: PyTree,
    us: PyTree,
    *,
    reg: Numbers | str = 0.0,
    mean: PyTree = None,
    baseline: Numbers | None = None,
) -> Array:
    """Estimate the loss's Hessian with respect to u, averaged over x and the members' Gaussian.

    With ũₙ = uₙ − μ, it fits ũₙᵀ H ũₙ to ℓ(xₙ, μ + ũₙ) + ℓ(xₙ, μ − ũₙ) − 2 ℓ(xₙ, μ). StoSAG's
    baseline takes out each realisation's level, and the mirror point takes out its slope. That
    costs 2N evaluations, and M more unless `baseline=` is given.

    It is exact for a loss that is quadratic in (x, u), once N ≥ d(d + 1)/2. Two members that
    mirror each other count as one. With fewer, it gives the smallest Hessian that fits, with each
    control measured in units of its spread. Members whose steps all have one length, as those of
    `"hadamard"` do, cannot tell the diagonal's entries apart.

    Args:
        loss: `loss(x, u)`, giving a scalar or a vector of objectives: JAX code or a `Simulator`.
        xs: M realisations, as for an `Estimator`. None means `loss(u)`.
        us: The members, `(N, d)` or a pytree, with N a multiple of M.
        reg: The Tikhonov λ, relative to the largest singular value of the design, or `"auto"`.
        mean: μ. By default, the mean of `us`.
        baseline: ℓ(X, μ) if it is known. Pass its `mean` too.

    Returns:
        A symmetric matrix, `(d, d)` or `(objectives, d, d)`. A pytree's controls come in the order
        of `jax.tree.leaves`.

    Examples:
        >>> loss = lambda x, u: (u[0] - x) ** 2
        >>> print(eo.ensemble_hessian(loss, [5.0, 7.0], [[0.0], [1.0]]).round(3))
        [[2.]]
    """
    if xs is None and baseline is not None and np.shape(baseline)[:1] != (1,):  # type: ignore[arg-type]
        baseline = [baseline]
    flat = flat_call(loss, xs, us, {"reg": reg, "mean": mean, "baseline": baseline}, False)
    entries = gradient_or_raise(hessian.run(False, flat.loss, xs, flat.us, flat.options), "Hessian")
    d = round(entries.shape[-1] ** 0.5)
    return entries.reshape(*entries.shape[:-1], d, d)
