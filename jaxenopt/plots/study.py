"""Figures of a study's errors, and of a study of runs."""

import itertools
import json
import math
import textwrap
from collections.abc import Mapping, Sequence, Sized
from functools import partial
from typing import cast

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from jaxenopt._checks import one_of
from jaxenopt._types import Keywords
from jaxenopt.plots.style import GREY, PALETTE, STYLES, as_typed, distinct_styles, panels
from jaxenopt.studies.results import (
    RUN_AXES,
    best_reg,
    charge_note,
    checked_study,
    paired_difference,
    run_scores,
    shown_objectives,
    size_axis,
    truth_size,
    variants,
    with_axes,
)

_SCORES = {
    "rmse": "RMS error",
    "bias": "|Bias|",
    "std": "Standard deviation",
    "angle": "Angle to the truth (°)",
    "within": "Share of seeds within {:g}°",
}
_RUN_SCORES = {"fresh_value": "fresh realisations", "value": "the run's own ensemble"}
_ABSCISSAE = {
    "size": "Ensemble size N",
    "evaluations": "Evaluations of the loss",
    "budget": "Budget, in evaluations of the loss",
    "spread": "Factor on the spread",
}
# The axes that a figure otherwise sums up or parts by, under names that no study has.
_RENAMED = {" reg": "λ", " control": "Control", " objective": "Objective"}
_NO_NAMES = "problem", "loss"  # What an objective is called if its user gave it no name.
_CASES = {
    "sampling": "{}",
    "spread": "spread ×{:g}",
    "size": "N = {}",
    "budget": "budget {}",
}
_CONFIDENCE = 0.95  # Fonseca and others (2015) ask for it.
_MOST_SIZES = 3  # With a panel each, in a figure against the spread.
_ZERO: Keywords = {"color": GREY, "linestyle": (0, (6, 3)), "linewidth": 1, "zorder": 0.9}
_AT_BEST = "at the best λ"
_INSIDE: Keywords = {"fontsize": 8, "title_fontsize": 8, "handlelength": 3}
_BELOW: Keywords = {
    "loc": "outside lower center",
    "frameon": False,
    "fontsize": 9,
    "title_fontsize": 9,
    "handlelength": 3,
}


def _label(sizes: np.ndarray, name: str, evaluations: np.ndarray) -> str:
    """The name, with its cost if that is a simple function of N."""
    multiple = evaluations.flat[-1] // sizes[-1]
    for formula, costs in {
        "N²": sizes**2,
        "N": sizes,
        f"{multiple:.0f}N": multiple * sizes,
    }.items():
        if len(sizes) > 1 and (evaluations == costs).all():
            return f"{name} ({formula})"
    return name


def _draw_panel(axes: Axes, panel: xarray.Dataset, score: str, against: str) -> dict[str, Line2D]:
    """Draw it, and give the legend's entries for all but the estimators."""
    entries = {}
    bounds = []
    styles = distinct_styles(map(str, panel["estimator"].values))
    places = panel[against].values
    is_named = places.dtype.kind not in "iuf"
    for name in panel["estimator"].values:
        curve = panel.sel(estimator=name)
        style = styles[str(name)]
        x, y, error = (curve[variable].values for variable in (against, score, f"{score}_se"))
        x = np.arange(len(y)) if is_named else np.broadcast_to(x, y.shape)
        lost = y < 3 * np.asarray(curve.get("noise", 0))
        resolved = np.where(lost, np.nan, y)
        axes.errorbar(x, resolved, np.nan_to_num(error), linewidth=1.3, elinewidth=0.8, **style)
        if lost.any():
            bounds.append(
                (x, np.where(lost, y + 2 * curve["noise"].values, y), lost, style["color"])
            )
    # The score of always answering zero, which is where a large λ takes an estimator.
    size = curve["truth"].values
    zero = 90.0 * (size > 0) if score == "angle" else size * (score in ("rmse", "bias"))
    if (zero > 0).any():
        sloped = zero.size > 1 and np.ptp(zero) > 0
        line = axes.plot(x, zero, **_ZERO)[0] if sloped else axes.axhline(zero.mean(), **_ZERO)
        # Each seed's own truth scatters, which adds to the RMS error of a fixed guess.
        is_bound = score == "rmse" and panel.attrs.get("truth_over") == "ensemble"
        entries["guessing zero" + " (at least)" * is_bound] = line
    for x, bound, lost, colour in bounds:
        axes.plot(x, bound, color=colour, linestyle=":", linewidth=0.8, zorder=1)
        axes.plot(x[lost], bound[lost], "v", color=colour, fillstyle="none", markersize=5)
        marker = Line2D([], [], color=GREY, marker="v", fillstyle="none", linestyle=":")
        entries["lost in noise: upper bound"] = marker
    axes.set_xlabel(_ABSCISSAE.get(against) or _RENAMED.get(against, against))
    if is_named:
        axes.set_xticks(range(len(places)), list(map(str, places)))
    elif against in _ABSCISSAE or 0 < 10 * places.min() <= places.max():
        axes.set_xscale("log")
    elif places.dtype.kind != "f":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if score == "within":
        entries[f"{_CONFIDENCE:.0%} of the seeds"] = axes.axhline(_CONFIDENCE, **_ZERO)
        axes.set_ylim(-0.03, 1.03)
    elif (panel[score] > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.25)
    return entries


