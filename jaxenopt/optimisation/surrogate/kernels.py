"""The prior correlation of two simulations, from their controls and from their realisations.

Distances are measured in a metric: a symmetric matrix that is a small power of the covariance of
the model's gradients. So they are long across a valley and short along it.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree

KERNELS = 5  # The fields of `Kernels.values`.
_FEATURE_LENGTHS = 1.5, 0.5  # In units of the typical distance between two realisations.
# The power is small since the metric comes from the model, whose mistakes would feed on themselves.
_POWER, _FLOOR = 0.275, 0.03
_WIDENING = 1.3  # Of perturbations, which can be larger once they avoid the stiff directions.
_FOR_A_CONTROL = 7  # Simulations, before the metric is learnt.


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matérn 5/2, (1 + r + r²/3) exp(−r) with r = √5 · distance, and its slope in distance²."""
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    near = (1 + r) * decay
    return near + 5 / 3 * squares * decay, -5 / 6 * near


def _squared_distances(left: np.ndarray, right: np.ndarray, dots: np.ndarray) -> np.ndarray:
    return np.maximum(np.add.outer((left**2).sum(-1), (right**2).sum(-1)) - 2 * dots, 0)


class Placed(NamedTuple):
    """Points, as the kernels see them. Both fields are offsets from the centre."""

    scaled: np.ndarray  # In the metric, and times each control's relevance.
    separate: np.ndarray  # Each control on its own, since the metric would mix them.


class Kernels(NamedTuple):
    """The Gaussian, Matérn, linear, quadratic and separable kernels, between two sets of points.

    The last is a parabola in each control. That takes d curvatures to learn, and the quadratic
    d²/2, so it helps sooner where the controls hardly interact.
    """

    values: list[np.ndarray]
    slopes: list[np.ndarray]  # Of the first two, with respect to the squared distance.
    squares: np.ndarray  # The squared distances.

    @classmethod
    def between(cls, left: Placed, right: Placed, lengths: np.ndarray) -> "Kernels":
        dots, (smooth, rough) = left.scaled @ right.scaled.T, lengths**2
        squares = _squared_distances(left.scaled, right.scaled, dots)
        separable = left.separate**2 @ right.separate.T**2
        gaussian, (matern, slope) = np.exp(squares * (-0.5 / smooth)), _matern(squares / rough)
        slopes = [gaussian * (-0.5 / smooth), slope / rough]
        return cls([gaussian, matern, dots, dots * dots, separable], slopes, squares)

    def derivatives(self, factors: list[np.ndarray] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of Σ factor · kernel with respect to distance² and the dot product."""
        radial = factors[0] * self.slopes[0] + factors[1] * self.slopes[1]
        return radial, factors[2] + 2 * factors[3] * self.values[2]


def realisation_correlations(xs: PyTree, count: int) -> np.ndarray:
    """Four `(M, M)` correlation matrices: all ones, the identity, and two from distances in x."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(xs) if not is_key(leaf)]
    columns = [
        leaf.reshape(count, -1).astype(float) for leaf in leaves if leaf.dtype.kind in "biuf"
    ]
    features = np.nan_to_num(np.hstack([np.zeros((count, 0)), *columns]), posinf=0, neginf=0)
    features, near = features[:, np.ptp(features, axis=0) > 0], [np.eye(count)] * 2
    if features.size:
        features = np.round((features - features.mean(0)) / features.std(0), 6)
        squares = _squared_distances(features, features, features @ features.T)
        near = [_matern(squares / (2 * features.shape[1] * n**2))[0] for n in _FEATURE_LENGTHS]
    return np.array([np.ones((count, count)), np.eye(count), *near])


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """A symmetric matrix's power, scaled to keep the mean square length of a random vector."""
    values, vectors = np.linalg.eigh(matrix)
    values = (np.maximum(values, 0) / values.mean() + floor) ** power
    return vectors * (values / np.sqrt((values**2).mean())) @ vectors.T


def can_learn_metric(simulations: int, d: int) -> bool:
    """Whether the gradients show the loss's d²/2 curvatures, and not just the path taken."""
    return simulations > max(_FOR_A_CONTROL * d, d**2 / 6)


def learnt_metric(gradients: np.ndarray) -> np.ndarray:
    """The `(d, d)` metric, from the `(n, d)` gradients at the simulated pairs."""
    changes = gradients - gradients.mean(0)
    if not (largest := np.abs(changes).max()) > 0:
        return np.eye(gradients.shape[1])
    changes = changes / largest
    return _power(changes.T @ changes, _POWER, _FLOOR)


def metric_of_moves(metric: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that lengthens moves, given in this basis, along the flat directions."""
    left, _, right = np.linalg.svd(basis, full_matrices=False)
    axes = left @ right
    return _WIDENING * _power(axes.T @ metric @ axes, -0.5)
