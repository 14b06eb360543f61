"""One look for all figures, one style for each estimator, and how figures are saved."""

import functools
import io
import math
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.text import Text

from jaxenopt import _storage
from jaxenopt._types import Keywords
from jaxenopt._version import __version__
from jaxenopt.studies.results import FIGURE_MARK

Drawn = TypeVar("Drawn", bound=Artist)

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
_OWN_MARKERS = "d", "+", "H", "1", (4, 1, 0), "v", (6, 2, 0), (3, 0, 90), (3, 1, 0), (6, 1, 0)
_OWN_DASHES = (
    (3, 1), (1, 1), (6, 2), (3, 1, 1, 1), (1, 3),
    (6, 1, 1, 1), (3, 3), (3, 1, 1, 1, 1, 1), (10, 2), (6, 1, 3, 1),
)  # fmt: skip
PALETTE = ("#0077BB", "#CC3311", "#009988", "#EE3377", "#33BBEE")  # For all else.
BLUE, RED = PALETTE[:2]
ORANGE = "#EE7733"
GREY = "#888888"
_FONT = "DejaVu Sans"
_DPI = 300  # What journals ask for, unless the user has set `savefig.dpi`.


def _own_style(index: int) -> Keywords:
    """One of ten. Their open markers differ, as do their dashes, so they part in grey too."""
    index %= len(_OWN_MARKERS)
    look = {"color": _OWN_COLOURS[index % 5], "linestyle": (0, _OWN_DASHES[index])}
    return look | {"marker": _OWN_MARKERS[index], "markersize": 8, "fillstyle": "none"}


def estimator_style(name: str) -> Keywords:
    """The colour, marker and line of an estimator, as keywords of `Axes.plot`.

    Your own estimators get theirs from their names, so they too look the same everywhere, unless
    two in one figure would be alike.
    """
    if not isinstance(name, str):
        raise TypeError(f"estimator_style takes an estimator's name, not {name!r:.60}.")
    if name not in STYLES:
        return _own_style(zlib.crc32(name.encode()))
    colour, marker, line = STYLES[name]
    # StoSAG is large because its kin lie on top of it, and a thin marker needs room to be seen.
    size = 7.5 if name == "stosag" else 9 if marker == "*" else 4.5
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": size}


def distinct_styles(names: Iterable[str]) -> dict[str, Keywords]:
    """Each estimator's style, or else the next that is free: in colour too, while that can be."""
    styles: dict[str, Keywords] = {}

    def clashes(style: Keywords) -> list[int]:
        taken = styles.values()
        return [sum(other[key] == style[key] for other in taken) for key in ("marker", "color")]

    for name in names:
        first = zlib.crc32(name.encode())
        others = map(_own_style, range(first, first + len(_OWN_MARKERS)))
        styles[name] = estimator_style(name) if name in STYLES else min(others, key=clashes)
    return styles


def panels(
    count: int, width: float, height: float, columns: int = 3, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with up to so many panels a row, each of this size in inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = columns * width + 0.6, rows * height
    figure, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, figure.axes


@functools.cache
def _font_with(letter: str) -> str:
    """An installed font that has this letter, if there is one. matplotlib's own comes first."""
    for font in sorted(fontManager.ttflist, key=lambda font: (font.name != _FONT, font.name)):
        is_real = Path(font.fname).exists() and not font.name.startswith("Last Resort")
        if is_real and get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return _FONT


def as_typed(figure: Drawn) -> Drawn:
    """The figure, in which users' names are no formulas, and have fonts for their scripts."""
    for text in figure.findobj(Text):
        words = text.get_text()
        fonts = [*text.get_fontfamily(), *(_font_with(c) for c in words if not c.isascii())]
        text.set(parse_math="$" not in words, usetex=False, fontfamily=list(dict.fromkeys(fonts)))
    return figure


def _drawn(figure: Figure, kind: str, dpi: float) -> bytes:
    plt.close(figure)
    buffer = io.BytesIO()
    mark = {"Creator": f"{FIGURE_MARK} {__version__}"}
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=mark)
    return buffer.getvalue()


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure to all these files or to none, under the user's settings, and close it."""
    if engine := figure.get_layout_engine():  # Lay it out once, and not again for each file.
        engine.execute(figure)
        figure.set_layout_engine(None)
    dpi = plt.rcParams["savefig.dpi"]
    dpi = _DPI if dpi == "figure" else dpi
    with plt.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        _storage.write_together({path: _drawn(figure, path.suffix[1:], dpi) for path in paths})


def as_svg(figure: Figure) -> bytes:
    """Close the figure, and draw it for a browser, which has its own fonts for any script."""
    with plt.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return _drawn(figure, "svg", 150)
