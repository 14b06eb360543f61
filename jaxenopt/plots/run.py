"""Figures of one run's record: its progress, its realisations, its controls and its failures."""

import itertools
import textwrap
from collections.abc import Callable
from functools import wraps

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxenopt._types import Keywords
from jaxenopt.evaluation.pairs import MEAN_MODEL
from jaxenopt.optimisation.methods import estimates_steps
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import EARLIER, Record
from jaxenopt.optimisation.record.result import Result, printable, record_of
from jaxenopt.plots.style import BLUE, GREY, ORANGE, PALETTE, panels

_MOST_NAMED, _MOST_CAUSES = 60, 10  # Rows that a page has room for.
_MOST_VECTOR_DOTS = 2000  # More would make an SVG large and slow.
# How far the view reaches beyond the best values for a step, and then for a dot, in its own spans.
_STEPS_SHOWN, _DOTS_SHOWN = 2, 0.5
_CONTEXT = 12  # Letters that are kept beside the part in which names differ.
_BESIDE: Keywords = {"frameon": False, "loc": "outside upper center", "ncols": 5}


def _plain_text(draw: Callable[[Result], Figure]) -> Callable[[Result], Figure]:
    """Draw with mathtext off, since users' names may hold dollar signs."""

    @wraps(draw)
    def drawn(result: Result) -> Figure:
        with plt.rc_context({"text.parse_math": False, "text.usetex": False}):
            return draw(result)

    return drawn


def _short(name: str, most: int = 30) -> str:
    name = printable(name).replace("\n", " ")
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _shared(names: list[str]) -> int:
    """How many letters they all begin with."""
    alike = (len(set(letters)) == 1 for letters in zip(*names, strict=False))
    return len(list(itertools.takewhile(bool, alike)))


def _told_apart(names: list[str]) -> list[str]:
    """Shortened names that still differ: less what all share, or else with their positions."""
    head = max(_shared(names) - _CONTEXT, 0)
    tail = max(_shared([name[head:][::-1] for name in names]) - _CONTEXT, 0)
    cores = [
        f"{'…' * bool(head)}{name[head : len(name) - tail]}{'…' * bool(tail)}" for name in names
    ]
    for tried in (names, cores):
        if len(set(short := list(map(_short, tried)))) == len(names):
            return short
    return [f"{position}: {name}" for position, name in enumerate(short)]


