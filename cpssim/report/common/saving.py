"""A figure as PNG and PDF, with no work done twice."""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from fontTools import subset
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cpssim.report.common.style import lacks_glyphs, paper_style

# Rules for choosing and placing glyphs, and their names. A PDF gives each glyph's number and place.
_UNUSED_TABLES = ("GDEF", "GPOS", "GSUB", "MATH", "kern", "post")


class Images(NamedTuple):
    png: bytes
    pdf: bytes
    lacks_glyphs: bool


@paper_style()
def images_of(figure: Figure) -> Images:
    pdf = io.BytesIO()
    with _laid_out(figure) as canvas, ThreadPoolExecutor(1) as thread:
        canvas.draw()
        # Compressing frees the interpreter, so it goes on beside the PDF.
        png = thread.submit(_png, np.asarray(canvas.buffer_rgba()).copy(), figure.dpi)
        with _lean_fonts():
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Images(png.result(), pdf.getvalue(), lacks_glyphs(figure))


def _png(pixels: np.ndarray, dpi: float) -> bytes:
    """Figures are opaque, and are smaller and quicker to write without an alpha channel."""
    png = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(png, format="png", dpi=(dpi, dpi))
    return png.getvalue()


@contextmanager
def _laid_out(figure: Figure) -> Iterator[FigureCanvasAgg]:
    """Lay out once. Left to itself, every `savefig` does that and then draws twice."""
    engine, own_canvas, dpi = figure.get_layout_engine(), figure.canvas, figure.dpi
    try:
        canvas = FigureCanvasAgg(figure)  # its one renderer keeps the sizes of measured texts
        figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
        if engine:
            engine.execute(figure)
        figure.set_layout_engine(None)
        yield canvas
    finally:
        figure.set_layout_engine(engine)
        figure.set_dpi(dpi)
        figure.set_canvas(own_canvas)


@contextmanager
def _lean_fonts() -> Iterator[None]:
    """Embed fonts without the tables that a PDF reader ignores, which are slow to cut down.

    Matplotlib has no setting for this, so the function that it opens fonts with is wrapped.
    """
    load_font = subset.load_font

    def load_lean_font(*args: Any, **kwargs: Any) -> Any:
        font = load_font(*args, **kwargs)
        if "glyf" in font:  # other outlines hold their own names
            font.setGlyphOrder([".notdef", *map("g{}".format, range(1, font["maxp"].numGlyphs))])
            for table in filter(font.has_key, _UNUSED_TABLES):
                del font[table]
        return font

    subset.load_font = load_lean_font
    try:
        yield
    finally:
        subset.load_font = load_font
