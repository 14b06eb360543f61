"""The figure of a study of runs."""

import itertools

import xarray
from matplotlib.figure import Figure

from jaxenopt._checks import one_of
from jaxenopt._types import Keywords
from jaxenopt.plots.style import GREY, PALETTE, STYLES, estimator_style, panels
from jaxenopt.studies.comparison import paired_difference
from jaxenopt.studies.results import checked_study, with_axes

_SCORES = {"fresh_value": "fresh realisations", "value": "the run's own ensemble"}


def compared_runs(
    runs: xarray.Dataset, score: str = "fresh_value", *, reference: str | None = None
) -> Figure:
    """Each method's mean score against the evaluations, and its difference from one method's.

    The seeds' ensembles move all methods' scores together. So only the differences, which are
    taken seed by seed, have bands: their 95% intervals.

    Args:
        runs: The result of `study_runs`.
        score: `"fresh_value"` or `"value"`.
        reference: The method to subtract. By default, the first.
    """
    runs = with_axes(checked_study(runs, one_of("score", score, _SCORES)), "method", "evaluations")
    names, spent = runs["method"].values.tolist(), runs["evaluations"].values
    reference = names[0] if reference is None else one_of("reference", reference, names)
    figure, (means, differences) = panels(2, 4.6, 4.2)
    colours = itertools.cycle(PALETTE[1:] if "stosag" in names else PALETTE)
    for name in names:
        style: Keywords = estimator_style(str(name)) | {"markersize": 4}
        style |= {} if name in STYLES else {"color": next(colours), "linestyle": "-", "marker": "d"}
        means.plot(spent, runs[score].sel({"method": name}).mean("seed"), label=name, **style)
        if name != reference:
            found = paired_difference(runs, name, reference, score)
            middle, half = found["difference"], 1.96 * found["difference_se"]
            differences.plot(spent, middle, **style)
            band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            differences.fill_between(spent, middle - half, middle + half, **band)
    differences.axhline(0, color=GREY, linewidth=1)
    means.set_ylabel(f"Objective on {_SCORES[score]}")
    differences.set_ylabel(f"Difference from {reference}")
    for axes in (means, differences):
        axes.set_xlabel("Evaluations of the loss")
        axes.grid(alpha=0.25)
    better = "Higher" if runs.attrs.get("maximize") else "Lower"
    title = f"Means of {runs.sizes['seed']:,} seeds. {better} is better. Bands are 95% intervals."
    options: Keywords = {"frameon": False, "fontsize": 9, "title_fontsize": 9}
    figure.legend(loc="outside lower center", ncols=min(len(names), 6), title=title, **options)
    return figure
