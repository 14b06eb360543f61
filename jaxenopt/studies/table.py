"""A screenful of a study's RMS errors. The files hold the rest."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt.studies.comparison import difference, scored
from jaxenopt.studies.results import VARIANTS, best_reg, shown_objectives, with_axes

if TYPE_CHECKING:
    import xarray

_MOST_LINES, _MOST_COLUMNS, _WIDTH = 40, 9, 100  # One screen of a terminal.
_HEADINGS = {"sampling": "{}", "spread": "×{:g}", "size": "N={}"}


def _near_the_best(errors: "xarray.Dataset", rounding: "xarray.DataArray") -> "xarray.DataArray":
    """Which estimators are within 1.96 standard errors of the one with the least error."""
    scores = scored(errors)
    least = scores.isel(estimator=scores["rmse"].fillna(np.inf).argmin("estimator"))
    gap = difference(scores, least.drop_vars("estimator"))
    return gap["difference"] <= 1.96 * gap["difference_se"] + rounding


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
    errors = with_axes(errors, "objective", "estimator", "size", "reg", "control")
    axes = [*(axis for axis in VARIANTS if axis in errors.dims), "size"]
    unshown = errors.sizes["objective"]
    room = max(1, _MOST_COLUMNS // math.prod(errors.sizes[axis] for axis in axes[:-1]))
    omitted = max(0, errors.sizes["size"] - room)
    sizes = np.sort(errors["size"].values)[omitted:]
    errors = errors.sel(objective=shown_objectives(errors, objectives), size=sizes)
    scores = best_reg(errors)
    eps = float(np.finfo(errors.attrs.get("dtype", "float64")).eps)
    rounding = (eps**0.75 * abs(errors["truth"]).mean("control")).reset_coords(drop=True)
    scores["rounding"] = rounding
    paired = "rmse_by_batch" in errors
    scores["marked"] = _near_the_best(errors, rounding) if paired else scores["rmse"] < 0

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
        unshown -= 1
    rest = ["other objectives"] * bool(unshown) + ["smaller sizes"] * bool(omitted)
    rest += ["standard errors"] * (not with_se)
    return "\n".join([*lines, "", f"errors.csv has {', '.join([*rest, 'biases'])} and every λ."])
