"""What is done with a study's dataset: its summaries, comparisons, table and files."""

import itertools
import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import one_of
from jaxenopt._storage import PathLike, exclusively
from jaxenopt.estimators.catalogue import EstimatorLike, resolve
from jaxenopt.studies.dataset import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray


DATASET_NAME, TABLE_NAME = "study.nc", "errors.csv"
_KEYS = ("objective", "estimator", "size", "reg")
_COLUMNS = ["rmse", "rmse_se", "bias", "bias_se"]
_SCORES = ("rmse", "bias", "std", "angle", "within")
VARIANTS = ("sampling", "spread")  # The axes that a study has only if it was asked for them.
_PAPER_OBJECTIVES = ["hermite2", "hermite3", "hermite5"]
_MOST_OBJECTIVES = 9  # Three rows of panels.
_UNNAMED = {"objective": "objective", "estimator": "estimator", "reg": np.nan, "control": 0}


def checked_study(errors: object, *needed: str) -> "xarray.Dataset":
    """`errors`, if it is a study's dataset with these variables."""
    import xarray

    if not isinstance(errors, xarray.Dataset):
        raise TypeError(
            f"Expected the Dataset from eo.study or eo.load_study, not a {type(errors).__name__}."
        )
    if missing := [name for name in needed if name not in errors.variables]:
        raise ValueError(
            f"The dataset lacks {missing[0]!r}. Pass a study, or a part of one from .sel(...)."
        )
    return errors


def with_axes(errors: "xarray.Dataset", *axes: str) -> "xarray.Dataset":
    """The dataset with these axes, which a selection of one label has taken away."""
    for axis in axes:
        if axis not in errors.dims:
            if axis not in errors.coords and axis in _UNNAMED:
                errors = errors.assign_coords({axis: _UNNAMED[axis]})
            errors = checked_study(errors, axis).expand_dims(axis)
    return errors


def truth_size(errors: "xarray.Dataset") -> "xarray.DataArray":
    """The true gradient's mean magnitude over the controls."""
    return abs(with_axes(errors, "control")["truth"]).mean("control").reset_coords(drop=True)


def shown_objectives(errors: "xarray.Dataset", asked: Sequence[str] | None) -> list[str]:
    """The objectives asked for, or the paper's orders 2, 3 and 5, or the first nine."""
    known = [str(name) for name in np.atleast_1d(errors["objective"].values)]
    if asked is None:
        whole = set(_PAPER_OBJECTIVES) <= set(known) and "hermite0" in known
        return _PAPER_OBJECTIVES if whole else known[:_MOST_OBJECTIVES]
    listed = [asked] if isinstance(asked, str) else asked
    return list(dict.fromkeys(one_of("objective", name, known) for name in listed))


def _over_controls(errors: "xarray.Dataset") -> "xarray.Dataset":
    """The mean over the controls. That of standard errors bounds the mean's own."""
    held = _SCORES if "within_se" in checked_study(errors) else _SCORES[:-1]
    names = [*held, *(f"{score}_se" for score in held)]
    scores = with_axes(checked_study(errors, *names)[names], "reg", "control")
    return abs(scores).mean("control", skipna=False)


def best_reg(errors: "xarray.Dataset") -> "xarray.Dataset":
    """Each score at its own best λ, after averaging over the controls, as in the paper.

    Picking λ takes the truth, so these scores flatter the estimators, most of all at small N.

    Returns:
        `rmse`, `bias` (a magnitude), `std` and `angle`, each with its `_se` and its `_reg`, over
        (objective, estimator, size) and any spread or sampling, and `evaluations`. `within` has its
        best λ for each limit. The λ is NaN for an estimator that does not take the study's.
    """
    mean = _over_controls(errors)
    best = errors[["evaluations"]]
    for score in filter(mean.__contains__, _SCORES):
        loss = -mean[score] if score == "within" else mean[score]
        picked = mean[[score, f"{score}_se"]].isel(reg=loss.fillna(np.inf).argmin("reg"))
        best.update(picked.reset_coords(drop=True))
        best[f"{score}_reg"] = used_reg(errors, picked)
    return best


def used_reg(errors: "xarray.Dataset", picked: "xarray.Dataset") -> "xarray.DataArray":
    """The λ that were picked, with NaN for the estimators that ran without the study's."""
    regs = picked["reg"].reset_coords(drop=True)
    if "estimator" not in errors.coords:
        return regs
    unused = errors["estimator"].isin(json.loads(errors.attrs.get("without_reg", "[]")))
    return regs.where(~unused.reset_coords(drop=True))


