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
from jaxenopt._version import __version__
from jaxenopt.estimators.catalogue import EstimatorLike, resolve
from jaxenopt.studies.dataset import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray


DATASET_NAME, TABLE_NAME, _RUNS_TABLE = "study.nc", "errors.csv", "runs.csv"
RUN_AXES = ("method", "seed", "evaluations")
_KEYS = ("objective", "estimator", "size", "reg")
_COLUMNS = {
    TABLE_NAME: ["rmse", "rmse_se", "bias", "bias_se"],
    _RUNS_TABLE: ["value", "fresh_value"],
}
FIGURE_MARK = "Drawn by jaxenopt"
# What only our own files of these names hold.
_MARKS = {
    DATASET_NAME: "jaxenopt_version",
    TABLE_NAME: "objective,estimator,size,reg,rmse,rmse_se,bias,bias_se\n",
    _RUNS_TABLE: "method,seed,evaluations,value,fresh_value\n",
}
_SCORES = ("rmse", "bias", "std", "angle", "within")
_VARIANTS = ("sampling", "spread")
_PAPER_OBJECTIVES = ["hermite2", "hermite3", "hermite5"]
_MOST_OBJECTIVES = 9  # Three rows of panels.
_UNNAMED = {
    "objective": "objective",
    "estimator": "estimator",
    "reg": np.nan,
    "control": 0,
    "evaluations": np.nan,
}


def checked_study(errors: object, *needed: str) -> "xarray.Dataset":
    """`errors`, if it is a study's dataset with these variables."""
    import xarray

    if not isinstance(errors, xarray.Dataset):
        raise TypeError(
            "Expected one Dataset from eo.study, eo.study_runs or eo.load_study, "
            f"not a {type(errors).__name__}."
        )
    if missing := [name for name in needed if name not in errors.variables]:
        raise ValueError(
            f"The dataset lacks {missing[0]!r}. Pass a study, or a part of one from .sel(...). "
            "best_reg and study_errors are for eo.study, and compared_runs for eo.study_runs."
        )
    for axis, labels in errors.indexes.items():
        if labels.empty or (labels.has_duplicates and axis not in ("seed", "control")):
            raise ValueError(
                f"The axis {axis!r} has no labels, or has one twice: {labels.tolist()!r:.100}. "
                "Select some, or rename them with .assign_coords(...)."
            )
    return errors


def with_axes(errors: "xarray.Dataset", *axes: str) -> "xarray.Dataset":
    """The dataset with these axes, which a selection of one label has taken away."""
    for axis in axes:
        if axis not in errors.dims:
            if axis not in errors.coords and axis in _UNNAMED:
                errors = errors.assign_coords({axis: _UNNAMED[axis]})
            if checked_study(errors, axis)[axis].ndim:
                raise ValueError(f"{axis!r} is not among the study's axes, {list(errors.dims)}.")
            errors = errors.expand_dims(axis)
    return errors


def variants(errors: "xarray.Dataset") -> list[str]:
    """The axes that only some studies have: those asked for, and those that join several."""
    axes = errors["rmse" if "rmse" in errors else "fresh_value"].dims
    joined = [str(axis) for axis in axes if axis not in (*_KEYS, *RUN_AXES, "budget", "control")]
    return list(dict.fromkeys([*filter(errors.coords.__contains__, _VARIANTS), *joined]))


def size_axis(errors: "xarray.Dataset") -> str:
    """The axis along which the ensembles grow."""
    return "budget" if "budget" in errors.coords else "size"


def truth_size(errors: "xarray.Dataset") -> "xarray.DataArray":
    """The true gradient's mean magnitude over the controls."""
    return abs(with_axes(errors, "control")["truth"]).mean("control").reset_coords(drop=True)


def shown_objectives(errors: "xarray.Dataset", asked: Sequence[str] | None) -> list[str]:
    """The objectives asked for, or the paper's orders 2, 3 and 5, or the first nine."""
    known = [str(name) for name in np.atleast_1d(errors["objective"].values)]
    if asked is None or not np.size(asked):
        whole = set(_PAPER_OBJECTIVES) <= set(known) and "hermite0" in known
        return _PAPER_OBJECTIVES if whole else known[:_MOST_OBJECTIVES]
    listed = [asked] if isinstance(asked, str) else asked
    return list(dict.fromkeys(one_of("objective", name, known) for name in listed))


