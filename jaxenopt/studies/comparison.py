"""`compare`: whether one estimator's RMS error is really below another's."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxenopt._storage import PathLike
from jaxenopt.estimators.catalogue import EstimatorLike, resolve
from jaxenopt.studies.results import checked_study, load_study, used_reg, with_axes

if TYPE_CHECKING:
    import xarray

Side: TypeAlias = EstimatorLike | Mapping[str, str | float]


def _label(errors: "xarray.Dataset", axis: str, wanted: str | float) -> int:
    """The place of a label on its axis."""
    known = errors[axis].values.tolist()
    for place, label in enumerate(known):
        numbers = not isinstance(label, str) and not isinstance(wanted, str)
        if np.isclose(label, wanted, rtol=1e-6, atol=0) if numbers else label == wanted:
            return place
    raise ValueError(f"The study has no {axis} {wanted!r}. Choose from {known}.")


def scored(errors: "xarray.Dataset") -> "xarray.Dataset":
    """The mean RMS error at the best λ, with the sources of its uncertainty."""
    import xarray

    rmse = errors["rmse"].mean("control", skipna=False)
    best = rmse.fillna(np.inf).argmin("reg")
    picked = errors[["rmse", "bias", "rmse_by_batch"]].isel(reg=best)
    # A truth from autodiff is the same for every seed, so no batch shows its error.
    shared = errors.attrs.get("truth_over") != "ensemble"
    slope = picked["bias"] / picked["rmse"].where(picked["rmse"] != 0, 1)
    parts = {
        "rmse": rmse.isel(reg=best),
        "best_reg": used_reg(errors, picked["reg"].reset_coords(drop=True)),
        "by_batch": picked["rmse_by_batch"].mean("control", skipna=False),
        "by_truth": slope * errors["truth_se"] * shared,
    }
    return xarray.Dataset({name: part.reset_coords(drop=True) for name, part in parts.items()})


def difference(first: "xarray.Dataset", second: "xarray.Dataset") -> "xarray.Dataset":
    """The difference of two results of `scored`, with its standard error."""
    change = first - second
    variance = (change["by_batch"] ** 2).sum("batch", skipna=False)
    variance = variance + abs(change["by_truth"]).mean("control", skipna=False) ** 2
    return change["rmse"].to_dataset(name="difference").assign(difference_se=variance**0.5)


def _side(errors: "xarray.Dataset", side: Side, reg: float | None) -> "xarray.Dataset":
    chosen: dict[str, str | float] = {} if reg is None else {"reg": reg}
    if isinstance(side, Mapping):
        chosen |= side
    else:
        chosen["estimator"] = side if isinstance(side, str) else resolve(side).name
    errors = with_axes(errors, "reg", "control", *chosen)
    places = {axis: _label(errors, axis, label) for axis, label in chosen.items()}
    kept = {
        axis: [place] if axis in ("reg", "control") else place for axis, place in places.items()
    }
    return scored(errors.isel(kept))


def paired_difference(
    runs: "xarray.Dataset", first: str, second: str, score: str = "fresh_value"
) -> "xarray.Dataset":
    """Two methods' mean difference over a study of runs, and its standard error."""
    if runs.sizes.get("seed", 1) < 2:
        raise ValueError("A standard error takes at least two seeds. Select more of them.")
    runs = with_axes(runs, "method")
    one, other = (runs[score].isel(method=_label(runs, "method", name)) for name in (first, second))
    change = one - other
    error = change.std("seed", ddof=1, skipna=False) / runs.sizes["seed"] ** 0.5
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
    as a mean over the seeds. Select fewer `evaluations` to compare them earlier.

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
        if reg is not None or not isinstance(first, str) or not isinstance(second, str):
            raise TypeError("Runs are compared by their methods' names alone, with no reg=.")
        return paired_difference(study.isel(evaluations=-1, missing_dims="ignore"), first, second)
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
