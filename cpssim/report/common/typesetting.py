"""Our labels under `text.usetex`, where LaTeX would stop at a θ or a per cent sign."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

from cpssim.report.common.markup import latex
from cpssim.report.common.scales import PlainTicks


def typeset(label: str) -> str:
    """A `literal` label, as the present settings need it."""
    return _as_latex(label) if matplotlib.rcParams["text.usetex"] else label


def _as_latex(label: str) -> str:
    return latex(label.replace(r"\$", "$"))


class _Typeset(ticker.Formatter):
    def __init__(self, plain: ticker.Formatter) -> None:
        self._plain = plain

    def set_locs(self, locs: Any) -> None:
        self._plain.set_locs(locs)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _as_latex(self._plain(x, pos))


def texts_on(axes: Artist) -> list[Text]:
    """Its titles, and what is written among its data."""
    return [child for child in axes.get_children() if isinstance(child, Text)]


def typeset_axes(panels: Sequence[Axes], spared: Sequence[Any] = ()) -> None:
    """All their texts but the `spared` ones. Matplotlib's own formatters see to themselves."""
    if not matplotlib.rcParams["text.usetex"]:
        return
    for axes in (one for panel in panels for one in (panel, *panel.child_axes)):
        for text in (*texts_on(axes), axes.xaxis.label, axes.yaxis.label):
            if text.get_text() and (text, text.get_text()) not in spared:
                text.set_text(_as_latex(text.get_text()))
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if isinstance(formatter, PlainTicks | ticker.FixedFormatter | ticker.FuncFormatter):
                axis.set_major_formatter(_Typeset(formatter))
