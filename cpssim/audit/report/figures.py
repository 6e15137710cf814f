"""The figures of an audit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from cpssim.audit.auditing import Audit
from cpssim.audit.report import text
from cpssim.audit.scanning import runs_of
from cpssim.audit.table import as_text
from cpssim.audit.tested_rows import Untested
from cpssim.report.common import intervals
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.legends import legend_below
from cpssim.report.common.style import PALETTE, new_figure, paper_style

GROUPS_DRAWN = 30

_BLUE, _RED, _GREY = PALETTE[0], PALETTE[1], PALETTE[-1]
_THOUSANDS = "{x:,.0f}"
_SPANS, _FINE_SPANS, _FINDINGS_DRAWN = 120, 400, 15
_TIMES_SHOWN = 4


@paper_style()
def plateau_figure(summary: text.Summary) -> Figure:
    figure, ((axes,),) = new_figure(width=6.6)
    evidence = summary["evidence"]
    parts = f"{text.unit(summary)}s" if evidence["scope"] == "groups" else "periods"
    labels = {"shown": f"{parts} that hide", "rest": f"other {parts}"}
    for name, curve in evidence["curves"].items():
        counts = zip(curve["raised"], curve["rows"], strict=True)
        share, low, high = np.transpose([intervals.of_share(np.arange(n) < k) for k, n in counts])
        middles = np.cumsum(curve["rows"]) - np.divide(curve["rows"], 2)
        colour = _RED if name == "shown" else _BLUE
        label = labels[name] if evidence["scope"] in ("groups", "periods") else "reported flags"
        axes.fill_between(middles, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(middles, share, "o-", color=colour, label=label)
    honest = "where honest flags level off"
    axes.axhspan(1 - evidence["margin"], 1, color=_GREY, alpha=0.2, linewidth=0, label=honest)
    if evidence["scope"] == "all":
        level = 1 - summary["p_estimate"]
        axes.axhline(level, color="black", linestyle="--", linewidth=1, label="1 − p")
    axes.set(xscale="log", ylim=(-0.02, 1.02), ylabel="share of flags raised")
    axes.set_xlabel("rank, from the row most surely over the limit")
    axes.xaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


@paper_style()
def groups_figure(audit: Audit) -> Figure:
    groups = audit.groups.dropna(subset="hidden_share").head(GROUPS_DRAWN).reset_index()
    figure, ((axes,),) = new_figure(width=6.6, height=1.2 + 0.17 * len(groups))
    for evident, part in groups.groupby("evidence"):
        colour, marker, label = (_RED, "D", "evidence") if evident else (_BLUE, "o", "no evidence")
        axes.hlines(part.index, part["hidden_share_low"], part["hidden_share_high"], color=colour)
        axes.plot(part["hidden_share"], part.index, marker, color=colour, label=label)
    margin = audit.summary["evidence"]["margin"]
    axes.axvspan(0, margin, color=_GREY, alpha=0.2, linewidth=0, label="within misfit")
    axes.set_yticks(groups.index, short_labels([*groups["group"]], 1.9))
    axes.set(xlim=(-0.01, 1.01), ylim=(len(groups) - 0.3, -0.7))
    axes.set_xlabel("share of its expected exceedances that goes unreported")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


@paper_style()
def probabilities_figure(audit: Audit) -> Figure:
    figure, (panels,) = new_figure(1, 2, width=8.0, height=2.8)
    rows = audit.rows.dropna(subset=["flag", "over_limit_probability"])
    edges = np.linspace(0, 1, 26)
    for axes, flag, title in zip(panels, (0, 1), ("compliant", "over the limit"), strict=True):
        reported = rows[rows["flag"] == flag]
        probabilities = reported["over_limit_probability"]
        axes.hist(probabilities, edges, color=_BLUE, label="all rows")
        if reported["suspect"].any():
            axes.hist(probabilities[reported["suspect"]], edges, color=_RED, label="suspect rows")
            axes.legend(loc="upper center")
        scale = "log" if len(reported) else "linear"
        axes.set(title=f"Reported {title}", yscale=scale, ylabel="rows")
        axes.set(xlabel="probability of being over the limit", ylim=(0.7, None))
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


@paper_style()
def timeline_figure(audit: Audit) -> Figure:
    """An audit along its rows: the readings, the exceedances, and where each finding lies."""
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
    if "tested" in rows:
        _shade_untested(panels[: readings + 1], rows)
    if findings:
        _draw_findings(panels[-1], rows, findings)
    panels[-1].set(xlabel="row of the input", xlim=(0, len(rows) + 1))
    panels[-1].xaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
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
    spans = _in_spans(shown, ["value", "predicted"], min(_FINE_SPANS, int(read.sum()) // 2))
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


def _shade_untested(panels: list[Axes], rows: pd.DataFrame) -> None:
    sampled = rows[rows["untested_reason"] != Untested.BETWEEN_SAMPLES.words]
    width = len(rows) / _FINE_SPANS
    shares = sampled["tested"].astype(float).groupby((sampled["row"] - 1) // width).mean()
    firsts, stops = runs_of(untested := shares.to_numpy() < 0.75)
    for first, stop in zip(firsts[untested[firsts]], stops[untested[firsts]], strict=True):
        ends = shares.index[first] * width, (shares.index[stop - 1] + 1) * width
        for axes in panels:
            axes.axvspan(*ends, color=_GREY, alpha=0.2, linewidth=0, label="not tested")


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
