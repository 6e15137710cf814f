"""An audit along its rows: the readings, the exceedances, and where each finding lies."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from cpssim.audit.auditing import Audit
from cpssim.audit.table import as_text
from cpssim.report.common.labels import short
from cpssim.report.common.legends import legend_below
from cpssim.report.common.style import PALETTE, new_figure, paper_style

_BLUE, _RED, _GREY = PALETTE[0], PALETTE[1], PALETTE[-1]
_SPANS, _FINE_SPANS, _FINDINGS_DRAWN = 120, 400, 15
_TIMES_SHOWN = 4


@paper_style()
def timeline_figure(audit: Audit) -> Figure:
    rows, findings = audit.rows, audit.summary.get("findings", [])[:_FINDINGS_DRAWN]
    readings = "predicted" in rows
    heights = [2.0] * readings + [2.0] + [0.3 + 0.2 * len(findings)] * bool(findings)
    figure, grid = new_figure(
        len(heights), width=8.0, height=1.1 + sum(heights), sharex=True, height_ratios=heights
    )
    panels = list(grid.flat)
    if readings:
        _draw_readings(panels[0], rows, audit.summary)
    _draw_exceedances(panels[readings], rows)
    if findings:
        _draw_findings(panels[-1], rows, findings)
    panels[-1].set(xlabel="row of the input", xlim=(0, len(rows) + 1))
    panels[-1].xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if "time" in rows and ("group" not in rows or len(audit.groups) == 1):
        _label_times(panels[0], rows)
    figure.align_ylabels()
    legend_below(figure)
    return figure


def _in_spans(rows: pd.DataFrame, columns: list[str], count: int) -> Any:
    spans = np.arange(len(rows)) * max(count, 1) // len(rows)
    return rows[["row", *columns]].astype(float).groupby(spans)


def _draw_readings(axes: Axes, rows: pd.DataFrame, summary: dict[str, Any]) -> None:
    read = rows["flag"].notna() & rows["value"].notna()
    shown = rows.assign(value=rows["value"].where(read), predicted=rows["predicted"].where(read))
    spans = _in_spans(shown, ["value", "predicted"], _FINE_SPANS)
    means, (low, high) = spans.mean(), (spans["value"].min(), spans["value"].max())
    band: dict[str, Any] = {"color": _BLUE, "alpha": 0.2, "linewidth": 0}
    axes.fill_between(means["row"], low, high, label="range of the readings", **band)
    axes.plot(means["row"], means["predicted"], color="black", linewidth=0.8, label="expected")
    axes.plot(means["row"], means["value"], color=_BLUE, linewidth=0.8, label="reported")
    axes.axhline(summary["limit"], color=_RED, linestyle="--", linewidth=1, label="limit")
    axes.set_ylabel(short(summary["value"], 1.8))


def _draw_exceedances(axes: Axes, rows: pd.DataFrame) -> None:
    rows = rows.dropna(subset="flag")
    spans = _in_spans(
        rows, ["over_limit_probability", "flag", "suspect"], min(_SPANS, len(rows) // 20)
    )
    row, expected, reported, suspect = spans.mean().T.to_numpy()
    axes.fill_between(row, suspect, color=_RED, alpha=0.4, linewidth=0, label="suspect rows")
    axes.plot(row, expected, color="black", linewidth=1, label="expected")
    axes.plot(row, reported, color=_BLUE, linewidth=1, label="reported")
    axes.set(ylabel="rows over the limit", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_findings(axes: Axes, rows: pd.DataFrame, findings: list[dict[str, Any]]) -> None:
    """One that is no stretch is drawn wherever it has rows."""
    width, labels = len(rows) / _FINE_SPANS, []
    for place, one in enumerate(findings):
        if one["first_row"] is None:
            spans = np.unique(rows["row"][rows["finding"].fillna(0) == place + 1] // width)
            bars = [(span * width, width) for span in spans]
        else:
            bars = [(one["first_row"], max(one["last_row"] - one["first_row"], width))]
        colour, label = (_RED, "evidence") if one["evidence"] else (_GREY, "lead")
        axes.broken_barh(bars, (place - 0.35, 0.7), color=colour, linewidth=0, label=label)
        group = f", {one['group']}" if one["group"] else ""
        labels.append(short(f"{place + 1}. {one['kind']}{group}", 1.8))
    axes.set_yticks(range(len(findings)), labels)
    axes.set_ylim(len(findings) - 0.4, -0.6)


def _label_times(axes: Axes, rows: pd.DataFrame) -> None:
    places = (np.arange(_TIMES_SHOWN) + 0.5) * len(rows) // _TIMES_SHOWN
    shown = rows.iloc[places.astype(int)].dropna(subset="time")
    labels = [short(as_text(time), 1.5) for time in shown["time"]]
    axes.secondary_xaxis("top").set_xticks(shown["row"], labels)
