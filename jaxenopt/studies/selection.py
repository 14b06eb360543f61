"""Lets a part of a study's dataset stand in for the whole."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt._checks import one_of

if TYPE_CHECKING:
    import xarray

VARIANTS = ("sampling", "spread")  # The axes that a study has only if it was asked for them.
_PAPER_OBJECTIVES = ["hermite2", "hermite3", "hermite5"]
_MOST_OBJECTIVES = 9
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
    """Those asked for, or else the paper's orders 2, 3 and 5, or else the first nine."""
    known = [str(name) for name in np.atleast_1d(errors["objective"].values)]
    if asked is None:
        whole = set(_PAPER_OBJECTIVES) <= set(known) and "hermite0" in known
        return _PAPER_OBJECTIVES if whole else known[:_MOST_OBJECTIVES]
    listed = [asked] if isinstance(asked, str) else asked
    return list(dict.fromkeys(one_of("objective", name, known) for name in listed))
