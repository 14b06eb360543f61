"""`jaxenopt report`: a run's summary, its table, and one HTML page that loads and runs nothing."""

import argparse
import base64
import csv
import io
from collections.abc import Callable
from html import escape
from itertools import chain, count
from pathlib import Path
from typing import Any

from jaxenopt import _storage
from jaxenopt._version import __version__
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.checkpoint import load_run
from jaxenopt.optimisation.record.result import (
    Result,
    as_html,
    as_text,
    printable,
    record_of,
    rows_of,
    rows_of_evaluation,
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


def _image(figure: Any, description: str) -> str:
    """A figure as an SVG image, in which no text of a user's can act as markup."""
    from jaxenopt.plots.style import as_svg

    data = base64.b64encode(as_svg(figure)).decode()
    return f'<p><img alt="{description}" src="data:image/svg+xml;base64,{data}"></p>'


def _some(items: list[int] | list[str]) -> str:
    return escape(", ".join(map(str, items[:_MOST_LISTED]))) + ", …" * (len(items) > _MOST_LISTED)


def _cause(cause: views.Cause) -> str:
    return (
        f"<h3>{len(cause.ids)} × {escape(cause.heading[:300])}</h3>"
        f"<p>Realisations: {_some(list(cause.realisations))}<br>Simulations: {_some(cause.ids)}</p>"
        f"<details open><summary>The whole error of simulation {cause.ids[0]}</summary>"
        f"<pre>{escape(printable(cause.example))}</pre></details>"
    )


def page(result: Result, title: str) -> str:
    """The whole page."""
    import pandas

    from jaxenopt.plots import run  # matplotlib is slow to import.

    record = record_of(result)
    causes = views.causes(record)
    headings = pandas.Index(["Start", "Best point", "Lower bound", "Upper bound"], name="Control")
    controls = pandas.DataFrame(run.controls_of(record).T, record.controls.names, headings)
    table = controls.to_html(float_format="{:.6g}".format, bold_rows=False, border=0)
    validation = ""
    if result.validation is not None:
        validation = (
            "<h2>Validation</h2><p>The run never saw these realisations, so they show what the "
            "best point is worth on new ones. A figure after ± is one standard error.</p>"
            + as_html(rows_of_evaluation(result.validation))
            + _image(run.run_validation(result), "Each of them at the start and at the best point")
        )
    parts = [
        f'{_HEAD}<meta name="run" content="{escape(record.about["run"])}">',
        f'<meta name="jaxenopt" content="{__version__}">',
        f"<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>",
        as_html(rows_of(result)),
        "<h2>Progress</h2><p>Grey dots are single simulations. The orange line is the robust value "
        "at each step's point, which a method may only estimate. The blue line belongs "
        "to the best point that has been run on every realisation, where a feasible point beats "
        "any that is not.</p>",
        _image(run.run_progress(result), "The objective and each constraint against simulations"),
        "<h2>Realisations</h2>",
        _image(run.run_outcomes(result), "Each realisation at the start and at the best point"),
        validation,
        "<h2>Controls</h2>",
        _image(run.run_controls(result), "Each control at the start and at the best point"),
        f"<details open><summary>As numbers</summary>{table}</details>",
        "<h2>Failures</h2>",
        _image(run.run_failures(result), "Failures by cause") if causes else "<p>None.</p>",
        *map(_cause, causes),
        "</body></html>\n",
    ]
    return "\n".join(parts)


_TABLE_NAME = "simulations.csv"
_MOST_CAUSES = 3
# Validation comes last, so its ids move on. None is the heading of cells that have none.
_LEFT_OUT = "id", "round", "duration", "attempts", None
# How the files that an earlier report wrote begin.
_MARKS = {".csv": b"id,round,realisation,", ".html": b'<meta name="generator" content="jaxenopt">'}


def add_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `report` to the parser."""
    parser = commands.add_parser(
        "report",
        help="summarise a run of minimize or maximize",
        description=f"Summarise a finished or a running run, and write {_TABLE_NAME} and an HTML "
        "page that is named after the checkpoint. Another run's report is left as it is, and this "
        "one then gets other names.",
    )
    parser.set_defaults(run=_run)
    parser.add_argument("checkpoint", type=Path, metavar="FILE", help="the run's checkpoint")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: the folder of FILE")
    parser.add_argument("--overwrite", action="store_true", help="replace another run's report")


@_storage.long_cells()
def _facts(table: bytes) -> set[object]:
    """The headings, and what each simulation that succeeded was given and gave."""
    rows = csv.DictReader(io.StringIO(table.decode(errors="replace"), newline=""))
    return set(rows.fieldnames or ()) | {
        frozenset((name, cell) for name, cell in row.items() if cell and name not in _LEFT_OUT)
        for row in rows
        if not row.get("error")
    }


def _is_marked(path: Path) -> bool:
    return _MARKS[path.suffix] in _storage.beginning(path)[:200]


def _first_free(usual: Path, stem: str, ending: str, may_go: Callable[[bytes], bool]) -> Path:
    """The first name that is unused, or holds a report's file that may be replaced."""
    if usual.exists() and not _is_marked(usual):
        raise FileExistsError(
            f"{usual} is not from a report, so not even --overwrite replaces it. Move it away, or "
            "pass --out."
        )
    numbered = (f"{stem}.{number}.{ending}" for number in count(2))
    paths = map(usual.with_name, chain([usual.name, f"{stem}.{ending}"], numbered))
    return next(p for p in paths if not p.exists() or (_is_marked(p) and may_go(p.read_bytes())))


def _run(options: argparse.Namespace) -> None:
    result = load_run(options.checkpoint)
    record = record_of(result)
    frame = views.as_frame(record, with_validation=True).astype(object)
    cells = frame.where(frame.notna(), None).itertuples(index=False)
    content = _storage.csv_bytes([list(frame), *cells])
    folder = options.out or options.checkpoint.parent
    stem = options.checkpoint.stem
    # A table with no page beside it is the user's own export. Nor may another run's be lost.
    has_report = any(map(_is_marked, folder.glob("*.html")))
    table = _first_free(
        folder / _TABLE_NAME,
        stem,
        _TABLE_NAME,
        lambda old: has_report and (options.overwrite or _facts(old) <= _facts(content)),
    )
    html = _first_free(
        folder / f"{stem}.html",
        stem,
        "html",
        lambda old: options.overwrite or record.about["run"].encode() in old,
    )
    _storage.prepare_folder(folder)
    rows = [row for row in rows_of(result) if row[0] != "First error"]
    causes = views.causes(record)[:_MOST_CAUSES]
    print(as_text(rows + [(f"{len(c.ids)} failed", c.heading[:200]) for c in causes]))
    text = page(result, options.checkpoint.name).encode(errors="backslashreplace")
    _storage.write_together({table: content, html: text})
    print(f"\nWrote {table} and {html}.")
