"""`jaxenopt report`."""

import argparse
from pathlib import Path

from jaxenopt import _storage
from jaxenopt.optimisation.record import summary, views
from jaxenopt.optimisation.record.checkpoint import load_run
from jaxenopt.optimisation.record.result import Result, record_of

_TABLE_NAME, _MOST_CAUSES = "simulations.csv", 3
# How the files that an earlier report wrote begin.
_MARKS = {".csv": b"id,round,realisation,", ".html": b'<meta name="generator" content="jaxenopt">'}


def add_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `report` to the parser."""
    parser = commands.add_parser(
        "report",
        help="summarise a run of minimize or maximize",
        description=f"Summarise a finished or a running run, and write {_TABLE_NAME} and an HTML "
        "page that is named after the checkpoint.",
    )
    parser.set_defaults(run=_run)
    parser.add_argument("checkpoint", type=Path, metavar="FILE", help="the run's checkpoint")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: the folder of FILE")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files that no report has written"
    )


def _refuse_foreign(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if _MARKS[path.suffix] not in file.read(200):
                raise FileExistsError(f"{path} is not from a report. Pass --out or --overwrite.")


def _table(result: Result) -> bytes:
    frame = result.simulations.astype(object)  # type: ignore[union-attr]
    rows = frame.where(frame.notna(), None).itertuples(index=False)
    return _storage.csv_bytes([list(frame), *rows])


def _run(options: argparse.Namespace) -> None:
    from jaxenopt.cli.report_page import page

    result, folder = load_run(options.checkpoint), options.out or options.checkpoint.parent
    table, html = folder / _TABLE_NAME, folder / f"{options.checkpoint.stem}.html"
    for path in () if options.overwrite else (table, html):
        _refuse_foreign(path)
    _storage.prepare_folder(folder)
    record = record_of(result)
    rows = [row for row in summary.rows_of(result, record) if row[0] != "First error"]
    causes = views.causes(record)[:_MOST_CAUSES]
    print(summary.as_text(rows + [(f"{len(c.ids)} failed", c.heading[:200]) for c in causes]))
    text = page(result, options.checkpoint.name).encode(errors="backslashreplace")
    _storage.write_together({table: _table(result), html: text})
    print(f"\nWrote {table} and {html}.")
