"""Parses the command line, and turns errors into one-line messages."""

import argparse
import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxenopt._version import __version__
from jaxenopt.cli import benchmark, figures, report, study
from jaxenopt.cli.cache import program_cache


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxenopt", description="Ensemble gradients for robust optimisation, in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxenopt {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    study.add_command(commands)
    figures.add_commands(commands)
    report.add_command(commands)
    benchmark.add_command(commands)
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache",
            dest="cache",
            action="store_false",
            help="neither use nor keep compiled programs in your cache folder",
        )
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"jaxenopt: warning: {message}", file=sys.stderr)


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Tracing and drawing make many small objects, and little garbage to look for."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Not every console can print λ.
    try:
        with warnings.catch_warnings(), program_cache(options.cache), _rare_collections():
            warnings.showwarning = _show_warning
            options.run(options)
    except KeyboardInterrupt:
        print("\njaxenopt: interrupted. For a study, the same command resumes.", file=sys.stderr)
        return 130
    except Exception as error:  # A user's own loss can raise anything.
        if options.debug:
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        cause = error if expected else f"{type(error).__name__}: {error} (--debug shows where)"
        print(f"jaxenopt: error: {cause}", file=sys.stderr)
        return 2
    return 0


def command() -> int:
    """`main`, for a process that ends with it."""
    code = main()
    gc.freeze()  # Otherwise Python spends a second on collecting what is about to vanish.
    return code
