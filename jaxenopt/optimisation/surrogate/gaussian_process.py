"""A Gaussian process of one output over (realisation, controls).

    cov((m, u), (n, v)) = σ² [Σₖ Bₖ[m, n] · kₖ(u, v) + nugget]

Each Bₖ is a weighted sum of the correlations between realisations. Each realisation also has a
level, with a flat prior. The equations are those of Rasmussen and Williams, Gaussian Processes for
Machine Learning, sections 2.7 and 5.4. docs/explanation/surrogate.md applies them.

Distances are measured in a metric: a symmetric matrix that is a small power of the covariance of
the model's gradients. So they are long across a valley and short along it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxenopt._checks import is_key
from jaxenopt._types import PyTree
from jaxenopt.optimisation.surrogate.warps import Coordinates, value_warps

# Data and steps are rounded, so that their last digits, and so their units, change nothing.
_GRID = 2**24
_STEP_GRID = 64
_ENOUGH = 0.3  # A gain in log evidence that is not worth another iteration.
# The priors' medians.
_KERNEL_SHARES = 1, 0.03, 1, 0.1, 0.01  # The Gaussian and the linear kernel lead.
_UNSHARED = 0.1  # Each other guess's variance, over that of all realisations responding alike.
_NUGGET = 1e-4
_NOISY_NUGGET = 1e-2
_LENGTH = 2.0
# The standard deviations of the logarithms of the nugget, the lengths and the shares. They are
# wide, so that the data decide.
_PRIOR_WIDTHS = 5, 1.2, 2.5
_LONGEST_STEPS = 1.5, 0.7, 1.5, 0.5  # In the same, and the relevances. Newton's may overshoot.
_BACKTRACK = 0.35  # The factor on a step that lost.
_OFFSET_RANGE = -14, 10  # Beyond it, a logarithm only spoils the conditioning.
_JITTER = 1e-12  # For each simulation, so that rounding cannot make Cholesky's method fail.
_RELEVANCE_WIDTH = 0.3  # The first width of their prior. The data then set it.
_FEATURE_LENGTHS = 1.5, 0.5  # In units of the typical distance between two realisations.
# The power is small since the metric comes from the model, whose mistakes would feed on themselves.
_METRIC_POWER = 0.275
_METRIC_FLOOR = 0.03
_WIDENING = 1.3  # Of perturbations, which can be larger once they avoid the stiff directions.


def _matern(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matérn 5/2, (1 + r + r²/3) exp(−r) with r = √5 · distance, and its slope in distance²."""
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    near = (1 + r) * decay
    return near + 5 / 3 * squares * decay, -5 / 6 * near


