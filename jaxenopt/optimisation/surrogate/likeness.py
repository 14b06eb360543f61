"""Guesses at which realisations respond alike to the controls. The evidence weighs them."""

import jax
import numpy as np

from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree
from jaxenopt.optimisation.surrogate.kernels import matern, squared_distances


def _by_features(features: np.ndarray, lengths: tuple[float, ...]) -> list[np.ndarray]:
    features = np.where(np.isfinite(features), features, 0)
    features = features[:, np.ptp(features, axis=0) > 0]
    if not features.size:
        return [np.eye(len(features))] * len(lengths)
    features = np.round((features - features.mean(0)) / features.std(0), 6)
    distances = squared_distances(features, features) / (2 * features.shape[1])
    return [matern(distances / length**2)[0] for length in lengths]


def of_realisations(xs: PyTree, count: int) -> list[np.ndarray]:
    """`(M, M)` correlations: none at all, and those of near neighbours if `xs` is numbers."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(xs) if not is_key(leaf)]
    columns = [
        leaf.reshape(count, -1).astype(float) for leaf in leaves if leaf.dtype.kind in "biuf"
    ]
    return [np.eye(count), *_by_features(np.hstack([np.zeros((count, 0)), *columns]), (1.5, 0.5))]


def of_levels(levels: np.ndarray) -> list[np.ndarray]:
    """Correlations between realisations whose outputs are of a like size. They need no xs."""
    return _by_features(levels[:, None], (1.5,))
