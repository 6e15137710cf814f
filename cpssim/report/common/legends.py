"""One legend for all panels, below them, where it covers nothing. Call under `paper_style`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, ScaledTranslation

from cpssim.report.common.labels import inches_of, wrapped
from cpssim.report.common.style import points, typeset

_SPACING = {"handlelength": 2.4, "handletextpad": 0.6, "columnspacing": 1.0, "borderaxespad": 0.2}
_SPACING |= {"labelspacing": 0.35, "borderpad": 0.3}
_KEY_EMS = 4.05  # a handle with the spaces around it


def _options(panels: Sequence[Axes], title: str | None, width: float) -> dict[str, Any]:
    """The arguments of a legend `width` inches wide, with each entry once. Empty if it has none."""
    found: dict[tuple[str, bool, str], Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            # A series that a user named "true value" must not displace the true value.
            reference = handle.get_gid() == "reference"
            colour = to_hex(handle.get_color()) if isinstance(handle, Line2D) else ""
            found.setdefault((label, reference, "" if reference else colour), handle)
    if not (entries := sorted(found, key=lambda entry: entry[1])):
        return {}
    key = _KEY_EMS * (size := points("legend.fontsize")) / 72
    labels = [wrapped(label, width - key) for label, *_ in entries]
    widths = [key + inches_of(label) for label in labels]
    for rows in range(1, len(labels) + 1):
        columns = math.ceil(len(labels) / rows)
        if sum(map(max, np.array_split(widths, columns))) <= width:
            break
    return _SPACING | {
        "handles": [found[entry] for entry in entries],
        "labels": [*map(typeset, labels)],
        "ncols": columns,
        "title": title and typeset(wrapped(title, width - 0.1)),
        "title_fontsize": size,
    }


def legend_below(figure: Any, title: str | None = None, grow: bool = True) -> None:
    """In a `PaperFigure`, which may `grow` by the rows that the legend needs beyond its first."""
    if options := _options(figure.axes, title, figure.get_figwidth()):
        legend = figure.legend(loc="outside lower center", **options)
        if grow:
            extra = legend.get_window_extent().height / figure.dpi - points("legend.fontsize") / 45
            figure.set_figheight(figure.get_figheight() + max(extra, 0))
        figure.after_resizing = functools.partial(_rearrange, figure, legend, title)


def _rearrange(figure: Any, legend: Legend, title: str | None) -> None:
    if legend in figure.legends:  # unless the user has removed it
        legend.remove()
        legend_below(figure, title, grow=False)


def legend_below_axes(
    panels: Sequence[Axes], drawn: Sequence[Axes], room: Bbox, title: str | None
) -> None:
    """On the lowest of a user's panels: below all that is `drawn`, and within `room`'s sides."""
    axes = min(panels, key=lambda one: (round(one.bbox.y0), one.bbox.x0))
    figure, frames = axes.figure, Bbox.union([one.bbox for one in panels])
    outer = Bbox.union([one.get_tightbbox(bbox_extra_artists=[]) or one.bbox for one in drawn])
    left, right = max(outer.x0, room.x0), min(max(outer.x1, frames.x1), room.x1)
    if not (options := _options(panels, title, (right - left) / figure.dpi)):
        return
    legend = axes.legend(loc="upper center", **options)
    at, beyond = frames.x0 + frames.width / 2, 0.0
    if legend.get_window_extent().width > frames.width:
        legend.set_loc("upper right")
        at, beyond = frames.x1, right - frames.x1
    across, down = beyond / figure.dpi, (outer.y0 - axes.bbox.y0) / figure.dpi
    anchor = axes.transAxes + ScaledTranslation(across, down, figure.dpi_scale_trans)
    legend.set_bbox_to_anchor(((at - axes.bbox.x0) / axes.bbox.width, 0), anchor)
    legend.set_in_layout(False)
    axes.add_artist(_LegendStrut()).set_clip_on(False)


class _LegendStrut(Artist):
    """Reserves the height of its axes' legend. A layout that saw the width would narrow them."""

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        axes: Any = self.axes
        box = (axes.get_legend() or axes).get_window_extent(renderer)
        return Bbox.from_extents(axes.bbox.x0, box.y0, axes.bbox.x1, box.y1)
