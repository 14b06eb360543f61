"""Writes figures in print quality, under the user's `savefig` settings."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxenopt import _storage
from jaxenopt._types import Keywords

_DPI = 300  # What journals ask for, unless the user has set `savefig.dpi`.
_QUICK_PNG: Keywords = {"pil_kwargs": {"compress_level": 3}}  # Higher levels mostly cost time.


def _drawn(figure: Figure, kind: str) -> bytes:
    dpi, buffer = plt.rcParams["savefig.dpi"], io.BytesIO()
    options = _QUICK_PNG if kind == "png" else {}
    with plt.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        figure.savefig(buffer, format=kind, dpi=_DPI if dpi == "figure" else dpi, **options)
    return buffer.getvalue()


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure to all these files or to none, and close it."""
    try:
        if engine := figure.get_layout_engine():  # Lay it out once, and not again for each file.
            engine.execute(figure)
            figure.set_layout_engine(None)
        _storage.write_together({path: _drawn(figure, path.suffix[1:].lower()) for path in paths})
    finally:
        plt.close(figure)
