"""The commands that draw. They import matplotlib late, so that `--help` is quick."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxenopt import _storage
from jaxenopt.cli.arguments import separated
from jaxenopt.studies.results import load_study, summary_table

if TYPE_CHECKING:
    import xarray

_STUDY_FIGURES = {
    "rmse": ("rmse", "size"),
    "bias": ("bias", "size"),
    "rmse_by_evaluations": ("rmse", "evaluations"),
    "within_by_evaluations": ("within", "evaluations"),
    "rmse_by_spread": ("rmse", "spread"),
    "bias_by_spread": ("bias", "spread"),
}


def add_drawing_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `plot` and `rastrigin` to the parser."""
    plot = commands.add_parser(
        "plot",
        help="redraw the figures of a saved study",
        description="Redraw the figures of a saved study.",
    )
    plot.set_defaults(run=_plot)
    plot.add_argument("folder", type=Path, metavar="DIR", help="the --out of `jaxenopt study`")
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


def draw_study(
    errors: "xarray.Dataset", folder: Path, objectives: Sequence[str] | None = None
) -> None:
    """Write a study's figures as PDF and PNG."""
    from jaxenopt.plots.study import study_errors
    from jaxenopt.plots.style import save_figure

    for name, (score, against) in _STUDY_FIGURES.items():
        paths = folder / f"{name}.pdf", folder / f"{name}.png"
        if score in errors and (against != "spread" or errors.sizes.get("spread", 1) > 1):
            save_figure(study_errors(errors, score, against=against, objectives=objectives), *paths)
        else:
            for path in paths:
                path.unlink(missing_ok=True)  # It is of a study that is gone.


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
        paths = [options.out / "rastrigin.pdf", options.out / "rastrigin.png"]
    _storage.prepare_folder(paths[0].parent)
    save_figure(rastrigin_descent(options.key), *paths)
    print("Wrote", " and ".join(map(str, paths)))
