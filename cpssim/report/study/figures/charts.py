"""One quantity over a sweep's axes, as lines with intervals, a dot plot or a heat map."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import inches_of, short, short_labels
from cpssim.report.common.rounding import percent, two_digits
from cpssim.report.common.sheet import Sheet, lines_a_row, requested_width
from cpssim.report.common.style import note_points, points, typeset
from cpssim.report.study.cells import SweepAxis
from cpssim.report.study.figures.layout import Layout, Quantity

_INFINITE = "infinite, as runs diverge"
_ON_THE_FRAME: dict[str, Any] = {"clip_on": False, "zorder": 3, "scalex": False, "scaley": False}
_MARKED_POINTS = 30
_NUMBERED_SIDE, _TICKS_A_SIDE = 10, 12
_FAILURES_NUMBERED = 8
_RING: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "ls": "none", "gid": "reference"}


def chart(layout: Layout, quantity: Quantity) -> Figure:
    sheet, quantity = _empty_chart(layout), replace(quantity, label=short(quantity.label, 4.0))
    grid, title = sheet.panels, None
    values = np.array([layout.grid(quantity.points, panel) for panel in layout.panels])
    if layout.kind == "map":
        _draw_maps(sheet, layout, quantity, values[:, 0])
    else:
        draw = _draw_lines if layout.kind == "lines" else _draw_dots
        whole, values = values, np.where(np.isinf(values), np.nan, values)
        for axes, panel, shown in zip(grid, layout.panels, values, strict=True):
            draw(axes, layout, quantity, shown, layout.grid(quantity.bounds, panel)[0])
            _circle_failures(axes, layout, shown[0], layout.grid(quantity.failed, panel)[0])
        for axes, panel in zip(grid, layout.panels, strict=True):
            _cross_failures(axes, layout, layout.grid(quantity.failed, panel)[0] == 1)
        _scale(grid, "y" if layout.kind == "lines" else "x", quantity, values)
        for axes, shown in zip(grid, whole, strict=True):
            _mark_infinities(axes, layout, shown)
            if np.isinf(whole).any() and np.isnan(values).all():  # no scale means anything
                (axes.yaxis if layout.kind == "lines" else axes.xaxis).set_ticks([])
        if layout.kind == "dots":
            _label_rows(sheet, layout.main)
        title = short(layout.second.heading, sheet.width - 0.5, lines=2) if layout.second else None
    _title_panels(sheet, layout)
    sheet.drop_inner_ylabels()
    return sheet.finished(title)


def _mark_infinities(axes: Axes, layout: Layout, shown: Floats) -> None:
    """An infinite value is an arrowhead on the frame, and an endless interval runs to the frame."""
    lines, labels = layout.kind == "lines", _series_labels(layout, None)
    if not np.isinf(shown).any():
        return
    limits = axes.get_ylim() if lines else axes.get_xlim()
    axes.set(**{"ylim" if lines else "xlim": limits})
    places = _dot_places(*shown[0].shape)
    places = np.broadcast_to(layout.main.numbers or 0, places.shape) if lines else places
    drawn = {line.get_label() for panel in axes.figure.axes for line in panel.lines}
    for index, (value, low, high) in enumerate(zip(*shown, strict=True)):
        colour, endless = drawing.series_style(index)["color"], np.isinf(low) | np.isinf(high)
        ends = np.clip([low[endless], high[endless]], *limits)
        (axes.vlines if lines else axes.hlines)(places[index][endless], *ends, color=colour, lw=1)
        for sign, limit, marker in zip((-1, 1), limits, "v^" if lines else "<>", strict=True):
            if len(at := places[index][value == sign * np.inf]):
                point = (at, [limit] * len(at))[:: 1 if lines else -1]
                label = None if labels[index] in drawn else labels[index]
                # Series that would share a place are stacked beyond the frame.
                rise = 0.09 * sign * lines * (shown[0, :index] == sign * np.inf).any(axis=1).sum()
                frame = axes.transData + ScaledTranslation(0, rise, axes.figure.dpi_scale_trans)
                style = {"color": colour, "ms": 6, "label": label, "transform": frame}
                axes.plot(*point, marker, **style, **_ON_THE_FRAME)
                axes.plot([], [], marker, color="#7F7F7F", label=_INFINITE, gid="reference")


def _circle_failures(axes: Axes, layout: Layout, values: Floats, failed: Floats) -> None:
    """Mark the points of cells that lost runs, and while they are few, say how many."""
    if not (lost := (failed > 0) & ~np.isnan(values)).any():
        return
    across = np.broadcast_to(layout.main.numbers or 0, values.shape)
    x, y = (across, values) if layout.kind == "lines" else (values, _dot_places(*values.shape))
    axes.plot(x[lost], y[lost], **drawing.SOME_FAILED, **_RING)
    if lost.sum() <= _FAILURES_NUMBERED:
        for share, *point in zip(failed[lost], x[lost], y[lost], strict=True):
            style = {"color": drawing.SOME_FAILED["color"], "textcoords": "offset points"}
            style["fontsize"] = note_points()
            axes.annotate(f"{percent(share)} failed", tuple(point), (7, 5), **style)


def _cross_failures(axes: Axes, layout: Layout, lost: np.ndarray) -> None:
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
            [], [], label=drawing.ALL_FAILED["label"], color="#7F7F7F", gid="reference", **cross
        )


def _empty_chart(layout: Layout) -> Sheet:
    count = len(layout.panels)
    columns = min(count, 2 if count == 4 or layout.kind == "dots" else 3)
    size: dict[str, Any] = {}
    if layout.kind == "dots":
        width, series = 4.0 + 2.8 * columns, len(layout.second.labels) if layout.second else 1
        names = _row_names(layout.main, requested_width(width))
        ems = 0.4 + 1.2 * max(1 + name.count("\n") for name in names)
        row = max(min(0.16 + 0.08 * series, 0.5), ems * points("ytick.labelsize") / 72)
        panel = 0.7 + len(layout.main.labels) * row
        size = {"width": width, "least": 3.0, "height": lambda rows, _: 0.6 + panel * rows}
    elif layout.kind == "map":
        tallest = 4.4 if count == 1 else 3.1
        size = {"height": lambda rows, wide: rows * min(tallest, max(0.8 * wide, 1.7))}
    sheet = Sheet(count, columns, sharex=True, sharey=True, **size)
    for number, axes in enumerate(sheet.panels if count > 1 else ()):
        axes.tick_params(labelbottom=True, labelleft=number % sheet.columns == 0)
    return sheet


def _title_panels(sheet: Sheet, layout: Layout) -> None:
    size, titles = points("legend.fontsize"), []
    for name in layout.panels[0]:
        labels = list(dict.fromkeys(panel[name] for panel in layout.panels))
        texts = [f"{layout.headings[name]} = {label}" for label in labels]
        shown = short_labels(texts, max(0.65 * sheet.panel_width, 1.1), 3, size)
        titles.append([shown[labels.index(panel[name])] for panel in layout.panels])
    for axes, *lines in zip(sheet.panels, *titles, strict=True):
        if lines:
            axes.set_title("\n".join(lines), fontsize=size)


def _series_labels(layout: Layout, alone: str | None) -> list[Any]:
    room = min(requested_width(6) - 0.8, 2.6)
    return short_labels(layout.second.labels, room, lines=2) if layout.second else [alone]


def _draw_lines(
    axes: Axes, layout: Layout, quantity: Quantity, shown: Floats, bounds: Floats
) -> None:
    x = np.array(layout.main.numbers)
    labels = _series_labels(layout, None if np.isnan(bounds).all() else "mean")
    for index, (label, value, low, high) in enumerate(zip(labels, *shown, strict=True)):
        style = drawing.series_style(index)
        if len(x) <= _MARKED_POINTS:
            drawing.line(axes, x, value, label, marker=drawing.MARKERS[index], **style)
            drawing.bars(axes, x, low, high, style["color"])
        else:
            drawing.line(axes, x, value, label, **style)
            drawing.band(axes, x, low, high, color=style["color"], alpha=0.2)
    drawing.references(
        axes, [(x, bound) for bound in bounds], short(quantity.bound_label), **drawing.BOUND
    )
    # Cells that failed keep their room.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    axes.set(xlabel=short(layout.main.title, 4.0), ylabel=quantity.label)
    if _is_geometric(x):
        scales.log_scale(axes, "x")
    else:
        axes.xaxis.set_major_locator(scales.RoundTicks(integer=bool((x % 1 == 0).all())))


def _is_geometric(x: Floats) -> bool:
    """Whether rising values are spaced more evenly on a log axis than on a linear one."""
    if len(x) < 3 or not 0 < 10 * x[0] <= x[-1]:
        return False
    return bool(np.diff(np.log(x)).max() / np.ptp(np.log(x)) < np.diff(x).max() / np.ptp(x))


def _dot_places(series: int, rows: int) -> Floats:
    return np.arange(rows) + 0.7 * (np.arange(series)[:, None] - (series - 1) / 2) / series


def _draw_dots(
    axes: Axes, layout: Layout, quantity: Quantity, shown: Floats, bounds: Floats
) -> None:
    rows = np.arange(len(layout.main.labels))
    labels = _series_labels(layout, None if np.isnan(bounds).all() else "mean")
    places = _dot_places(len(labels), len(rows))
    for index, (label, value, low, high) in enumerate(zip(labels, *shown, strict=True)):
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
            label=short(quantity.bound_label),
            gid="reference",
        )
    for row in rows[1::2]:
        axes.axhspan(row - 0.5, row + 0.5, zorder=0, **drawing.SHADE)
    axes.set_xlabel(quantity.label)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(False, axis="y")


def _row_names(rows: SweepAxis, width: float) -> list[str]:
    lines = lines_a_row(len(rows.labels), 3)
    room = min((0.33 if lines > 1 else 0.42) * width, 2.2)
    return short_labels(rows.labels, room, lines, points("ytick.labelsize"))


def _label_rows(sheet: Sheet, rows: SweepAxis) -> None:
    names, title = _row_names(rows, sheet.width), short(rows.heading)
    for axes in sheet.panels:
        axes.set_yticks(range(len(names)), map(typeset, names))
        axes.set_ylabel(title)


def _scale(grid: list[Axes], which: Literal["x", "y"], quantity: Quantity, values: Floats) -> None:
    """Scale the axis of values, which the panels share."""
    axes = grid[0]
    if quantity.scale == "log":
        scales.log_scale(axes, which)
    elif quantity.scale == "share":
        axes.set(**{f"{which}lim": (-0.03, 1.03)})
        getattr(axes, f"{which}axis").set_major_formatter(ticker.PercentFormatter(1))
    elif quantity.scale == "plain":
        scales.plain_ticks(getattr(axes, f"{which}axis"))
    else:
        for one in grid:
            (one.axhline if which == "y" else one.axvline)(0, color="black", lw=0.8, zorder=1)
        scales.signed_scale(axes, which, np.fmax.reduce(np.abs(values), axis=1))
        for one in (one for one in grid if getattr(one, f"get_{which}scale")() == "symlog"):
            one.set(**{f"{which}label": f"{quantity.label} (symlog scale)"})


def _draw_maps(sheet: Sheet, layout: Layout, quantity: Quantity, values: Floats) -> None:
    assert layout.second
    grid = sheet.panels
    # About what the labels and the colour bar leave of a panel.
    wide, tall = (sheet.width - 1.4) / sheet.columns, sheet.height / sheet.rows - 0.6
    norm = _norm(quantity, values[np.isfinite(values)])
    # Lightness alone orders this map, so it reads in grey.
    palette = colormaps["viridis_r"].with_extremes(bad="none", over="black")
    for axes, panel, place in zip(grid, values, layout.panels, strict=True):
        clipped = np.clip(panel, norm.vmin, norm.vmax)
        clipped[np.isinf(panel)] = 2 * abs(norm.vmax or 0) + 1  # takes the colour beyond the bar
        image = axes.imshow(
            clipped, cmap=palette, norm=norm, origin="lower", aspect="auto", interpolation="none"
        )
        _label_side(axes.xaxis, layout.main, wide)
        _label_side(axes.yaxis, layout.second, tall)
        axes.grid(False)
        if max(panel.shape) <= _NUMBERED_SIDE and tall / len(panel) > note_points() / 60:
            _write_values(axes, panel, norm(clipped), quantity, wide / panel.shape[1])
        drawing.hatch_failures(axes, layout.grid(quantity.failed, place)[0])
    beyond = np.isinf(values).any()
    label, extend = quantity.label + " (black: ∞)" * bool(beyond), "max" if beyond else "neither"
    bar = sheet.figure.colorbar(image, ax=grid, label=label, extend=extend, aspect=25, pad=0.02)
    if isinstance(norm, colors.LogNorm):
        scales.plain_ticks(bar.ax.yaxis)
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


def _label_side(side: Any, axis: SweepAxis, inches: float) -> None:
    texts, size = [f"{number:.6g}" for number in axis.numbers or ()], points("xtick.labelsize")
    each = inches_of("\n".join(texts), size) + 0.08 if side.axis_name == "x" else size / 45
    stride = math.ceil(len(texts) / min(max(inches // each, 1), _TICKS_A_SIDE))
    side.set_ticks(range(0, len(texts), stride), texts[::stride])
    side.set_label_text(short(axis.title, 4.0))


def _write_values(
    axes: Axes, values: Floats, shades: Floats, quantity: Quantity, room: float
) -> None:
    """Write each value in its square, or none if they do not fit: the colour bar then serves."""
    written = "{:.0%}".format if quantity.scale == "share" else two_digits
    texts = {
        place: written(value) for place, value in np.ndenumerate(values) if not np.isnan(value)
    }
    if inches_of("\n".join(texts.values()), note_points()) > room - 0.04:
        return
    for (row, column), text in texts.items():
        ink = "white" if shades[row, column] > 0.45 else "black"
        style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
        axes.text(column, row, text, color=ink, fontsize=note_points(), **style)
