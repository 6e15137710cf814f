"""Drawing on a user's axes, within the room that they have and without moving any others."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox, BboxTransformFrom, BboxTransformTo

from cpssim.errors import InputError
from cpssim.report.common.style import points

_MARGIN_INCHES = 0.03


def room_of(given: Sequence[Axes]) -> Bbox:
    """The pixels that the axes and their labels may take, up to an edge or a neighbour."""
    figure, frames = given[0].figure, Bbox.union([one.bbox for one in given])
    low, high = figure.bbox.frozen().get_points()
    for box in (one.bbox for one in figure.axes if one not in given):
        overlaps = np.less(box.min, frames.max) & np.less(frames.min, box.max)
        for side in np.flatnonzero(overlaps[::-1]):  # it is in the same row, or the same column
            # Labels lie to the left and below, so most of a gap goes to the axes that follow it.
            if box.max[side] <= frames.min[side]:
                low[side] = max(low[side], 0.9 * box.max[side] + 0.1 * frames.min[side])
            elif box.min[side] >= frames.max[side]:
                high[side] = min(high[side], 0.1 * box.min[side] + 0.9 * frames.max[side])
    return Bbox([low, high])


def size_of(given: Sequence[Axes]) -> tuple[float, float]:
    """The width and height in inches that the axes can take, with their labels."""
    figure, room = given[0].figure, room_of(given)
    if len(figure.axes) > len(given) and not figure.get_layout_engine():  # so they will not grow
        room = Bbox([room.min, Bbox.union([one.bbox for one in given]).max])
    return room.width / figure.dpi, room.height / figure.dpi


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


class _InCell:
    """An axes locator that keeps the axes' place within a grid cell, should the grid be moved."""

    def __init__(self, axes: Any, cell: SubplotSpec) -> None:
        self._cell, frame = cell, cell.get_position(axes.figure)
        self._box = axes.get_position().transformed(BboxTransformFrom(frame))

    def get_subplotspec(self) -> SubplotSpec:
        return self._cell

    def __call__(self, axes: Any, renderer: Any) -> Bbox:
        return self._box.transformed(BboxTransformTo(self._cell.get_position(axes.figure)))


def shrink_into(room: Bbox, figure: Figure, drawn: Sequence[Axes], twins: Sequence[Axes]) -> None:
    """Fit `drawn` and their labels into `room`, in a figure that has no layout engine."""
    moving, room = [*drawn, *twins], room.padded(-_MARGIN_INCHES * figure.dpi)
    others = {axes: axes.get_position(True) for axes in figure.axes if axes not in moving}
    for axes in (one for one in moving if isinstance(one.get_axes_locator(), _InCell)):
        axes.set_axes_locator(None)  # type: ignore[arg-type]
    if len(drawn) > 1 or (not others and overflow(moving, room).any()):
        ConstrainedLayoutEngine().execute(figure)
        for axes, position in others.items():
            _move(axes, position)
    (below, above), boxes = overflow(moving, room), [axes.bbox.frozen() for axes in moving]
    frames = Bbox.union(boxes)
    shrunk = Bbox([frames.min + below, np.maximum(frames.max - above, frames.min + below + 1)])
    shrinking = BboxTransformFrom(frames) + BboxTransformTo(shrunk)
    for axes, box in zip(moving, boxes, strict=True):
        _move(axes, box.transformed(shrinking - axes.figure.transSubfigure))
        # A later tight_layout would otherwise undo this. A colour bar has no cell of its own.
        if cell := axes.get_subplotspec() or drawn[0].get_subplotspec():
            axes.set_axes_locator(_InCell(axes, cell.get_topmost_subplotspec()))


def overflow(drawn: Sequence[Axes], room: Bbox) -> np.ndarray:
    """The pixels by which the axes' labels leave `room`: [[left, below], [right, above]]."""
    outer = Bbox.union([axes.get_tightbbox() or axes.bbox for axes in drawn])
    return np.asarray(np.maximum((outer.get_points() - room.get_points()) * [[-1], [1]], 0))


def _move(axes: Axes, position: Bbox) -> None:
    counted = axes.get_in_layout()
    axes.set_position(position)
    axes.set_in_layout(counted)  # set_position takes it out of any later layout