def _thin_ticks(axes: Axes) -> None:
    """A few plain labels. Minor ticks and typeset labels would take most of the drawing time."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            decades = LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5))
            axis.set_major_locator(decades if high > 8 * low else MaxNLocator(5, steps=[1, 2, 5]))
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter("{x:g}")


def _at_limit(errors: xarray.Dataset, degrees: float) -> xarray.Dataset:
    """The study at one limit of `within`. A selection of one stands."""
    if "within" not in errors:
        raise ValueError("This study is too old to hold `within`. Run it again, or extend it.")
    if "degrees" not in errors.dims:
        return errors
    known = errors["degrees"].values.tolist()
    if degrees not in known:
        raise ValueError(f"The study has no limit of {degrees} degrees. Choose from {known}.")
    return errors.sel(degrees=degrees)


def _caption(axis: str, label: object) -> str:
    if axis == "problem" and isinstance(label, str):
        return label
    return _CASES.get(axis, "{1} {0}").format(label, axis)


def _given_axes(ax: Axes | Sequence[Axes], parted: Mapping[str, Sized]) -> list[Axes]:
    """The user's axes, if there is one for each panel."""
    given = list(np.ravel(np.array(ax, object)))
    count = math.prod(map(len, parted.values()))
    if len(given) != count or not all(isinstance(axes, Axes) for axes in given):
        many = [axis for axis in parted if len(parted[axis]) > 1]
        remedy = f" Or select one label of {' and '.join(map(repr, many))} with .sel." * bool(many)
        raise ValueError(f"This figure needs ax= to be {count} Axes, but got {ax!r:.60}.{remedy}")
    return given