def save_study(
    errors: "xarray.Dataset", folder: _storage.PathLike, *, overwrite: bool = False
) -> None:
    """Write `study.nc`, the whole dataset, and `errors.csv`, its means over the controls."""
    folder = Path(folder)
    _storage.prepare_folder(folder)
    keys = [*(axis for axis in VARIANTS if axis in checked_study(errors).coords), *_KEYS]
    table = with_axes(_over_controls(errors), *keys)[_COLUMNS].to_dataframe(keys)[_COLUMNS]
    rows = [
        [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in row]
        for row in table.reset_index().itertuples(index=False)
    ]
    contents = {
        folder / DATASET_NAME: _netcdf(errors),
        folder / TABLE_NAME: _storage.csv_bytes([keys + _COLUMNS, *rows]),
    }
    with exclusively(folder / DATASET_NAME, patience=10):
        if not overwrite:
            refuse_existing(folder)
        _storage.write_together(contents)


def _netcdf(errors: "xarray.Dataset") -> bytes:
    """The dataset as netCDF bytes. HDF5 would crash the process if a write to disk failed."""
    # While a Dask client is open, xarray would ask its scheduler to lock that memory, and fail.
    config = sys.modules.get("dask.config")
    with config.set(scheduler="synchronous") if config else nullcontext():
        return bytes(errors.to_netcdf(engine="h5netcdf"))


def refuse_existing(folder: Path) -> None:
    """Refuse a folder that holds a study's results."""
    for name in (DATASET_NAME, TABLE_NAME):
        if (folder / name).exists():
            raise FileExistsError(
                f"{folder / name} holds another study's results. "
                "Choose another folder, or pass overwrite=True (--overwrite in the command)."
            )


def load_study(path: _storage.PathLike) -> "xarray.Dataset":
    """Read a saved study, from its folder or its netCDF file."""
    import xarray

    path = Path(path) / DATASET_NAME if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Give the folder of a finished study.")
    try:
        errors = xarray.load_dataset(path, engine="h5netcdf")
        version = errors.attrs["format_version"]
    except Exception as error:  # HDF5 has many ways to fail.
        raise _storage.damaged(path, "jaxenopt study", error) from None
    _storage.check_version(path, version, FORMAT_VERSION)
    return errors if "without_reg" in errors.attrs else _migrated(errors)


def _migrated(errors: "xarray.Dataset") -> "xarray.Dataset":
    """An older file shows which estimators take no λ only by their errors."""
    if errors.sizes.get("reg", 1) == 1 or "rmse" not in errors:
        return errors
    rmse = with_axes(errors, "estimator")["rmse"].fillna(0).transpose("estimator", "reg", ...)
    names = [each["estimator"].item() for each in rmse if each.any() and (each == each[0]).all()]
    return errors.assign_attrs(without_reg=json.dumps(names))


Side: TypeAlias = EstimatorLike | Mapping[str, str | float]


def _label(errors: "xarray.Dataset | xarray.DataArray", axis: str, wanted: object) -> int:
    """The place of a label on its axis."""
    known = errors[axis].values.tolist()
    for place, label in enumerate(known):
        numbers = isinstance(label, float) and np.asarray(wanted).dtype.kind in "fiu"
        if np.allclose(label, wanted, 1e-6, 0) if numbers else np.array_equal(label, wanted):  # type: ignore[arg-type]
            return place
    raise ValueError(f"The study has no {axis} {wanted!r:.60}. Choose from {known}.")


def scored(errors: "xarray.Dataset") -> "xarray.Dataset":
    """The mean RMS error at the best λ, with the sources of its uncertainty."""
    scores = with_axes(errors[["rmse", "bias", "rmse_by_batch"]], "reg", "control")
    best = scores["rmse"].mean("control", skipna=False).fillna(np.inf).argmin("reg")
    picked = scores.isel(reg=best)
    # A truth from autodiff is the same for every seed, so no batch shows its error.
    shared = errors.attrs.get("truth_over") != "ensemble"
    slope = picked["bias"] / picked["rmse"].where(picked["rmse"] != 0, 1)
    found = picked.mean("control", skipna=False).assign(
        best_reg=used_reg(errors, picked), by_truth=slope * errors["truth_se"] * shared
    )
    return found[["rmse", "rmse_by_batch", "best_reg", "by_truth"]].reset_coords(drop=True)


