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
from jaxenopt.optimisation.methods import estimates_steps
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import EARLIER, Record
from jaxenopt.optimisation.record.result import Result, record_of
from jaxenopt.optimisation.record.summary import printable
from jaxenopt.plots.style import BLUE, GREY, ORANGE, PALETTE, panels

_MOST_NAMED, _MOST_CAUSES = 60, 10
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


def _keep_in_view(axes: Axes, dots: np.ndarray) -> None:
    """A few penalty values must not flatten everything else."""
    dots = dots[np.isfinite(dots)]
    low, high = np.percentile(dots, [10, 90]) if len(dots) else (0, 0)
    usual = dots[np.abs(dots - (low + high) / 2) <= 20 * (high - low)]
    if high > low and len(usual) < len(dots):
        axes.set_ylim(usual.min() - 0.05 * np.ptp(usual), usual.max() + 0.05 * np.ptp(usual))
        axes.set_title(
            f"{len(dots) - len(usual)} values are off the scale", fontsize=9, loc="right"
        )


@_plain_text
def run_progress(result: Result) -> Figure:
    """The objective, and each output that is constrained, against the simulations so far."""
    record, history = record_of(result), result.history
    rows, limited = record.columns(), _outputs_limited(record)
    earlier = sum(len(round_.ids) for round_ in record.rounds if round_.purpose == EARLIER)
    sound = np.flatnonzero(rows["finished"] & ~rows["errors"].astype(bool))
    figure, all_axes = panels(1 + len(limited), 5.0 if limited else 7.0, 3.8)
    series = [(views.objective_name(record), views.objective_of(record, rows["outputs"]))]
    series += [(limits[0].name, rows["outputs"][:, column]) for column, limits in limited.items()]
    for axes, (name, values) in zip(all_axes, series, strict=True):
        dots: Keywords = {
            "color": GREY,
            "alpha": 0.35,
            "markersize": 4,
            "rasterized": len(sound) > 2000,
        }
        axes.plot(sound + 1 - earlier, values[sound], ".", label="one simulation", **dots)
        axes.set(xlabel="Simulations", ylabel=_short(name, 40))
        axes.grid(alpha=0.25)
        _keep_in_view(axes, values[sound])
    each: Keywords = {"color": ORANGE, "marker": "o", "markersize": 3, "linewidth": 1}
    steps = "the model's estimate" if estimates_steps(result.method) else "all realisations"
    all_axes[0].plot(history.evaluations, history.value, label=f"{steps}, each step", **each)
    all_axes[0].step(
        history.evaluations, history.best_value, BLUE, where="post", label="best point"
    )
    for axes, limits in zip(all_axes[1:], limited.values(), strict=True):
        for limit in limits:
            axes.plot(history.evaluations, limit.by_step, **each)
            axes.step(history.evaluations, limit.best_by_step, BLUE, where="post")
            axes.axhline(limit.bound, color="black", linestyle="--", linewidth=1)
        axes.set_title(", ".join(_short(str(limit), 40) for limit in limits), fontsize=10)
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
