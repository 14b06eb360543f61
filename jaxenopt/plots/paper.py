"""The paper's explanatory figures."""

from collections.abc import Collection, Sequence

import jax
import numpy as np
import optax
import scipy  # It imports its parts only when they are used.
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from jaxenopt._checks import single_key, whole_number
from jaxenopt._types import KeyLike, Keywords, Loss
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, estimate, resolve
from jaxenopt.estimators.members import decorrelated
from jaxenopt.optimisation.minimize import minimize
from jaxenopt.plots.style import BLUE, GREY, ORANGE, as_typed, estimator_style, panels
from jaxenopt.problems.hermite import hermite
from jaxenopt.problems.rastrigin import blurred_rastrigin, rastrigin
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.simulators.simulator import Simulator

_STARTS = np.array([[-3.4, 3.3], [3.6, 2.6], [-2.7, -3.5], [2.2, -3.1], [0.7, 3.7]])
_RATE = 0.012
_STEPS = 200


def _evaluated(estimator: AnyEstimator, xs: np.ndarray, key: KeyLike) -> np.ndarray:
    """The `(x, u)` pairs that the estimator really runs, on a loss that records them."""
    pairs = []

    def record(x: np.ndarray, u: np.ndarray) -> float:
        pairs.append((x, u[0]))
        return x + u[0]

    points = {None: (), "two": (2,), "any": (3,)}[estimator.groups]
    us = Gaussian([0.0], std=1).sample(key, (len(xs), *points), sampling="latin_hypercube")
    estimate(estimator, Simulator(record), xs, us)
    return np.array(pairs, float)


def sample_points(
    estimators: Sequence[EstimatorLike] = ("plain", "fragile", "paired", "stosag", "decorrelated"),
    *,
    size: int = 6,
    key: KeyLike = 0,
) -> Figure:
    """Where each estimator evaluates the loss, for one parameter x and one control u.

    Open circles mark ℓ(x, μ). Lines join the points of one realisation whose differences the
    estimator uses. `decorrelated` has none, since ℓ(x, μ) only tells it where to put its members.

    Args:
        estimators: One for each panel. Those that take any group size get three points a group.
        size: The number of realisations.
        key: An integer or a JAX key.
    """
    if not isinstance(estimators, Collection) or isinstance(estimators, str) or not len(estimators):
        raise TypeError(f"estimators must list some, as in ['stosag'], not {estimators!r:.60}.")
    found = [resolve(estimator) for estimator in estimators]
    size = whole_number("size", size, 2)
    xs = scipy.special.ndtri((np.arange(size) + 0.5) / size)
    figure, all_axes = panels(len(found), 3.1, 2.7, sharex=True, sharey=True)
    for axes, estimator in zip(all_axes, found, strict=True):
        x, u = _evaluated(estimator, xs, key).T
        colour = estimator_style(estimator.name)["color"]
        axes.axvline(0, color=GREY, linewidth=0.6, linestyle=":")
        for level in () if estimator is decorrelated else np.unique(x):
            axes.plot(u[x == level], x[x == level], color=colour, linewidth=1, alpha=0.6)
        at_mean = np.abs(u) < 1e-6
        axes.plot(u[~at_mean], x[~at_mean], "o", color=colour, markersize=5)
        axes.plot(u[at_mean], x[at_mean], "o", color=colour, markerfacecolor="white", markersize=7)
        axes.set_title(f"{estimator.name}: {len(u)} evaluations", fontsize=10)
        axes.tick_params(labelbottom=True)
    figure.supxlabel("Control u − μ", fontsize=10)
    figure.supylabel("Uncertain parameter x", fontsize=10)
    return as_typed(figure)


