"""Figures of runs: their convergence, and one's progress, realisations, controls and failures."""

import re
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxenopt._types import Keywords
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import Record
from jaxenopt.optimisation.record.result import Result, printable, record_of
from jaxenopt.plots.style import BLUE, GREY, ORANGE, PALETTE, RED, as_typed, estimator_style, panels

# Rows that a page has room for.
_MOST_NAMED = 60
_MOST_CAUSES = 10
_MOST_VECTOR_DOTS = 2000  # More would make an SVG large and slow.
# How far the view reaches beyond the best values for a step, and then for a dot, in its own spans.
_STEPS_SHOWN = 2
_DOTS_SHOWN = 0.5
_LIMIT: Keywords = {"color": "black", "linestyle": "--", "linewidth": 1}
_RUNS = ("-", "o"), ("--", "s"), ("-.", "^"), (":", "D")  # Told apart without their colours.


def _best_so_far(result: Result) -> np.ndarray:
    """A row for each run: its best values, less those that it later gave up for a worse one."""
    sign = -1 if result._maximize else 1
    best = np.asarray(result.history.best_value)
    losses = sign * best.reshape(-1, best.shape[-1])
    worst_to_come = np.fmax.accumulate(losses[:, ::-1], 1)[:, ::-1]
    kept = np.fmin.accumulate(np.where(losses >= worst_to_come, losses, np.nan), 1)
    if len(kept) > 1:  # One run's gap must not blank a whole batch.
        kept = np.where(np.isnan(kept), worst_to_come, kept)
    return sign * kept