def difference(first: "xarray.Dataset", second: "xarray.Dataset") -> "xarray.Dataset":
    """The difference of two results of `scored`, with its standard error."""
    change = first - second
    variance = (change["rmse_by_batch"] ** 2).sum("batch", skipna=False)
    variance = variance + abs(change["by_truth"]).mean("control", skipna=False) ** 2
    return change["rmse"].to_dataset(name="difference").assign(difference_se=variance**0.5)


def _side(errors: "xarray.Dataset", side: Side, reg: float | None) -> "xarray.Dataset":
    chosen: dict[str, str | float] = {} if reg is None else {"reg": reg}
    if isinstance(side, Mapping):
        chosen |= side
    else:
        chosen["estimator"] = side if isinstance(side, str) else resolve(side).name
    errors = with_axes(errors, *chosen)
    return scored(errors.isel({axis: _label(errors, axis, chosen[axis]) for axis in chosen}))


def run_scores(runs: "xarray.Dataset", score: str = "fresh_value") -> "xarray.DataArray":
    """Scores that have a mean: an infinite one is put beyond the finite ones, by their range."""
    if runs.sizes.get("seed", 1) < 2:
        raise ValueError("A standard error takes at least two seeds. Select more of them.")
    scores = with_axes(checked_study(runs, score)[[score]], "method", "evaluations")[score]
    finite = scores.values[np.isfinite(scores.values)]
    if not finite.size:
        raise ValueError(
            "None of these runs has a feasible point with a score, so there is nothing to rank. "
            "Raise the budget, relax the constraints, or mend what makes the loss fail."
        )
    margin = np.ptp(finite) or abs(finite[0]) or 1
    return scores.clip(finite.min() - margin, finite.max() + margin)


def paired_difference(scores: "xarray.DataArray", first: Side, second: Side) -> "xarray.Dataset":
    """Two methods' mean difference in `run_scores`, and its standard error."""
    one, other = (scores.isel(method=_label(scores, "method", name)) for name in (first, second))
    change = one - other
    error = change.std("seed", ddof=1, skipna=False) / scores.sizes["seed"] ** 0.5
    return (
        change.mean("seed", skipna=False).to_dataset(name="difference").assign(difference_se=error)
    )


def compare(
    errors: "xarray.Dataset | PathLike",
    first: Side,
    second: Side,
    *,
    reg: float | Sequence[float | None] | None = None,
) -> "xarray.Dataset":
    """The first estimator's RMS error less the second's, with its standard error.

    The estimators of a study share their draws, so a difference is often known far better than
    either `rmse_se` suggests. The RMS errors are averaged over the controls, as in `best_reg`.

    For the result of `study_runs`, it is the first method's final `fresh_value` less the second's,
    as a mean over the seeds. Select fewer `evaluations` to compare them earlier. An infeasible
    point counts as the worst finite score in `errors`, made worse by the range of those scores.

    Args:
        errors: The result of `study`, a selection of it, or the folder of a saved one.
        first: An estimator or its name. Or a dict of labels, to compare along other axes too:
            `{"estimator": "stosag", "sampling": "sobol"}`.
        second: The same.
        reg: One of the study's λ for both, or a pair with one for each. None means the best.

    Returns:
        `difference`, which is negative where the first is better, `difference_se`, and the λ used,
        `first_reg` and `second_reg`. They are over objective and size, and any spread or sampling.
        `difference` ± 1.96 `difference_se` is a 95% interval.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["paired", "stosag"], sizes=[10])
        >>> found = eo.compare(errors, "stosag", "paired")
        >>> print((found.difference + 1.96 * found.difference_se).item() < 0)
        True
    """
    study = load_study(errors) if isinstance(errors, str | os.PathLike) else errors
    if "fresh_value" in checked_study(study):
        if reg is not None or isinstance(first, Mapping) or isinstance(second, Mapping):
            raise TypeError("Runs are compared by their methods' names alone, with no reg=.")
        return paired_difference(run_scores(study).isel(evaluations=-1), first, second)
    study = checked_study(study, "rmse", "bias", "truth_se")
    if "rmse_by_batch" not in study:
        raise ValueError(
            "This study lacks rmse_by_batch, which compare needs. A study or a checkpoint of "
            "format version 1 is too old to hold it. Run the study again with overwrite, or extend "
            "its checkpoint to over twice the seeds that it had in that version."
        )
    regs = list(reg) if isinstance(reg, Sequence | np.ndarray) else [reg, reg]
    if len(regs) != 2:
        raise ValueError(f"reg must be one λ, or a pair with one for each side, but got {reg!r}.")
    one, other = (_side(study, *side) for side in zip((first, second), regs, strict=True))
    found = difference(one, other).assign(first_reg=one["best_reg"], second_reg=other["best_reg"])
    return found.assign_attrs({k: v for k, v in study.attrs.items() if k == "seeds"})


