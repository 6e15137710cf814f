"""The panels of one figure: at its usual size, at a size asked for, or on a user's own axes."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, FixedLocator
from matplotlib.transforms import Bbox

from cpssim.errors import CpssimWarning, InputError
from cpssim.report.common import style, user_axes
from cpssim.report.common.labels import wrapped
from cpssim.report.common.legends import legend_below, legend_below_axes
from cpssim.report.common.scales import RoundTicks

_LEAST_INCHES, _MOST_INCHES = 1.0, 100.0
_COLUMN_INCHES = 4.5  # at most
_CRAMPED_INCHES, _CRAMPED_SHARE = 0.35, 0.6
_OVERFLOW_INCHES = 0.06
_PANEL_SHAPE = 0.6  # height over width, with the labels


@dataclass(frozen=True)
class Request:
    width: float | None = None
    height: float | None = None
    axes: Sequence[Axes] = ()
    height_may_grow: bool = False


_USUAL = Request()
_request = ContextVar("request", default=_USUAL)


@contextmanager
def requested(ax: Any, size: Any) -> Iterator[None]:
    """Figures drawn within follow the user's settings, and take this size or these axes."""
    request = _request_of(ax, size)
    small = bool(request.height) and (request.width or math.inf) < _COLUMN_INCHES
    token = _request.set(request)
    try:
        with style.paper_style(style.users_style(request.axes, small)):
            yield
    finally:
        _request.reset(token)


def _request_of(ax: Any, size: Any) -> Request:
    if ax is not None:
        axes = [*np.ravel(ax)]
        if not axes or not all(isinstance(one, Axes) for one in axes):
            raise InputError(f"ax: must be matplotlib axes, or a list of them, not {ax!r:.60}.")
        if size is not None:
            raise InputError("Axes have their own size. Give ax or size, not both.")
        return Request(*user_axes.size_of(axes), axes)
    if size is None:
        given = style.is_changed("figure.figsize")
        width, height = matplotlib.rcParams["figure.figsize"] if given else (None, None)
        return Request(width, height, height_may_grow=True)
    sides: list[Any] = [*size] if isinstance(size, list | tuple | np.ndarray) else [size, None]
    lengths = sides[:1] if sides[1:] == [None] else sides
    if len(sides) != 2 or not all(
        isinstance(one, Real) and _LEAST_INCHES <= float(one) <= _MOST_INCHES for one in lengths
    ):
        raise InputError(
            f"size: must be a width or (width, height), in inches from {_LEAST_INCHES:g} to "
            f"{_MOST_INCHES:g}, not {size!r:.60}. One column of a paper is size=3.5."
        )
    return Request(float(sides[0]), sides[1] and float(sides[1]))


def requested_width(usual: float) -> float:
    return _request.get().width or usual


def requested_height() -> float:
    """Infinite where the figure may be as tall as it needs."""
    request = _request.get()
    return math.inf if request.height_may_grow else request.height or math.inf


def lines_a_row(rows: int, most: int) -> int:
    """How many lines the name of each of a panel's `rows` may take."""
    room = (requested_height() - 1.1) / rows * 72 / (1.2 * style.points("ytick.labelsize"))
    return int(np.clip(room, 1, most))


