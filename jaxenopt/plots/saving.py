"""Writes figures in print quality."""

import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxenopt import _storage

_DPI = 300


def _pixels(figure: Figure) -> np.ndarray:
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _png(pixels: np.ndarray) -> bytes:
    buffer, quick = io.BytesIO(), {"compress_level": 3}
    plt.imsave(buffer, pixels, format="png", origin="upper", dpi=_DPI, pil_kwargs=quick)
    return buffer.getvalue()


def _drawn(figure: Figure, kind: str) -> bytes:
    with plt.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        figure.savefig(buffer := io.BytesIO(), format=kind, dpi=_DPI)
    return buffer.getvalue()


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure to all these files or to none, and close it."""
    kinds = {path: path.suffix[1:].lower() for path in paths}
    try:
        if engine := figure.get_layout_engine():  # Lay it out once, and not again for each file.
            engine.execute(figure)
            figure.set_layout_engine(None)
        with ThreadPoolExecutor(1) as pool:  # A PNG is compressed while the others are drawn.
            pngs = {p: pool.submit(_png, _pixels(figure)) for p in paths if kinds[p] == "png"}
            contents = {p: _drawn(figure, kinds[p]) for p in paths if p not in pngs}
        _storage.write_together(contents | {path: png.result() for path, png in pngs.items()})
    finally:
        plt.close(figure)


def rehearse_drawing() -> None:
    """Have matplotlib import all that it writes a PDF's fonts with."""
    figure = Figure()
    figure.text(0, 0, "λ")
    _drawn(figure, "pdf")
