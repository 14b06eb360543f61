"""`jaxenopt report`."""

import argparse
from collections.abc import Callable, Iterable
from itertools import chain, count
from pathlib import Path

from jaxenopt import _storage
from jaxenopt.cli.report_page import page
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.checkpoint import load_run
from jaxenopt.optimisation.record.result import as_text, record_of, rows_of

_TABLE_NAME = "simulations.csv"
_MOST_CAUSES = 3
_COSTS = "duration", "attempts"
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
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files of these names, whoever wrote them"
    )


def _successes(table: bytes) -> set[frozenset[tuple[str, str]]]:
    """What each simulation that succeeded was given and gave."""
    headings, *rows = _storage.csv_rows(table.decode(errors="replace"))
    cells = (dict(zip(headings, row, strict=False)) for row in rows)
    return {
        frozenset(item for item in row.items() if item[1] and item[0] not in _COSTS)
        for row in cells
        if not row.get("error")
    }


def _first_free(usual: Path, others: Iterable[str], is_ours: Callable[[bytes], bool]) -> Path:
    """The first of these names that is unused, or holds an earlier report of this run."""
    for path in chain([usual], map(usual.with_name, others)):
        if not path.exists():
            break
        content = path.read_bytes()
        if _MARKS[path.suffix] in content[:200]:
            if is_ours(content):
                break
        elif path == usual:
            raise FileExistsError(f"{usual} is not from a report. Pass --out or --overwrite.")
    return path


def _run(options: argparse.Namespace) -> None:
    result = load_run(options.checkpoint)
    record = record_of(result)
    frame = result.simulations.astype(object)  # type: ignore[union-attr]
    cells = frame.where(frame.notna(), None).itertuples(index=False)
    content = _storage.csv_bytes([list(frame), *cells])
    folder = options.out or options.checkpoint.parent
    stem = options.checkpoint.stem
    table = folder / _TABLE_NAME
    html = folder / f"{stem}.html"
    if not options.overwrite:  # No other run's simulations may be lost.
        stems = chain([stem], (f"{stem}.{number}" for number in count(2)))
        tables = (f"{name}.{_TABLE_NAME}" for name in stems)
        table = _first_free(table, tables, lambda old: _successes(old) <= _successes(content))
        pages = (f"{stem}.{number}.html" for number in count(2))
        html = _first_free(html, pages, lambda old: record.about["run"].encode() in old)
    _storage.prepare_folder(folder)
    rows = [row for row in rows_of(result) if row[0] != "First error"]
    causes = views.causes(record)[:_MOST_CAUSES]
    print(as_text(rows + [(f"{len(c.ids)} failed", c.heading[:200]) for c in causes]))
    text = page(result, options.checkpoint.name).encode(errors="backslashreplace")
    _storage.write_together({table: content, html: text})
    print(f"\nWrote {table} and {html}.")