def _name_rows(axes: Axes, names: list[str], kind: str) -> None:
    """Label the vertical axis, which has a row for each name."""
    if len(names) <= _MOST_NAMED:
        axes.set_yticks(range(len(names)), _told_apart(names), parse_math=False)
    axes.set(ylabel=kind, ylim=(len(names) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.25)


def _before_and_after(axes: Axes, before: np.ndarray, after: np.ndarray) -> None:
    rows = np.arange(len(before))
    axes.hlines(rows, before, after, GREY, linewidth=1)
    axes.plot(before, rows, "o", color=GREY, markerfacecolor="white", label="start")
    axes.plot(after, rows, "o", color=BLUE, label="best point")


def _mark_failed(axes: Axes, failed: np.ndarray) -> None:
    place = axes.get_yaxis_transform()
    for row in np.flatnonzero(failed).tolist():
        axes.text(0.01, row, "failed", transform=place, color=PALETTE[1], va="center")


def _height(rows: int) -> float:
    return 1.5 + 0.2 * min(max(rows, 4), _MOST_NAMED)


def _start_and_best(record: Record) -> tuple[np.ndarray, np.ndarray]:
    start = np.array(record.about["settings"]["start"])
    return start, record.steps[-1].controls if record.steps else start


def _outputs_limited(record: Record) -> dict[int, list[views.Limit]]:
    limits = views.limits(record)
    return {limit.column: [own for own in limits if own.column == limit.column] for limit in limits}


def _less_offsets(values: np.ndarray, realisations: np.ndarray, at_start: np.ndarray) -> np.ndarray:
    """Each value, less how far its realisation was from the mean of all at the start.

    Realisations often differ more than the controls change them. One with no start is unchanged.
    """
    known = np.isfinite(at_start)
    offsets = np.where(known, at_start - at_start[known].sum() / max(known.sum(), 1), 0)
    return values - np.where(realisations == MEAN_MODEL, 0, offsets[realisations])


def _with_near(shown: np.ndarray, others: np.ndarray, spans: float) -> np.ndarray:
    """`shown`, and those others that are within so many of its spans of it."""
    near = np.abs(others - others.clip(shown.min(), shown.max())) <= spans * np.ptp(shown)
    return np.append(shown, others[near])


def _keep_in_view(axes: Axes, best: np.ndarray, steps: np.ndarray, dots: np.ndarray) -> None:
    """Scale the axis to the best values, so that no single step or simulation flattens them."""
    best, steps, dots = (values[np.isfinite(values)] for values in (best, steps, dots))
    if len(set(best.tolist())) < 2 and len(dots):
        best = np.append(best, np.percentile(dots, [10, 90]))
    if len(set(best.tolist())) < 2:
        return
    shown = _with_near(_with_near(best, steps, _STEPS_SHOWN), dots, _DOTS_SHOWN)
    margin = plt.rcParams["axes.ymargin"] * np.ptp(shown)
    axes.set_ylim(shown.min() - margin, shown.max() + margin)
    everything = np.append(steps, dots)
    if hidden := ((everything < shown.min()) | (everything > shown.max())).sum():
        axes.set_title(f"{hidden} off the scale", fontsize=9, color=GREY, loc="right")


@_plain_text
def run_progress(result: Result) -> Figure:
    """The objective, and each output that is constrained, against the simulations so far.

    Each dot is one simulation, less its realisation's offset: how far that realisation was from the
    mean of all at the start. Dots far from the lines are counted, and not drawn.
    """
    record, history = record_of(result), result.history
    rows, limited = record.table(), _outputs_limited(record)
    earlier = sum(len(round_.ids) for round_ in record.rounds if round_.purpose == EARLIER)
    sound = np.flatnonzero(rows.succeeded)
    both = rows.outputs[sound], views.outputs_at(record, _start_and_best(record)[0])
    objective = [views.objective_of(record, outputs) for outputs in both]
    paths = [(np.asarray(history.value), np.asarray(history.best_value))]
    series = [(views.objective_name(record), objective, paths, list[views.Limit]())]
    for column, limits in limited.items():
        paths = [(limit.by_step, limit.best_by_step) for limit in limits]
        series.append((limits[0].name, [outputs[:, column] for outputs in both], paths, limits))
    figure, all_axes = panels(len(series), 5.0 if limited else 7.0, 3.8)
    dots: Keywords = {"color": GREY, "alpha": 0.35, "markersize": 4}
    dots |= {"rasterized": len(sound) > _MOST_VECTOR_DOTS}
    each: Keywords = {"color": ORANGE, "marker": "o", "markersize": 3, "linewidth": 1}
    steps = "the model's estimate" if estimates_steps(result.method) else "all realisations"
    for axes, (name, (values, at_start), paths, limits) in zip(all_axes, series, strict=True):
        values = _less_offsets(values, rows.realisations[sound], at_start)
        label = "a simulation, less its realisation's offset"
        axes.plot(sound + 1 - earlier, values, ".", label=label, **dots)
        for by_step, best in paths:
            axes.plot(history.evaluations, by_step, label=f"{steps}, each step", **each)
            axes.step(history.evaluations, best, BLUE, where="post", label="best point")
        for limit in limits:
            axes.axhline(limit.bound, color="black", linestyle="--", linewidth=1)
        title = ", ".join(_short(str(limit), 40) for limit in limits)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="Simulations", ylabel=_short(name, 40))
        axes.grid(alpha=0.25)
        by_step, best = np.hstack(paths)
        _keep_in_view(axes, np.append(best, [limit.bound for limit in limits]), by_step, values)
    figure.legend(*all_axes[0].get_legend_handles_labels(), **_BESIDE)
    return figure


