"""One look for all figures, and one style for each estimator."""

import zlib
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxenopt import _storage

# Paul Tol's muted colours, which suit colour-blind readers. Markers tell them apart in grey too.
_STYLES = {
    "average_gradient": ("#000000", "o", "--"),
    "plain": ("#332288", "s", "-"),
    "fragile": ("#CC6677", "D", "-"),
    "paired": ("#999933", "X", "-"),
    "stosag": ("#117733", "o", "-"),
    "two_sided": ("#88CCEE", "^", "-"),
    "mirrored": ("#882255", "P", "-."),
    "hybrid": ("#DDCC77", "<", "-."),
    "average_lls": ("#888888", ">", "-"),
    "decorrelated": ("#AA4499", "p", "-."),
    "generalized_stosag": ("#44AA99", "h", "-."),
    "kernel_stosag": ("#EE7733", "*", "-"),
}
PALETTE = ("#0077BB", "#CC3311", "#009988", "#EE3377", "#33BBEE")  # For all else.
BLUE, ORANGE, GREY = PALETTE[0], "#EE7733", "#888888"


def estimator_style(name: str) -> dict[str, Any]:
    """The colour, marker and line of an estimator, as keywords of `Axes.plot`.

    Your own estimators get theirs from their names, so they too look the same everywhere.
    """
    code = zlib.crc32(name.encode())
    other = PALETTE[code % 5], "dH8"[code % 3], (0, (3, 1))
    colour, marker, line = _STYLES.get(name, other)
    size = {"kernel_stosag": 9, "stosag": 7.5}.get(name, 4.5)  # StoSAG's kin lie on top of it.
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": size}


def panels(count: int, width: float, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure with up to three panels a row, each of this size in inches."""
    columns = min(count, 3)
    rows = -(-count // columns)
    size = columns * width + 0.6, rows * height
    figure, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure in print quality, and close it."""
    if engine := figure.get_layout_engine():  # Lay it out once, and not again for each file.
        engine.execute(figure)
        figure.set_layout_engine(None)
    with plt.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        for path in paths:
            with _storage.replacing(path) as temporary:
                quick: dict[str, Any] = (
                    {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}
                )
                figure.savefig(temporary, dpi=300, **quick)
    plt.close(figure)
