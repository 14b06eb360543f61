"""Parts and summaries of a study's dataset, and the files that keep it."""

import json
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import one_of
from jaxenopt._storage import exclusively
from jaxenopt.studies.dataset import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

DATASET_NAME, TABLE_NAME = "study.nc", "errors.csv"
_KEYS = ("objective", "estimator", "size", "reg")
_COLUMNS = ["rmse", "rmse_se", "bias", "bias_se"]
_SCORES = ("rmse", "bias", "std", "angle")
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
        if axis in errors.dims:
            continue
        if axis not in errors.coords and axis in _UNNAMED:
            errors = errors.assign_coords({axis: _UNNAMED[axis]})
        # Costs and truths never had some of the axes.
        lacking = {
            "evaluations": ("objective", "reg", "control", *VARIANTS),
            "truth": ("estimator", "reg"),
        }
        apart = [name for name in lacking if name in errors and axis in lacking[name]]
        expanded = checked_study(errors, axis).drop_vars(apart).expand_dims(axis)
        errors = expanded.assign({name: errors[name].variable for name in apart})
    return errors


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
    names = [*_SCORES, *(f"{score}_se" for score in _SCORES)]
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
    losses = {score: mean[score] for score in _SCORES}
    if "within" in errors and "within_se" in errors:
        shares = with_axes(errors[["within", "within_se"]], "reg")
        mean = mean.assign(shares)
        losses["within"] = -shares["within"]
    for score, loss in losses.items():
        picked = mean[[score, f"{score}_se"]].isel(reg=loss.fillna(np.inf).argmin("reg"))
        best.update(picked.reset_coords(drop=True))
        best[f"{score}_reg"] = used_reg(errors, picked["reg"].reset_coords(drop=True))
    return best


def used_reg(errors: "xarray.Dataset", regs: "xarray.DataArray") -> "xarray.DataArray":
    """These λ, with NaN for the estimators that ran without the study's."""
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
