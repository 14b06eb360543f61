"""A Gaussian process of one output over (realisation, controls).

    cov((m, u), (n, v)) = σ² [Σₖ Bₖ[m, n] · kₖ(u, v) + nugget]

Each Bₖ is a weighted sum of the correlations between realisations. Each realisation also has a
level, with a flat prior. The equations are those of Rasmussen and Williams, Gaussian Processes for
Machine Learning, sections 2.7 and 5.4. docs/explanation/surrogate.md applies them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxenopt.optimisation.surrogate.kernels import KERNELS, Kernels, Placed
from jaxenopt.optimisation.surrogate.warps import ValueWarp, value_warps

# Data and steps are rounded, so that their last digits, and so their units, change nothing.
_GRID, _STEP_GRID = 2**24, 64
_ENOUGH = 0.3  # A gain in log evidence that is not worth another iteration.
# The priors' medians. The Gaussian and the linear kernel lead, and so does the guess that all
# realisations respond alike. The other guesses get this share of that one's variance.
_KERNEL_SHARES, _UNSHARED = (1, 0.03, 1, 0.1, 0.01), 0.1
_NUGGET, _NOISY_NUGGET, _LENGTH = 1e-4, 1e-2, 2.0
# The standard deviations of the logarithms of the nugget, the lengths and the shares. They are
# wide, so that the data decide.
_PRIOR_WIDTHS = 5, 1.2, 2.5
_LONGEST_STEPS = 1.5, 0.7, 1.5, 0.5  # In the same, and the relevances. Newton's may overshoot.
_BACKTRACK = 0.35  # The factor on a step that lost.
_OFFSET_RANGE = -14, 10  # Beyond it, a logarithm only spoils the conditioning.
_JITTER = 1e-12  # For each simulation, so that rounding cannot make Cholesky's method fail.
RELEVANCE_WIDTH = 0.3  # The first width of their prior. The data then set it.
Gradient = Callable[[np.ndarray], np.ndarray]  # From weights on the realisations to ∇ of their sum.


class Hyperparameters(NamedTuple):
    """Lengths are in units of the data's extent, and variances are relative to σ²."""

    nugget: np.ndarray  # (1,)
    lengths: np.ndarray  # Of the Gaussian and the Matérn kernel.
    shares: np.ndarray  # (kernels, correlations)
    relevance: np.ndarray  # (d,): a factor on each control.

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def filled(self, *numbers: float) -> np.ndarray:
        """A flat vector like the hyperparameters, with one of these numbers in each field."""
        return np.repeat(numbers, [part.size for part in self])

    def times(self, logarithms: np.ndarray) -> "Hyperparameters":
        """The hyperparameters, each multiplied by the exponential of one of these."""
        flat, d = self.flat() * np.exp(logarithms), len(self.relevance)
        return Hyperparameters(flat[:1], flat[1:3], flat[3:-d].reshape(KERNELS, -1), flat[-d:])

    @classmethod
    def median(cls, correlations: int, d: int, noisy: bool) -> "Hyperparameters":
        """The prior's median: a smooth loss, most of which the realisations share."""
        shares = np.outer(_KERNEL_SHARES, [1] + [_UNSHARED] * (correlations - 1))
        shares[-2:, 1:] *= _UNSHARED  # Curvatures differ less than slopes do.
        nugget = np.full(1, _NOISY_NUGGET if noisy else _NUGGET)
        return cls(nugget, np.full(2, _LENGTH), shares, np.ones(d))


class Fitted(NamedTuple):
    """Where a fit ended, and the next one begins."""

    offsets: np.ndarray  # Of the hyperparameters' logarithms, from the prior's median.
    relevance_width: float


def _rounded(numbers: np.ndarray) -> np.ndarray:
    return np.round(numbers * _GRID) / _GRID


def _extent(offsets: np.ndarray) -> float:
    """The root-mean-square distance of the points from their mean."""
    return float(np.sqrt(offsets.var(0).sum())) or 1.0