def experiment_elements() -> Figure:
    """The Hermite polynomials of the paper's study, and the distributions that they are fed."""
    norm = scipy.stats.norm
    problem = hermite()
    z = np.linspace(-3.2, 3.2, 400)
    figure, (left, right) = panels(2, 4.6, 3.4)
    values = np.asarray(jax.vmap(problem.loss, (0, None))(z[:, None], np.zeros(1)))
    curves = values / abs(values[abs(z) < 2]).max(0)
    shown = {2: BLUE, 3: ORANGE, 5: "black"}  # Those in the error figures.
    for order, line in enumerate(["-", "--", "-", "-", "-.", "-", ":"]):
        look: Keywords = {"color": shown.get(order, GREY), "linewidth": 1 + (order in shown)}
        left.plot(z, curves[:, order], line, label=f"H{order}", **look)
    left.set(ylim=(-1.6, 2.3), xlabel="xᵢ + uᵢ", ylabel="Hₖ, scaled to 1 on [−2, 2]")
    left.legend(ncols=4, fontsize=8, loc="upper center")
    for density in norm.pdf(z[:, None], problem.uncertain.mean, problem.uncertain.std).T:
        right.fill_between(z, density, color=BLUE, alpha=0.3)
    right.collections[0].set_label("x₁ to x₅")
    right.plot(z, norm.pdf(z, 0, problem.controls.std[0]), color=ORANGE, label="each uᵢ")
    right.set(xlabel="xᵢ or uᵢ", ylabel="Density", ylim=(0, None))
    right.legend(frameon=False)
    return figure


def _exact_paths(objective: Loss, steps: int) -> np.ndarray:
    gradients = jax.vmap(jax.grad(objective))
    _, points = jax.lax.scan(lambda u, _: (u - _RATE * gradients(u), u), _STARTS, length=steps + 1)
    return points.swapaxes(0, 1)


def _ensemble_path(key: jax.Array, start: ArrayLike) -> jax.Array:
    optimizer = optax.sgd(optax.cosine_decay_schedule(_RATE / 2, _STEPS), momentum=0.5)
    result = minimize(
        rastrigin,
        None,
        start,
        key=key,
        optimizer=optimizer,
        std=1.0,
        size=10,
        sampling="mirrored",
        steps=_STEPS,
    )
    return result.history.controls


def rastrigin_descent(key: KeyLike = 0) -> Figure:
    """Five descents on Rastrigin: by its gradient, by the blurred one, and by a real ensemble.

    Args:
        key: An integer or a JAX key, for the ensemble.
    """
    keys = jax.random.split(single_key(key), len(_STARTS))
    ensemble_paths = np.asarray(jax.vmap(_ensemble_path)(keys, _STARTS))
    contents = [
        ("Exact gradient: the first 25 steps", rastrigin, _exact_paths(rastrigin, 25)),
        (
            "Blurred gradient, in closed form",
            blurred_rastrigin,
            _exact_paths(blurred_rastrigin, _STEPS),
        ),
        ("10 mirrored members, momentum", blurred_rastrigin, ensemble_paths),
    ]
    figure, all_axes = panels(3, 3.5, 3.9, sharey=True)
    ends = -4.6, 4.6
    axis = np.linspace(*ends, 301)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    for axes, (title, objective, paths) in zip(all_axes, contents, strict=True):
        filled = axes.contourf(axis, axis, objective(grid), np.linspace(0, 140, 15), cmap="Blues_r")
        filled.set_rasterized(True)
        axes.plot(*paths.T, color=ORANGE, linewidth=1)
        markers: Keywords = {"linestyle": "none", "markeredgecolor": "black"}
        axes.plot(*_STARTS.T, "o", color="white", label="start", **markers)
        axes.plot(*paths[:, -1].T, "*", color="#FFDD44", markersize=11, label="end", **markers)
        axes.set(title=title, xlabel="u₁", aspect="equal", xlim=ends, ylim=ends)
    all_axes[0].set_ylabel("u₂")
    all_axes[1].legend(loc="lower center", ncols=2, fontsize=9, handletextpad=0.1)
    figure.colorbar(filled, ax=all_axes, shrink=0.8, label="Loss, sharp or blurred by N(0, I)")
    return figure
