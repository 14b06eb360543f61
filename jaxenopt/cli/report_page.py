"""A run's report, as one HTML page that loads nothing and runs nothing."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import Record
from jaxenopt.optimisation.record.result import (
    Result,
    as_html,
    printable,
    record_of,
    rows_of,
    rows_of_evaluation,
)
from jaxenopt.plots.run import (
    run_controls,
    run_failures,
    run_outcomes,
    run_progress,
    run_validation,
)

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="jaxenopt">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: white;
       max-width: 66em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse }
th, td { padding: 0.2em 1.2em 0.2em 0; text-align: right }
th { overflow-wrap: normal }
tr > :first-child { text-align: left }
pre { background: #f5f5f5; padding: 0.8em; white-space: pre-wrap; font-size: 13px }
summary { cursor: pointer }
</style>
"""
_MOST_LISTED = 20


def _image(draw: Callable[[Result], Figure], result: Result, description: str) -> str:
    """A figure as an SVG image, in which no text of a user's can act as markup."""
    figure, content = draw(result), io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(content, format="svg", dpi=150)
    plt.close(figure)
    data = base64.b64encode(content.getvalue()).decode()
    return f'<p><img alt="{description}" src="data:image/svg+xml;base64,{data}"></p>'


def _row(cell: str, texts: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{cell}>{escape(text)}</{cell}>' for text in texts)}</tr>"


def _controls(record: Record) -> str:
    layout, settings = record.controls, record.about["settings"]
    best = record.steps[-1].controls if record.steps else settings["start"]
    columns = np.array([settings["start"], best, *settings["bounds"]], float)[:, layout.order]
    rows = [_row("th", ["Control", "Start", "Best point", "Lower bound", "Upper bound"])]
    for name, values in zip(layout.names, columns.T, strict=True):
        rows.append(_row("td", [name, *(f"{value:.6g}" for value in values)]))
    return f"<details open><summary>As numbers</summary><table>{''.join(rows)}</table></details>"


def _validation(result: Result) -> str:
    if result.validation is None:
        return ""
    return (
        "<h2>Validation</h2><p>The run never saw these realisations, so they show what the best "
        "point is worth on new ones. A figure after ± is one standard error.</p>"
        + as_html(rows_of_evaluation(result.validation))
        + _image(run_validation, result, "Each of them at the start and at the best point")
    )


def _some(items: list[int] | list[str]) -> str:
    return escape(", ".join(map(str, items[:_MOST_LISTED]))) + ", …" * (len(items) > _MOST_LISTED)


def _cause(cause: views.Cause) -> str:
    return (
        f"<h3>{len(cause.ids)} × {escape(cause.heading[:300])}</h3>"
        f"<p>Realisations: {_some(cause.realisations)}<br>Simulations: {_some(cause.ids)}</p>"
        f"<details open><summary>The whole error of simulation {cause.ids[0]}</summary>"
        f"<pre>{escape(printable(cause.example))}</pre></details>"
    )


def page(result: Result, title: str) -> str:
    """The whole page."""
    record = record_of(result)
    causes = views.causes(record)
    parts = [
        f'{_HEAD}<meta name="run" content="{escape(record.about["run"])}">',
        f"<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>",
        as_html(rows_of(result)),
        "<h2>Progress</h2><p>Grey dots are single simulations. The orange line is the robust value "
        "at each step's point, which a method may only estimate. The blue line belongs "
        "to the best point that has been run on every realisation, where a feasible point beats "
        "any that is not.</p>",
        _image(run_progress, result, "The objective and each constraint against simulations"),
        "<h2>Realisations</h2>",
        _image(run_outcomes, result, "Each realisation at the start and at the best point"),
        _validation(result),
        "<h2>Controls</h2>",
        _image(run_controls, result, "Each control at the start and at the best point"),
        _controls(record),
        "<h2>Failures</h2>",
        _image(run_failures, result, "Failures by cause") if causes else "<p>None.</p>",
        *map(_cause, causes),
        "</body></html>\n",
    ]
    return "\n".join(parts)