def convergence(results: Result | Mapping[str, Result]) -> Figure:
    """The best robust objective so far against the evaluations, with each step's own as dots.

    The line never gets worse. It leaves out a value that only seemed the best: one that lacked
    failed realisations, broke a constraint, or was a lucky draw of a noisy loss.

    Args:
        results: A result of `minimize` or `maximize`, or a dict of them by label. A batch from
            `vmap` is drawn as its median, with a band from the 10th to the 90th percentile.
    """
    labelled = results if isinstance(results, Mapping) else {"best so far": results}
    if not labelled or not all(isinstance(result, Result) for result in labelled.values()):
        raise TypeError(
            "convergence takes a result of minimize, or a dict of them by label, not "
            f"{results!r:.60}. For the result of study_runs, use compared_runs."
        )
    figure, (axes,) = panels(1, 5.5, 3.8)
    handles = []
    for index, (label, result) in enumerate(labelled.items()):
        history = result.history
        colour = PALETTE[index % len(PALETTE)]
        if label in BUILT_IN:
            colour = estimator_style(label)["color"]
        best = _best_so_far(result)
        cost = np.median(np.reshape(history.evaluations, best.shape), 0)
        low, middle, high = np.percentile(best, [10, 50, 90], 0)
        line, marker = _RUNS[index % len(_RUNS)]
        handles += axes.step(cost, middle, line, where="post", color=colour, label=label)
        if len(best) > 1:
            axes.fill_between(cost, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
        else:
            dots: Keywords = {"color": colour, "alpha": 0.5, "markersize": 3.5}
            axes.plot(cost, np.ravel(history.value), marker, label="each step", **dots)
    low, high = axes.dataLim.intervaly
    if low > 0 and high > 100 * low:
        axes.set_yscale("log")
    axes.set(xlabel="Evaluations of the loss", ylabel="Robust objective")
    axes.grid(alpha=0.25)
    axes.legend(handles=handles if handles[1:] else [*axes.lines], frameon=False)
    return as_typed(figure)


def _short(name: str, most: int = 30) -> str:
    name = printable(name).replace("\n", " ")
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _told_apart(names: list[str]) -> list[str]:
    """Shortened names that still differ: less the folders that all share, or with positions."""
    paths = [re.split(r"[/\\]", name) for name in names]
    shared = set(paths[0]).intersection(*paths)
    cores = ["/".join(part for part in path if part not in shared) for path in paths]
    for tried in (names, cores):
        short = list(map(_short, tried))
        if len(set(short)) == len(names):
            return short
    return [f"{position}: {name}" for position, name in enumerate(short)]


def _row_panels(count: int, names: list[str], kind: str) -> tuple[Figure, list[Axes]]:
    """Panels with a row for each name."""
    height = 1.5 + 0.2 * min(max(len(names), 4), _MOST_NAMED)
    figure, all_axes = panels(count, 5.0 if count > 1 else 7.0, height)
    for axes in all_axes:
        if len(names) <= _MOST_NAMED:
            axes.set_yticks(range(len(names)), _told_apart(names))
        axes.set(ylabel=kind, ylim=(len(names) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.25)
    return figure, all_axes


def _before_and_after(axes: Axes, before: np.ndarray, after: np.ndarray, label: str) -> None:
    rows = np.arange(len(before))
    axes.hlines(rows, before, after, GREY, linewidth=1)
    axes.plot(before, rows, "o", color=GREY, markerfacecolor="white", label="start")
    axes.plot(after, rows, "o", color=BLUE, label="best point")
    axes.set_xlabel(label)


def _mark_failed(axes: Axes, failed: np.ndarray) -> None:
    for row in np.flatnonzero(failed).tolist():
        axes.text(0.01, row, "failed", transform=axes.get_yaxis_transform(), color=RED, va="center")


def _with_legend(figure: Figure) -> Figure:
    """The figure, with its first panel's legend above all."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside upper center", ncols=5)
    return as_typed(figure)


def _start_and_best(record: Record) -> tuple[np.ndarray, np.ndarray]:
    start = np.array(record.about["settings"]["start"])
    return start, record.steps[-1].controls if record.steps else start


def controls_of(record: Record) -> np.ndarray:
    """The start, the best point and the two bounds, as rows, in the order of the names."""
    rows = *_start_and_best(record), *record.about["settings"]["bounds"]
    return np.array(rows, float)[:, record.controls.order]


class _Quantity(NamedTuple):
    """The objective, or an output that is constrained."""

    name: str
    limits: list[views.Limit]
    values: list[np.ndarray]


def _quantities(record: Record, *tables: np.ndarray) -> list[_Quantity]:
    """The objective and each limited output, with their values in these tables of outputs."""
    objective = [views.objective_of(record, table) for table in tables]
    found = {-1: _Quantity(_short(views.objective_name(record), 40), [], objective)}
    for limit in views.limits(record):
        output = _Quantity(_short(limit.name, 40), [], [table[:, limit.column] for table in tables])
        found.setdefault(limit.column, output).limits.append(limit)
    return list(found.values())


def _less_offsets(values: np.ndarray, realisations: np.ndarray, at_start: np.ndarray) -> np.ndarray:
    """Each value, less how far its realisation was from the mean of all at the start.

    Realisations often differ more than the controls change them. One with no start is unchanged.
    """
    known = np.isfinite(at_start)
    offsets = np.where(known, at_start - at_start[known].sum() / max(known.sum(), 1), 0)
    return values - np.append(offsets, 0)[realisations]  # The mean model's index is −1.


def _with_near(shown: np.ndarray, others: np.ndarray, spans: float) -> np.ndarray:
    """`shown`, and those others that are within so many of its spans of it."""
    near = np.abs(others - others.clip(shown.min(), shown.max())) <= spans * np.ptp(shown)
    return np.append(shown, others[near])


def _keep_in_view(axes: Axes, best: np.ndarray, steps: np.ndarray, dots: np.ndarray) -> None:
    """Scale the axis to the best values, so that no single step or simulation flattens them."""
    best, steps, dots = (values[np.isfinite(values)] for values in (best, steps, dots))
    if len(set(best)) < 2 and len(dots):
        best = np.append(best, np.percentile(dots, [10, 90]))
    if len(set(best)) < 2:
        return
    shown = _with_near(_with_near(best, steps, _STEPS_SHOWN), dots, _DOTS_SHOWN)
    low, high = axes.dataLim.intervaly = shown.min(), shown.max()
    axes.autoscale_view()
    everything = np.append(steps, dots)
    if hidden := sum((everything < low) | (everything > high)):
        axes.set_title(f"{hidden} off the scale", fontsize=9, color=GREY, loc="right")


def run_progress(result: Result) -> Figure:
    """The objective, and each output that is constrained, against the simulations so far.

    Each dot is one simulation, less its realisation's offset: how far that realisation was from the
    mean of all at the start. Dots far from the lines are counted, and not drawn.
    """
    record = record_of(result)
    history = result.history
    rows = record.table()
    sound = np.flatnonzero(rows.succeeded)
    start = _start_and_best(record)[0]
    quantities = _quantities(record, rows.outputs[sound], views.outputs_at(record, start))
    figure, all_axes = panels(len(quantities), 5.0 if quantities[1:] else 7.0, 3.8)
    steps = "the model's estimate" if result.method == "surrogate" else "all realisations"
    for axes, (name, limits, (values, at_start)) in zip(all_axes, quantities, strict=True):
        values = _less_offsets(values, rows.realisations[sound], at_start)
        axes.plot(
            sound + 1 - record.earlier_size,
            values,
            ".",
            label="a simulation, less its realisation's offset",
            color=GREY,
            alpha=0.35,
            markersize=4,
            rasterized=len(sound) > _MOST_VECTOR_DOTS,
        )
        paths = [(limit.by_step, limit.best_by_step) for limit in limits]
        paths = paths or [(history.value, history.best_value)]
        for by_step, best in paths:
            axes.plot(
                history.evaluations,
                by_step,
                "o-",
                label=f"{steps}, each step",
                color=ORANGE,
                markersize=3,
                linewidth=1,
            )
            axes.step(history.evaluations, best, BLUE, where="post", label="best point")
        bounds = [limit.bound for limit in limits]
        for bound in bounds:
            axes.axhline(bound, **_LIMIT)
        axes.set_title(", ".join(_short(str(limit), 40) for limit in limits), fontsize=10)
        axes.set(xlabel="Simulations", ylabel=name)
        axes.grid(alpha=0.25)
        by_step, best = np.hstack(paths)
        _keep_in_view(axes, np.append(best, bounds), by_step, values)
    return _with_legend(figure)


def run_outcomes(result: Result) -> Figure:
    """Each realisation's objective and constrained outputs, at the start and at the best point."""
    record = record_of(result)
    before, after = (views.outputs_at(record, point) for point in _start_and_best(record))
    quantities = _quantities(record, before, after)
    names = views.realisation_names(record)[:-1]
    figure, all_axes = _row_panels(len(quantities), names, "Realisation")
    for axes, (name, limits, values) in zip(all_axes, quantities, strict=True):
        _before_and_after(axes, values[0], values[1], name)
        for limit in limits:
            axes.axvline(limit.bound, **_LIMIT)
    _mark_failed(all_axes[0], np.isnan(after).all(1) & bool(record.steps))
    return _with_legend(figure)


def run_validation(result: Result) -> Figure:
    """Each validation realisation's objective, at the start and at the best point."""
    check = result.validation
    assert check is not None and check.start_values is not None
    names = list(map(str, range(len(check.values))))
    figure, (axes,) = _row_panels(1, names, "Position in validation=")
    objective = _short(views.objective_name(record_of(result)), 40)
    _before_and_after(axes, check.start_values, check.values, objective)
    _mark_failed(axes, np.isnan(check.values))
    return _with_legend(figure)


def run_controls(result: Result) -> Figure:
    """Each control at the start and at the best point, between its bounds."""
    record = record_of(result)
    start, best, lower, upper = table = controls_of(record)
    widths = upper / 2 - lower / 2
    bounded = (widths > 0) & (widths < 1e15)
    label = "Value"
    if bounded.all() and widths.max() > 5 * widths.min():
        start, best, lower, upper = (table - lower) / (upper - lower)
        label = "Share of the way from lower to upper bound"
    figure, (axes,) = _row_panels(1, record.controls.names, "Control")
    rows = np.flatnonzero(bounded & (widths < 50 * np.abs([start, best]).max()))
    if len(rows):
        axes.barh(
            rows, upper[rows] - lower[rows], 0.6, lower[rows], color="#EEEEEE", label="bounds"
        )
    axes.use_sticky_edges = False
    _before_and_after(axes, start, best, label)
    return _with_legend(figure)


def run_failures(result: Result) -> Figure:
    """When simulations failed, with a row for each cause."""
    record = record_of(result)
    causes = views.causes(record)[:_MOST_CAUSES]
    rows = max(len(causes), 1)
    figure, (axes,) = panels(1, 7.0, 1.2 + 0.5 * rows)
    for row, cause in enumerate(causes):
        axes.plot(cause.ids, [row] * len(cause.ids), "|", color=RED, markersize=12)
    names = [textwrap.fill(f"{len(c.ids)} × {_short(c.heading, 64)}", 38) for c in causes]
    axes.set_yticks(range(len(causes)), names, fontsize=9)
    axes.set(xlabel="Simulation's id", xlim=(-1, max(record.size, 1)), ylim=(rows - 0.5, -0.5))
    axes.locator_params("x", integer=True)
    if not causes:
        axes.set_title("No simulation failed")
    return as_typed(figure)
