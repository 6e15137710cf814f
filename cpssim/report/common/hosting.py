"""Drawing on a user's axes, within the room that they have and without moving any others."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, BboxBase

from cpssim.errors import InputError
from cpssim.report.common.style import points

_EDGE_INCHES = 0.03


def share_of(given: Sequence[Axes]) -> Bbox:
    """In pixels, how far their labels may reach: to the figure's edge, or towards a neighbour."""
    figure, frames = given[0].figure, Bbox.union([one.bbox for one in given])
    left, bottom, right, top = figure.bbox.extents
    for box in (one.bbox for one in figure.axes if one not in given):
        # Labels lie to the left and below, so most of a gap goes to the axes that have them there.
        if box.y0 < frames.y1 and frames.y0 < box.y1:
            left = max(left, 0.9 * box.x1 + 0.1 * frames.x0) if box.x1 <= frames.x0 else left
            right = min(right, 0.1 * box.x0 + 0.9 * frames.x1) if box.x0 >= frames.x1 else right
        if box.x0 < frames.x1 and frames.x0 < box.x1:
            bottom = max(bottom, 0.9 * box.y1 + 0.1 * frames.y0) if box.y1 <= frames.y0 else bottom
            top = min(top, 0.1 * box.y0 + 0.9 * frames.y1) if box.y0 >= frames.y1 else top
    return Bbox.from_extents(left, bottom, right, top)


def room_of(given: Sequence[Axes]) -> tuple[float, float]:
    """Their width and height in inches, with their labels."""
    figure, share = given[0].figure, share_of(given)
    if len(figure.axes) > len(given) and not figure.get_layout_engine():  # so they will not grow
        share = Bbox([share.min, Bbox.union([one.bbox for one in given]).max])
    return share.width / figure.dpi, share.height / figure.dpi


def panels_on(
    given: Sequence[Axes], count: int, columns: int, sharex: bool = False, sharey: bool = False
) -> list[Axes]:
    """One axes for each panel. A single one becomes the first, and shares out its place."""
    panels, first = [*given], given[0]
    if len(given) == 1 < count and (place := first.get_subplotspec()):
        grid = place.subgridspec(math.ceil(count / columns), columns)
        first.set_subplotspec(grid[0])
        for axis in (first.xaxis, first.yaxis):  # as the new panels will have them
            axis.set_tick_params(labelsize=points(f"{axis.axis_name}tick.labelsize"))
            axis.label.set_fontsize(points("axes.labelsize"))
        panels += [first.figure.add_subplot(grid[number]) for number in range(1, count)]
    if len(panels) != count:
        wanted = "one panel. Give one axes" if count == 1 else f"{count} panels. Give {count} axes"
        raise InputError(f"ax: this figure has {wanted}, or one of a grid, not {len(given)}.")
    for axes in panels[1:]:
        if sharex and len(axes.get_shared_x_axes().get_siblings(axes)) == 1:
            axes.sharex(first)
        if sharey and len(axes.get_shared_y_axes().get_siblings(axes)) == 1:
            axes.sharey(first)
    return panels


def twins_of(given: Sequence[Axes]) -> list[Axes]:
    """The other axes that lie exactly on one of these, and so must move with it."""
    others = (one for one in given[0].figure.axes if one not in given)
    return [one for one in others if any(np.allclose(one.bbox, own.bbox) for own in given)]


class _Offset:
    """Places axes some inches from their cell's edges, so that a later layout still holds.

    `edges` says which of the cell's left, bottom, right and top each of theirs goes with.
    """

    def __init__(self, cell: SubplotSpec, edges: list[int], axes: Axes, position: Bbox) -> None:
        self._cell, self._edges = cell, edges
        self._inches = (position.extents - self._anchors(axes)) * self._size(axes)

    def get_subplotspec(self) -> SubplotSpec:
        return self._cell

    def __call__(self, axes: Any, renderer: Any) -> Bbox:
        return Bbox.from_extents(*self._anchors(axes) + self._inches / self._size(axes))

    def _anchors(self, axes: Any) -> np.ndarray:
        return np.asarray(self._cell.get_position(axes.figure).extents)[self._edges]

    def _size(self, axes: Axes) -> np.ndarray:
        return np.tile(axes.figure.bbox.size, 2) / axes.figure.dpi


def lay_out(
    figure: Figure, drawn: Sequence[Axes], twins: Sequence[Axes], room: Bbox | None
) -> None:
    """By the figure's own layout. With none, only `drawn` move, until they are within `room`."""
    moving = [*drawn, *twins]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[lL]ayout not applied")  # `spills` shows it
        figure.draw_without_rendering()
        if room is None or figure.get_layout_engine() or drawn[0] not in figure.axes:
            return
        others = {axes: axes.get_position(True) for axes in figure.axes if axes not in moving}
        if len(drawn) > 1 or (not others and _overflow(_outline(moving), room, figure.dpi).any()):
            for axes in (one for one in moving if isinstance(one.get_axes_locator(), _Offset)):
                axes.set_axes_locator(None)  # type: ignore[arg-type]
            ConstrainedLayoutEngine().execute(figure)
            for axes, position in others.items():
                _move(axes, position)
    below, above = _overflow(_outline(moving), room, figure.dpi)
    boxes = [axes.bbox.frozen() for axes in moving]
    frames = Bbox.union(boxes)
    low = frames.min + below
    high = np.maximum(frames.max - above, low + 1)
    last = None
    for axes, box in zip(moving, boxes, strict=True):
        corners = low + (box.get_points() - frames.min) * (high - low) / frames.size
        _move(axes, position := Bbox(axes.figure.transSubfigure.inverted().transform(corners)))
        if own := axes.get_subplotspec():
            axes.set_axes_locator(_Offset(last := own, [0, 1, 2, 3], axes, position))
        elif last:  # a colour bar
            axes.set_axes_locator(_Offset(last, [2, 1, 2, 3], axes, position))


def spills(drawn: Sequence[Axes], legends: Sequence[Legend]) -> bool:
    """Whether a layout has failed: labels lie outside the figure, or under one of `legends`."""
    figure, outer = drawn[0].figure, _outline(drawn)
    covered = any(legend.get_window_extent().padded(-2).overlaps(outer) for legend in legends)
    beyond = _overflow(outer, figure.bbox, figure.dpi).max()
    return covered or bool(beyond > 4 * _EDGE_INCHES * figure.dpi)


def _outline(drawn: Sequence[Axes]) -> Bbox:
    """In pixels, with their labels."""
    return Bbox.union([axes.get_tightbbox() or axes.bbox for axes in drawn])


def _overflow(outer: Bbox, room: BboxBase, dpi: float) -> np.ndarray:
    """In pixels: to the left and below, and to the right and above."""
    room = room.padded(-_EDGE_INCHES * dpi)
    return np.asarray(np.maximum([room.p0 - np.array(outer.p0), np.array(outer.p1) - room.p1], 0))


def _move(axes: Axes, position: Bbox) -> None:
    counted = axes.get_in_layout()
    axes.set_position(position)
    axes.set_in_layout(counted)  # for a tight_layout that follows
