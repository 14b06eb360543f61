"""`jaxenopt study`."""

import argparse
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from jaxenopt.cli.figures import draw_study
from jaxenopt.cli.loading import find_estimator, find_problem, forget_files
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.sampling.schemes import SCHEMES
from jaxenopt.studies import results
from jaxenopt.studies.run import study
from jaxenopt.studies.settings import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SIZES

_CHECKPOINT_NAME = "checkpoint.npz"
_PASSED_ON = (
    "sizes", "regs", "seeds", "key", "sampling", "center", "realisations", "truth_over",
    "truth_draws", "dtype", "memory", "chunk_size", "workers", "overwrite",
)  # fmt: skip


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _bytes(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*) *([kmgt]?)(?:i?b)?", text.strip().lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount such as 500MB or 4GB")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def _spaced(values: Any) -> str:
    return " ".join(f"{value:g}" for value in values)


def add_command(commands: Any) -> None:
    """Add `study` to the parser."""
    parser = commands.add_parser(
        "study",
        help="measure the estimators' errors over many seeds",
        description="Measure the estimators' errors over many seeds. The defaults are the paper's "
        "experiment. The same command resumes after an interruption, and more --seeds extend it.",
    )
    parser.set_defaults(run=_run)
    # fmt: off
    add = parser.add_argument
    add("problem", nargs="?", default="hermite",
        help="hermite (default), bilinear, rosenbrock, rosenbrock:D, or your own FILE.py:NAME")
    add("--out", type=Path, default=Path("results"), metavar="DIR",
        help="the folder for tables, figures and progress (default: results)")
    add("--overwrite", action="store_true", help="replace the study that DIR holds")
    add("--quiet", action="store_true", help="show no progress bar and no table")

    add = parser.add_argument_group("what to measure").add_argument
    add("--seeds", type=_count, default=10_000, help="default: 10000; the paper has 1000000")
    add("--key", type=int, default=0, help="the seed of all random draws (default: 0)")
    add("--sizes", type=_count, nargs="+", default=PAPER_SIZES, metavar="N",
        help=f"ensemble sizes (default: {_spaced(PAPER_SIZES)})")
    add("--regs", type=float, nargs="+", default=PAPER_REGS, metavar="REG",
        help=f"Tikhonov parameters (default: {_spaced(PAPER_REGS)})")
    add("--estimators", nargs="+", default=PAPER_ESTIMATORS, metavar="NAME",
        help=f"from {', '.join(BUILT_IN)}, or FILE.py:NAME (default: the paper's ten)")
    add("--sampling", choices=SCHEMES, default="random", metavar="SCHEME",
        help=f"of the controls: {', '.join(SCHEMES)} (default: random)")
    add("--no-center", dest="center", action="store_false", help="leave the controls uncentred")
    add("--realisations", type=_count, metavar="M", help="default: as many as members")
    add("--truth-over", choices=("distribution", "ensemble"), default="distribution",
        help="average the truth over all x (default), or over each seed's own")
    add("--truth-draws", type=_count, metavar="COUNT", help="for a truth found by autodiff")
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")

    add = parser.add_argument_group("how to run it, which changes only the rounding").add_argument
    add("--memory", type=_bytes, metavar="AMOUNT", help="for arrays, such as 4GB (default: 1GB)")
    add("--chunk-size", type=_count, metavar="SEEDS", help="default: from the memory")
    add("--workers", type=_count, metavar="COUNT", help="threads (default: one a core or GPU)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    # fmt: on


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install jaxenopt's dask extra.") from None
    try:
        client = Client(address, timeout=10)
    except OSError:
        raise OSError(f"No Dask scheduler answers at {address}. Check the address.") from None
    with client:
        yield client


def _run(options: argparse.Namespace) -> None:
    started, checkpoint = time.monotonic(), options.out / _CHECKPOINT_NAME
    forget_files()
    with jax.enable_x64(True):  # So that constants in the user's file keep their precision.
        problem = find_problem(options.problem)
        estimators = [find_estimator(word) for word in options.estimators]
    if not options.overwrite and not checkpoint.exists():
        results.refuse_existing(options.out)
    with _cluster(options.scheduler) as executor:
        errors = study(
            problem,
            estimators=estimators,
            executor=executor,
            checkpoint=checkpoint,
            progress=not options.quiet,
            **{name: getattr(options, name) for name in _PASSED_ON},
        )
    results.save_study(errors, options.out, overwrite=True)
    draw_study(errors, options.out)
    if not options.quiet:
        print(results.best_reg_table(errors))
        print(f"\nWrote tables and figures to {options.out} in {time.monotonic() - started:.0f} s.")
