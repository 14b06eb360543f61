"""Learns the directions in which the loss is stiff, so that flat ones can be followed far.

Distances are measured after a stretch: a symmetric matrix that is a small power of the covariance
of the model's gradients. So the model's lengths are short across a valley and long along it.
"""

import numpy as np

_POWER, _FLOOR = 0.275, 0.03
_WIDENING = 1.3  # Of perturbations, which can be larger once they avoid the stiff directions.


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """Of a symmetric matrix, scaled to keep the mean square length of a random vector."""
    values, vectors = np.linalg.eigh(matrix)
    values = (np.maximum(values, 0) / values.mean() + floor) ** power
    return vectors * (values / np.sqrt((values**2).mean())) @ vectors.T


def can_learn(simulations: int, d: int) -> bool:
    """With fewer, the gradients show the path taken more than the loss's d²/2 curvatures."""
    return simulations > max(5 * d, d**2 / 8)


def learnt(gradients: np.ndarray) -> np.ndarray:
    """The `(d, d)` stretch, from the `(n, d)` gradients at the simulated pairs."""
    changes = gradients - gradients.mean(0)
    if not (largest := np.abs(changes).max()) > 0:
        return np.eye(gradients.shape[1])
    changes = changes / largest
    return _power(changes.T @ changes, _POWER, _FLOOR)


def of_moves(stretch: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that lengthens moves, given in this basis, along the flat directions."""
    left, _, right = np.linalg.svd(basis, full_matrices=False)
    axes = left @ right
    return _WIDENING * _power(axes.T @ stretch @ axes, -0.5)
