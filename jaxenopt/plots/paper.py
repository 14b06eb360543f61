"""The paper's explanatory figures."""

from collections.abc import Sequence
from statistics import NormalDist

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxenopt._types import KeyLike
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, resolve
from jaxenopt.estimators.diagnostics import estimate
from jaxenopt.estimators.members import decorrelated
from jaxenopt.plots.style import BLUE, GREY, ORANGE, estimator_style, panels
from jaxenopt.problems.hermite import hermite
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.simulators.simulator import Simulator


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
    found = [resolve(estimator) for estimator in estimators]
    xs = np.array([NormalDist().inv_cdf((i + 0.5) / size) for i in range(size)])
    figure, all_axes = panels(len(found), 3.1, 2.7, sharex=True, sharey=True)
    for axes, estimator in zip(all_axes, found, strict=True):
        (x, u), colour = _evaluated(estimator, xs, key).T, estimator_style(estimator.name)["color"]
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
    return figure


def _density(z: np.ndarray, mean: float, std: float) -> list[float]:
    """The normal density. Importing SciPy's would slow every command that draws."""
    return list(map(NormalDist(float(mean), float(std)).pdf, z))


def experiment_elements() -> Figure:
    """The Hermite polynomials of the paper's study, and the distributions that they are fed."""
    problem, z = hermite(), np.linspace(-3.2, 3.2, 400)
    figure, (left, right) = panels(2, 4.6, 3.4)
    values = np.asarray(jax.vmap(problem.loss)(z[:, None], np.zeros((len(z), 1))))
    middle = np.abs(z) < 2
    shown = {2: (BLUE, "-"), 3: (ORANGE, "-"), 5: ("black", "-")}  # Those in the error figures.
    others = {0: (GREY, "-"), 1: (GREY, "--"), 4: (GREY, "-."), 6: (GREY, ":")}
    for order, (colour, line) in sorted((shown | others).items()):
        curve = values[:, order] / np.abs(values[middle, order]).max()
        left.plot(z, curve, line, color=colour, linewidth=1 + (order in shown), label=f"H{order}")
    left.set(ylim=(-1.6, 2.3), xlabel="xᵢ + uᵢ", ylabel="Hₖ, scaled to 1 on [−2, 2]")
    left.legend(ncols=4, fontsize=8, loc="upper center")
    for index, (mean, std) in enumerate(
        zip(problem.uncertain.mean, problem.uncertain.std, strict=True)
    ):
        right.fill_between(
            z, _density(z, mean, std), color=BLUE, alpha=0.3, label=None if index else "x₁ to x₅"
        )
    right.plot(z, _density(z, 0, problem.controls.std[0]), color=ORANGE, label="each uᵢ")
    right.set(xlabel="xᵢ or uᵢ", ylabel="Density", ylim=(0, None))
    right.legend(frameon=False)
    return figure
