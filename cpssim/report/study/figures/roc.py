"""What each detector would do at other thresholds: its ROC curve, and its delay."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter
from scipy import special

from cpssim.errors import InputError
from cpssim.report.common import drawing, intervals, scales
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.page import Plot, Section
from cpssim.report.common.sheet import Sheet, requested_width
from cpssim.report.common.style import typeset
from cpssim.report.study.cells import CELLS_OVERLAID, StoredCell, names_of, overlaid_with
from cpssim.report.study.figures.timelines import shown, titled
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.study import Study

NAMES = ("roc", "delay")
_FEWEST_DETECTIONS = 10
_MOST_MISSED = 0.1
_CURVES_BANDED = 3
_PANELS = 6
_KEY: dict[str, Any] = {"color": "#7F7F7F", "gid": "reference"}
_OWN: dict[str, Any] = {"marker": "o", "ms": 6, "mfc": "white", "ls": "none"}
_FAINT: dict[str, Any] = {"alpha": 0.35, "linewidth": 1.0}


class _Curve(NamedTuple):
    cell: StoredCell
    detector: int
    rows: pd.DataFrame
    """By rising threshold, and last that of its own alarms."""
    label: str = ""
    style: int = 0

    @property
    def name(self) -> str:
        names = [one["name"] for one in self.cell.facts["detectors"]]
        name = names[self.detector - 1]
        return str(name if names.count(name) == 1 else f"{name} {self.detector}")


def roc_section(study: Study) -> Section:
    curves, selection = _curves(study)
    plots = []
    for name, draw, caption in zip(NAMES, (_draw_roc, _draw_delay), (_ROC, _DELAY), strict=True):
        if curves and (name == "roc" or _has_delays(curves)):
            # A user's metric of the same name keeps its figure.
            name = f"detection-{name}" if name in study.metrics else name
            plots.append(Plot(name, partial(_figure, curves, draw), caption + selection))
    return Section("Other thresholds", plots)


def refuse_missing(study: Study, name: str) -> None:
    """If `name` is one of these figures and the study cannot give it, say why."""
    if name not in NAMES or name in study.metrics:
        return
    curves, _ = _curves(study)
    if not curves:
        raise InputError(f"This study has no figure {name!r}. {' '.join(_obstacles(study))}")
    if name == "delay" and not _has_delays(curves):
        raise InputError(
            f"This study has no figure 'delay', as no threshold gave {_FEWEST_DETECTIONS} "
            "detections. Ask for more runs, or read result.roc."
        )


def _obstacles(study: Study) -> list[str]:
    if study.roc is None:
        other = "its peaks were not stored. Run the study again"
    elif study.roc["own_limit"].all():
        other = "its statistic stayed at -inf. Set self.statistic in alarm, or run more steps"
    else:
        other = "no run had steps both before and after its onset. Change when the attack begins"
    reasons = dict.fromkeys(
        f"{one['name']} has no ROC curve, as {one.get('no_roc_because') or other}."
        for cell in study.manifest["cells"]
        for one in cell["detectors"]
    )
    return [*reasons][:4] or ['It has no detector. Add one that keeps a statistic, like "change".']


def _curves(study: Study) -> tuple[list[_Curve], str]:
    """Those to draw, and a sentence on any that are left out."""
    if study.roc is None:
        return [], ""
    table = study.roc.dropna(subset=["false_alarm_rate", "true_positive_rate"])
    table = table[table.duplicated(["cell", "detector"], keep=False)]  # its own row is no curve
    having = set(table["cell"].unique())
    cells, selection = overlaid_with(study, lambda cell: cell.index in having)
    curves = [
        _Curve(cell, int(rows["detector"].iloc[0]), rows)
        for cell in cells
        for _, rows in table[table["cell"] == cell.index].groupby("detector")
    ]
    drawn = sorted({one.detector for one in curves})[:_PANELS]
    if any(one.detector not in drawn for one in curves):
        selection += f" Only the first {_PANELS} detectors are drawn."
    return [one for one in curves if one.detector in drawn], selection


def _panels(curves: Sequence[_Curve], cells: list[StoredCell]) -> list[tuple[str, list[_Curve]]]:
    """Titles and labelled curves: one panel for a few, and else one a detector."""
    names = names_of(cells) if len(cells) > 1 else [cells[0].losses]
    width = min(requested_width(6) - 0.8, 4.6)
    if len(curves) <= CELLS_OVERLAID:
        named = len(curves) > len(cells) or len(cells) == 1
        parts = [(one.name * named, names[cells.index(one.cell)]) for one in curves]
        labels = short_labels([", ".join(filter(None, one)) for one in parts], width, lines=2)
        return [("", [one._replace(label=labels[i], style=i) for i, one in enumerate(curves)])]
    labels, panels = short_labels(names, width, lines=2), []
    for number in sorted({one.detector for one in curves}):
        own = [(one, cells.index(one.cell)) for one in curves if one.detector == number]
        title, *others = {one.name for one, _ in own}
        title = f"detector {number}" if others else title
        panels.append((title, [one._replace(label=labels[i], style=i) for one, i in own]))
    return panels


def _figure(curves: Sequence[_Curve], draw: Callable[[Axes, list[_Curve]], None]) -> Figure:
    cells = [*dict.fromkeys(one.cell for one in curves)]
    panels = _panels(curves, cells)
    sheet = Sheet(len(panels), 3 if len(panels) != 4 else 2)
    for axes, (title, own) in zip(sheet.panels, panels, strict=True):
        draw(axes, own)
        axes.set(xlabel=shown(cells, HEADINGS["false_alarm_rate"].drawn))
        axes.set(ylabel=shown(cells, axes.get_ylabel()))
        if title:
            axes.set_title(short(title, sheet.panel_width - 0.6))
    return titled(sheet, cells)


def _band(axes: Axes, curves: Sequence[_Curve], colour: str, x: Any, low: Any, high: Any) -> None:
    if len(curves) <= _CURVES_BANDED:
        label = "95% interval" if len(curves) == 1 else None
        drawing.band(axes, x, low, high, label, color=colour, alpha=0.15)


def _mark_own(axes: Axes, x: Any, y: Any, **style: Any) -> None:
    axes.plot(x, y, clip_on=False, **_OWN, **style)
    axes.plot([], [], label="at its own limit", **_OWN, **_KEY)


_ROC = (
    "Each point is a threshold on the detector's statistic. Across is the share of runs in which "
    "it is reached before the onset, and up is the share in which it is reached from the onset on, "
    "whatever came before. Those stretches may differ in length, so chance is not the diagonal but "
    "the dotted line: roughly that of a detector which alarms at random, at a steady rate. Any "
    "band holds each point's 95% interval for the upward share alone. roc.csv has the numbers."
)


def _draw_roc(axes: Axes, curves: list[_Curve]) -> None:
    chances, grid = [], np.linspace(0, 1, 201) ** 2
    for curve in curves:
        style, rows, own = drawing.series_style(curve.style), curve.rows[:-1], curve.rows.iloc[-1]
        # Thresholds of −∞ and ∞ give the two corners.
        x, y = (np.r_[1, rows[name], 0] for name in ("false_alarm_rate", "true_positive_rate"))
        drawing.line(axes, x, y, curve.label, **style)
        runs = np.arange(own["runs_after"])
        _, low, high = np.transpose([intervals.of_share(runs < round(p * len(runs))) for p in y])
        _band(axes, curves, style["color"], x, low, high)
        _mark_own(axes, own["false_alarm_rate"], own["true_positive_rate"], color=style["color"])
        ratio = own["steps_after"] / own["steps_before"] if own["steps_before"] else math.nan
        chances.append(1 - (1 - grid) ** ratio)
    alike = np.allclose(chances, chances[0], atol=0.01)
    for curve, chance in zip(curves[: 1 if alike else None], chances, strict=False):
        colour = _KEY["color"] if alike else drawing.series_style(curve.style)["color"]
        axes.plot(grid, chance, ":", color=colour, linewidth=1.0, zorder=1)
    axes.plot([], [], ":", label="alarms at random", linewidth=1.0, **_KEY)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), ylabel=HEADINGS["true_positive_rate"].drawn)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


_DELAY = (
    "The mean delay from the onset, at the lowest threshold that gives each share of false alarms. "
    "It is over the runs that had no false alarm and then detected the attack, and is left out "
    f"where fewer than {_FEWEST_DETECTIONS} did. Where over {_MOST_MISSED:.0%} of the runs with no "
    "false alarm ended undetected, the mean flatters the detector, and is drawn faintly. Any band "
    "holds each point's 95% interval. roc.csv has the numbers."
)


def _often_detected(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["detections"] >= _FEWEST_DETECTIONS]


def _has_delays(curves: Sequence[_Curve]) -> bool:
    return any(len(_often_detected(one.rows)) for one in curves)


def _is_censored(rows: pd.DataFrame) -> Any:
    """Whether many of the runs with no false alarm ended before the detector found the attack."""
    return (rows["misses"] > _MOST_MISSED * (rows["misses"] + rows["detections"])).to_numpy()


def _draw_delay(axes: Axes, curves: list[_Curve]) -> None:
    faint = False
    for curve in curves:
        style, own = drawing.series_style(curve.style), _often_detected(curve.rows[-1:])
        rows = _often_detected(curve.rows[:-1].drop_duplicates("false_alarm_rate"))
        x, y, censored = rows["false_alarm_rate"], rows["detection_delay"], _is_censored(rows)
        note = "" if len(rows) + len(own) else " (too few detections)"
        axes.plot([], [], label=curve.label + note, **style)
        drawing.line(axes, x, y, **style | _FAINT)
        drawing.line(axes, x, y.mask(censored), **style)
        margin = rows["detection_delay_se"] * special.stdtrit(rows["detections"] - 1, 0.975)
        _band(axes, curves, style["color"], x, np.maximum(y - margin, 0), y + margin)
        if len(own):
            mark = {"color": style["color"]} | (_FAINT if _is_censored(own).any() else {})
            _mark_own(axes, own["false_alarm_rate"], own["detection_delay"], **mark)
        faint = faint or censored.any() or _is_censored(own).any()
    if faint:
        axes.plot([], [], label=f"over {_MOST_MISSED:.0%} undetected", **_KEY | _FAINT)
    # Logarithmic down to the share of about one run, and linear from there to none.
    decades = max(round(math.log10(max(one.rows["runs_before"].iloc[0] for one in curves))), 1)
    ticks = [0, *10.0 ** np.arange(-decades, 1)]
    axes.set_xscale("symlog", linthresh=ticks[1], linscale=0.6)
    axes.set_xticks(ticks, [typeset(f"{100 * tick:g}%") for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=(-0.1 * ticks[1], 1), ylabel=HEADINGS["detection_delay"].drawn)
    axes.set_ylim(0, max(1.05 * axes.dataLim.ymax, 1))
    scales.plain_ticks(axes.yaxis)
