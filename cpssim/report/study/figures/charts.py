"""One quantity over a sweep's axes, as lines with intervals, a dot plot or a heat map."""

from typing import Any, Literal

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import legend_below, short, short_labels
from cpssim.report.common.rounding import percent
from cpssim.report.common.style import paper_style
from cpssim.report.study.cells import SweepAxis
from cpssim.report.study.figures.layout import Layout, Quantity

_BOUND = "Cramér–Rao bound"
_MARKED_POINTS = 30
_NUMBERED_SIDE = 10
_LOSSES_NUMBERED = 8
_RING: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "ls": "none", "gid": "reference"}


@paper_style()
def chart(layout: Layout, quantity: Quantity) -> Figure:
    figure, grid = _empty_chart(layout)
    values = np.array([layout.grid(quantity.points, panel) for panel in layout.panels])
    if layout.kind == "map":
        _draw_maps(figure, grid, layout, quantity, values[:, 0])
    else:
        draw = _draw_lines if layout.kind == "lines" else _draw_dots
        for axes, panel, points in zip(grid, layout.panels, values, strict=True):
            draw(axes, layout, quantity, points, layout.grid(quantity.bounds, panel)[0])
            _ring_losses(axes, layout, points[0], layout.grid(quantity.failed, panel)[0])
        for axes, panel in zip(grid, layout.panels, strict=True):
            _cross_losses(axes, layout, layout.grid(quantity.failed, panel)[0] == 1)
        _scale(grid, "y" if layout.kind == "lines" else "x", quantity, values)
        legend_below(figure, short(layout.second.name, 4) if layout.second else None)
    _title_panels(grid, layout)
    return figure


def _ring_losses(axes: Axes, layout: Layout, values: Floats, failed: Floats) -> None:
    """Mark the points of cells that lost runs, and while they are few, say how many."""
    if not (lost := (failed > 0) & ~np.isnan(values)).any():
        return
    across = np.broadcast_to(layout.main.numbers or 0, values.shape)
    x, y = (across, values) if layout.kind == "lines" else (values, _dot_places(*values.shape))
    axes.plot(x[lost], y[lost], **drawing.LOSSES, **_RING)
    if lost.sum() <= _LOSSES_NUMBERED:
        for share, *point in zip(failed[lost], x[lost], y[lost], strict=True):
            style = {"color": drawing.LOSSES["color"], "fontsize": 7, "textcoords": "offset points"}
            axes.annotate(f"{percent(share)} failed", tuple(point), (7, 5), **style)


def _cross_losses(axes: Axes, layout: Layout, lost: np.ndarray) -> None:
    """A cell with no run has no value, so its cross is on the frame, in its series' colour."""
    cross: dict[str, Any] = {"marker": "x", "ms": 7, "mew": 1.6, "ls": "none", "zorder": 3}
    labels = _series_labels(layout, None)
    drawn = {line.get_label() for panel in axes.figure.axes for line in panel.lines}
    for index in np.flatnonzero(lost.any(axis=1)):
        if layout.kind == "lines":
            stacked = 0.05 * lost[:index].sum(axis=0)
            place, frame = np.array([layout.main.numbers, stacked]), axes.get_xaxis_transform()
        else:
            rows = _dot_places(*lost.shape)[index]
            place, frame = np.array([0 * rows, rows]), axes.get_yaxis_transform()
        colour = drawing.series_style(int(index))["color"]
        # The legend prefers a series' points, and falls back on its crosses.
        label = None if labels[index] in drawn else labels[index]
        axes.plot(
            *place[:, lost[index]],
            label=label,
            color=colour,
            transform=frame,
            clip_on=False,
            **cross,
        )
    if lost.any():
        axes.plot(
            [], [], label=drawing.ALL_LOST["label"], color="#7F7F7F", gid="reference", **cross
        )


