"""The figures of an audit."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from cpssim.audit.auditing import Audit
from cpssim.report.audit import text
from cpssim.report.common import intervals
from cpssim.report.common.labels import short_labels
from cpssim.report.common.style import PALETTE, new_figure, paper_style

GROUPS_DRAWN = 30

_BLUE, _RED, _GREY = PALETTE[0], PALETTE[1], PALETTE[-1]
_THOUSANDS = "{x:,.0f}"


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
    rows, edges = audit.rows.dropna(subset="flag"), np.linspace(0, 1, 26)
    for axes, flag, title in zip(panels, (0, 1), ("compliant", "over the limit"), strict=True):
        reported = rows[rows["flag"] == flag]
        chances = reported["over_limit_probability"]
        axes.hist(chances, edges, color=_BLUE, label="all rows")
        if reported["suspect"].any():
            axes.hist(chances[reported["suspect"]], edges, color=_RED, label="suspect rows")
            axes.legend(loc="upper center")
        scale = "log" if len(reported) else "linear"
        axes.set(title=f"Reported {title}", yscale=scale, ylabel="rows")
        axes.set(xlabel="probability of being over the limit", ylim=(0.7, None))
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure
