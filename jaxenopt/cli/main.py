"""Parses the command line, and turns errors into one-line messages."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import jax
import platformdirs

from jaxenopt._version import __version__
from jaxenopt.cli import benchmark, report, study
from jaxenopt.cli.study import add_drawing_commands

_MOST_CACHED = 64 * 2**20  # Bytes: several studies' programs, and little of a home folder's quota.


def make_parser() -> argparse.ArgumentParser:
    """The parser, from which docs/command.md is written too."""
    parser = argparse.ArgumentParser(
        prog="jaxenopt", description="Ensemble gradients for robust optimisation, in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxenopt {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    study.add_command(commands)
    add_drawing_commands(commands)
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


def _use_cache() -> None:
    """Have JAX keep compiled programs in a folder that nobody else can read or write."""
    folder = platformdirs.user_cache_path("jaxenopt")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    exposed = False
    if os.name == "posix":
        status = folder.stat()
        if status.st_uid != os.geteuid():
            return
        folder.chmod(0o700)
        exposed = bool(status.st_mode & 0o022)  # Then anyone may have put code there.
    programs = list(folder.glob(f"*-{'[0-9a-f]' * 64}-cache"))  # As JAX names them.
    if exposed or sum(map(os.path.getsize, programs)) > _MOST_CACHED:
        for program in programs:
            program.unlink()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")  # Those are folders.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = make_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Not every console can print λ.
    if not options.cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(OSError, RuntimeError):  # The second is for a user with no home.
            _use_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # A full disk or a damaged program only costs time.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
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
    gc.set_threshold(100_000)  # Tracing and drawing make many small objects, and little garbage.
    code = main()
    gc.freeze()  # Otherwise Python spends a second on collecting what is about to vanish.
    return code
