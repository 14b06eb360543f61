"""One look for all figures, and one style for each estimator."""

import zlib

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxenopt._types import Keywords

# The colours that the paper's text names, so that it can be read beside these figures: StoSAG's
# variants blue, decorrelation orange, fragile gold, hybrid purple and average LLS red. Every
# estimator has a marker of its own, for colour-blind readers and for print in grey.
STYLES = {
    "average_gradient": ("#000000", "x", "--"),
    "plain": ("#228833", "s", "-"),
    "fragile": ("#DDB310", "D", "-"),
    "paired": ("#8C564B", "X", "-"),
    "stosag": ("#1F5FBF", "o", "-"),
    "two_sided": ("#6CB4F0", "^", "--"),
    "mirrored": ("#0A2472", "P", "-."),
    "hybrid": ("#8E44AD", "<", "-."),
    "average_lls": ("#D62728", ">", "-"),
    "decorrelated": ("#FF7F0E", "p", "-."),
    "generalized_stosag": ("#3D8FE0", "h", ":"),
    "kernel_stosag": ("#E0409A", "*", "-"),
}
_OWN_COLOURS = "#009988", "#99BB33", "#77772A", "#882255", "#A58FD8"  # Unlike any of those.
PALETTE = ("#0077BB", "#CC3311", "#009988", "#EE3377", "#33BBEE")  # For all else.
BLUE, ORANGE, GREY = PALETTE[0], "#EE7733", "#888888"


def estimator_style(name: str) -> Keywords:
    """The colour, marker and line of an estimator, as keywords of `Axes.plot`.

    Your own estimators get theirs from their names, so they too look the same everywhere.
    """
    code = zlib.crc32(name.encode())
    other = _OWN_COLOURS[code % 5], "d+12"[code % 4], (0, (3, 1))
    colour, marker, line = STYLES.get(name, other)
    # StoSAG is large because its kin lie on top of it, and thin markers need room to be seen.
    size = 7.5 if name == "stosag" else 9 if marker in "*+12" else 4.5
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": size}


def panels(
    count: int,
    width: float,
    height: float,
    columns: int = 3,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure with up to so many panels a row, each of this size in inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    size = columns * width + 0.6, rows * height
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=size,
        squeeze=False,
        layout="constrained",
        sharex=sharex,
        sharey=sharey,
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])