def _levels_of(indices: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each realisation's mean value. One that has none gets the mean of all."""
    runs, base = np.bincount(indices, minlength=count), np.zeros(count)
    base[indices] = values  # Summing apart from it keeps equal values exactly equal.
    means = base + np.bincount(indices, values - base[indices], count) / np.maximum(runs, 1)
    return np.where(runs > 0, means, values.mean())


class _Standardised(NamedTuple):
    """The values under one warp, as levels + scale · changes."""

    warp: ValueWarp
    levels: np.ndarray
    scale: float
    changes: np.ndarray

    @classmethod
    def of(cls, warp: ValueWarp, indices: np.ndarray, values: np.ndarray) -> "_Standardised":
        warped = warp(indices, values)
        levels = _levels_of(indices, warped, len(warp.anchors))
        changes = warped - levels[indices]
        largest = np.abs(changes).max()
        scale = float(largest and largest * (changes / largest).std())
        return cls(warp, levels, scale, _rounded(changes / (scale or 1)))


class GaussianProcess:
    """The process, conditioned on some simulations."""

    def __init__(
        self,
        correlations: np.ndarray,
        indices: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        coordinates: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        metric: np.ndarray | None = None,
    ) -> None:
        """`coordinates` gives the points' offsets from the centre, in like units, and their slopes.

        Distances are those of the offsets, times the symmetric `metric`.
        """
        count = correlations.shape[-1]
        self._correlations, self._coordinates, self._metric = correlations, coordinates, metric
        self._indices, self._members = indices, np.eye(count)[indices]
        self._seen = np.unique(indices)
        self._freedom = max(len(indices) - len(self._seen), 1)
        offsets = coordinates(points)[0]
        self._extent = _extent(self._in_metric(offsets))
        self._points = _rounded(self._in_metric(offsets) / self._extent)
        # In this unit, the separable kernel's size does not depend on the number of controls.
        self._unit = _extent(offsets) / offsets.shape[1] ** 0.25
        self._separate = _rounded(offsets / self._unit)
        warps = value_warps(indices, values, count)
        self._candidates = [_Standardised.of(warp, indices, values) for warp in warps]
        self._changes = np.column_stack([each.changes for each in self._candidates])
        self.scale = self._candidates[0].scale  # Of the values' changes, in their own units.
        shrinkage = np.log([(each.scale or 1) / (self.scale or 1) for each in self._candidates])
        self._warp_misfits = self._freedom * shrinkage - [warp.log_jacobian for warp in warps]
        self.misfit = np.inf  # Minus the log posterior of the hyperparameters, once fitted.

    def _in_metric(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._metric is None else rows @ self._metric

    def fit(self, last: Fitted | None, iterations: int, noisy: bool) -> Fitted:
        """Climb the posterior of the hyperparameters, by damped Newton steps in their logarithms.

        The width of the relevances' prior then follows MacKay's rule, from The evidence framework
        applied to classification networks, 1992.
        """
        d = self._points.shape[1]
        median = Hyperparameters.median(len(self._correlations), d, noisy)
        offsets, width = median.filled(0.0, 0, 0, 0), RELEVANCE_WIDTH
        if last and last.offsets.shape == offsets.shape:  # A checkpoint may have other kernels.
            offsets, width = last
        precision, most = median.filled(*_PRIOR_WIDTHS, width) ** -2, median.filled(*_LONGEST_STEPS)
        step, rate, hessian = 0 * offsets, 1.0, np.diag(precision)
        for left in reversed(range(iterations + 1 if self.scale else 1)):
            trial = np.clip(offsets + np.round(step * _STEP_GRID) / _STEP_GRID, *_OFFSET_RANGE)
            misfit, kernels, mixes = self._condition(median.times(trial))
            misfit += precision @ trial**2 / 2
            if misfit > self.misfit:
                step, rate = _BACKTRACK * step, rate / 2
                if not left:
                    self._condition(median.times(offsets))
                continue
            gain, offsets, self.misfit = self.misfit - misfit, trial, misfit
            if not left or gain < _ENOUGH:
                break
            gradient, information = self._derivatives(kernels, mixes)
            hessian = information + np.diag(precision + np.abs(gradient) / 2)
            step = -rate * np.linalg.solve(hessian, gradient + precision * offsets)
            step = np.clip(step, -most, most)
        determined = max(d - np.linalg.inv(hessian).diagonal()[-d:].sum() / width**2, 0)
        squares = offsets[-d:] @ offsets[-d:] + RELEVANCE_WIDTH**2
        return Fitted(offsets, round(float(np.sqrt(squares / (determined + 1))), 3))

    def _condition(self, theta: Hyperparameters) -> tuple[float, Kernels, list[np.ndarray]]:
        """Factorise the covariance K, choose the values' warp, and find β, α and σ².

        It returns minus the log evidence, and the parts of K. All warps share one factorisation.
        """
        self._theta, self._mixes = theta, np.tensordot(theta.shares, self._correlations, 1)
        self._data = Placed(self._points * theta.relevance, self._separate)
        kernels = Kernels.between(self._data, self._data, theta.lengths)
        n, m = len(self._indices), len(self._seen)
        mixes = [mix[:, self._indices][self._indices] for mix in self._mixes]
        covariance = mixes[0] * kernels.values[0]
        for mix, values in zip(mixes[1:], kernels.values[1:], strict=True):
            covariance += mix * values
        covariance[np.diag_indices(n)] += theta.nugget + _JITTER * n * covariance.diagonal().max()
        self._factor = linalg.cholesky(
            covariance.T, lower=True, overwrite_a=True, check_finite=False
        )
        # H says which realisation each simulation has. Then α = K⁻¹(y − Hβ), by least squares.
        given = np.column_stack([self._members[:, self._seen], self._changes])
        solved = linalg.cho_solve((self._factor, True), given, check_finite=False)
        self._to_levels = solved[:, :m]
        self._level_covariance = np.linalg.inv(given[:, :m].T @ self._to_levels)
        betas = self._level_covariance @ (self._to_levels.T @ self._changes)
        alphas = solved[:, m:] - self._to_levels @ betas
        variances = np.maximum((self._changes * alphas).sum(0), 1e-300) / self._freedom
        misfits = self._freedom / 2 * np.log(variances) + self._warp_misfits
        best = int(misfits.argmin())
        self._values, self._variance = self._candidates[best], variances[best]
        self._beta = np.bincount(self._seen, betas[:, best], self._members.shape[1])
        self._alpha = alphas[:, best]
        self._by_member = self._members * self._alpha[:, None]
        volume = np.log(self._factor.diagonal()).sum()
        volume -= np.linalg.slogdet(self._level_covariance)[1] / 2
        return float(misfits[best] + volume), kernels, mixes

    def _derivatives(
        self, kernels: Kernels, mixes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's gradient in the logarithms, and the average information for its Hessian.

        With P = K⁻¹ − K⁻¹H (HᵀK⁻¹H)⁻¹ HᵀK⁻¹, vᵢ = ∂ᵢK α and qᵢ = αᵀvᵢ / σ², they are
        ½ (tr(P ∂ᵢK) − qᵢ) and ½ (vᵢᵀ P vⱼ / σ² − qᵢqⱼ / (n − M)). See Gilmour, Thompson and Cullis,
        Average information REML, 1995.
        """
        theta, members, alpha, points = self._theta, self._members, self._alpha, self._data.scaled
        triangle = linalg.lapack.dpotri(self._factor, lower=True)[0]
        p = triangle + triangle.T
        p[np.diag_indices(len(p))] /= 2
        p -= self._to_levels @ self._level_covariance @ self._to_levels.T
        pairs = zip(mixes, kernels.slopes, strict=False)
        of_lengths = [-2 * mix * slope * kernels.squares for mix, slope in pairs]
        radial, dotted = kernels.derivatives(mixes)
        across = (
            2 * dotted - 4 * radial
        )  # ∂K = 2 radial (sᵢ² + sₖ²) + across sᵢsₖ, for a relevance.
        by_mix = [members.T @ (p * values) @ members for values in kernels.values]
        traces = Hyperparameters(
            theta.nugget * np.trace(p),
            np.array([np.vdot(p, part) for part in of_lengths]),
            theta.shares * np.einsum("kmn,lmn->kl", by_mix, self._correlations),
            4 * (p * radial).sum(1) @ points**2 + ((p * across) @ points * points).sum(0),
        )
        rows, weighted = self._correlations[:, self._indices], alpha[:, None] * points
        of_shares = (
            np.einsum("lim,im->il", rows, values @ self._by_member) * shares
            for values, shares in zip(kernels.values, theta.shares, strict=True)
        )
        of_relevance = 2 * (points**2 * (radial @ alpha)[:, None] + radial @ (weighted * points))
        of_relevance += points * (across @ weighted)
        v = np.column_stack(
            [theta.nugget * alpha, *(part @ alpha for part in of_lengths), *of_shares, of_relevance]
        )
        q = alpha @ v / self._variance
        information = v.T @ p @ v / self._variance - np.outer(q, q) / self._freedom
        return (traces.flat() - q) / 2, information / 2

    def _gradient(
        self, placed: Placed, kernels: Kernels, factors: list[np.ndarray] | np.ndarray
    ) -> np.ndarray:
        """The gradient of Σ factor · kernel over the data, with respect to the offsets."""
        radial, dotted = kernels.derivatives(factors)
        scaled = 2 * radial.sum(-1)[..., None] * placed.scaled
        scaled += (dotted - 2 * radial) @ self._data.scaled
        separate = 2 * placed.separate * (factors[-1] @ self._data.separate**2) / self._unit
        return self._in_metric(scaled * self._theta.relevance) / self._extent + separate

    def gradients_at_data(self) -> np.ndarray:
        """The predicted gradient at each simulated pair, up to a common factor."""
        data, own = self._data, self._indices
        factors = [mix[own][:, own] * self._alpha for mix in self._mixes]
        return self._gradient(data, Kernels.between(data, data, self._theta.lengths), factors)

    def _placed(self, points: np.ndarray) -> tuple[Placed, np.ndarray]:
        offsets, slopes = self._coordinates(points)
        scaled = self._in_metric(offsets) * (self._theta.relevance / self._extent)
        return Placed(scaled, offsets / self._unit), slopes

    def _predicted(self, placed: Placed) -> tuple[np.ndarray, np.ndarray, Kernels]:
        """Each realisation's value, and its derivative with respect to the standardised one."""
        kernels = Kernels.between(placed, self._data, self._theta.lengths)
        sums = np.array(kernels.values) @ self._by_member
        warp, levels, scale, _ = self._values
        changes = self._beta + np.einsum("kmn,kn->m", self._mixes, sums)
        values, slopes = warp.inverse(levels + scale * changes)
        return values, scale * slopes, kernels

    def predict(self, point: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Each realisation's predicted value, and a function for a weighted sum's gradient."""
        placed, stretch = self._placed(point)
        values, slopes, kernels = self._predicted(placed)

        def gradient(weights: np.ndarray) -> np.ndarray:
            factors = (weights * slopes @ self._mixes)[:, self._indices] * self._alpha
            return self._gradient(placed, kernels, factors) * stretch

        return values, gradient

    def noise(self, point: np.ndarray) -> float:
        """The standard deviation of what no smooth function explains: noise, or roughness."""
        slopes = self._predicted(self._placed(point)[0])[1]
        return float(slopes.mean() * np.sqrt(self._variance * self._theta.nugget[0]))

    def std(self, weights: np.ndarray, point: np.ndarray) -> float:
        """The standard deviation of a weighted sum of the realisations' values at this point."""
        placed = self._placed(point)[0]
        _, slopes, kernels = self._predicted(placed)
        size = slopes.max() or 1.0
        weights = weights * slopes / size
        mixes = weights @ self._mixes
        shared = (mixes[:, self._indices] * kernels.values).sum(0)
        explained = linalg.solve_triangular(self._factor, shared, lower=True, check_finite=False)
        of_levels = weights[self._seen] - shared @ self._to_levels
        alone = Placed(*np.atleast_2d(*placed))
        own = np.ravel(Kernels.between(placed, alone, self._theta.lengths).values)
        variance = own @ mixes @ weights - explained @ explained
        variance += of_levels @ self._level_covariance @ of_levels
        return float(size * np.sqrt(self._variance * max(variance, 0)))