def _batches(terms: "xarray.DataArray") -> list[str]:
    return [axis for axis in ("batch", "truth_batch") if axis in terms.dims]


def _error_of_mean(*sources: "xarray.DataArray") -> "xarray.DataArray":
    """The standard error of a mean over the controls, from independent sources of terms by batch.

    Standard errors with no batches give a bound, as if the controls all erred together.
    """
    means = ((s if _batches(s) else abs(s)).mean("control") for s in sources)
    return sum((mean**2).sum(_batches(mean), skipna=False) for mean in means) ** 0.5  # type: ignore[return-value]


def _truths_terms(errors: "xarray.Dataset") -> "xarray.DataArray":
    """The truth's error, which no batch of seeds shows unless each seed has its own truth."""
    if "truth_by_batch" in errors:
        return errors["truth_by_batch"].fillna(0)  # Joining leaves NaN for an exact truth.
    return errors["truth_se"] * (errors.attrs.get("truth_over") != "ensemble")


def _truths_part(errors: "xarray.Dataset") -> "xarray.DataArray":
    """The terms that the truth's error adds to the RMS error's."""
    return errors["bias"] / errors["rmse"].where(errors["rmse"] != 0, 1) * _truths_terms(errors)


def _folded(bias: "xarray.DataArray", terms: "xarray.DataArray") -> "xarray.DataArray":
    """The terms of |bias|. Near zero it varies less than the bias, and by no one sign."""
    for axis in _batches(terms):
        filled = terms != 0
        count = filled.sum(axis).clip(1)
        folded = abs(bias / count**0.5 + terms)  # Each batch stands for the whole error.
        centre = ((folded - np.sign(bias) * terms) * filled).sum(axis) / count
        terms = (folded - centre) * filled
    return terms


def _over_controls(errors: "xarray.Dataset") -> "xarray.Dataset":
    """The means over the controls, each with its own standard error.

    They skip NaN, since a failure spoils all controls at once, and a problem may lack some.
    Where an older file has no batches, the mean of the controls' standard errors bounds that.
    """
    held = _SCORES if "within_se" in checked_study(errors) else _SCORES[:-1]
    names = [*held, *(f"{score}_se" for score in held)]
    errors = with_axes(checked_study(errors, *names, "truth_se"), "reg", "control")
    mean = abs(errors[names]).mean("control")
    if "rmse_by_batch" in errors:
        mean["rmse_se"] = _error_of_mean(errors["rmse_by_batch"], _truths_part(errors))
    if "bias_by_batch" in errors:
        sources = errors["bias_by_batch"], _truths_terms(errors)
        mean["bias_se"] = _error_of_mean(*(_folded(errors["bias"], terms) for terms in sources))
    if "std_by_batch" in errors:
        mean["std_se"] = _error_of_mean(errors["std_by_batch"])
    return mean


def best_reg(errors: "xarray.Dataset") -> "xarray.Dataset":
    """Each score at its own best λ, after averaging over the controls, as in the paper.

    Picking λ takes the truth, so these scores flatter the estimators, most of all at small N.

    Returns:
        `rmse`, `bias` (a magnitude), `std` and `angle`, each with its `_se` and its `_reg`, over
        (objective, estimator, size) and any spread or sampling, and `evaluations`. `within` has its
        best λ for each limit. The λ is NaN for an estimator that does not take the study's.
        Any `covered` is at the λ of `rmse`. A study with budgets has those in place of the size.
    """
    mean = _over_controls(errors)
    best = checked_study(errors, "evaluations")[["evaluations"]]
    for score in filter(mean.__contains__, _SCORES):
        loss = -mean[score] if score == "within" else mean[score]
        picked = mean[[score, f"{score}_se"]].isel(reg=loss.fillna(np.inf).argmin("reg"))
        best.update(picked.reset_coords(drop=True))
        best[f"{score}_reg"] = used_reg(errors, picked).where(picked[score].notnull().variable)
    if "covered" in errors:
        covered = with_axes(errors[["covered"]], "reg", "control").mean("control")
        chosen = mean["rmse"].fillna(np.inf).argmin("reg")
        best["covered"] = covered["covered"].isel(reg=chosen).reset_coords(drop=True)
    return best


