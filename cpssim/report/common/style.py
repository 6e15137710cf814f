"""Figures fit for a paper, made without pyplot and without touching the user's settings."""

import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

from cpssim.report.common.formulas import IN_DOLLARS, written
from cpssim.report.common.markup import latex

# Okabe and Ito's colours, with a wine red and a grey in place of their faint yellow.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#000000", "#882255", "#7F7F7F"),
)

LEAST_POINTS = 6.0
Settings = dict[Any, Any]

_MAIN_FONT = "DejaVu Sans"
# The usual fonts of Linux, macOS and Windows for the scripts that the main font lacks.
_FALLBACK_FONTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans SC", "Source Han Sans SC"),
    *("WenQuanYi Micro Hei", "WenQuanYi Zen Hei", "Droid Sans Fallback", "IPAGothic"),
    *("NanumGothic", "Noto Sans Devanagari", "Noto Sans Bengali", "Noto Sans Tamil"),
    *("Noto Sans Thai", "PingFang SC", "Hiragino Sans GB", "Hiragino Sans", "Arial Unicode MS"),
    *("Microsoft YaHei", "SimHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
)
_ZERO_WIDTH_SPACE = "\u200b"
_SIZES = {"font.size": 9, "axes.labelsize": 9, "axes.titlesize": 10, "figure.titlesize": 11}
_SIZES |= {"legend.fontsize": 8, "xtick.labelsize": 8, "ytick.labelsize": 8}
# A user who has changed one setting of a group keeps matplotlib's or their own for all of it.
_GROUPS: tuple[Settings, ...] = (
    _SIZES,
    {"axes.spines.top": False, "axes.spines.right": False, "axes.grid": True}
    | {"axes.axisbelow": True, "grid.color": "#E4E4E4", "grid.linewidth": 0.6}
    | {name: matplotlib.rcParamsDefault[name] for name in ("axes.facecolor", "xtick.top")},
    {"legend.framealpha": 0.85, "legend.edgecolor": "none"},
    {"axes.prop_cycle": cycler(color=PALETTE)},
    {"lines.linewidth": 1.4},
    {"lines.markersize": 4},
)
_OUTPUT = {"savefig.dpi": 200, "pdf.fonttype": 42, "ps.fonttype": 42, "agg.path.chunksize": 10_000}
_DRAWING = (
    *("axes.", "figure.", "font.", "grid.", "image.", "legend.", "lines.", "mathtext."),
    *("patch.", "text.", "xtick.", "ytick."),
)
_LEFT_TO_THE_USER = ("backend", "interactive", "svg.")
# The core fonts of PDF and PostScript have no Greek letters.
_EMBEDDED_FONTS = {"pdf.use14corefonts": False, "ps.useafm": False}
_chosen: ContextVar[Settings | None] = ContextVar("style", default=None)


@functools.cache
def _font_families() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [_MAIN_FONT, *(name for name in _FALLBACK_FONTS if name in installed)]


@functools.cache
def _report_style() -> Settings:
    """Our settings over matplotlib's defaults, so that no matplotlibrc changes a report."""
    defaults = matplotlib.rcParamsDefault
    style = {key: defaults[key] for key in defaults if not key.startswith(_LEFT_TO_THE_USER)}
    style |= {key: value for group in (*_GROUPS, _OUTPUT) for key, value in group.items()}
    return style | {"font.family": _font_families()}


def is_changed(setting: Any) -> bool:
    return bool(matplotlib.rcParams[setting] != matplotlib.rcParamsDefault[setting])


def users_style(their_axes: Sequence[Axes], small: bool) -> Settings:
    """The user's settings, and ours where they are the defaults. `small` takes a point off."""
    theirs = matplotlib.rcParams
    style = {key: theirs[key] for key in theirs if key.startswith(_DRAWING)}
    for group in _GROUPS:
        if not any(map(is_changed, group)) and not (their_axes and "axes.grid" in group):
            style |= (
                {key: size - small for key, size in group.items()} if group is _SIZES else group
            )
    # Colours that the user's own lines already have go to the end of the cycle.
    used = {to_hex(line.get_color()) for axes in their_axes for line in axes.lines}
    if colours := style["axes.prop_cycle"].by_key().get("color") if used else None:
        style["axes.prop_cycle"] = cycler(color=sorted(colours, key=lambda c: to_hex(c) in used))
    return style | {"font.family": [*dict.fromkeys([*theirs["font.family"], *_font_families()])]}


