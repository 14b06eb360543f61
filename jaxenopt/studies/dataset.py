"""A study's statistics with their standard errors, and the seeds that a precision takes."""

import json
import math
import platform
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxenopt._types import Json
from jaxenopt._version import __version__
from jaxenopt.estimators.catalogue import takes_reg
from jaxenopt.sampling.gaussian import Gaussian, structure_of
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import ALL_SEEDS, DEGREES, Progress, Tally, widening

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 4
_TALLIED = ("sampling", "spread", "size", "estimator", "objective", "reg", "control", "batch")
_ROUGH_TRUTH = 0.25  # A truth whose error is this share of an RMS error adds 3% to it.
_LEAST_SEEDS = 320  # With fewer, a standard error is too rough to stop on.
# Of the seeds in one round. Rare large errors make a forecast from few seeds unreliable.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 4
_TRUTHS_SHARE = 0.95  # Of the precision. If the truth's error takes more, no seeds can make up.


def _root(array: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(array, 0))


def _error_of_root(variance: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The standard error of √m, from the variance of m, by the delta method."""
    return _root(variance) / (2 * np.where(root == 0, 1, root))


def _statistics(tally: Tally, truth_se: np.ndarray | float) -> dict[str, np.ndarray]:
    """They end in (estimator, objective, reg), or in the control. NaN without two finite seeds."""
    n, *sums = tally.powers
    n = np.where(n > 1, n, np.nan)
    bias, square, cube, fourth = (total / n for total in sums)
    rmse = _root(square)
    variance = np.maximum(square - bias**2, 0)
    std = _root(variance * n / (n - 1))
    central = fourth - 4 * bias * cube + 6 * bias**2 * square - 3 * bias**4
    of_square = np.maximum(fourth - square**2, 0) / (n - 1) + (2 * bias * truth_se) ** 2
    count = n[..., 0]
    angle, angle_square = np.moveaxis(tally.angles, -2, 0)[:2] / count
    return {
        "rmse": rmse,
        "rmse_se": _error_of_root(of_square, rmse),
        "bias": bias,
        "bias_se": _root(std**2 / n + truth_se**2),
        "std": std,
        "std_se": _error_of_root((central - variance**2) / (n - 1), std),
        "angle": np.degrees(angle),
        "angle_se": np.degrees(_root((angle_square - angle**2) / (count - 1))),
    }


def _by_batch(effect: Callable[..., np.ndarray], counts: np.ndarray) -> np.ndarray:
    """A term for each batch, from its `effect(counts, total)` on a statistic.

    Their squares sum to its variance, widened so that ±1.96 standard errors make a 95% interval.
    """
    counts = counts[..., None, :]
    filled = (counts > 0).sum(-1, keepdims=True)
    total = np.where(filled > 1, counts.sum(-1, keepdims=True), np.nan)
    shares = counts / total
    terms = effect(counts, total)
    terms -= terms.sum(-1, keepdims=True) * shares
    return terms * (widening(filled) / np.sqrt((shares * (1 - shares)).sum(-1, keepdims=True)))


def jackknife(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each batch's term of an RMS error, by leaving it out."""
    square = squares.sum(-1, keepdims=True)

    def effect(counts: np.ndarray, total: np.ndarray) -> np.ndarray:
        without = _root((square - squares) / (total - counts))
        return (_root(square / total) - without) * (1 - counts / total)

    return _by_batch(effect, counts)


def _of_bias_and_std(tally: Tally, std: np.ndarray) -> dict[str, np.ndarray]:
    """Each batch's terms, by the delta method."""

    def on_std(_: np.ndarray, total: np.ndarray) -> np.ndarray:
        bias = tally.firsts.sum(-1, keepdims=True) / total
        twice = 2 * np.where(std > 0, std, np.inf)[..., None]
        return (tally.squares - 2 * bias * tally.firsts) / (total * twice)

    of_bias = _by_batch(lambda _, total: tally.firsts / total, tally.counts)
    return {"bias_by_batch": of_bias, "std_by_batch": _by_batch(on_std, tally.counts)}


def _attributes(settings: Settings, state: Progress) -> dict[str, Json]:
    described = settings.described()
    families = [variant.family for variant in settings.variants] or settings.names
    pairs = zip(families, settings.estimators, strict=True)
    without_reg = list(dict.fromkeys(name for name, e in pairs if not takes_reg(e)))
    return {
        "format_version": FORMAT_VERSION,
        "seeds": max(state.done),
        "truth_draws": state.truth.draws,
        "settings": json.dumps(described),
        **{name: described[name] for name in ("problem", "dtype", "truth_over", "group_size")},
        "without_reg": json.dumps(without_reg),
        "sampling": ",".join(settings.schemes),
        "blurred_truth": int(settings.blurred_truth),  # netCDF has no booleans.
        **{f"{module.__name__}_version": module.__version__ for module in (jax, jaxlib, np)},
        "jaxenopt_version": __version__,
        "python_version": platform.python_version(),
    }


def to_dataset(
    settings: Settings, state: Progress, evaluations: np.ndarray, controls: Gaussian, batches: int
) -> "xarray.Dataset":
    """The result of a finished study. `controls` are as the user gave them, with their names."""
    import xarray

    def by_case(array: np.ndarray) -> np.ndarray:
        axes = settings.schemes, settings.factors, settings.sizes
        return array.reshape(*map(len, axes), *array.shape[1:])

    _, within_seeds, tally = jax.tree.map(by_case, state.stacked)
    for name in "firsts", "squares", "counts":  # Another problem may have fewer batches.
        sums = getattr(tally, name)
        tally = tally._replace(**{name: sums.reshape(*sums.shape[:-1], -1, batches).sum(-2)})
    seeds = max(state.done)
    found = _statistics(tally, state.truth.error[:, None, None, :, None])
    found["failures"] = seeds - tally.counts.sum(-1).astype(np.int64)
    if settings.coverage:
        counts = tally.powers[0]
        found["covered"] = tally.errors[..., 2, :, :] / np.where(counts > 0, counts, np.nan)
    if 2 * tally.counts.max() <= seeds:  # The other batches could not speak for a larger one.
        found["rmse_by_batch"] = jackknife(tally.squares, tally.counts)
        found |= {} if state.is_migrated else _of_bias_and_std(tally, found["std"])
    errors = xarray.Dataset(
        {name: (_TALLIED[: array.ndim], array) for name, array in found.items()},
        {
            "sampling": list(settings.schemes),
            "spread": list(settings.factors),
            "objective": objective_names(settings, state.truth.value.shape[1]),
            "estimator": settings.names,
            "size": list(settings.sizes),
            "reg": list(settings.regs),
            "control": range(settings.controls),
        },
        _attributes(settings, state),
    )
    errors["evaluations"] = ("estimator", "size"), evaluations
    if within_seeds.all():  # A seed that failed is within no limit.
        hits = xarray.DataArray(tally.angles[..., 2:, :], dims=(*_TALLIED[:5], "degrees", "reg"))
        tried = xarray.DataArray(within_seeds, dims=_TALLIED[:3])
        errors["within"] = share = hits.assign_coords(degrees=list(DEGREES)) / tried
        # To the farther end of Wilson's 95% interval, so that no share is certain.
        pull = 1.96**2 / tried
        half = np.sqrt(share * (1 - share) / tried + pull / tried / 4)
        errors["within_se"] = (half + abs(share - 0.5) * pull / 1.96) / (1 + pull)
    errors = errors.transpose("sampling", "spread", "objective", "estimator", "size", "reg", ...)
    axes = ["spread", "objective", "control"]
    truth = state.truth.value
    truth_se = state.truth.error
    if settings.truth_over == "ensemble":  # It does not depend on the scheme.
        axes.insert(1, "size")
        truth, variance = np.moveaxis(tally.truths[0], 2, 0) / seeds
        truth_se = np.sqrt(variance)
    errors = errors.assign(truth=(axes, truth), truth_se=(axes, truth_se))
    if len(state.truth.terms) > 1:
        errors["truth_by_batch"] = (*axes, "truth_batch"), np.moveaxis(state.truth.terms, 0, -1)
    if settings.budgets:
        errors = _by_budget(errors, settings)
    if settings.sweep:
        errors = _by_setting(errors, settings)
    unasked = {"sampling": isinstance(settings.sampling, str), "spread": settings.spreads is None}
    errors = errors.squeeze([axis for axis in unasked if unasked[axis]], drop=True)
    structure = structure_of(controls)
    if names := structure.paths if structure else controls.labels:
        errors = errors.assign_coords(control_name=("control", list(map(str, names))))
    errors["angle"].attrs["units"] = errors["angle_se"].attrs["units"] = "degrees"
    return errors


def _by_budget(errors: "xarray.Dataset", settings: Settings) -> "xarray.Dataset":
    """With each estimator at the sizes that it paid for."""
    import xarray

    labels = {"estimator": settings.names, "budget": list(settings.budgets or ())}
    paid = xarray.DataArray(np.array(settings.paid), labels)
    picked = errors.sel(size=paid.where(paid > 0, settings.sizes[0])).assign_coords(size=paid)
    for name, values in picked.items():
        if "estimator" in errors[name].dims:
            picked[name] = values.where(paid > 0, 0 if values.dtype.kind == "i" else np.nan)
    return picked.transpose("sampling", "spread", "objective", "estimator", "budget", "reg", ...)


def _by_setting(errors: "xarray.Dataset", settings: Settings) -> "xarray.Dataset":
    """With an axis for each swept setting, in place of the estimators' variants."""
    import xarray

    axes = settings.sweep or {}
    labels = {"family": settings.given_names} | {name: list(axes[name]) for name in axes}
    places = xarray.DataArray(np.zeros(list(map(len, labels.values())), int), labels)
    for place, variant in enumerate(settings.variants):
        places.loc[{"family": variant.family, **variant.values}] = place
    errors = errors.isel(estimator=places).drop_vars("estimator").rename(family="estimator")
    return errors.transpose("sampling", "spread", *axes, "objective", "estimator", ...)


def joined(parts: Sequence["xarray.Dataset"], labels: list[Hashable]) -> "xarray.Dataset":
    """Several problems' results. A control that one of them lacks is NaN there."""
    import xarray

    names = {str(part["objective"].values[0]) for part in parts}
    first = parts[0]
    if first.sizes["objective"] == 1 and len(names) > 1:
        parts = [part.assign_coords(objective=["loss"]) for part in parts]
    parts = [part.sel(objective=parts[0]["objective"]) for part in parts]
    controls = (part.coords.get("control_name") for part in parts)
    if not all(own is not None and own.equals(first.get("control_name")) for own in controls):
        parts = [part.drop_vars("control_name", errors="ignore") for part in parts]
    if groups := max(part.sizes.get("truth_batch", 0) for part in parts):
        blank = (0 * part["truth"].expand_dims("truth_batch", -1) for part in parts)
        terms = [part.get("truth_by_batch", own) for part, own in zip(parts, blank, strict=True)]
        padded = (t.pad(truth_batch=(0, groups - t.shape[-1]), constant_values=0) for t in terms)
        parts = [
            part.drop_vars("truth_by_batch", errors="ignore").assign(truth_by_batch=own)
            for part, own in zip(parts, padded, strict=True)
        ]
    axis = xarray.DataArray(labels, dims="problem", name="problem")
    errors = xarray.concat(parts, axis, "all", coords="different", compat="equals", join="outer")
    draws = max(part.attrs["truth_draws"] for part in parts)
    return errors.assign_attrs(problem=", ".join(map(str, labels)), truth_draws=draws)


def objective_names(settings: Settings, count: int) -> list[str]:
    problem = settings.problem
    if problem.objectives is not None:
        return list(map(str, problem.objectives))
    return [problem.name] if count == 1 else [f"{problem.name}{i}" for i in range(count)]


def troubles(errors: "xarray.Dataset") -> Iterator[str]:
    """Warnings, if seeds failed, or if the truth is too rough for the errors measured."""
    failures = errors["failures"].to_series().groupby("estimator", sort=False).max()
    if listed := [f"{count} for {name}" for name, count in failures.items() if count]:
        yield (
            f"Of {errors.attrs['seeds']} seeds, some gave an estimate that is not finite: up to "
            f"{', '.join(listed)}. The statistics leave them out, and `failures` counts them."
        )
    mean = abs(errors[["rmse", "truth", "truth_se"]]).mean("control")
    if (mean["truth_se"] > np.maximum(_ROUGH_TRUTH * mean["rmse"], 1e-6 * mean["truth"])).any():
        yield (
            "The truth's standard error is over a quarter of some RMS errors. "
            "Raise truth_draws=, or give the problem its truth=."
        )


def least_errors(settings: Settings, state: Progress) -> np.ndarray:
    """The least RMS error so far, as a mean over the controls, by spread and objective."""
    rmse = _statistics(state.stacked.tally, 0)["rmse"].mean(-1)
    rmse = rmse.reshape(len(settings.schemes), len(settings.factors), -1, *rmse.shape[2:])
    return np.fmin.reduce(rmse, (0, 2, 4), initial=np.inf)


class _Shares(NamedTuple):
    """Standard errors as shares of each RMS error, at its best λ."""

    whole: np.ndarray
    of_seeds: np.ndarray  # If the truth were exact.
    lasting: np.ndarray  # The truth's part, where more seeds will not bring it more draws.


def _of_the_tail(settings: Settings, state: Progress, rmse: np.ndarray) -> np.ndarray:
    """The share from rare, large gradients that the truth's draws have met, and seeds may not.

    The mean of M gradients has 1/M of their variance, and 1/M³ of their fourth cumulant.
    """
    weights, *_, squares, fourths = state.truth.sums.sum(1)
    second, fourth = np.stack([squares, fourths]) / np.maximum(weights, 1)
    places = [case.spread_index for case in settings.cases]
    second, fourth = (each[places, None, :, None] for each in (second, fourth))
    sizes = np.array([case.size for case in settings.cases], float).reshape(-1, 1, 1, 1, 1)
    count = np.minimum(sizes, settings.realisations or np.inf)
    size = np.fmax(rmse, _root(second / count))
    error = _error_of_root((fourth - 3 * second**2) / count**3 / max(state.done), size).mean(-1)
    return error / np.where(size.any(-1), size.mean(-1), np.inf)


def _shares(settings: Settings, state: Progress) -> _Shares:
    """An estimate that failed on every seed has no error to measure, and counts as zero."""
    tally = state.stacked.tally
    found = _statistics(tally, 0)
    rmse = found["rmse"]
    mean = np.fmin(rmse.mean(-1), np.inf)
    best = mean.argmin(-1, keepdims=True)

    def share(errors: np.ndarray) -> np.ndarray:
        return np.take_along_axis(
            np.nan_to_num(errors) / np.where(mean > 0, mean, np.inf), best, -1
        )

    of_seeds = found["rmse_se"].mean(-1)  # A bound, for want of batches.
    if 2 * tally.counts.max() <= max(state.done):
        of_seeds = np.linalg.norm(jackknife(tally.squares, tally.counts).mean(-2), axis=-1)
    tail = np.take_along_axis(_of_the_tail(settings, state, rmse), best, -1)
    of_seeds = np.maximum(share(of_seeds), tail)
    terms = state.truth.terms[:, [case.spread_index for case in settings.cases]] / settings.controls
    effects = np.einsum("ceord,bcod->ceorb", found["bias"] / np.where(rmse > 0, rmse, 1), terms)
    of_truth = share(np.linalg.norm(effects, axis=-1))
    is_passing = (state.truth.serves < ALL_SEEDS) & (of_truth <= 2 / max(state.done) ** 0.5)
    return _Shares(np.hypot(of_seeds, of_truth), of_seeds, np.where(is_passing, 0, of_truth))


def until_precise(settings: Settings, state: Progress, precision: float, cap: int) -> Iterator[int]:
    """Rising numbers of seeds. The state is to be brought up to each, before the next is asked."""
    seeds = min(max(_LEAST_SEEDS, *state.done), cap)
    yield seeds
    while seeds < cap:
        whole, of_seeds, lasting = _shares(settings, state)
        hopeless = lasting > _TRUTHS_SHARE * precision  # Then the seeds do only their own part.
        if (np.where(hopeless, of_seeds, whole) <= precision).all():
            return
        allowed = np.maximum(precision**2 - np.where(hopeless, 0, lasting) ** 2, 2**-52)
        growth = (np.where(lasting > 0, of_seeds, whole) ** 2 / allowed).max()
        seeds = min(math.ceil(seeds * np.clip(1.05 * growth, _LEAST_GROWTH, _MOST_GROWTH)), cap)
        yield seeds


def shortfall(settings: Settings, state: Progress, precision: float) -> Iterator[str]:
    """A warning on what kept the study from its precision, if anything did."""
    shares = _shares(settings, state)
    worst = shares.whole.max()
    if worst <= precision:
        return
    seeds = max(state.done)
    if shares.lasting.max() > _TRUTHS_SHARE * precision:
        remedy = "The truth's own error is too large for it. Raise truth_draws=, or give a truth=."
    else:
        needed = seeds * min(worst / precision, 2**32) ** 2
        remedy = f"That is the cap. Raise seeds= (--seeds), to about {float(f'{needed:.2g}'):,.0f}."
    yield f"The precision is {worst:.2g} and not {precision:g}, after {seeds:,} seeds. {remedy}"