@_plain_text
def run_outcomes(result: Result) -> Figure:
    """Each realisation's objective and constrained outputs, at the start and at the best point."""
    record = record_of(result)
    before, after = (views.outputs_at(record, point) for point in _start_and_best(record))
    names, limited = views.realisation_names(record)[:-1], _outputs_limited(record)
    figure, all_axes = panels(1 + len(limited), 5.0 if limited else 7.0, _height(len(names)))
    _before_and_after(all_axes[0], *(views.objective_of(record, o) for o in (before, after)))
    all_axes[0].set_xlabel(_short(views.objective_name(record), 40))
    for axes, (column, limits) in zip(all_axes[1:], limited.items(), strict=True):
        _before_and_after(axes, before[:, column], after[:, column])
        axes.set_xlabel(_short(limits[0].name, 40))
        for limit in limits:
            axes.axvline(limit.bound, color="black", linestyle="--", linewidth=1)
    _mark_failed(all_axes[0], np.isnan(after).all(1) & bool(record.steps))
    for axes in all_axes:
        _name_rows(axes, names, "Realisation")
    figure.legend(*all_axes[0].get_legend_handles_labels(), **_BESIDE)
    return figure


@_plain_text
def run_validation(result: Result) -> Figure:
    """Each validation realisation's objective, at the start and at the best point."""
    check = result.validation
    assert check is not None and check.start_values is not None
    figure, (axes,) = panels(1, 7.0, _height(len(check.values)))
    _before_and_after(axes, check.start_values, check.values)
    _mark_failed(axes, np.isnan(check.values))
    axes.set_xlabel(_short(views.objective_name(record_of(result)), 40))
    _name_rows(axes, list(map(str, range(len(check.values)))), "Position in validation=")
    figure.legend(**_BESIDE)
    return figure


@_plain_text
def run_controls(result: Result) -> Figure:
    """Each control at the start and at the best point, between its bounds."""
    record = record_of(result)
    layout, bounds = record.controls, np.array(record.about["settings"]["bounds"], float)
    start, best, lower, upper = (a[layout.order] for a in (*_start_and_best(record), *bounds))
    widths, label = upper / 2 - lower / 2, "Value"
    bounded = (widths > 0) & (widths < 1e15)
    if bounded.all() and widths.max() > 5 * widths.min():
        start, best = ((values - lower) / (upper - lower) for values in (start, best))
        lower, upper, label = 0 * lower, 0 * upper + 1, "Share of the way from lower to upper bound"
    figure, (axes,) = panels(1, 7.0, _height(len(start)))
    rows = np.flatnonzero(bounded & (widths < 50 * np.abs([start, best]).max()))
    axes.barh(rows, upper[rows] - lower[rows], 0.6, lower[rows], color="#EEEEEE", label="bounds")
    axes.use_sticky_edges = False
    _before_and_after(axes, start, best)
    axes.set_xlabel(label)
    _name_rows(axes, layout.names, "Control")
    figure.legend(**_BESIDE)
    return figure


@_plain_text
def run_failures(result: Result) -> Figure:
    """When simulations failed, with a row for each cause."""
    record = record_of(result)
    causes = views.causes(record)[:_MOST_CAUSES]
    figure, (axes,) = panels(1, 7.0, 1.2 + 0.5 * max(len(causes), 1))
    for row, cause in enumerate(causes):
        axes.plot(cause.ids, [row] * len(cause.ids), "|", color=PALETTE[1], markersize=12)
    names = [textwrap.fill(f"{len(c.ids)} × {_short(c.heading, 64)}", 38) for c in causes]
    axes.set_yticks(range(len(causes)), names, fontsize=9, parse_math=False)
    axes.set(xlabel="Simulation's id", xlim=(-1, max(record.size, 1)))
    axes.set_ylim(max(len(causes), 1) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not causes:
        axes.text(
            0.5, 0.5, "No simulation failed", transform=axes.transAxes, ha="center", va="center"
        )
    return figure
