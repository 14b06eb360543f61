"""Figures of descent: any run's convergence, and the paper's Rastrigin figure."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

from jaxenopt._checks import single_key
from jaxenopt._types import KeyLike, Keywords, Loss
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.optimisation.methods import estimates_steps
from jaxenopt.optimisation.minimize import minimize
from jaxenopt.optimisation.record.result import Result
from jaxenopt.plots.style import ORANGE, PALETTE, estimator_style, panels
from jaxenopt.problems.rastrigin import blurred_rastrigin, rastrigin

_STARTS = np.array([[-3.4, 3.3], [3.6, 2.6], [-2.7, -3.5], [2.2, -3.1], [0.7, 3.7]])
_RATE, _STEPS = 0.012, 200
_RUNS = ("-", "o"), ("--", "s"), ("-.", "^"), (":", "D")  # Told apart without their colours.


def _sign(result: Result) -> int:
    """1 if the run minimised, and −1 if it maximised."""
    if result._record is not None:
        return -1 if result._record.about["settings"].get("maximize") else 1
    # A JAX program does not say. But the best mostly improves, and no simulated step beats it.
    value, best = np.asarray(result.history.value), np.asarray(result.history.best_value)
    shortfalls = 0 if estimates_steps(result.method) else np.nansum(np.sign(value - best))
    # A best value is given up early in a run if at all, so later changes break a tie.
    votes = np.sign(np.diff(best)) * np.linspace(1, 1.01, best.shape[-1] - 1)
    return -1 if shortfalls < np.nansum(votes) else 1


def _best_so_far(result: Result) -> np.ndarray:
    """A row for each run: its best values, less those that it later gave up for a worse one."""
    sign, best = _sign(result), np.asarray(result.history.best_value)
    losses = sign * best.reshape(-1, best.shape[-1])
    worst_to_come = np.fmax.accumulate(losses[:, ::-1], 1)[:, ::-1]
    kept = np.fmin.accumulate(np.where(losses >= worst_to_come, losses, np.nan), 1)
    if len(kept) > 1:  # One run's gap must not blank a whole batch.
        kept = np.where(np.isnan(kept), worst_to_come, kept)
    return sign * kept


def convergence(results: Result | Mapping[str, Result]) -> Figure:
    """The best robust objective so far against the evaluations, with each step's own as dots.

    The line never gets worse. It leaves out a value that only seemed the best: one that lacked
    failed realisations, broke a constraint, or was a lucky draw of a noisy loss.

    Args:
        results: A result of `minimize` or `maximize`, or a dict of them by label. A batch from
            `vmap` is drawn as its median, with a band from the 10th to the 90th percentile.
    """
    figure, (axes,) = panels(1, 5.5, 3.8)
    labelled = results if isinstance(results, Mapping) else {"best so far": results}
    for index, (label, result) in enumerate(labelled.items()):
        history = result.history
        colour = (
            estimator_style(label)["color"] if label in BUILT_IN else PALETTE[index % len(PALETTE)]
        )
        best = _best_so_far(result)
        cost = np.median(np.reshape(history.evaluations, best.shape), 0)
        low, middle, high = np.percentile(best, [10, 50, 90], 0)
        line, marker = _RUNS[index % len(_RUNS)]
        axes.step(cost, middle, line, where="post", color=colour, label=label)
        if len(best) > 1:
            axes.fill_between(cost, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
        else:
            own = "each step" if len(labelled) == 1 else None
            dots: Keywords = {"color": colour, "alpha": 0.5, "markersize": 3.5}
            axes.plot(cost, np.ravel(history.value), marker, label=own, **dots)
    low, high = axes.dataLim.intervaly
    if low > 0 and high > 100 * low:
        axes.set_yscale("log")
    axes.set(xlabel="Evaluations of the loss", ylabel="Robust objective")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return figure


def _exact_path(objective: Loss, start: Array) -> Array:
    optimizer = optax.sgd(_RATE)

    def step(
        carried: tuple[Array, optax.OptState], _: None
    ) -> tuple[tuple[Array, optax.OptState], Array]:
        u, state = carried
        update, state = optimizer.update(jax.grad(objective)(u), state)
        return (optax.apply_updates(u, update), state), u

    return jax.lax.scan(step, (start, optimizer.init(start)), length=_STEPS + 1)[1]


def _ensemble_path(key: Array, start: Array) -> Array:
    options: Keywords = {"std": 1.0, "size": 10, "sampling": "mirrored", "steps": _STEPS}
    optimizer = optax.sgd(optax.cosine_decay_schedule(_RATE / 2, _STEPS), momentum=0.5)
    return minimize(
        rastrigin, None, start, key=key, optimizer=optimizer, **options
    ).history.controls


def rastrigin_descent(key: KeyLike = 0) -> Figure:
    """Five descents on Rastrigin: by its gradient, by the blurred one, and by a real ensemble.

    Args:
        key: An integer or a JAX key, for the ensemble.
    """
    starts, keys = jnp.asarray(_STARTS), jax.random.split(single_key(key), len(_STARTS))
    sharp, blurred = (
        jax.vmap(functools.partial(_exact_path, f))(starts) for f in (rastrigin, blurred_rastrigin)
    )
    contents = {
        "Exact gradient: the first 25 steps": (rastrigin, sharp[:, :26]),
        "Blurred gradient, in closed form": (blurred_rastrigin, blurred),
        "10 mirrored members, momentum": (
            blurred_rastrigin,
            jax.vmap(_ensemble_path)(keys, starts),
        ),
    }
    figure, all_axes = panels(3, 3.5, 3.9, sharey=True)
    axis = np.linspace(-4.6, 4.6, 301)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    for axes, (title, (objective, paths)) in zip(all_axes, contents.items(), strict=True):
        filled = axes.contourf(axis, axis, objective(grid), np.linspace(0, 140, 15), cmap="Blues_r")
        filled.set_rasterized(True)
        for path in np.asarray(paths):
            axes.plot(*path.T, color=ORANGE, linewidth=1)
        markers: Keywords = {"linestyle": "none", "markeredgecolor": "black"}
        axes.plot(*_STARTS.T, "o", color="white", label="start", **markers)
        axes.plot(*paths[:, -1].T, "*", color="#FFDD44", markersize=11, label="end", **markers)
        axes.set(title=title, xlabel="u₁", aspect="equal", xlim=axis[[0, -1]], ylim=axis[[0, -1]])
    all_axes[0].set_ylabel("u₂")
    all_axes[1].legend(loc="lower center", ncols=2, fontsize=9, handletextpad=0.1)
    figure.colorbar(filled, ax=all_axes, shrink=0.8, label="Loss, sharp or blurred by N(0, I)")
    return figure
