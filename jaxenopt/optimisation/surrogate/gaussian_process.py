"""A Gaussian process of one output over (realisation, controls). docs/surrogate.md derives it.

    cov((m, u), (n, v)) = σ² [Σₖ Bₖ[m, n] · kₖ(|u − v| / ℓₖ) + nugget]

The kernels k are a smooth and a rough one. Each Bₖ is a weighted sum of the correlations between
realisations. Each realisation also has a level, with a flat prior. The equations are those of
Rasmussen and Williams, Gaussian Processes for Machine Learning, sections 2.7 and 5.4.

Distances are measured in a metric: a symmetric matrix that is a small power of the covariance of
the model's gradients. So the lengths ℓ are short across a valley and long along it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree

_POWER, _FLOOR = 0.275, 0.03
_WIDENING = 1.3  # Of perturbations, which can be larger once they avoid the stiff directions.
_GRID = 2**24  # Data are rounded, so that their last digits, and so their units, change nothing.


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


_KERNELS = gaussian, matern


def _by_features(features: np.ndarray, lengths: tuple[float, ...]) -> list[np.ndarray]:
    features = np.where(np.isfinite(features), features, 0)
    features = features[:, np.ptp(features, axis=0) > 0]
    if not features.size:
        return [np.eye(len(features))] * len(lengths)
    features = np.round((features - features.mean(0)) / features.std(0), 6)
    distances = squared_distances(features, features) / (2 * features.shape[1])
    return [matern(distances / length**2)[0] for length in lengths]


def realisation_correlations(xs: PyTree, count: int) -> list[np.ndarray]:
    """`(M, M)` correlations: none at all, and those of near neighbours if `xs` is numbers."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(xs) if not is_key(leaf)]
    columns = [
        leaf.reshape(count, -1).astype(float) for leaf in leaves if leaf.dtype.kind in "biuf"
    ]
    return [np.eye(count), *_by_features(np.hstack([np.zeros((count, 0)), *columns]), (1.5, 0.5))]


def level_correlations(levels: np.ndarray) -> list[np.ndarray]:
    """Correlations between realisations whose outputs are of a like size. They need no xs."""
    return _by_features(levels[:, None], (1.5,))


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """Of a symmetric matrix, scaled to keep the mean square length of a random vector."""
    values, vectors = np.linalg.eigh(matrix)
    values = (np.maximum(values, 0) / values.mean() + floor) ** power
    return vectors * (values / np.sqrt((values**2).mean())) @ vectors.T


def can_learn_metric(simulations: int, d: int) -> bool:
    """With fewer, the gradients show the path taken more than the loss's d²/2 curvatures."""
    return simulations > max(5 * d, d**2 / 8)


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