@contextmanager
def paper_style(style: Settings | None = None) -> Iterator[None]:
    """Draw inside `with paper_style():` or under `@paper_style()`.

    The style is that of the enclosing call, if none is given, and else that of the reports.
    """
    settings = style or ({} if _chosen.get() else _report_style())
    token = _chosen.set(settings or _chosen.get())
    try:
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            # Matplotlib warns once a character; a report says it once a figure (`lacks_glyphs`).
            warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does")
            yield
    finally:
        _chosen.reset(token)


class PaperFigure(Figure):
    """A figure that keeps its style when saved later, and shows itself in a notebook."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.after_resizing: Callable[[], None] | None = None
        self._style = _chosen.get()
        super().__init__(*args, **kwargs)

    def set_size_inches(self, *args: Any, **kwargs: Any) -> None:
        width = self.get_figwidth()
        super().set_size_inches(*args, **kwargs)
        if self.after_resizing and self.get_figwidth() != width:  # a change of dpi comes here too
            with paper_style(self._style):
                self.after_resizing()

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        output = {key: value for key, value in _OUTPUT.items() if not is_changed(key)}
        with paper_style(output | (self._style or {}) | _EMBEDDED_FONTS):
            super().savefig(*args, **kwargs)

    def show(self, warn: bool = True) -> None:
        """Open it in a window. This alone hands the figure to pyplot and the user's backend."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return screen_png(self)


def points(setting: Any) -> float:
    """The size of the font that a setting such as `legend.fontsize` gives."""
    return font_manager.FontProperties(size=matplotlib.rcParams[setting]).get_size_in_points()


def note_points() -> float:
    """The size of what is written among the data."""
    return max(0.875 * points("legend.fontsize"), min(points("legend.fontsize"), LEAST_POINTS))


def screen_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def usual_size(rows: int, columns: int) -> tuple[float, float]:
    width = 6.0 if columns == 1 else min(3.7 * columns, 11.0)
    return width, 3.5 if rows == columns == 1 else 0.5 + 2.5 * rows


@paper_style()
def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float | None = None,
    height: float | None = None,
    **subplots: Any,
) -> tuple[Figure, np.ndarray]:
    """A figure and its `rows` × `columns` array of axes.

    `width` and `height` are those of the whole figure, in inches. Other keywords, such as
    `sharex`, go to `Figure.subplots`.
    """
    usual_width, usual_height = usual_size(rows, columns)
    figure = PaperFigure(
        figsize=(width or usual_width, height or usual_height), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, **subplots)


def literal(text: object) -> str:
    """`text` in the form that a title, label or legend shows exactly as it was written.

    Only its marked formulas become mathematics.
    """
    shown = written(re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(text)).replace("$", r"\$"))
    # A legend leaves out labels that start with an underscore.
    return _ZERO_WIDTH_SPACE + shown if shown.startswith("_") else shown


def typeset(label: str) -> str:
    """A `literal` label, escaped under `text.usetex`, where LaTeX would stop at a θ or a %."""
    if not matplotlib.rcParams["text.usetex"]:
        return label
    return written(label, lambda text: latex(text.replace(r"\$", "$")), pattern=IN_DOLLARS)


def lacks_glyphs(figure: Figure) -> bool:
    """Whether a drawn figure holds characters that none of its fonts can show."""
    texts = "".join(text.get_text() for text in figure.findobj(Text))
    lacking = {ord(character) for character in texts if not character.isascii()}
    for family in _font_families():
        if lacking:
            file = font_manager.findfont(font_manager.FontProperties(family=[family]))
            font = font_manager.get_font(file)
            lacking = {code for code in lacking if not font.get_char_index(code)}
    return bool(lacking)
