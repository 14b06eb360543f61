"""How many seeds a study takes, if it is asked for a precision."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxenopt._checks import real_array
from jaxenopt.studies.dataset import statistics_of
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.sums import ALL_SEEDS, Progress

_LEAST_SEEDS = 320  # With fewer, a standard error is too rough to stop on.
# Of the seeds in one round. Rare large errors make a forecast from few seeds unreliable.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 4
_TRUTHS_SHARE = 0.95  # Of the precision. If the truth's error takes more, no seeds can make up.


class _Shares(NamedTuple):
    """Standard errors as shares of each RMS error, at its best λ."""

    whole: np.ndarray
    of_seeds: np.ndarray  # If the truth were exact.
    of_truth: np.ndarray  # If the seeds were endless.
    shrinking: float  # A part of the truth's up to this falls as the seeds grow, with its draws.

    def beyond_reach(self, precision: float) -> np.ndarray:
        return self.of_truth > max(_TRUTHS_SHARE * precision, self.shrinking)


def checked_precision(precision: float) -> float:
    """`precision`, if it is a share."""
    share = real_array("precision", precision)
    if share.ndim or not 0 < share < 1:
        raise ValueError(
            f"precision is the standard error as a share of the RMS error, but got {precision}. "
            "Use one number between 0 and 1, such as 0.02 for 2%."
        )
    return float(share)


def likely_seeds(precision: float) -> int:
    """About how many it takes, if the errors have moderate tails."""
    return math.ceil(min(2 / precision, 2**32) / max(precision, 2**-32))


def _shares(settings: Settings, state: Progress) -> _Shares:
    """An estimate that failed on every seed has no error to measure, and counts as zero."""
    sums, spreads = state.sums, [case.spread_index for case in settings.cases]
    truth_se = state.truth.error[spreads][:, None, None]
    found, exact = statistics_of(sums, truth_se), statistics_of(sums, 0 * truth_se)
    rmse = found["rmse"]
    floor = np.abs(found["bias"]) * truth_se / np.where(rmse > 0, rmse, np.inf)
    mean = np.nan_to_num(rmse.mean(-1), nan=np.inf, posinf=np.inf)
    best = mean.argmin(2, keepdims=True)  # The axes are case, estimator, reg and objective.

    def share(errors: np.ndarray) -> np.ndarray:
        shares = np.nan_to_num(errors.mean(-1)) / np.where(mean > 0, mean, np.inf)
        return np.take_along_axis(shares, best, 2)

    shrinking = 2 / max(state.done) ** 0.5 if state.truth.serves < ALL_SEEDS else 0
    return _Shares(share(found["rmse_se"]), share(exact["rmse_se"]), share(floor), shrinking)


def least_errors(settings: Settings, state: Progress) -> np.ndarray:
    """The least RMS error so far, as a mean over the controls, by spread and objective."""
    rmse = statistics_of(state.sums, np.zeros(()))["rmse"].mean(-1)
    shape = len(settings.schemes), len(settings.factors), -1, rmse.shape[-1]
    return np.nan_to_num(rmse, nan=np.inf, posinf=np.inf).reshape(shape).min((0, 2))


def until_precise(settings: Settings, state: Progress, precision: float, cap: int) -> Iterator[int]:
    """Rising numbers of seeds. The state is to be brought up to each, before the next is asked."""
    seeds = min(max(_LEAST_SEEDS, *state.done), cap)
    yield seeds
    while seeds < cap:
        shares = _shares(settings, state)
        hopeless = shares.beyond_reach(precision)  # Then the seeds do only their own part.
        if (np.where(hopeless, shares.of_seeds, shares.whole) <= precision).all():
            return
        lasting = np.where(shares.of_truth > shares.shrinking, shares.of_truth, 0)
        room = precision**2 - np.where(hopeless, 0, lasting) ** 2
        falling = np.where(lasting > 0, shares.of_seeds, shares.whole)
        growth = (falling**2 / np.maximum(room, np.finfo(float).eps)).max()
        seeds = min(math.ceil(seeds * np.clip(1.05 * growth, _LEAST_GROWTH, _MOST_GROWTH)), cap)
        yield seeds


def warn_if_imprecise(settings: Settings, state: Progress, precision: float) -> None:
    """Say what kept the study from its precision, if anything did."""
    shares, seeds = _shares(settings, state), max(state.done)
    if (worst := shares.whole.max()) <= precision:
        return
    if shares.beyond_reach(precision).any():
        remedy = "The truth's own error is too large for it. Raise truth_draws=, or give a truth=."
    else:
        needed = seeds * min(worst / precision, 2**32) ** 2
        remedy = f"That is the cap. Raise seeds= (--seeds), to about {float(f'{needed:.2g}'):,.0f}."
    warnings.warn(
        f"The precision is {worst:.2g} and not {precision:g}, after {seeds:,} seeds. {remedy}",
        RuntimeWarning,
        stacklevel=3,
    )