class Hyperparameters(NamedTuple):
    """Lengths are in units of the data's extent, and variances are relative to σ²."""

    nugget: np.ndarray  # (1,)
    lengths: np.ndarray  # (kernels,)
    shares: np.ndarray  # (kernels, correlations)
    relevance: np.ndarray  # (d,): a factor on each control's distances.

    @classmethod
    def prior(cls, correlations: int, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the logarithms, flattened."""
        shares = np.outer([1, 0.03], [1] + [0.1] * (correlations - 1))
        median = cls(np.full(1, 1e-4), np.full(2, 2.0), shares, np.ones(d))
        width = cls(np.full(1, 5.0), np.full(2, 1.2), np.full(shares.shape, 2.5), np.full(d, 0.15))
        return np.log(median.flat()), width.flat()

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    @classmethod
    def of(cls, logarithms: np.ndarray, d: int) -> "Hyperparameters":
        nugget, lengths, shares, relevance = np.split(np.exp(logarithms), [1, 3, -d])
        return cls(nugget, lengths, shares.reshape(len(_KERNELS), -1), relevance)


class GaussianProcess:
    """The process, conditioned on some simulations."""

    def __init__(
        self,
        correlations: Sequence[np.ndarray],
        indices: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        units: np.ndarray,
        metric: np.ndarray | None = None,
    ) -> None:
        """Distances are those of the points in these `units`, times the symmetric `metric`."""
        self._metric = metric
        count = len(correlations[0])
        self._correlations = np.array([np.ones((count, count)), *correlations])
        self._indices, self._members = indices, np.eye(count)[indices]
        self._seen = np.unique(indices)
        self._centre = points.mean(0)
        self._units = units * (np.sqrt(self._in_metric(points / units).var(0).sum()) or 1)
        self._points = np.round(self._placed(points) * _GRID) / _GRID
        self._levels = levels_of(indices, values, count)
        changes = values - self._levels[indices]
        self.scale = float(changes.std())
        self._changes = np.round(changes / (self.scale or 1) * _GRID) / _GRID

    def _in_metric(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._metric is None else rows @ self._metric

    def _placed(self, points: np.ndarray) -> np.ndarray:
        return self._in_metric((points - self._centre) / self._units)

    def fit(self, hyperparameters: np.ndarray | None, iterations: int) -> np.ndarray:
        """Climb the posterior of the hyperparameters, from and to their offsets from the prior.

        The steps are Rprop's. They follow only the gradient's signs, so rounding cannot steer them.
        """
        mean, width = Hyperparameters.prior(len(self._correlations), len(self._units))
        step = np.minimum(width, 1.5) * (0.6 if hyperparameters is None else 0.25)
        offset, before = 0 * mean if hyperparameters is None else hyperparameters, 0 * mean
        for _ in range(iterations if self.scale else 0):
            slope = self._misfit_gradient(*self._condition(mean + offset)) + offset / width**2
            sign = np.sign(np.round(slope, 4))
            step *= np.choose(1 + (sign * before).astype(int), [0.5, 1, 1.3])
            offset, before = np.clip(offset - sign * np.minimum(step, 1.5), -14, 10), sign
        self._condition(mean + offset)
        return offset

    def _kernels(self, squares: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each kernel at these squared distances, and its derivative by them."""
        pairs = zip(_KERNELS, self._theta.lengths**2, strict=True)
        found = ((*kernel(squares / length), length) for kernel, length in pairs)
        return [(values, slopes / length) for values, slopes, length in found]

    def _condition(
        self, logarithms: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]], list[np.ndarray]]:
        """Factorise the covariance K, find the levels β, α and σ², and return the parts of K."""
        self._theta = theta = Hyperparameters.of(logarithms, len(self._units))
        self._mixes = np.tensordot(theta.shares, self._correlations, 1)
        scaled, n = self._points * theta.relevance, len(self._indices)
        squares = squared_distances(scaled, scaled)
        kernels = self._kernels(squares)
        mixes = [mix[self._indices][:, self._indices] for mix in self._mixes]
        covariance = np.add(*(mix * k for mix, (k, _) in zip(mixes, kernels, strict=True)))
        covariance[np.diag_indices(n)] += theta.nugget + 1e-12 * n * covariance.diagonal().max()
        self._factor = linalg.cholesky(
            covariance.T, lower=True, overwrite_a=True, check_finite=False
        )
        # H says which realisation each simulation has. Then α = K⁻¹(y − Hβ), by least squares.
        given = np.column_stack([self._members[:, self._seen], self._changes])
        solved = linalg.cho_solve((self._factor, True), given, check_finite=False)
        self._spread_of_levels = np.linalg.inv(given[:, :-1].T @ solved[:, :-1])
        self._to_levels = solved[:, :-1]
        self._beta = self._spread_of_levels @ (self._changes @ self._to_levels)
        self._alpha = solved[:, -1] - self._to_levels @ self._beta
        self._variance = max(self._changes @ self._alpha, 1e-300) / max(n - len(self._seen), 1)
        return squares, kernels, mixes

    def _misfit_gradient(
        self,
        squares: np.ndarray,
        kernels: list[tuple[np.ndarray, np.ndarray]],
        mixes: list[np.ndarray],
    ) -> np.ndarray:
        """Of minus the log evidence by the logarithms: ½ tr(W ∂K).

        W = K⁻¹ − K⁻¹H (HᵀK⁻¹H)⁻¹ HᵀK⁻¹ − ααᵀ/σ².
        """
        theta, members = self._theta, self._members
        triangle = linalg.lapack.dpotri(self._factor, lower=True, overwrite_c=True)[0]
        w = triangle + triangle.T
        w[np.diag_indices(len(w))] /= 2
        w -= self._to_levels @ self._spread_of_levels @ self._to_levels.T
        w -= np.outer(self._alpha, self._alpha / self._variance)
        by_mix = [members.T @ (w * values) @ members for values, _ in kernels]
        by_squares = [w * mix * slopes for mix, (_, slopes) in zip(mixes, kernels, strict=True)]
        total, scaled = np.add(*by_squares), self._points * theta.relevance
        gradient = Hyperparameters(
            theta.nugget * np.trace(w),
            np.array([-2 * np.vdot(part, squares) for part in by_squares]),
            theta.shares * np.einsum("kmn,lmn->kl", by_mix, self._correlations),
            4 * (total.sum(1) @ scaled**2 - ((total @ scaled) * scaled).sum(0)),
        )
        return gradient.flat() / 2

    def gradients_at_data(self) -> np.ndarray:
        """Of each simulated realisation at its point, by the points in units, up to one factor."""
        points, own = self._points * self._theta.relevance, self._indices
        parts = zip(self._mixes, self._kernels(squared_distances(points, points)), strict=True)
        pull = self._alpha * sum(mix[own][:, own] * slopes for mix, (_, slopes) in parts)
        placed = (pull.sum(1)[:, None] * points - pull @ points) * self._theta.relevance
        return self._in_metric(placed)

    @property
    def noise(self) -> float:
        """The standard deviation of what no smooth function explains: noise, or roughness."""
        return float(self.scale * np.sqrt(self._variance * self._theta.nugget[0]))

    def _steps(self, point: np.ndarray) -> np.ndarray:
        return (self._placed(point) - self._points) * self._theta.relevance

    def predict(self, point: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Each realisation's value, and a function from weights to the gradient of their sum."""
        steps = self._steps(point)
        parts = list(zip(self._mixes, self._kernels((steps**2).sum(1)), strict=True))
        changes = np.bincount(self._seen, self._beta, len(self._levels))
        changes += sum(mix @ ((k * self._alpha) @ self._members) for mix, (k, _) in parts)

        def gradient(weights: np.ndarray) -> np.ndarray:
            pull = sum((weights @ mix)[self._indices] * slopes for mix, (_, slopes) in parts)
            placed = (pull * self._alpha) @ steps * self._theta.relevance
            return self._in_metric(2 * self.scale * placed) / self._units

        return self._levels + self.scale * changes, gradient

    def std(self, weights: np.ndarray, point: np.ndarray, other: np.ndarray | None = None) -> float:
        """The standard deviation of a weighted sum at `point`, or of its change from `other`."""

        def correlations(steps: np.ndarray) -> np.ndarray:
            return np.array([k for k, _ in self._kernels((steps**2).sum(1))])

        mixes, of_levels = weights @ self._mixes, weights[self._seen] * (other is None)
        with_data, own = correlations(self._steps(point)), np.ones(len(mixes))
        if other is not None:
            with_data -= correlations(self._steps(other))
            own = 2 - 2 * correlations((self._steps(point) - self._steps(other))[:1])[:, 0]
        shared = (mixes[:, self._indices] * with_data).sum(0)
        explained = linalg.solve_triangular(self._factor, shared, lower=True, check_finite=False)
        of_levels = of_levels - shared @ self._to_levels
        variance = own @ mixes @ weights - explained @ explained
        variance += of_levels @ self._spread_of_levels @ of_levels
        return float(self.scale * np.sqrt(self._variance * max(variance, 0)))


def levels_of(indices: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each realisation's mean value. One that has none gets the mean of all."""
    runs, base = np.bincount(indices, minlength=count), np.zeros(count)
    base[indices] = values  # Summing apart from it keeps equal values exactly equal.
    means = base + np.bincount(indices, values - base[indices], count) / np.maximum(runs, 1)
    return np.where(runs > 0, means, values.mean())