def used_reg(errors: "xarray.Dataset", picked: "xarray.Dataset") -> "xarray.DataArray":
    """The λ that were picked, with NaN for the estimators that ran without the study's."""
    regs = picked["reg"].reset_coords(drop=True)
    if "estimator" not in errors.coords:
        return regs
    unused = errors["estimator"].isin(json.loads(errors.attrs.get("without_reg", "[]")))
    return regs.where(~unused.reset_coords(drop=True))


def save_study(errors: "xarray.Dataset", folder: PathLike, *, overwrite: bool = False) -> None:
    """Write `study.nc`, the whole dataset, and a table.

    The table is `errors.csv`, with the means over the controls, or `runs.csv` for the result of
    `study_runs`. `overwrite` replaces another study, but never a file that jaxenopt did not write.
    """
    if "fresh_value" in checked_study(errors):
        name, stale = _RUNS_TABLE, TABLE_NAME
        scores = checked_study(errors, "value")
        keys = [*variants(errors), *RUN_AXES]
    else:
        name, stale = TABLE_NAME, _RUNS_TABLE
        scores = _over_controls(errors)
        keys = [*variants(errors), *["budget"] * ("budget" in errors.coords), *_KEYS]
    columns = _COLUMNS[name]
    axes = [key for key in keys if key != "size" or "budget" not in keys]
    table = with_axes(scores[columns], *axes).to_dataframe(axes).reset_index()[keys + columns]
    rows = [
        [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in row]
        for row in table.itertuples(index=False)
    ]
    versions = {"format_version": FORMAT_VERSION, "jaxenopt_version": __version__}
    folder = Path(folder)
    _storage.prepare_folder(folder)
    contents = {
        folder / DATASET_NAME: _netcdf(errors.assign_attrs(versions | errors.attrs)),
        folder / name: _storage.csv_bytes([keys + columns, *rows]),
    }
    with exclusively(folder / DATASET_NAME, patience=10):
        refuse_existing(folder, overwrite, name)
        _storage.write_together(contents)
        if overwrite and is_ours(folder / stale):
            (folder / stale).unlink(missing_ok=True)


def _netcdf(errors: "xarray.Dataset") -> bytes:
    """The dataset as netCDF bytes. HDF5 would crash the process if a write to disk failed."""
    # While a Dask client is open, xarray would ask its scheduler to lock that memory, and fail.
    config = sys.modules.get("dask.config")
    with config.set(scheduler="synchronous") if config else nullcontext():
        return bytes(errors.to_netcdf(engine="h5netcdf"))


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def is_ours(path: Path) -> bool:
    """Whether this file of results or this figure is absent, is empty, or was written by us."""
    content = _content(path)
    if not content or _MARKS.get(path.name, FIGURE_MARK).encode() in content:
        return True
    # Earlier releases left no mark, but drew each figure twice, with options that few others use.
    pdf, png = (_content(path.with_suffix(kind)) for kind in (".pdf", ".png"))
    is_pair = all(b"Matplotlib" in each for each in (pdf, png)) and content in (pdf, png)
    return is_pair and b"/FontFile2" in pdf and b"IDATx^" in png  # TrueType, and light compression.


def refuse_foreign(*paths: Path) -> None:
    """Refuse to replace files that are not ours."""
    if foreign := [str(path) for path in paths if not is_ours(path)]:
        raise FileExistsError(
            f"jaxenopt did not write {', '.join(foreign)}, and replaces only its own files. "
            "Move what is in the way, or choose another folder."
        )


def refuse_existing(folder: Path, overwrite: bool, table: str = TABLE_NAME) -> None:
    """Refuse a folder in which a study's results would replace what they may not."""
    paths = folder / DATASET_NAME, folder / table
    refuse_foreign(*paths)
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(
                f"{path} holds another study's results. "
                "Choose another folder, or pass overwrite=True (--overwrite in the command)."
            )


