"""`jaxenopt study`, and the commands that draw. They import matplotlib late, for a quick start."""

import argparse
import inspect
import re
import time
from collections.abc import Container, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from jaxenopt import _storage
from jaxenopt._parallel import ExecutorLike
from jaxenopt.cli.arguments import (
    count,
    find_estimator,
    find_problem,
    looks_like_a_problem,
    plain_name,
    separated,
    split,
)
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.problems.hermite import PAPER_REGS, PAPER_SIZES, PAPER_STUDY
from jaxenopt.problems.problem import altered
from jaxenopt.sampling.schemes import SCHEMES
from jaxenopt.studies import results
from jaxenopt.studies.results import load_study, summary_table
from jaxenopt.studies.study import study

if TYPE_CHECKING:
    import xarray


_STUDY_FIGURES = {
    "rmse": ("rmse", None),
    "bias": ("bias", None),
    "rmse_by_evaluations": ("rmse", "evaluations"),
    "within_by_evaluations": ("within", "evaluations"),
    "rmse_by_spread": ("rmse", "spread"),
    "bias_by_spread": ("bias", "spread"),
    "runs": ("fresh_value", "evaluations"),
}


def add_drawing_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `plot` and `rastrigin` to the parser."""
    plot = commands.add_parser(
        "plot",
        help="redraw the figures of a saved study",
        description="Redraw the figures of a saved study.",
    )
    plot.set_defaults(run=_plot)
    plot.add_argument(
        "folder", type=Path, metavar="DIR", help="as from `jaxenopt study` or eo.save_study"
    )
    plot.add_argument("--objectives", **separated(str), metavar="NAME", help="one for each panel")

    draw = commands.add_parser(
        "rastrigin",
        help="draw the paper's figure of descent on Rastrigin",
        description="Draw the paper's figure of descent on Rastrigin.",
    )
    draw.set_defaults(run=_rastrigin)
    draw.add_argument(
        "--out",
        type=Path,
        default=Path(),
        metavar="PATH",
        help="a .pdf, .png or .svg file, or a folder for rastrigin.pdf and .png (default: here)",
    )
    draw.add_argument("--key", type=int, default=0, help="the seed of the ensemble (default: 0)")


def _files(folder: Path, name: str) -> list[Path]:
    return [folder / f"{name}.pdf", folder / f"{name}.png"]


def _figures(folder: Path, scores: Container[object], spreads: int) -> list[str]:
    """The names of a study's figures, if no file of the user's is in their way."""
    names = [
        name
        for name, (score, against) in _STUDY_FIGURES.items()
        if score in scores and (against != "spread" or spreads > 1)
    ]
    results.refuse_foreign(*(path for name in names for path in _files(folder, name)))
    return names


def draw_study(
    errors: "xarray.Dataset", folder: Path, objectives: Sequence[str] | None = None
) -> None:
    """Write a study's figures as PDF and PNG."""
    from jaxenopt.plots.study import compared_runs, study_errors
    from jaxenopt.plots.style import save_figure

    wanted = _figures(folder, errors, errors.sizes.get("spread", 1))
    for name, (score, against) in _STUDY_FIGURES.items():
        paths = _files(folder, name)
        if name not in wanted:
            for path in list(filter(results.is_ours, paths)):
                path.unlink(missing_ok=True)  # It is of a study that is gone.
        elif name == "runs":
            save_figure(compared_runs(errors), *paths)
        else:
            save_figure(study_errors(errors, score, against=against, objectives=objectives), *paths)


def _plot(options: argparse.Namespace) -> None:
    errors = load_study(options.folder)
    folder = options.folder if options.folder.is_dir() else options.folder.parent
    _storage.prepare_folder(folder)
    draw_study(errors, folder, options.objectives)
    print(f"{summary_table(errors, options.objectives)}\nWrote figures to {folder}.")


def _rastrigin(options: argparse.Namespace) -> None:
    from jaxenopt.plots.paper import rastrigin_descent
    from jaxenopt.plots.style import save_figure

    paths = [options.out]
    if options.out.suffix.lower() not in (".pdf", ".png", ".svg"):
        paths = _files(options.out, "rastrigin")
    results.refuse_foreign(*paths)
    _storage.prepare_folder(paths[0].parent)
    save_figure(rastrigin_descent(options.key), *paths)
    print("Wrote", " and ".join(map(str, paths)))


_OF_STUDY = inspect.signature(study).parameters


def _share(text: str) -> float:
    """A number, which may be written as 2%."""
    with suppress(ValueError):
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.02")