_MOST_LINES, _MOST_COLUMNS, _WIDTH = 40, 9, 100  # One screen of a terminal.
_HEADINGS = {"sampling": "{}", "spread": "×{:g}", "size": "N={}"}


def _format(values: np.ndarray, rounding: float) -> str:
    """For a whole column: three digits of its least error, as far as its largest leaves room."""
    real = values[np.isfinite(values) & (values > rounding)]
    if not len(real):
        return ".0f"
    least, largest = (math.floor(math.log10(value)) for value in (real.min(), real.max()))
    decimals = max(0, min(2 - least, 5 - max(largest, 0)))
    return f".{decimals}f" if largest < 7 and least + decimals >= 0 else ".1e"


def _block(title: str, scores: "xarray.Dataset", axes: list[str], with_se: bool) -> list[str]:
    """One objective's lines: a row for each estimator, and a column for each case."""
    columns = [[title, *[""] * (len(axes) - 1), *map(str, scores["estimator"].values)]]
    for case in itertools.product(*(scores[axis].values for axis in axes)):
        at = scores.sel(dict(zip(axes, case, strict=True)))
        rmse, errors, marks = (at[name].values for name in ("rmse", "rmse_se", "marked"))
        form = _format(rmse, float(at["rounding"].max()))
        cells = [
            f"{value:{form}}" + f"±{error:{form}}" * with_se + ("*" if mark else " ")
            for value, error, mark in zip(rmse, errors, marks, strict=True)
        ]
        headings = (_HEADINGS[axis].format(label) for axis, label in zip(axes, case, strict=True))
        columns.append([*(f"{heading} " for heading in headings), *cells])
    widths = [max(map(len, column)) for column in columns]
    return [
        " ".join([name.ljust(widths[0] + 1), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in zip(*columns, strict=True)
    ]


def summary_table(errors: "xarray.Dataset", objectives: Sequence[str] | None = None) -> str:
    """The RMS errors at the best λ, for the objectives that the figures show."""
    errors = with_axes(errors, "objective", "estimator", "size")
    axes = [*(axis for axis in VARIANTS if axis in errors.dims), "size"]
    room = max(1, _MOST_COLUMNS // math.prod(errors.sizes[axis] for axis in axes[:-1]))
    sizes = np.sort(errors["size"].values)[-room:]
    errors = errors.sel(objective=shown_objectives(errors, objectives), size=sizes)
    scores = best_reg(errors)
    eps = float(np.finfo(errors.attrs.get("dtype", "float64")).eps)
    scores["rounding"] = rounding = eps**0.75 * truth_size(errors)
    paired = "rmse_by_batch" in errors
    scores["marked"] = scores["rmse"] < 0
    if paired:
        each = scored(errors)
        least = each.isel(estimator=each["rmse"].fillna(np.inf).argmin("estimator"))
        gap = difference(each, least.drop_vars("estimator"))
        scores["marked"] = gap["difference"] <= 1.96 * gap["difference_se"] + rounding

    def blocks(with_se: bool) -> list[list[str]]:
        return [
            [f"{name}: every estimator is exact, up to rounding."]
            if ((at := scores.sel(objective=name))["rmse"] <= at["rounding"]).all()
            else _block(str(name), at, axes, with_se)
            for name in scores["objective"].values
        ]

    shown = blocks(True)
    with_se = max(len(line) for block in shown for line in block) <= _WIDTH
    what = "RMS error ± its standard error" if with_se else "RMS error"
    lines = [f"{what} at the best λ, from {errors.attrs['seeds']:,} seeds."]
    lines[0] += " * is within noise of the best." * paired
    for count, block in enumerate(shown if with_se else blocks(False)):
        if count and len(lines) + len(block) >= _MOST_LINES:
            break
        lines += ["", *block]
    lines += ["", "errors.csv has every objective, size and λ, with biases and standard errors."]
    return "\n".join(lines)
