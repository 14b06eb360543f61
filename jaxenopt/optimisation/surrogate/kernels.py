"""Correlations between points, each with its derivative by their squared distance."""

import numpy as np


def squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Between each row of `left` and each of `right`."""
    squares = left @ (-2 * right.T)
    squares += (left**2).sum(1)[:, None]
    squares += (right**2).sum(1)
    return np.maximum(squares, 0, out=squares)


def matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matérn 5/2: (1 + r + r²/3) exp(−r), with r = √5 · distance."""
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    near = (1 + r) * decay
    return near + 5 / 3 * squares * decay, -5 / 6 * near


def gaussian(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(−distance² / 2)."""
    values = np.exp(-0.5 * squares)
    return values, -0.5 * values