def _empty_chart(layout: Layout) -> tuple[Figure, list[Axes]]:
    count = len(layout.panels)
    columns = min(count, 2 if count == 4 or layout.kind == "dots" else 3)
    size: dict[str, float] = {}
    if layout.kind == "dots":
        series = len(layout.second.labels) if layout.second else 1
        panel = 0.7 + len(layout.main.labels) * min(0.16 + 0.08 * series, 0.5)
        size = {"width": 4.0 + 2.8 * columns, "height": 0.6 + panel * -(-count // columns)}
    elif layout.kind == "map":
        size = {"height": 4.4 if count == 1 else 3.1 * -(-count // columns)}
    figure, grid = drawing.panels(count, columns, sharex=True, sharey=True, **size)
    for axes in grid:
        axes.tick_params(labelbottom=True)
    return figure, grid


def _title_panels(grid: list[Axes], layout: Layout) -> None:
    for name in layout.panels[0]:
        labels = list(dict.fromkeys(panel[name] for panel in layout.panels))
        shown = short_labels([f"{name} = {label}" for label in labels], 2.3)
        for axes, panel in zip(grid, layout.panels, strict=True):
            title = f"{axes.get_title()}\n{shown[labels.index(panel[name])]}"
            axes.set_title(title.lstrip("\n"), fontsize=8.5)
    for axes in grid:
        if axes.get_subplotspec().colspan.start:  # type: ignore[union-attr]
            axes.set_ylabel("")


def _series_labels(layout: Layout, alone: str | None) -> list[Any]:
    return short_labels(layout.second.labels) if layout.second else [alone]


def _draw_lines(
    axes: Axes, layout: Layout, quantity: Quantity, points: Floats, bounds: Floats
) -> None:
    x = np.array(layout.main.numbers)
    labels = _series_labels(layout, None if np.isnan(bounds).all() else "mean")
    for index, (label, value, low, high) in enumerate(zip(labels, *points, strict=True)):
        style = drawing.series_style(index)
        if len(x) <= _MARKED_POINTS:
            drawing.line(axes, x, value, label, marker=drawing.MARKERS[index], **style)
            drawing.bars(axes, x, low, high, style["color"])
        else:
            drawing.line(axes, x, value, label, **style)
            drawing.band(axes, x, low, high, color=style["color"], alpha=0.2)
    drawing.references(axes, [(x, bound) for bound in bounds], _BOUND, **drawing.BOUND)
    # Cells that failed keep their room.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    axes.set(xlabel=short(layout.main.name), ylabel=quantity.label)
    if _is_geometric(x):
        scales.log_scale(axes, "x")
    else:
        whole = bool((x % 1 == 0).all())
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=whole, steps=[1, 2, 5, 10]))


def _is_geometric(x: Floats) -> bool:
    """Whether rising values are spaced more evenly on a log axis than on a linear one."""
    if len(x) < 3 or not 0 < 10 * x[0] <= x[-1]:
        return False
    return bool(np.diff(np.log(x)).max() / np.ptp(np.log(x)) < np.diff(x).max() / np.ptp(x))


def _dot_places(series: int, rows: int) -> Floats:
    return np.arange(rows) + 0.7 * (np.arange(series)[:, None] - (series - 1) / 2) / series


def _draw_dots(
    axes: Axes, layout: Layout, quantity: Quantity, points: Floats, bounds: Floats
) -> None:
    rows = np.arange(len(layout.main.labels))
    labels = _series_labels(layout, None if np.isnan(bounds).all() else "mean")
    places = _dot_places(len(labels), len(rows))
    for index, (label, value, low, high) in enumerate(zip(labels, *points, strict=True)):
        colour, marker = drawing.series_style(index)["color"], drawing.MARKERS[index]
        if not np.isnan(value).all():
            axes.hlines(places[index], low, high, color=colour, linewidth=1.2)
            axes.plot(value, places[index], marker, color=colour, ms=5, label=label)
    if not np.isnan(bounds).all():
        axes.plot(
            drawing.drawable(bounds.ravel()),
            np.ravel(places),
            "k|",
            ms=7,
            label=_BOUND,
            gid="reference",
        )
    for row in rows[1::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    axes.set_yticks(rows, short_labels(layout.main.labels, 2.2))
    axes.set(xlabel=quantity.label, ylabel=short(layout.main.name, 1.2))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(False, axis="y")


def _scale(grid: list[Axes], which: Literal["x", "y"], quantity: Quantity, values: Floats) -> None:
    """Scale the axis of values, which the panels share."""
    axes = grid[0]
    if quantity.scale == "log":
        scales.log_scale(axes, which)
    elif quantity.scale == "share":
        axes.set(**{f"{which}lim": (-0.03, 1.03)})
        getattr(axes, f"{which}axis").set_major_formatter(ticker.PercentFormatter(1))
    elif quantity.scale == "plain":
        getattr(axes, f"{which}axis").set_major_formatter(scales.PlainTicks())
    else:
        for one in grid:
            (one.axhline if which == "y" else one.axvline)(0, color="black", lw=0.8, zorder=1)
        scales.signed_scale(axes, which, np.fmax.reduce(np.abs(values), axis=1))


def _draw_maps(
    figure: Figure, grid: list[Axes], layout: Layout, quantity: Quantity, values: Floats
) -> None:
    assert layout.second
    norm = _norm(quantity, values[~np.isnan(values)])
    # Lightness alone orders this map, so it reads in grey.
    palette = colormaps["viridis_r"].with_extremes(bad="white")
    for axes, panel, place in zip(grid, values, layout.panels, strict=True):
        clipped = np.clip(panel, norm.vmin, norm.vmax)
        image = axes.imshow(
            clipped, cmap=palette, norm=norm, origin="lower", aspect="auto", interpolation="none"
        )
        _label_side(axes.xaxis, layout.main, 10 if len(grid) == 1 else 5)
        _label_side(axes.yaxis, layout.second, 12 if len(grid) == 1 else 8)
        axes.grid(False)
        if max(panel.shape) <= (_NUMBERED_SIDE if len(grid) == 1 else _NUMBERED_SIDE // 2):
            _write_values(axes, panel, norm(clipped), quantity)
        drawing.hatch_losses(axes, layout.grid(quantity.failed, place)[0])
    legend_below(figure)
    bar = figure.colorbar(image, ax=grid, label=quantity.label, aspect=25, pad=0.02)
    if isinstance(norm, colors.LogNorm):
        scales.log_ticks(bar.ax.yaxis)
    elif quantity.scale == "share":
        bar.ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def _norm(quantity: Quantity, values: Floats) -> colors.Normalize:
    if quantity.scale == "plain" and len(values):
        margin = 0 if np.ptp(values) else abs(values[0]) / 2 or 1
        return colors.Normalize(values.min() - margin, values.max() + margin)
    positive = values[values > 0]
    if quantity.scale != "log" or not len(positive):
        return colors.Normalize(0, 1)
    spread = 2 if positive.max() < 1.001 * positive.min() else 1
    return colors.LogNorm(positive.min() / spread, positive.max() * spread)


def _label_side(side: Any, axis: SweepAxis, most: int) -> None:
    places = range(0, len(axis.labels), -(-len(axis.labels) // most))
    side.set_ticks(places, [f"{(axis.numbers or ())[place]:.4g}" for place in places])
    side.set_label_text(short(axis.name))


def _write_values(axes: Axes, values: Floats, shades: Floats, quantity: Quantity) -> None:
    for (row, column), value in np.ndenumerate(values):
        if not np.isnan(value):
            digits = f"{value:.0f}" if 10 <= abs(value) < 1e5 else f"{value:.2g}"
            text = f"{value:.0%}" if quantity.scale == "share" else digits
            ink = "white" if shades[row, column] > 0.45 else "black"
            style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
            axes.text(column, row, text, color=ink, fontsize=7, **style)