def load_study(path: PathLike) -> "xarray.Dataset":
    """Read what `save_study` wrote, from its folder or its netCDF file."""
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
    """Each control's RMS error at the best λ, with the sources of its uncertainty."""
    errors = with_axes(errors, "reg", "control")
    best = errors["rmse"].mean("control").fillna(np.inf).argmin("reg")
    picked = errors[["rmse", "rmse_by_batch"]].assign(by_truth=_truths_part(errors)).isel(reg=best)
    picked["best_reg"] = used_reg(errors, picked)
    # Without their labels, two different controls can be compared too.
    return picked.drop_vars("control", errors="ignore").reset_coords(drop=True)


def difference(first: "xarray.Dataset", second: "xarray.Dataset") -> "xarray.Dataset":
    """The difference of two results of `scored`, with its standard error."""
    if first["rmse"].count("control").max() != second["rmse"].count("control").max():
        # They have no controls in common, so each is taken as one.
        first, second = (side.mean("control", keepdims=True) for side in (first, second))
    change = first - second
    found = change["rmse"].mean("control").to_dataset(name="difference")
    return found.assign(difference_se=_error_of_mean(change["rmse_by_batch"], change["by_truth"]))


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


def charge_note(runs: "xarray.Dataset", score: str = "fresh_value") -> str:
    """A line to go with means of `run_scores`, if they are not the plain ones."""
    return "\nAn infeasible point counts as worse than all others." * bool(
        np.isinf(runs[score]).any()
    )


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
        `first_reg` and `second_reg`. They are over objective, size or budget, and any other axis.
        `difference` ± 1.96 `difference_se` is a 95% interval.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["paired", "stosag"], sizes=[10])
        >>> found = eo.compare(errors, "stosag", "paired")
        >>> print((found.difference + 1.96 * found.difference_se).item() < 0)
        True
    """
    if any(hasattr(side, "data_vars") for side in (first, second)):
        raise TypeError(
            "compare takes one study and two labels in it. Join two studies first: "
            "compare(xarray.concat([a, b], 'study'), {'study': 0}, {'study': 1})."
        )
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
_HEADINGS = {
    "problem": "{}",
    "sampling": "{}",
    "spread": "×{:g}",
    "size": "N={}",
    "budget": "cost {}",
}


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
        headings = (_HEADINGS.get(a, "{1}={0}").format(at[a].item(), a) + " " for a in axes)
        columns.append([*headings, *cells])
    widths = [max(map(len, column)) for column in columns]
    return [
        " ".join([name.ljust(widths[0] + 1), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in zip(*columns, strict=True)
    ]


def summary_table(errors: "xarray.Dataset", objectives: Sequence[str] | None = None) -> str:
    """The RMS errors at the best λ, for the objectives that the figures show. Or runs' scores."""
    if "fresh_value" in errors:
        last = run_scores(errors).isel(evaluations=-1, drop=True)
        means = last.mean("seed", skipna=False).to_series().to_string(header=False)
        title = f"Mean final score on fresh realisations, from {last['seed'].size:,} seeds."
        return f"{title}{charge_note(errors)}\n\n{means}\n"
    along = size_axis(errors)
    errors = with_axes(errors, "objective", "estimator", along)
    axes = [*(axis for axis in variants(errors) if axis in errors.dims), along]
    room = max(1, _MOST_COLUMNS // math.prod(errors.sizes[axis] for axis in axes[:-1]))
    sizes = np.sort(errors[along].values)[-room:]
    errors = errors.sel({"objective": shown_objectives(errors, objectives), along: sizes})
    scores = best_reg(errors).assign_coords({axis: errors[axis].values for axis in axes})
    eps = float(np.finfo(errors.attrs.get("dtype", "float64")).eps)
    scores["rounding"] = rounding = eps**0.75 * truth_size(errors)
    paired = "rmse_by_batch" in errors
    scores["marked"] = scores["rmse"] < 0
    if paired:
        each = scored(errors)
        rmse = scores["rmse"].reset_coords(drop=True)
        least = each.isel(estimator=rmse.fillna(np.inf).argmin("estimator"))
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
