"""The lines and bands that figures are made of. Call them under `paper_style`."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Rectangle

from cpssim.numerics.arrays import Floats
from cpssim.report.common.intervals import drawable

REFERENCE: dict[str, Any] = {
    "color": "black",
    "linewidth": 0.9,
    "linestyle": (0, (6, 3)),
    "zorder": 3,
    "gid": "reference",
}
"""How a true value or a target is drawn. Its gid puts it last in `legend_below`."""
SOME_FAILED: dict[str, Any] = {"color": "#B2182B", "label": "some runs failed", "zorder": 2}
ALL_FAILED: dict[str, Any] = SOME_FAILED | {"label": "all runs failed"}
BOUND: dict[str, Any] = REFERENCE | {"linestyle": "-", "zorder": 1.9}
"""A bound lies under the lines, so that an estimator that reaches it still shows."""
SHADE: dict[str, Any] = {"color": "#808080", "alpha": 0.12, "linewidth": 0}
"""A band behind the data, on light paper or dark."""
MARKERS = "os^DvPX*"
_DASHES = (
    *("-", (0, (3, 1)), (0, (1, 1)), (0, (5, 1, 1, 1))),
    *((0, (7, 1.5)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2.5)), (0, (2, 2))),
)
_BANDS = (("q25", "q75", "middle 50% of runs", 0.26), ("q05", "q95", "middle 90% of runs", 0.12))
_TOO_CLOSE_TO_SEE, _BOUNDS_ACCURACY = 0.005, 0.02  # a bound is interpolated between steps


def series_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that up to eight lines differ in grey too."""
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    colours = [one for one in cycle if to_rgb(one) != (0, 0, 0)] or cycle  # black is the truth's
    return {"color": colours[index % len(colours)], "linestyle": _DASHES[index % len(_DASHES)]}


def line(axes: Axes, x: Any, y: Any, label: str | None = None, **style: Any) -> None:
    """A line that marks isolated points with a dot. If all are NaN, nothing is drawn."""
    y = drawable(y)
    defined = np.pad(~np.isnan(y), 1)
    alone = defined[1:-1] & ~defined[:-2] & ~defined[2:]
    if alone.any() and "marker" not in style:
        style |= {"marker": "_", "ms": 12} if style.get("gid") == "reference" else {"marker": "o"}
        style["markevery"] = alone.tolist()
    if defined.any():
        axes.plot(np.asarray(x), y, label=label, **style)


def band(axes: Axes, x: Any, low: Any, high: Any, label: str | None = None, **style: Any) -> None:
    x, low, high = np.asarray(x), drawable(low), drawable(high)
    if not (high > low).any():
        return
    if len(x) == 1:
        axes.vlines(x, low, high, label=label or "", linewidth=9, **style)
    else:
        axes.fill_between(x, low, high, label=label, linewidth=0, **style)


def bars(axes: Axes, x: Any, low: Any, high: Any, colour: str) -> None:
    """Intervals with caps, so that both ends show where several overlap."""
    x, ends = np.asarray(x), drawable([low, high])
    axes.vlines(x, *ends, color=colour, linewidth=0.9)
    axes.plot(np.tile(x, 2), ends.ravel(), "_", color=colour, markersize=5)


def curve_with_bands(
    axes: Axes,
    curves: pd.DataFrame,
    quantity: str,
    label: str | None = None,
    index: int = 0,
    *,
    centre: Literal["mean", "q50"] = "q50",
    bands: Literal[0, 1, 2] = 2,
) -> None:
    """One cell's rows of curves.parquet against the step, as the `index`-th series.

    The first band holds the middle half of the runs, and the second the middle 90%.
    """
    if f"{quantity}_{centre}" not in curves:
        return
    style, steps = series_style(index), curves["step"]
    line(axes, steps, curves[f"{quantity}_{centre}"], label, **style)
    for low, high, name, alpha in _BANDS[:bands]:
        edges = curves[f"{quantity}_{low}"], curves[f"{quantity}_{high}"]
        band(axes, steps, *edges, name if bands == 2 else None, color=style["color"], alpha=alpha)


def references(axes: Axes, curves: Sequence[tuple[Any, Any]], label: str, **style: Any) -> None:
    """Each series' true value or bound, as (x, y): black if all agree, and else in its colour."""
    style = REFERENCE | style
    lines = [np.broadcast_arrays(x, drawable(y)) for x, y in curves]
    places = np.unique(np.concatenate([x for x, _ in lines]))
    table = np.full((len(lines), len(places)), np.nan)
    for row, (x, y) in zip(table, lines, strict=True):
        row[places.searchsorted(x)] = y
    least, greatest = np.fmin.reduce(table), np.fmax.reduce(table)
    alike = _BOUNDS_ACCURACY if style == BOUND else _TOO_CLOSE_TO_SEE
    if np.allclose(least, greatest, rtol=alike, atol=0, equal_nan=True):
        line(axes, places, least, label, **style)
        return
    style["color"] = "#7F7F7F"
    axes.plot([], [], label=f"{label} (by colour)", **style)
    for index, (x, y) in enumerate(lines):
        style["color"] = 0.7 * np.array(to_rgb(series_style(index)["color"]))
        line(axes, x, y, **style)


def hatch_failures(axes: Axes, shares: Floats) -> None:
    """In a matrix, mark the cells that lost a share of their runs."""
    for row, column in np.argwhere(shares > 0):
        hatch, style = ("/", SOME_FAILED) if shares[row, column] < 1 else ("xxx", ALL_FAILED)
        corner = column - 0.5, row - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, hatch=hatch, linewidth=0, **style))
