"""A study's statistics with their standard errors, and the seeds that a precision takes."""

import json
import math
import platform
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxenopt._checks import real_array
from jaxenopt._types import Json
from jaxenopt._version import __version__
from jaxenopt.sampling.gaussian import Gaussian, structure_of
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import ALL_SEEDS, DEGREES, Batches, Progress, Tally

if TYPE_CHECKING:
    import xarray


FORMAT_VERSION = 3
PULLS = "rmse_by_batch"
_AXES = (
    "sampling",
    "spread",
    "objective",
    "estimator",
    "size",
    "reg",
    "control",
    "batch",
    "degrees",
)
_CASE = ("sampling", "spread", "size")
_ROUGH_TRUTH = 0.25  # A truth whose error is this share of an RMS error adds 3% to it.


def _root(array: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(array, 0))


def _error_of_root(variance: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The standard error of √m, from the variance of m, by the delta method."""
    return _root(variance) / (2 * np.where(root == 0, 1, root))


def statistics_of(sums: Tally, truth_se: np.ndarray) -> dict[str, np.ndarray]:
    """The statistics, over a case's axes and a tally's. NaN without two finite seeds."""
    count = np.where(sums.count > 1, sums.count, np.nan)
    n = count[..., None]
    bias, square, cube, fourth = (a / n for a in (sums.error, sums.square, sums.cube, sums.fourth))
    rmse, variance = _root(square), np.maximum(square - bias**2, 0)
    std = _root(variance * n / (n - 1))
    central = fourth - 4 * bias * cube + 6 * bias**2 * square - 3 * bias**4
    of_square = np.maximum(fourth - square**2, 0) / (n - 1) + (2 * bias * truth_se) ** 2
    angle = sums.angle / count
    return {
        "rmse": rmse,
        "rmse_se": _error_of_root(of_square, rmse),
        "bias": bias,
        "bias_se": _root(std**2 / n + truth_se**2),
        "std": std,
        "std_se": _error_of_root((central - variance**2) / (n - 1), std),
        "angle": np.degrees(angle),
        "angle_se": np.degrees(_root((sums.angle_square / count - angle**2) / (count - 1))),
    }


def _students_factor(freedom: np.ndarray) -> np.ndarray:
    """Student's 97.5% quantile over the normal's, by series above 2 degrees of freedom."""
    z2, v = 1.959964**2, np.maximum(freedom, 1)
    terms = (z2 + 1) / 4, np.polyval([5, 16, 3], z2) / 96, np.polyval([3, 19, 17, -15], z2) / 384
    series = 1 + sum(term / v**power for power, term in enumerate(terms, 1))
    return np.select([v == 1, v == 2], [12.7062 / z2**0.5, 4.30265 / z2**0.5], series)


def jackknife(batches: Batches, seeds: np.ndarray) -> np.ndarray:
    """Each batch's jackknife term. Their squares sum to the variance of an RMS error.

    The batches may hold only some of the `seeds` that the error was measured on. The pulls are
    widened so that ±1.96 standard errors, which are themselves rough, make a 95% interval.
    """
    sizes = batches.seeds[..., None, :]
    total, filled = sizes.sum(-1, keepdims=True), (sizes > 0).sum(-1, keepdims=True)
    total = np.where(filled > 1, total, np.nan)
    squares, others = batches.square.sum(-1, keepdims=True), 1 - sizes / total
    without = np.sqrt(np.maximum(squares - batches.square, 0) / (total - sizes))
    pulls = (np.sqrt(squares / total) - without) * others
    pulls -= pulls.sum(-1, keepdims=True) * sizes / total
    freedom = (others * sizes / total).sum(-1, keepdims=True)
    share = total / np.maximum(seeds[..., None, None], 1)
    return pulls * (_students_factor(filled - 1) * np.sqrt(share / freedom))


def _attributes(settings: Settings, seeds: int, truth_draws: int) -> dict[str, Json]:
    versions = {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    versions |= {"jaxenopt": __version__, "python": platform.python_version()}
    described = settings.described()
    return {
        "format_version": FORMAT_VERSION,
        "seeds": seeds,
        "truth_draws": truth_draws,
        "settings": json.dumps(described),
        **{name: described[name] for name in ("problem", "dtype", "truth_over", "group_size")},
        "without_reg": json.dumps([e.name for e in settings.estimators if not e.regularised]),
        "sampling": ",".join(settings.schemes),
        "blurred_truth": int(settings.blurred_truth),  # netCDF has no booleans.
        **{f"{name}_version": version for name, version in versions.items()},
    }


def to_dataset(
    settings: Settings,
    progress: Progress,
    evaluations: np.ndarray,
    seeds: int,
    controls: Gaussian,
) -> "xarray.Dataset":
    """The result of a finished study. `controls` are as the user gave them, with their names."""
    import xarray

    def by_case(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(settings.schemes), len(settings.factors), -1, *array.shape[1:])

    sums, truth, problem = Tally(*map(by_case, progress.sums)), progress.truth, settings.problem
    statistics = statistics_of(sums, truth.error[:, None, None, None])
    statistics["failures"] = seeds - sums.count.astype(np.int64)
    tallied = (*_CASE, "estimator", "reg", "objective", "control")
    variables = {name: (tallied[: array.ndim], array) for name, array in statistics.items()}
    variables["evaluations"] = ("estimator", "size"), evaluations
    if settings.truth_over == "ensemble":  # It does not depend on the scheme.
        axes: tuple[str, ...] = ("spread", "size", "objective", "control")
        truths = sums.truth[0] / seeds, np.sqrt(sums.truth_variance[0] / seeds)
    else:
        axes, truths = ("spread", "objective", "control"), (truth.value, truth.error)
    if 2 * max(progress.unbatched) <= seeds:  # A few seeds cannot speak for the tails of many.
        pulls = [
            jackknife(case.batches, case.tally.count.swapaxes(1, 2)) for case in progress.cases
        ]
        batched = (*_CASE, "estimator", "objective", "reg", "control", "batch")
        variables[PULLS] = batched, by_case(np.stack(pulls))
    if max(progress.uncounted) < seeds:  # A seed that failed is within no limit.
        counted = by_case(seeds - np.reshape(progress.uncounted, (-1, 1, 1, 1, 1)))
        share, axes_within = sums.within / counted, (*tallied[:-1], "degrees")
        variables["within"] = axes_within, share
        variables["within_se"] = axes_within, np.sqrt(share * (1 - share) / counted)
    count = truth.value.shape[1]
    unnamed = [problem.name] if count == 1 else [f"{problem.name}{i}" for i in range(count)]
    objectives = unnamed if problem.objectives is None else list(map(str, problem.objectives))
    labels = settings.schemes, settings.factors, objectives, settings.names, settings.sizes
    coordinates = zip(
        _AXES, map(list, (*labels, settings.regs, range(settings.controls))), strict=False
    )
    errors = xarray.Dataset(variables, dict(coordinates), _attributes(settings, seeds, truth.draws))
    if "within" in errors:
        errors = errors.assign_coords(degrees=list(DEGREES))
    errors = errors.transpose(*_AXES, missing_dims="ignore")
    errors = errors.assign(truth=(axes, truths[0]), truth_se=(axes, truths[1]))
    unasked = {"sampling": isinstance(settings.sampling, str), "spread": settings.spreads is None}
    errors = errors.squeeze([axis for axis in unasked if unasked[axis]], drop=True)
    structure = structure_of(controls)
    if names := structure.paths if structure else controls.labels:
        errors = errors.assign_coords(control_name=("control", list(map(str, names))))
    errors["angle"].attrs["units"] = errors["angle_se"].attrs["units"] = "degrees"
    return errors


def warn_of_trouble(errors: "xarray.Dataset") -> None:
    """Say so if seeds failed, or if the truth is too rough for the errors measured."""
    failures = errors["failures"].max(
        [axis for axis in errors["failures"].dims if axis != "estimator"]
    )
    if failures.any():
        counts = zip(errors["estimator"].values, failures.values, strict=True)
        listed = ", ".join(f"{count} for {name}" for name, count in counts if count)
        warnings.warn(
            f"Of {errors.attrs['seeds']} seeds, some gave an estimate that is not finite: up to "
            f"{listed}. The statistics leave them out, and `failures` counts them.",
            RuntimeWarning,
            stacklevel=3,
        )
    rmse, truth_se = errors["rmse"].mean("control"), errors["truth_se"].mean("control")
    rounding = 1e-6 * abs(errors["truth"]).mean("control")
    if ((truth_se > _ROUGH_TRUTH * rmse) & (truth_se > rounding)).any():
        warnings.warn(
            "The truth's standard error is over a quarter of some RMS errors. "
            "Raise truth_draws=, or give the problem its truth=.",
            RuntimeWarning,
            stacklevel=3,
        )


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