def _dots_and_squares(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dot products and the squared distances between two sets of points."""
    dots = left @ right.T
    return dots, np.maximum(np.add.outer((left**2).sum(-1), (right**2).sum(-1)) - 2 * dots, 0)


class Placed(NamedTuple):
    """Points, as the kernels see them. Both fields are offsets from the centre."""

    scaled: np.ndarray  # In the metric, and times each control's relevance.
    separate: np.ndarray  # Each control on its own, since the metric would mix them.


class Kernels:
    """The Gaussian, Matérn, linear, quadratic and separable kernels, between two sets of points.

    The last is a parabola in each control. That takes d curvatures to learn, and the quadratic
    d²/2, so it helps sooner where the controls hardly interact.
    """

    def __init__(self, left: Placed, right: Placed, lengths: np.ndarray) -> None:
        dots, self.squares = _dots_and_squares(left.scaled, right.scaled)
        smooth, rough = lengths**2
        gaussian = np.exp(self.squares * (-0.5 / smooth))
        matern, slope = _matern(self.squares / rough)
        separable = left.separate**2 @ right.separate.T**2
        self.values = [gaussian, matern, dots, dots * dots, separable]
        # Of the first two, with respect to the squared distance.
        self.slopes = [gaussian * (-0.5 / smooth), slope / rough]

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
    features = features[:, np.ptp(features, axis=0) > 0]
    near = [np.eye(count)] * 2
    if features.size:
        features = np.round((features - features.mean(0)) / features.std(0), 6)
        squares = _dots_and_squares(features, features)[1]
        near = [_matern(squares / (2 * features.shape[1] * n**2))[0] for n in _FEATURE_LENGTHS]
    return np.array([np.ones((count, count)), np.eye(count), *near])


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """A symmetric matrix's power, scaled to keep the mean square length of a random vector."""
    values, vectors = np.linalg.eigh(matrix)
    values = (np.maximum(values, 0) / values.mean() + floor) ** power
    return vectors * (values / np.sqrt((values**2).mean())) @ vectors.T


def learnt_metric(gradients: np.ndarray) -> np.ndarray:
    """The `(d, d)` metric, from the `(n, d)` gradients at the simulated pairs."""
    changes = gradients - gradients.mean(0)
    largest = abs(changes).max()
    if not largest > 0:
        return np.eye(gradients.shape[1])
    changes /= largest
    return _power(changes.T @ changes, _METRIC_POWER, _METRIC_FLOOR)


def metric_of_moves(metric: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that lengthens moves, given in this basis, along the flat directions."""
    axes = linalg.polar(basis)[0]
    return _WIDENING * _power(axes.T @ metric @ axes, -0.5)


class Hyperparameters(NamedTuple):
    """Lengths are in units of the data's extent, and variances are relative to σ²."""

    nugget: np.ndarray  # (1,)
    lengths: np.ndarray  # Of the Gaussian and the Matérn kernel.
    shares: np.ndarray  # (kernels, correlations)
    relevance: np.ndarray  # (d,): a factor on each control.

    def flat(self) -> np.ndarray:
        return np.concatenate(self, axis=None)

    def filled(self, *numbers: float) -> np.ndarray:
        """A flat vector like the hyperparameters, with one of these numbers in each field."""
        return np.repeat(numbers, [part.size for part in self])

    def times(self, logarithms: np.ndarray) -> "Hyperparameters":
        """The hyperparameters, each multiplied by the exponential of one of these."""
        flat = self.flat() * np.exp(logarithms)
        d = len(self.relevance)
        return Hyperparameters(
            flat[:1], flat[1:3], flat[3:-d].reshape(self.shares.shape), flat[-d:]
        )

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


class Prediction(NamedTuple):
    """What the process expects at one point. The functions take weights on the realisations."""

    values: np.ndarray  # Of each realisation.
    noise: float  # The standard deviation of what no smooth function explains: noise, or roughness.
    gradient: Callable[[np.ndarray], np.ndarray]  # Of the weighted sum of the values.
    std: Callable[[np.ndarray], float]  # Of the same.


def _rounded(numbers: np.ndarray, grid: int = _GRID) -> np.ndarray:
    return np.round(numbers * grid) / grid


def _extent(offsets: np.ndarray) -> float:
    """The root-mean-square distance of the points from their mean."""
    return np.sqrt(offsets.var(0).sum()) or 1.0


class GaussianProcess:
    """The process, conditioned on some simulations."""

    def __init__(
        self,
        correlations: np.ndarray,
        indices: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        coordinates: Coordinates,
        metric: np.ndarray | None = None,
    ) -> None:
        """Distances are those of the points' `coordinates`, times the symmetric `metric`."""
        count = correlations.shape[-1]
        self._correlations = correlations
        self._coordinates = coordinates
        self._metric = metric
        self._indices = indices
        self._members = np.eye(count)[indices]
        runs = self._members.sum(0)
        self._seen = runs > 0
        self._freedom = max(len(indices) - self._seen.sum(), 1)
        self.misfit = np.inf  # Minus the log posterior of the hyperparameters, once fitted.

        offsets = coordinates(points)[0]
        stretched = self._in_metric(offsets)
        self._extent = _extent(stretched)
        self._points = _rounded(stretched / self._extent)
        # In this unit, the separable kernel's size does not depend on the number of controls.
        self._unit = _extent(offsets) / offsets.shape[1] ** 0.25
        self._separate = _rounded(offsets / self._unit)

        # The values are level + scale · change, with a row for each warp. A realisation's level is
        # its mean, or else the mean of all. Summing apart from a base keeps equal values equal.
        self._warps = value_warps(indices, values, count)
        warped = np.array([warp.warped for warp in self._warps])
        base = np.repeat(warped.mean(1, keepdims=True), count, 1)
        base[:, indices] = warped
        self._levels = base + (warped - base[:, indices]) @ self._members / np.maximum(runs, 1)
        changes = (warped - self._levels[:, indices]).T
        largest = abs(changes).max(0)
        self._scales = largest * (changes / np.where(largest, largest, 1)).std(0)
        self.scale = self._scales[0]  # Of the values' changes, in their own units.
        divisors = np.where(self._scales, self._scales, 1)
        self._changes = _rounded(changes / divisors)
        jacobians = [warp.log_jacobian for warp in self._warps]
        self._warp_misfits = self._freedom * np.log(divisors / divisors[0]) - jacobians

    def _in_metric(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._metric is None else rows @ self._metric

    def fit(self, last: Fitted | None, iterations: int, noisy: bool) -> Fitted:
        """Climb the posterior of the hyperparameters, by damped Newton steps in their logarithms.

        The width of the relevances' prior then follows MacKay's rule, from The evidence framework
        applied to classification networks, 1992.
        """
        d = self._points.shape[1]
        median = Hyperparameters.median(len(self._correlations), d, noisy)
        step = median.filled(0.0, 0, 0, 0)
        offsets, width = last or (step, _RELEVANCE_WIDTH)
        precision = median.filled(*_PRIOR_WIDTHS, width) ** -2
        most = median.filled(*_LONGEST_STEPS)
        hessian = np.diag(precision)
        rate = 1.0
        for left in reversed(range(iterations + 1 if self.scale else 1)):
            trial = np.clip(offsets + _rounded(step, _STEP_GRID), *_OFFSET_RANGE)
            misfit, kernels, mixes = self._condition(median.times(trial))
            misfit += precision @ trial**2 / 2
            if misfit > self.misfit:
                step *= _BACKTRACK
                rate /= 2
                if not left:
                    self._condition(median.times(offsets))
                continue
            gain = self.misfit - misfit
            offsets = trial
            self.misfit = misfit
            if not left or gain < _ENOUGH:
                break
            gradient, information = self._derivatives(kernels, mixes)
            hessian = information + np.diag(precision + abs(gradient) / 2)
            step = -rate * np.linalg.solve(hessian, gradient + precision * offsets)
            step = np.clip(step, -most, most)
        determined = max(d - np.linalg.inv(hessian).diagonal()[-d:].sum() / width**2, 0)
        squares = offsets[-d:] @ offsets[-d:] + _RELEVANCE_WIDTH**2
        return Fitted(offsets, round(float(squares / (determined + 1)) ** 0.5, 3))

    def _condition(self, theta: Hyperparameters) -> tuple[float, Kernels, list[np.ndarray]]:
        """Factorise the covariance K, choose the values' warp, and find β, α and σ².

        It returns minus the log evidence, and the parts of K. All warps share one factorisation.
        """
        self._theta = theta
        self._mixes = np.tensordot(theta.shares, self._correlations, 1)
        self._data = Placed(self._points * theta.relevance, self._separate)
        kernels = Kernels(self._data, self._data, theta.lengths)
        n = len(self._indices)
        mixes = [mix[:, self._indices][self._indices] for mix in self._mixes]
        covariance = np.asarray(sum(map(np.multiply, mixes, kernels.values)))
        covariance[np.diag_indices(n)] += theta.nugget + _JITTER * n * covariance.diagonal().max()
        self._factor = linalg.cholesky(
            covariance.T, lower=True, overwrite_a=True, check_finite=False
        )
        # H says which realisation each simulation has. Then α = K⁻¹(y − Hβ), by least squares.
        h = self._members[:, self._seen]
        solve = partial(linalg.cho_solve, (self._factor, True), check_finite=False)
        self._to_levels = solve(h)
        self._level_covariance = np.linalg.inv(h.T @ self._to_levels)
        betas = self._level_covariance @ (self._to_levels.T @ self._changes)
        alphas = solve(self._changes) - self._to_levels @ betas
        variances = np.maximum((self._changes * alphas).sum(0), 1e-300) / self._freedom
        misfits = self._freedom / 2 * np.log(variances) + self._warp_misfits
        self._warp = best = misfits.argmin()
        self._variance = variances[best]
        self._beta = np.zeros(len(self._seen))
        self._beta[self._seen] = betas[:, best]
        self._alpha = alphas[:, best]
        self._by_member = self._members * self._alpha[:, None]
        volume = np.log(self._factor.diagonal()).sum()
        volume -= np.linalg.slogdet(self._level_covariance)[1] / 2
        return misfits[best] + volume, kernels, mixes

    def _derivatives(
        self, kernels: Kernels, mixes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's gradient in the logarithms, and the average information for its Hessian.

        With P = K⁻¹ − K⁻¹H (HᵀK⁻¹H)⁻¹ HᵀK⁻¹, vᵢ = ∂ᵢK α and qᵢ = αᵀvᵢ / σ², they are
        ½ (tr(P ∂ᵢK) − qᵢ) and ½ (vᵢᵀ P vⱼ / σ² − qᵢqⱼ / (n − M)). See Gilmour, Thompson and Cullis,
        Average information REML, 1995.
        """
        theta = self._theta
        alpha = self._alpha
        points = self._data.scaled
        triangle = linalg.lapack.dpotri(self._factor, lower=True)[0]
        p = triangle + triangle.T
        np.fill_diagonal(p, triangle.diagonal())
        p -= self._to_levels @ self._level_covariance @ self._to_levels.T
        pairs = zip(mixes, kernels.slopes, strict=False)
        of_lengths = [-2 * mix * slope * kernels.squares for mix, slope in pairs]
        radial, dotted = kernels.derivatives(mixes)
        # For a relevance, ∂K = 2 radial (sᵢ² + sₖ²) + across sᵢsₖ.
        across = 2 * dotted - 4 * radial
        by_mix = [self._members.T @ (p * values) @ self._members for values in kernels.values]
        traces = Hyperparameters(
            theta.nugget * np.trace(p),
            np.array([np.vdot(p, part) for part in of_lengths]),
            theta.shares * np.einsum("kmn,lmn->kl", by_mix, self._correlations),
            4 * (p * radial).sum(1) @ points**2 + ((p * across) @ points * points).sum(0),
        )
        rows = self._correlations[:, self._indices]
        weighted = alpha[:, None] * points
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
        factors = [mix[self._indices][:, self._indices] * self._alpha for mix in self._mixes]
        kernels = Kernels(self._data, self._data, self._theta.lengths)
        return self._gradient(self._data, kernels, factors)

    def predict(self, point: np.ndarray) -> Prediction:
        """The values at this point. Their gradient and error cost nothing until asked for."""
        theta = self._theta
        offsets, stretch = self._coordinates(point)
        scaled = self._in_metric(offsets) * (theta.relevance / self._extent)
        placed = Placed(scaled, offsets / self._unit)
        kernels = Kernels(placed, self._data, theta.lengths)
        sums = np.array(kernels.values) @ self._by_member
        changes = self._beta + np.einsum("kmn,kn->m", self._mixes, sums)
        scale = self._scales[self._warp]
        values, slopes = self._warps[self._warp].inverse(self._levels[self._warp] + scale * changes)
        slopes *= scale  # Of the values, with respect to the changes.

        def gradient(weights: np.ndarray) -> np.ndarray:
            factors = (weights * slopes @ self._mixes)[:, self._indices] * self._alpha
            return self._gradient(placed, kernels, factors) * stretch

        def std(weights: np.ndarray) -> float:
            size = slopes.max() or 1.0
            weights = weights * slopes / size
            mixes = weights @ self._mixes
            shared = (mixes[:, self._indices] * kernels.values).sum(0)
            explained = linalg.solve_triangular(
                self._factor, shared, lower=True, check_finite=False
            )
            of_levels = weights[self._seen] - shared @ self._to_levels
            own = Kernels(placed, placed, theta.lengths).values
            variance = own @ mixes @ weights - explained @ explained
            variance += of_levels @ self._level_covariance @ of_levels
            return size * np.sqrt(self._variance * max(variance, 0))

        noise = slopes.mean() * np.sqrt(self._variance * theta.nugget[0])
        return Prediction(values, noise, gradient, std)
