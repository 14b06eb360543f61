"""Figures of a study's errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from jaxenopt._checks import one_of
from jaxenopt.plots.style import GREY, estimator_style, panels
from jaxenopt.studies.results import best_reg

_SCORES = {
    "rmse": "RMS error",
    "bias": "|Bias|",
    "std": "Standard deviation",
    "angle": "Angle to the truth (°)",
}
_ABSCISSAE = {"size": "Ensemble size N", "evaluations": "Evaluations of the loss"}
_PAPER_OBJECTIVES = ["hermite2", "hermite3", "hermite5"]
_MOST_PANELS = 9
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _label(name: str, evaluations: np.ndarray, sizes: np.ndarray) -> str:
    """The name, led by its cost if that is a simple function of N."""
    multiple = evaluations[-1] // sizes[-1]
    if len(sizes) > 1 and (evaluations == sizes**2).all():
        return f"N²  {name}"
    if len(sizes) > 1 and (evaluations == multiple * sizes).all():
        return f"{multiple if multiple > 1 else ''}N  {name}"
    return name


def _chosen(errors: xarray.Dataset, objectives: Sequence[str] | None) -> list[str]:
    known = [str(name) for name in errors["objective"].values]
    if objectives is None:
        return _PAPER_OBJECTIVES if set(_PAPER_OBJECTIVES) <= set(known) else known[:_MOST_PANELS]
    listed = [objectives] if isinstance(objectives, str) else objectives
    return [one_of("objective", name, known) for name in listed]


def _draw_curve(axes: Any, x: Any, y: Any, error: Any, lost: Any, style: dict[str, Any]) -> None:
    """Resolved values with their error bars, and the rest as upper bounds."""
    resolved = np.where(lost, np.nan, y)
    axes.errorbar(x, resolved, np.nan_to_num(error), linewidth=1.3, elinewidth=0.8, **style)
    if lost.any():
        bound, colour = np.where(lost, y + 2 * error, y), style["color"]
        axes.plot(x, bound, color=colour, linestyle=":", linewidth=0.8, zorder=1)
        axes.plot(x[lost], bound[lost], "v", color=colour, fillstyle="none", markersize=5)


def _power_of_ten(value: float, _: int) -> str:
    exponent = round(np.log10(value))
    return f"{value:g}" if -3 <= exponent <= 4 else f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def _thin_ticks(axes: Any) -> None:
    """Over several decades, minor ticks and typeset labels take most of the drawing time."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high > 30 * low:
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(_power_of_ten)


def study_errors(
    errors: xarray.Dataset,
    score: str = "rmse",
    *,
    against: str = "size",
    objectives: Sequence[str] | None = None,
) -> Figure:
    """Each estimator's score at its best λ, with bars of one standard error.

    A bias within three standard errors of zero is drawn as an upper bound, two above its value.

    Args:
        errors: The result of `study`.
        score: `"rmse"`, `"bias"`, `"std"` or `"angle"`.
        against: `"size"` or `"evaluations"`.
        objectives: One for each panel. By default the paper's orders 2, 3 and 5, or the first nine.
    """
    one_of("score", score, _SCORES)
    one_of("abscissa", against, _ABSCISSAE)
    chosen = _chosen(errors, objectives)
    best = best_reg(errors.sel(objective=list(dict.fromkeys(chosen)))).sortby("size")
    sizes, costs = best["size"].values, best["evaluations"].transpose("estimator", "size").values
    figure, all_axes = panels(len(chosen), 3.4 if len(chosen) > 1 else 6, 4.6)
    legend, any_lost = {}, False
    for axes, objective in zip(all_axes, chosen, strict=True):
        panel = best.sel(objective=objective).transpose("estimator", "size")
        names, scores, bars = (panel[name].values for name in ("estimator", score, f"{score}_se"))
        for name, y, error, cost in zip(map(str, names), scores, bars, costs, strict=True):
            style, lost = estimator_style(name), (y < 3 * error) & (score == "bias")
            _draw_curve(axes, sizes if against == "size" else cost, y, error, lost, style)
            label = _label(name, cost, sizes)
            legend[label], any_lost = Line2D([], [], **style), any_lost or lost.any()
        axes.set_title(objective, y=1)  # Left to itself, it measures every tick at every drawing.
        axes.set(xlabel=_ABSCISSAE[against], xscale="log")
        if (scores > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        axes.grid(alpha=0.25)
        _thin_ticks(axes)
    for axes in all_axes[::3]:
        axes.set_ylabel(f"{_SCORES[score]} at the best λ")
    if any_lost:
        marker = Line2D([], [], color=GREY, marker="v", fillstyle="none", linestyle=":")
        legend["lost in noise: upper bound"] = marker
    figure.legend(
        legend.values(),
        legend,
        loc="outside lower center",
        ncols=min(len(legend), len(all_axes[:3]) + 2),
        frameon=False,
        fontsize=9,
        title=f"{errors.attrs['seeds']:,} seeds. Bars are one standard error.",
        title_fontsize=9,
    )
    return figure
