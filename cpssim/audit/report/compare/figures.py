"""The figures of a comparison."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from cpssim.audit.comparing import (
    BASELINES,
    OURS,
    UNAWARE,
    Comparison,
    by_features,
    prediction_column,
)
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import PALETTE, literal, new_figure, paper_style

POINTS_DRAWN = 1500

_COLUMNS = 4
_COLOURS = dict(zip((*OURS, *BASELINES), (*PALETTE[:4], *PALETTE[6:]), strict=True))
_MARKERS = dict(zip(_COLOURS, "osD^xv+", strict=True))
_RING: dict[str, Any] = {"color": "black", "marker": "o", "ms": 4.2, "mfc": "none", "mew": 0.4}
# By true and predicted flag. The mistakes come last, so that they are drawn on top.
_OUTCOMES = {
    (0, 0): ("true negative", "#B5B5B5", "o"),
    (1, 1): ("true positive", PALETTE[5], "o"),
    (0, 1): ("false positive", PALETTE[2], "^"),
    (1, 0): ("false negative", PALETTE[1], "v"),
}


@paper_style()
def curves_figure(results: pd.DataFrame, score: str, label: str) -> Figure:
    """`score` against p: a panel for each kind of features, and a line for each method."""
    parts = by_features(results)
    figure, (panels,) = new_figure(
        1, len(parts), width=2 + 3.8 * len(parts), height=3.6, sharey=True
    )
    for axes, (features, part) in zip(panels, parts.items(), strict=True):
        for method, one in part.groupby("method", sort=False):
            axes.plot(one["p"], one[score], label=method, **_line_style(method))
        if score == "p_hat":
            axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="true p", zorder=1)
        axes.set(title=f"Features: {features}", xlabel="p, the share of exceedances hidden")
    panels[0].set(ylabel=label, yscale="log" if score == "seconds" else "linear")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside right center", handlelength=3
    )
    return figure


def _line_style(method: str) -> dict[str, Any]:
    name = method.removesuffix(UNAWARE)
    style = {"color": _COLOURS[name], "marker": _MARKERS[name]}
    if name in BASELINES:
        return style | {"linestyle": ":"}
    if name != method:
        return style | {"linestyle": "--", "linewidth": 1.0, "markerfacecolor": "white"}
    return style | {"linewidth": 1.8, "zorder": 3}


def _grid(count: int, width: float, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels of the given size in inches."""
    wide = max(width * min(count, _COLUMNS) + 0.6, 6.0)
    sheet = Sheet(count, _COLUMNS, width=wide, height=lambda rows, _: height * rows + 0.7, **shared)
    return sheet.figure, sheet.panels


@paper_style()
def confusion_figure(shown: pd.DataFrame) -> Figure:
    figure, panels = _grid(len(shown), 2.2, 1.8)
    for axes, result in zip(panels, shown.itertuples(), strict=True):
        compliant = result.true_negatives, result.false_positives
        counts = np.array([compliant, (result.false_negatives, result.true_positives)])
        shares = counts / counts.sum(axis=1, keepdims=True)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (row, column), share in np.ndenumerate(shares):
            text, colour = f"{counts[row, column]:,}\n{share:.0%}", "w" if share > 0.6 else "k"
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        axes.set_xticks([0, 1], ["compliant", "over"])
        axes.set_yticks([0, 1], ["compliant", "over"], rotation=90, va="center")
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.set_title(result.method)
        axes.grid(False)
    figure.supxlabel("predicted flag", fontsize=9)
    figure.supylabel("true flag", fontsize=9)
    return figure


@paper_style()
def scatter_figure(comparison: Comparison, shown: pd.DataFrame) -> Figure:
    rows, summary = comparison.rows, comparison.summary
    rows = rows.sample(min(len(rows), POINTS_DRAWN), random_state=0).sort_index()
    tampered = rows[rows["true_flag"] != rows["reported_flag"]]
    figure, panels = _grid(len(shown), 2.6, 2.1, sharey=True)
    dots: dict[str, Any] = {"linestyle": "none", "rasterized": True}
    for axes, result in zip(panels, shown.itertuples(), strict=True):
        predicted = rows[prediction_column(result.method, result.features)]
        for (true, said), (label, colour, marker) in _OUTCOMES.items():
            values = rows["value"][(rows["true_flag"] == true) & (predicted == said)]
            axes.plot(values, color=colour, marker=marker, ms=2.6, mew=0, label=label, **dots)
        axes.plot(tampered["value"], label="tampered", **_RING, **dots)
        axes.axhline(summary["limit"], color="black", linewidth=0.7, linestyle="--", label="limit")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set_title(result.method)
        axes.grid(False)
    entries = panels[0].get_legend_handles_labels()
    columns = 6 if len(panels) > 2 else 3
    figure.legend(*entries, loc="outside upper center", ncols=columns, markerscale=2)
    figure.supxlabel("held-out row", fontsize=9)
    figure.supylabel(literal(summary["value"]), fontsize=9)
    return figure
