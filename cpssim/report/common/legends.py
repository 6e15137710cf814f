"""One legend for all panels, below them, where it covers nothing. Call under `paper_style`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, ScaledTranslation

from cpssim.report.common.labels import inches_of, wrapped
from cpssim.report.common.style import PaperFigure, points
from cpssim.report.common.typesetting import typeset

_SPACING = {"handlelength": 2.4, "handletextpad": 0.6, "columnspacing": 1.0, "borderaxespad": 0.2}
_SPACING |= {"labelspacing": 0.35, "borderpad": 0.3}
_MOST_COLUMNS = 8
_KEY_EMS, _ROW_EMS = 4.05, 1.35


class Entries(NamedTuple):
    handles: list[Any]
    labels: list[str]
    title: str | None

    def arranged(self, room: float) -> tuple[int, int, list[str]]:
        """The lines, columns and labels of a low legend with few broken, in `room` inches."""
        key, ways = _KEY_EMS * points("legend.fontsize") / 72, []
        for columns in range(1, min(len(self.labels), _MOST_COLUMNS) + 1):
            for width in (room, room / columns):
                labels = [wrapped(label, width - key) for label in self.labels]
                widths = np.array_split([key + inches_of(label) for label in labels], columns)
                lines = np.array_split([1 + label.count("\n") for label in labels], columns)
                if columns == 1 or sum(map(max, widths)) <= room:
                    height, broken = max(map(sum, lines)), sum(map(sum, lines)) - len(labels)
                    ways.append((height + broken / 2, columns, height, labels))
        _, columns, height, labels = min(ways)
        return height, columns, labels

    def options(self, room: float) -> dict[str, Any]:
        _, columns, labels = self.arranged(room)
        title = self.title and typeset(wrapped(self.title, room - 0.1))
        texts: dict[str, Any] = {"labels": [*map(typeset, labels)], "title": title}
        texts["title_fontsize"] = points("legend.fontsize")
        return {"handles": self.handles, "ncols": columns, **texts, **_SPACING}


def entries_of(panels: Sequence[Axes], title: str | None) -> Entries:
    found: dict[tuple[str, bool, str], Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            # A series that a user named "true value" must not displace the true value.
            reference = handle.get_gid() == "reference"
            colour = to_hex(handle.get_color()) if isinstance(handle, Line2D) else ""
            found.setdefault((label, reference, "" if reference else colour), handle)
    ordered = sorted(found, key=lambda entry: entry[1])
    return Entries([found[entry] for entry in ordered], [label for label, *_ in ordered], title)


class _Refitting:
    """A figure's legend, which is made anew for each width unless its user has removed it."""

    def __init__(self, figure: Figure, entries: Entries) -> None:
        self._figure, self._entries = figure, entries
        self._add()

    def _add(self) -> None:
        self._width = self._figure.get_figwidth()
        options = self._entries.options(self._width)
        self._legend = self._figure.legend(loc="outside lower center", **options)

    def __call__(self) -> None:
        if self._figure.get_figwidth() != self._width and self._legend in self._figure.legends:
            self._legend.remove()
            self._add()


def legend_below(figure: Figure, title: str | None = None, grow: bool = True) -> None:
    """In a figure of ours, which grows by the rows that its legend needs beyond the first."""
    entries = entries_of(figure.axes, title)
    if not entries.labels:
        return
    if grow:
        rows = entries.arranged(figure.get_figwidth())[0] - 1 + bool(title)
        figure.set_figheight(
            figure.get_figheight() + rows * _ROW_EMS * points("legend.fontsize") / 72
        )
    cast(PaperFigure, figure).after_resizing = _Refitting(figure, entries)


def legend_below_axes(
    panels: Sequence[Axes], drawn: Sequence[Axes], room: Bbox, title: str | None
) -> None:
    """In a user's figure, where it belongs to the lowest panel and counts in any layout.

    It lies below all that is `drawn`, and within the sides of `room`, which is in pixels.
    """
    entries = entries_of(panels, title)
    if not entries.labels:
        return
    axes = min(panels, key=lambda one: (round(one.bbox.y0), one.bbox.x0))
    figure, frames = axes.figure, Bbox.union([one.bbox for one in panels])
    outer = Bbox.union([one.get_tightbbox(bbox_extra_artists=[]) or one.bbox for one in drawn])
    left, right = max(outer.x0, room.x0), min(max(outer.x1, frames.x1), room.x1)
    legend = axes.legend(loc="upper center", **entries.options((right - left) / figure.dpi))
    at, beyond = frames.x0 + frames.width / 2, 0.0
    if legend.get_window_extent().width > frames.width:
        legend.set_loc("upper right")
        at, beyond = frames.x1, right - frames.x1
    across, down = beyond / figure.dpi, (outer.y0 - axes.bbox.y0) / figure.dpi
    anchor = axes.transAxes + ScaledTranslation(across, down, figure.dpi_scale_trans)
    legend.set_bbox_to_anchor(((at - axes.bbox.x0) / axes.bbox.width, 0), anchor)
    legend.get_tightbbox = functools.partial(_height_alone, legend, axes)  # type: ignore[method-assign]


def _height_alone(legend: Legend, axes: Axes, renderer: Any = None) -> Bbox:
    """A layout that saw its width would narrow the panel to make room beside it."""
    box = legend.get_window_extent(renderer)
    return Bbox.from_extents(axes.bbox.x0, box.y0, axes.bbox.x1, box.y1)