class Sheet:
    """`count` panels in rows of up to `columns`, or fewer if each would be under `least` inches.

    `width` is the figure's usual one. `height` gives its height from its rows and a panel's width.
    With `least=0` the columns are kept at any size.
    Other keywords, such as `sharex`, go to `Figure.subplots`. Call it under `paper_style`.
    """

    def __init__(
        self,
        count: int = 1,
        columns: int = 2,
        *,
        width: float | None = None,
        height: Callable[[int, float], float] | None = None,
        least: float | None = None,
        **shared: Any,
    ) -> None:
        self._request = request = _request.get()
        columns = min(count, columns)
        self.width = request.width or width or style.usual_size(1, columns)[0]
        if request.width and least != 0:
            columns = self._columns_that_fit(count, columns, least)
        rows = math.ceil(count / columns)
        self.rows, self.columns = rows, columns
        self.panel_width = self.width / columns
        needed = height(rows, self.panel_width) if height else self._usual_height(rows)
        fits = not request.height_may_grow or (rows == 1 and not height)
        self._grows = not request.height or (not fits and needed > request.height)
        self.height = needed if self._grows else request.height or needed
        self._cramped = bool(height) and self.height < _CRAMPED_SHARE * needed
        if request.axes:
            self._room = user_axes.room_of(request.axes)
            self._twins = user_axes.twins_of(request.axes)
            self.panels = user_axes.panels_on(request.axes, count, columns, **shared)
            self.figure: Any = self.panels[0].figure
        else:
            size = {"width": self.width, "height": self.height}
            self.figure, grid = style.new_figure(rows, columns, **size, **shared)
            self.panels = list(grid.flat[:count])
            for spare in grid.flat[count:]:
                spare.remove()
        # What the user had drawn before is left as it is.
        self._other_axes = [one for one in self.figure.axes if one not in self.panels]
        self._their_texts = [(text, text.get_text()) for one in self.panels for text in _texts(one)]
        self._their_lines = [line for one in self.panels for line in one.lines]

    def _columns_that_fit(self, count: int, most: int, least: float | None) -> int:
        if len(self._request.axes) > 1:
            return len({round(one.bbox.x0) for one in self._request.axes})
        if math.isfinite(height := requested_height()):
            # The panels are then as large as they can be, at about their usual shape.
            shape = _PANEL_SHAPE if least is None else 1 / least
            return max(
                range(1, most + 1),
                key=lambda n: min(self.width / n * shape, (height - 0.8) / math.ceil(count / n)),
            )
        least = least or (2.4 if count < 4 else 1.7) * style.points("font.size") / 9
        return max(1, min(most, int(self.width / least)))

    def _usual_height(self, rows: int) -> float:
        usual = style.usual_size(rows, self.columns)[1]
        wanted = 0.45 + rows * max(_PANEL_SHAPE * self.panel_width, 1.35)
        return min(usual, wanted) if self._request.width else usual

    def drop_inner_ylabels(self) -> None:
        for number, axes in enumerate(self.panels):
            if number % self.columns:
                axes.set_ylabel("")

    def finished(self, title: str | None = None) -> Figure:
        """Add the legend, under `title`, and wrap the labels to the panels."""
        root: Figure = self.figure.canvas.figure
        drawn = [*dict.fromkeys([*self.panels, *self.figure.axes])]  # with any colour bar
        drawn = [axes for axes in drawn if axes not in self._other_axes]
        for axes in self.panels:
            _adapt(axes, self._their_lines)
        ours = [(text, text.get_text(), axes) for axes in drawn for text in _texts(axes)]
        ours = [entry for entry in ours if entry[:2] not in self._their_texts]
        for text, whole, _ in ours:
            text.set_text(style.typeset(whole))
        if not self._request.axes:
            legend_below(root, title, self._grows)
        if not self._request.width:  # the usual sizes are roomy, so a guess spares two layouts
            for text, whole, axes in ours:
                if text is axes.yaxis.label and axes in self.panels:
                    _wrap(text, whole, max(self.height / self.rows - 1.0, 1.5))
            return root
        self._lay_out(root, drawn, title)
        for axes in self.panels:
            _shrink_row_names(axes)
        for text, whole, axes in ours:
            if text not in axes.texts:
                pixels = axes.bbox.height if text is axes.yaxis.label else axes.bbox.width
                _wrap(text, whole, max(pixels / root.dpi + 0.05, 0.45))
        self._lay_out(root, drawn, title)
        self._warn_if_cramped(root, drawn)
        return root

    def _lay_out(self, root: Figure, drawn: list[Axes], title: str | None) -> None:
        if self._request.axes:
            legend_below_axes(self.panels, drawn + self._twins, self._room, title)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # we give our own
            root.draw_without_rendering()
            if self._request.axes and not root.get_layout_engine() and drawn[0] in root.axes:
                user_axes.shrink_into(self._room, root, drawn, self._twins)

    def _warn_if_cramped(self, root: Figure, drawn: list[Axes]) -> None:
        legends = [] if self._request.axes else root.legends
        floor = max((legend.get_window_extent().y1 for legend in legends), default=0)
        beyond = user_axes.overflow(drawn, Bbox([(0, floor), root.bbox.max])).max() / root.dpi
        least = min(min(axes.bbox.size) for axes in self.panels) / root.dpi
        if self._cramped or beyond > _OVERFLOW_INCHES or least < _CRAMPED_INCHES:
            warnings.warn(
                f"{self.width:.2g} by {self.height:.2g} inches is too small for this figure. Give "
                "it more room, or give size a width alone.",
                CpssimWarning,
                stacklevel=2,
            )


def _texts(axes: Axes) -> list[Text]:
    """Its titles, its axis labels, and what is written among its data."""
    within = [child for child in axes.get_children() if isinstance(child, Text)]
    return [*within, axes.xaxis.label, axes.yaxis.label]


def _wrap(text: Text, whole: str, inches: float) -> None:
    lines = (wrapped(line, inches, float(text.get_fontsize())) for line in whole.split("\n"))
    text.set_text(style.typeset("\n".join(lines)))


def _adapt(axes: Axes, their_lines: list[Any]) -> None:
    """Suit a panel's ticks to its width, and its black lines to the user's colour of text."""
    if isinstance(axes.xaxis.get_major_locator(), AutoLocator):
        axes.xaxis.set_major_locator(RoundTicks())
    for line in axes.lines:
        if line not in their_lines and same_color(line.get_color(), "black"):
            line.set_color(matplotlib.rcParams["text.color"])


def _shrink_row_names(axes: Axes) -> None:
    """Make the names of a laid-out panel's rows smaller, if they would run into each other."""
    names = axes.get_yticklabels()
    if names and isinstance(axes.yaxis.get_major_locator(), FixedLocator):
        lines = len(names) * max(1 + name.get_text().count("\n") for name in names)
        fitting = max(72 * axes.bbox.height / axes.figure.dpi / lines / 1.15, style.LEAST_POINTS)
        axes.tick_params(axis="y", labelsize=min(float(names[0].get_fontsize()), fitting))
