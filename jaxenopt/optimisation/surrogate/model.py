"""A Gaussian process of one output over (realisation, controls). docs/surrogate.md derives it.

    cov((m, u), (n, v)) = σ² [Σₖ Bₖ[m, n] · kₖ(|u − v| / ℓₖ) + nugget]

The kernels k are a smooth and a rough one. Each Bₖ is a weighted sum of the likenesses between
realisations. Each realisation also has a level, with a flat prior. The equations are those of
Rasmussen and Williams, Gaussian Processes for Machine Learning, sections 2.7 and 5.4.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxenopt.optimisation.surrogate.kernels import gaussian, matern, squared_distances

_KERNELS = gaussian, matern
_GRID = 2**24  # Data are rounded, so that their last digits, and so their units, change nothing.


class Hyperparameters(NamedTuple):
    """Lengths are in units of the data's extent, and variances are relative to σ²."""

    nugget: np.ndarray  # (1,)
    lengths: np.ndarray  # (kernels,)
    shares: np.ndarray  # (kernels, likenesses)
    relevance: np.ndarray  # (d,): a factor on each control's distances.

    @classmethod
    def prior(cls, likenesses: int, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the logarithms, flattened."""
        shares = np.outer([1, 0.03], [1] + [0.1] * (likenesses - 1))
        median = cls(np.full(1, 1e-4), np.full(2, 2.0), shares, np.ones(d))
        width = cls(np.full(1, 5.0), np.full(2, 1.2), np.full(shares.shape, 2.5), np.full(d, 0.15))
        return np.log(median.flat()), width.flat()

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    @classmethod
    def of(cls, logarithms: np.ndarray, d: int) -> "Hyperparameters":
        nugget, lengths, shares, relevance = np.split(np.exp(logarithms), [1, 3, -d])
        return cls(nugget, lengths, shares.reshape(len(_KERNELS), -1), relevance)


class Model:
    """The process, conditioned on some simulations."""

    def __init__(
        self,
        likeness: Sequence[np.ndarray],
        indices: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        units: np.ndarray,
        stretch: np.ndarray | None = None,
    ) -> None:
        """Distances are those of the points in these `units`, times the symmetric `stretch`."""
        self._stretch = stretch
        count = len(likeness[0])
        self._likeness = np.array([np.ones((count, count)), *likeness])
        self._indices, self._members = indices, np.eye(count)[indices]
        self._seen = np.unique(indices)
        self._centre = points.mean(0)
        self._units = units * (np.sqrt(self._stretched(points / units).var(0).sum()) or 1)
        self._points = np.round(self._placed(points) * _GRID) / _GRID
        self._levels = levels_of(indices, values, count)
        changes = values - self._levels[indices]
        self.scale = float(changes.std())
        self._changes = np.round(changes / (self.scale or 1) * _GRID) / _GRID

    def _stretched(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._stretch is None else rows @ self._stretch

    def _placed(self, points: np.ndarray) -> np.ndarray:
        return self._stretched((points - self._centre) / self._units)

    def fit(self, tuning: np.ndarray | None, iterations: int) -> np.ndarray:
        """Climb the posterior of the hyperparameters, from and to their offsets from the prior.

        The steps are Rprop's. They follow only the gradient's signs, so rounding cannot steer them.
        """
        mean, width = Hyperparameters.prior(len(self._likeness), len(self._units))
        step = np.minimum(width, 1.5) * (0.6 if tuning is None else 0.25)
        offset, before = 0 * mean if tuning is None else tuning, 0 * mean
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
        self._mixes = np.tensordot(theta.shares, self._likeness, 1)
        stretched, n = self._points * theta.relevance, len(self._indices)
        squares = squared_distances(stretched, stretched)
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
        total, stretched = np.add(*by_squares), self._points * theta.relevance
        gradient = Hyperparameters(
            theta.nugget * np.trace(w),
            np.array([-2 * np.vdot(part, squares) for part in by_squares]),
            theta.shares * np.einsum("kmn,lmn->kl", by_mix, self._likeness),
            4 * (total.sum(1) @ stretched**2 - ((total @ stretched) * stretched).sum(0)),
        )
        return gradient.flat() / 2

    def gradients_at_data(self) -> np.ndarray:
        """Of each simulated realisation at its point, by the points in units, up to one factor."""
        points, own = self._points * self._theta.relevance, self._indices
        parts = zip(self._mixes, self._kernels(squared_distances(points, points)), strict=True)
        pull = self._alpha * sum(mix[own][:, own] * slopes for mix, (_, slopes) in parts)
        placed = (pull.sum(1)[:, None] * points - pull @ points) * self._theta.relevance
        return self._stretched(placed)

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
            return self._stretched(2 * self.scale * placed) / self._units

        return self._levels + self.scale * changes, gradient

    def doubt(
        self, weights: np.ndarray, point: np.ndarray, other: np.ndarray | None = None
    ) -> float:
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