def study_errors(
    errors: xarray.Dataset,
    score: str = "rmse",
    *,
    against: str | None = None,
    objectives: Sequence[str] | None = None,
    degrees: float = 10,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Each estimator's score at its best λ, with bars of one standard error.

    The truth picks that λ. If some estimators regress without that help, as with `reg="auto"`, the
    legend has a * for each one whose λ is its own, or that has none.

    A bias within three of a single control's standard errors of zero is drawn as an upper bound,
    two above its value. A grey line shows the score of always guessing zero. Every objective has a
    panel for each label of the study's other axes, such as problems, spreads and swept settings.
    Against one of those, at most three sizes have panels too.

    Args:
        errors: The result of `study`, or a selection of it, such as `errors.sel(reg=0.1)`.
        score: `"rmse"`, `"bias"`, `"std"`, `"angle"` or `"within"`.
        against: `"evaluations"`, or any axis of the study but the estimators'. By default the size,
            or the budget if the study has them.
        objectives: By default the paper's orders 2, 3 and 5, or the first nine.
        degrees: For `"within"`, one of the study's limits. A grey line marks 95% of the seeds.
        ax: Where to draw, in place of a new figure: one `Axes` for each panel.
    """
    one_of("score", score, _SCORES)
    others = variants(checked_study(errors, "rmse", "truth"))
    along = size_axis(errors)
    against = against or along
    if against == "budget" and along != "budget":
        raise ValueError("This study has sizes. Give it budgets=, or use against='evaluations'.")
    if against == "spread" and "spread" not in others:
        raise ValueError("This study has only one spread. Run it with spreads=[...].")
    placed = [*others, "reg", "control", "objective"]
    if against not in (along, "size", "evaluations", *placed):
        known = [along, "evaluations", *(axis for axis in placed if axis in errors.dims)]
        raise ValueError(f"The abscissa cannot be {against!r}. Choose from {known}.")
    without_reg = set(json.loads(errors.attrs.get("without_reg", "[]")))
    if f" {against}" in _RENAMED:
        errors = with_axes(errors, against).rename({against: f" {against}"})
        against = f" {against}"
        others.append(against)
    if score == "within":
        errors = _at_limit(errors, degrees)
        degrees = float(errors["degrees"])
    best = best_reg(errors).assign(truth=truth_size(errors))
    if score == "bias":  # Noise alone gives a mean magnitude of about the controls' own errors.
        floor = with_axes(errors[["bias", "bias_se"]], "reg", "control")
        floor = abs(floor).mean("control")
        best["noise"] = floor["bias_se"].isel(
            reg=floor["bias"].fillna(np.inf).argmin("reg"), drop=True
        )
    best = with_axes(best, "objective", "estimator", along, *others)
    chosen = shown_objectives(best, objectives)
    ordered = {along, "spread", against} & set(best.dims)
    best = best.sortby([axis for axis in ordered if best[axis].dtype.kind in "iuf"])
    sizes = best[along].values
    apart = {axis: best[axis].values for axis in others if axis != against}
    if against in others:
        apart[along] = sizes[:: -math.ceil(len(sizes) / _MOST_SIZES)][::-1]
    cases = [dict(zip(apart, case, strict=True)) for case in itertools.product(*apart.values())]
    count = len(cases) * len(chosen)
    columns = min(count, 2 if len(chosen) == 2 or (len(chosen), count) == (1, 4) else 3)
    height = 4.6 if count == columns or len(cases) == 1 else 3.4
    if ax is None:
        figure, all_axes = panels(count, 3.4 if count > 1 else 6, height, columns)
    else:
        all_axes = _given_axes(ax, {"objective": chosen, **apart})
        figure = cast(Figure, all_axes[0].get_figure(root=True))
    first = dict(zip(chosen, all_axes, strict=False))
    swept = json.loads(errors.attrs.get("settings", "{}")).get("sweep") or ()
    scalars = (axis for axis in ("problem", *swept) if axis in errors.coords)
    selected = {axis: errors[axis].item() for axis in scalars if not errors[axis].ndim}
    entries: dict[str, Line2D] = {}
    for axes, (case, objective) in zip(all_axes, itertools.product(cases, chosen), strict=True):
        if ax is None and axes is not first[objective]:
            axes.sharey(first[objective])
        entries |= _draw_panel(axes, best.sel(case | {"objective": objective}), score, against)
        parts = (_caption(axis, at) for axis, at in (selected | case).items())
        is_named = against != " objective" and (objective not in _NO_NAMES or not selected | case)
        title = ", ".join([objective] * is_named + [*parts])
        # Left to itself, a title measures every tick at every drawing.
        axes.set_title(title, y=1, fontsize=10 if case else None)
    for axes in all_axes:
        _thin_ticks(axes)
    regs = with_axes(errors, "reg")["reg"].values
    at_reg = _AT_BEST if len(regs) > 1 else f"at λ = {regs[0]:g}" * bool(regs[0] >= 0)
    names = list(map(str, best["estimator"].values))
    if without_reg >= set(names):
        at_reg = ""
    for axes in all_axes[::columns]:
        axes.set_ylabel(f"{_SCORES[score].format(degrees)} {at_reg}")
    costs = best["evaluations"].transpose("estimator", ..., along).values
    shows_cost = against == "evaluations" or along == "budget"
    labels = names if shows_cost else list(map(partial(_label, sizes), names, costs))
    notes = [f"{errors.attrs['seeds']:,} seeds."] if "seeds" in errors.attrs else []
    notes += ["The truth is unblurred."] * (not errors.attrs.get("blurred_truth", 1))
    notes += ["Bars are one standard error."]
    notes += ["Evaluations are in brackets."] * (labels != names)
    key = ""
    # average_gradient fits nothing, so no reader takes it to have a λ.
    if at_reg == _AT_BEST and without_reg.intersection(names) - {"average_gradient"}:
        key = "The truth picked λ, except for those with a *."
        labels = [
            f"{label} *" if name in without_reg else label
            for name, label in zip(names, labels, strict=True)
        ]
    labels = [*labels, *entries]
    handles = [Line2D([], [], **style) for style in distinct_styles(names).values()]
    handles += entries.values()
    if ax is not None:
        legends = filter(None, (each.get_legend() for each in figure.axes))
        if not any([text.get_text() for text in each.texts] == labels for each in legends):
            all_axes[0].legend(handles, labels, title=key, **_INSIDE)
        for axes in all_axes:  # The rest of the figure is the user's.
            as_typed(axes)
        return figure
    rows = math.ceil(len(handles) / (columns + 2))
    wrapped = textwrap.fill(" ".join(notes), 50 * max(columns, 2))
    title = f"{wrapped}\n{key}".strip()
    figure.legend(handles, labels, ncols=math.ceil(len(handles) / rows), title=title, **_BELOW)
    return as_typed(figure)


def compared_runs(
    runs: xarray.Dataset, score: str = "fresh_value", *, reference: str | None = None
) -> Figure:
    """Each method's mean score against the evaluations, and its difference from one method's.

    The seeds' ensembles move all methods' scores together. So only the differences, which are
    taken seed by seed, have bands: their 95% intervals. Infeasible points count as in `compare`.

    Args:
        runs: The result of `study_runs`.
        score: `"fresh_value"` or `"value"`.
        reference: The method to subtract. By default, the first.
    """
    checked_study(runs, one_of("score", score, _RUN_SCORES))
    scores = run_scores(runs, score)
    for axis in set(scores.dims) - set(RUN_AXES):
        raise ValueError(f"The runs have an axis {axis!r}. Draw one part, as runs.isel({axis}=0).")
    names = scores["method"].values.tolist()
    spent = scores["evaluations"].values
    reference = names[0] if reference is None else one_of("reference", reference, names)
    figure, (means, differences) = panels(2, 4.6, 4.2)
    styles = distinct_styles(map(str, names))
    colours = itertools.cycle(PALETTE[1:] if "stosag" in names else PALETTE)
    for name in names:
        style: Keywords = styles[str(name)] | {"markersize": 4}
        style |= {} if name in STYLES else {"color": next(colours), "linestyle": "-"}
        means.plot(spent, scores.sel({"method": name}).mean("seed", skipna=False), **style)
        if name != reference:
            found = paired_difference(scores, name, reference)
            middle = found["difference"]
            half = 1.96 * found["difference_se"]
            differences.plot(spent, middle, **style)
            differences.fill_between(
                spent, middle - half, middle + half, color=style["color"], alpha=0.15, linewidth=0
            )
    differences.axhline(0, color=GREY, linewidth=1)
    means.set_ylabel(f"Objective on {_RUN_SCORES[score]}")
    differences.set_ylabel(f"Difference from {reference}")
    for axes in figure.axes:
        axes.set_xlabel("Evaluations of the loss")
        axes.grid(alpha=0.25)
    better = "Higher" if runs.attrs.get("maximize") else "Lower"
    title = f"Means of {runs.sizes['seed']:,} seeds. {better} is better. Bands are 95% intervals."
    title += charge_note(runs, score)
    figure.legend(means.lines, map(str, names), ncols=min(len(names), 6), title=title, **_BELOW)
    return as_typed(figure)
