"""`jaxenopt report`."""

import argparse
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxenopt import _storage
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.checkpoint import load_run
from jaxenopt.optimisation.record.result import Result, as_text, record_of, rows_of

_TABLE_NAME, _MOST_CAUSES = "simulations.csv", 3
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


def _is_a_reports(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARKS[path.suffix] in file.read(200)


def _successes(table: bytes) -> set[frozenset[tuple[str, str]]]:
    """What each simulation that succeeded was given and gave."""
    headings, *rows = _storage.csv_rows(table.decode(errors="replace"))
    cells = (dict(zip(headings, row, strict=False)) for row in rows)
    return {
        frozenset(item for item in row.items() if item[1] and item[0] not in _COSTS)
        for row in cells
        if not row.get("error")
    }


def _first_free(names: Iterator[Path], is_ours: Callable[[Path], bool]) -> Path:
    """The first path that is unused, or holds an earlier report of this run."""
    usual = next(names)
    if usual.exists() and not _is_a_reports(usual):
        raise FileExistsError(f"{usual} is not from a report. Pass --out or --overwrite.")
    paths = itertools.chain([usual], names)
    return next(p for p in paths if not p.exists() or (_is_a_reports(p) and is_ours(p)))


def _destinations(folder: Path, stem: str, run: str, table: bytes) -> tuple[Path, Path]:
    """Where the table and the page can go, so that no other run's simulations are lost."""

    def stems() -> Iterator[str]:
        return (f"{stem}.{number}" if number > 1 else stem for number in itertools.count(1))

    own, usual = _successes(table), folder / _TABLE_NAME
    tables = itertools.chain([usual], (folder / f"{name}.{_TABLE_NAME}" for name in stems()))
    chosen = _first_free(tables, lambda path: _successes(path.read_bytes()) <= own)

    def is_ours(page: Path) -> bool:
        """A page that does not name its run was written together with the usual table."""
        named = re.search(rb'<meta name="run" content="(\w+)">', page.read_bytes())
        return named[1] == run.encode() if named else chosen == usual and usual.exists()

    return chosen, _first_free((folder / f"{name}.html" for name in stems()), is_ours)


def _table(result: Result) -> bytes:
    frame = result.simulations.astype(object)  # type: ignore[union-attr]
    rows = frame.where(frame.notna(), None).itertuples(index=False)
    return _storage.csv_bytes([list(frame), *rows])


def _run(options: argparse.Namespace) -> None:
    from jaxenopt.cli.report_page import page

    result, folder = load_run(options.checkpoint), options.out or options.checkpoint.parent
    record, content, stem = record_of(result), _table(result), options.checkpoint.stem
    table, html = folder / _TABLE_NAME, folder / f"{stem}.html"
    if not options.overwrite:
        table, html = _destinations(folder, stem, record.about["run"], content)
    _storage.prepare_folder(folder)
    rows = [row for row in rows_of(result) if row[0] != "First error"]
    causes = views.causes(record)[:_MOST_CAUSES]
    print(as_text(rows + [(f"{len(c.ids)} failed", c.heading[:200]) for c in causes]))
    text = page(result, options.checkpoint.name).encode(errors="backslashreplace")
    _storage.write_together({table: content, html: text})
    print(f"\nWrote {table} and {html}.")