def _bytes(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*) *([kmgt]?)(?:i?b)?", text.strip().lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount such as 500MB or 4GB")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def add_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `study` to the parser."""
    parser = commands.add_parser(
        "study",
        help="measure the estimators' errors over many seeds",
        description="Measure the estimators' errors over many seeds. The defaults are the paper's "
        "experiment, unless the problem has its own. The same command resumes after an "
        "interruption, and more --seeds extend it. Lists may have spaces or commas between "
        "their values.",
    )
    parser.set_defaults(run=_run)
    # fmt: off
    add = parser.add_argument
    add("problem", nargs="?",
        help="hermite[:ORDERS] (the paper's polynomials, and the default), bilinear, "
        "rosenbrock[:D], waterflood[:GRID,PERIODS], channels[:GRID,PERIODS] (the waterflood with "
        "a channel), or your own FILE.py:NAME")
    add("--out", type=Path, default=Path("results"), metavar="DIR",
        help="the folder for tables, figures and progress (default: results)")
    add("--overwrite", action="store_true", help="replace the study that DIR holds")
    add("--quiet", action="store_true", help="show no progress bar and no table")

    add = parser.add_argument_group("what to measure").add_argument
    add("--seeds", type=count, metavar="COUNT",
        help="repetitions (default: 10000, or with --precision a cap of 1000000)")
    add("--precision", type=_share, metavar="SHARE",
        help="draw seeds until each standard error is this share of its RMS error, such as 0.02")
    add("--key", type=int, default=0, help="the seed of all random draws (default: 0)")
    add("--sizes", **separated(count), metavar="N",
        help=f"ensemble sizes (default: {str(PAPER_SIZES)[1:-1]})")
    add("--budgets", **separated(count), metavar="COUNT",
        help="in place of sizes: evaluations, with which each estimator gets the largest N it can")
    add("--regs", **separated(float), metavar="REG",
        help=f"values of the damping λ (default: {str(PAPER_REGS)[1:-1]})")
    add("--estimators", **separated(str), metavar="NAME",
        help=f"from {', '.join(BUILT_IN)}, or FILE.py:NAME. With :auto after it, one finds its "
        "own λ (default: the paper's ten)")
    add("--spreads", **separated(float), metavar="FACTOR",
        help="factors on the controls' spread (default: only the problem's own)")
    add("--sampling", nargs="+", default=["random"], metavar="SCHEME",
        help=f"of the controls, one or more of {', '.join(SCHEMES)} (default: random)")
    add("--group-size", type=count, default=2, metavar="K",
        help="points a realisation for generalized_stosag, hybrid and average_lls (default: 2)")
    add("--no-center", dest="center", action="store_false", help="leave the controls uncentred")
    add("--realisations", type=count, metavar="M", help="a seed's (default: as many as members)")
    add("--truth-over", type=plain_name, choices=("distribution", "ensemble"),
        default="distribution",
        help="average the truth over all x (default), or over each seed's own")
    add("--unblurred-truth", dest="blurred_truth", action="store_false",
        help="take the truth at the controls' mean, and not averaged over their spread")
    add("--truth-draws", type=count, metavar="COUNT", help="gradients to average for the truth")
    add("--dtype", type=plain_name, choices=("float64", "float32"), default="float64",
        help="default: float64")

    add = parser.add_argument_group("how to run it, which changes only the rounding").add_argument
    add("--memory", type=_bytes, metavar="AMOUNT",
        help="for arrays, such as 4GB (default: 1GB, or up to 90%% of what a GPU has free)")
    add("--chunk-size", type=count, metavar="SEEDS", help="in one compiled call (default: as fit)")
    add("--workers", type=count, metavar="COUNT", help="threads (default: one a core or GPU)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    # fmt: on


def _cluster(address: str | None) -> AbstractContextManager[ExecutorLike | None]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install jaxenopt's dask extra.") from None
    except OSError:
        raise OSError(f"No Dask scheduler answers at {address}. Check the address.") from None


def _run(options: argparse.Namespace) -> None:
    started = time.monotonic()
    checkpoint = options.out / "checkpoint.npz"
    # In `--sampling sobol rosenbrock`, the last word is the problem.
    words = options.sampling
    if options.problem is None and words[1:] and looks_like_a_problem(words[-1]):
        options.problem = words.pop()
    schemes = list(map(plain_name, split(words)))
    options.sampling = schemes[0] if len(schemes) == 1 else schemes
    with jax.enable_x64(True):  # So that constants in the user's file keep their precision.
        problem = find_problem(options.problem or "hermite")
        options.estimators = options.estimators and list(map(find_estimator, options.estimators))
    defaults = {**PAPER_STUDY, **(problem.study_defaults or {})}
    options.problem = altered(problem, study_defaults=defaults)
    given = {name: value for name, value in vars(options).items() if name in _OF_STUDY}
    results.refuse_existing(options.out, options.overwrite or checkpoint.exists())
    _figures(options.out, ("rmse", "bias", "within"), len(options.spreads or ()))
    with _cluster(options.scheduler) as executor:
        errors = study(
            executor=executor, checkpoint=checkpoint, progress=not options.quiet, **given
        )
    results.save_study(errors, options.out, overwrite=True)
    draw_study(errors, options.out)
    if not options.quiet:
        print(summary_table(errors))
        print(f"Wrote tables and figures to {options.out} in {time.monotonic() - started:.0f} s.")
