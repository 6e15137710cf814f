"""What keeps a figure from being read."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from cpssim.report.common.page import Plot
from cpssim.report.study.figures.arena import matrix_plots
from cpssim.report.study.page import SECTIONS


def names_of(result):
    blocks = [block for build in SECTIONS for block in build(result).blocks]
    plots = [block for block in blocks if isinstance(block, Plot)] + [*matrix_plots(result)]
    return [None, *dict.fromkeys(plot.name for plot in plots)]


def drawn_texts(figure, monkeypatch):
    """Those that reach the page, with their boxes in inches."""
    found, draw = {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[text] = Bbox(Text.get_window_extent(text, renderer).get_points() / figure.dpi)

    FigureCanvasAgg(figure)
    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", recording)
        figure.canvas.draw()
    return found


def faults(figure, monkeypatch):
    texts, page = drawn_texts(figure, monkeypatch), figure.bbox_inches.padded(0.02)
    for text, box in texts.items():
        if not (page.contains(*box.min) and page.contains(*box.max)):
            yield f"cut off: {text.get_text()!r}"
        if text.get_fontsize() < 6:
            yield f"too small: {text.get_text()!r}"
    upright = {
        text: box.padded(-0.015) for text, box in texts.items() if not text.get_rotation() % 90
    }
    for (one, box), (other, beside) in itertools.combinations(upright.items(), 2):
        if box.overlaps(beside):
            yield f"{one.get_text()!r} covers {other.get_text()!r}"
