"""Learns where the simulator crashes: beyond a few planes, and elsewhere only by chance.

A limit that shows only by failures is called a hidden constraint.
The chance of success at a move z is (1 − chance failures) · Π σ(−wⱼ · z − bⱼ), over the planes j.
A plane is added for as long as one explains the failures clearly better than chance does.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_MOST_PLANES = 4  # A round has too few failures to place more.
_RIDGE = 0.02  # On a plane's steepness, for points at a distance of about one.
_FIRST_ODDS = 4  # A fit starts with the log odds rising by this from the successes to the failures.
_LEAST_SEPARATION = 0.1  # Squared. It keeps that first plane from being a step.
# The log likelihood that a plane must gain, and more for each control, as in Akaike's criterion.
_PLANE_COST = 3
_CONTROL_COST = 0.75
_SUSPECT = 1e-3  # A probability below which chance is not believed.


class HiddenConstraints(NamedTuple):
    """The simulator is expected to run where normals · u ≤ offsets."""

    normals: np.ndarray
    offsets: np.ndarray
    explained: np.ndarray  # Which of the simulations failed for being beyond a hidden constraint.

    def room(self, point: np.ndarray) -> np.ndarray:
        """How far normals · u may rise from this point. Beyond a plane, it is negative."""
        return self.offsets - self.normals @ point

    def enclose(self, point: np.ndarray) -> bool:
        """Whether the point meets all the hidden constraints."""
        return all(self.room(point) >= 0)

    def steepness(self, basis: np.ndarray) -> np.ndarray:
        """How far normals · u rises for each, at most, in a move of unit length in this basis."""
        return np.linalg.norm(self.normals @ basis, axis=1)


def _misfit(theta: np.ndarray, points: np.ndarray, failed: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log posterior of the planes and the log odds of chance, and its gradient."""
    planes = theta[1:].reshape(-1, points.shape[1])
    odds = np.column_stack([np.full(len(points), theta[0]), points @ planes.T])
    risk = np.maximum(np.logaddexp(0, odds).sum(1), 1e-12)  # −log P(success)
    misfit = np.where(failed, -np.log(-np.expm1(-risk)), risk).sum()
    pull = np.where(failed, np.exp(-risk) / np.expm1(-risk), 1)[:, None] * special.expit(odds)
    steepness = planes.copy()
    steepness[:, -1] = 0
    slopes = pull[:, 1:].T @ points + _RIDGE * steepness
    return misfit + _RIDGE / 2 * (steepness**2).sum(), np.append(pull[:, 0].sum(), slopes)


def _planes(points: np.ndarray, failed: np.ndarray, suspect: bool) -> tuple[np.ndarray, float]:
    """The planes, as rows (w, b), and the log odds of a failure by chance.

    If chance is `suspect` already, a plane that parts all failures from all successes is enough.
    """
    n, d = points.shape
    padded = np.column_stack([points, np.ones(n)])
    theta = special.logit([failed.mean()])
    least = _misfit(theta, padded, failed)[0]
    safe = points[~failed].mean(0)
    unexplained = failed
    while len(theta) < _MOST_PLANES * (d + 1) and unexplained.any():
        bad = points[unexplained]
        fits = []
        # Failures on opposite sides cancel in their mean, so the farthest is tried too.
        for target in bad.mean(0), bad[np.linalg.norm(bad - safe, axis=1).argmax()]:
            apart = target - safe
            normal = _FIRST_ODDS * apart / max(apart @ apart, _LEAST_SEPARATION)
            guess = np.r_[theta[0] - 1, theta[1:], normal, -normal @ target]
            fit = optimize.minimize(
                _misfit, guess, (padded, failed), "L-BFGS-B", jac=True, options={"maxiter": 60}
            )
            fits.append(fit)
        best = min(fits, key=lambda fit: fit.fun)
        gain = least - best.fun
        odds = (padded @ best.x[1:].reshape(-1, d + 1).T).max(1)
        unexplained = failed & (odds < -1)
        if suspect and odds[failed].min() > odds[~failed].max() and gain > 1:
            theta = best.x
            break
        # Among failures by chance, some plane can always be found to cut off a few.
        scattered = min(unexplained.sum() / max((failed & ~unexplained).sum(), 1), 1)
        if gain < (_PLANE_COST + _CONTROL_COST * d) * (1 + scattered):
            break
        theta = best.x
        least = best.fun
    return theta[1:].reshape(-1, d + 1), theta[0]


def fit_hidden_constraints(
    indices: np.ndarray,
    points: np.ndarray,
    failed: np.ndarray,
    centre: np.ndarray,
    units: np.ndarray,
) -> HiddenConstraints:
    """Fit the planes, to the realisations that have both failed and succeeded."""
    can_run = np.isin(indices, indices[~failed])
    mixed = can_run & np.isin(indices, indices[failed])
    crashes = can_run & failed
    explained = np.zeros_like(failed)
    normals = []
    offsets = []
    if crashes.sum() > 1:
        moves = (points - centre) / units
        length = np.sqrt(moves[crashes].var(0).mean() + (moves[crashes] ** 2).mean()) or 1
        moves = np.round(moves / length, 5)
        # Chance would seldom pick the same few realisations again and again.
        share = mixed.sum() / can_run.sum()
        repeats = crashes.sum() - len(set(indices[mixed]))
        planes, chance = _planes(moves[mixed], failed[mixed], share**repeats < _SUSPECT)
        for *normal, offset in planes:
            odds = moves @ normal + offset
            own = crashes & (odds > max(chance + 2, -2))
            if not own.any():
                continue
            # The plane stands short of the nearest failure, at the last success before it.
            nearest = odds[own].min()
            before = odds[mixed & ~failed & (odds < nearest)].max(initial=nearest - 1)
            normals.append(normal / (units * length))
            offsets.append(normals[-1] @ centre + before - offset)
            explained |= own
    return HiddenConstraints(np.reshape(normals, (-1, len(centre))), np.array(offsets), explained)
