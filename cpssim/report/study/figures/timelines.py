"""What all plots against the step share: the cells' curves, the attack's start and the alarms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.page import Plot, Section, Table
from cpssim.report.common.sheet import Sheet, requested_width
from cpssim.report.study.cells import (
    StoredCell,
    evenly,
    label_of,
    names_of,
    overlaid_with,
    shared_settings,
    sweep_axes,
)
from cpssim.report.study.text import tables
from cpssim.studies.results.curves import SAMPLED_RUNS
from cpssim.studies.results.study import Study

Cells = Sequence[StoredCell]
Panel = Callable[[Axes, Cells], None]

_CELLS_BANDED = 3
_ALARMS_MARKED = 200
_ALARM_COLOUR = "#B2182B"


def timeline_figure(cells: Cells, panels: Sequence[Panel], columns: int = 2) -> Figure:
    sheet = Sheet(len(panels), columns)
    for axes, panel in zip(sheet.panels, panels, strict=True):
        panel(axes, cells)
    return titled(sheet, cells)


def titled(sheet: Sheet, cells: Cells) -> Figure:
    """The finished figure, with the settings that its cells share as the legend's title."""
    shared = shared_settings(cells)
    return sheet.finished(short(shared, sheet.width - 0.5, lines=2) if shared else None)


def shown(cells: Cells, words: str) -> str:
    """The words for a column, or the user's label for it, ready to draw."""
    return short(label_of(cells[0].study, words), 4.0)


def series_labels(cells: Cells, alone: str) -> list[str]:
    """The legend's entry for each cell; `alone` if there is only one."""
    if len(cells) > 1:
        return short_labels(names_of(cells), min(requested_width(6) - 0.8, 4.6), lines=2)
    return [f"{alone} ({cells[0].losses})" if cells[0].failed else alone]


def _bands(cells: Cells) -> Literal[0, 1, 2]:
    """How many bands to draw round each curve. Those of many cells would merge into one smear."""
    return 2 if len(cells) == 1 else 1 if len(cells) <= _CELLS_BANDED else 0


def draw_medians(axes: Axes, cells: Cells, quantity: str) -> None:
    labels = series_labels(cells, "one run" if cells[0].count == 1 else "median")
    for index, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        drawing.curve_with_bands(axes, cell.curves, quantity, label, index, bands=_bands(cells))


def draw_means(axes: Axes, cells: Cells, quantity: str) -> None:
    """Each cell's mean. That of a lone cell goes over its median and bands."""
    if len(cells) == 1:
        draw_medians(axes, cells, quantity)
        if cells[0].count == 1:
            return
    labels = series_labels(cells, "mean")
    for index, (cell, label) in enumerate(zip(cells, labels, strict=True), first_mean_style(cells)):
        drawing.curve_with_bands(axes, cell.curves, quantity, label, index, centre="mean", bands=0)


def first_mean_style(cells: Cells) -> int:
    """A lone cell's median has the first style, so its mean takes the second."""
    return int(len(cells) == 1)


def draw_references(
    axes: Axes, cells: Cells, values: Sequence[Any], label: str, **style: Any
) -> None:
    """Each cell's true value or bound, which is a number or a curve."""
    pairs = zip(cells, values, strict=True)
    drawing.references(axes, [(cell.curve("step"), value) for cell, value in pairs], label, **style)


def frame_settled(axes: Axes, cells: Cells, quantity: str, truths: Sequence[Any]) -> None:
    """Frame the true values, and the lines and bands after the first twentieth of the steps."""
    edges = (("q50",), ("q25", "q75"), ("q05", "q95"))[_bands(cells)]
    settled = [
        cell.curve(f"{quantity}_{edge}")[cell.curve("step") >= cell.curve("step")[-1] / 20]
        for cell in cells
        for edge in edges
    ]
    scales.fit_ylim(axes, [*truths, *settled])


def cap_divergence(axes: Axes, cells: Cells, quantity: str) -> None:
    """Let bands that diverged runs have blown up leave a log panel, so that the medians show."""
    medians = np.concatenate([[0.0], *(cell.curve(f"{quantity}_q50") for cell in cells)])
    scales.cap_ylim(axes, 1e3 * np.nanmax(drawing.drawable(medians)))


def finish(axes: Axes, cells: Cells, label: str, log: Literal["", "y", "xy"] = "") -> None:
    """Label and scale a panel whose curves are drawn, and mark the attack and the alarms."""
    last = max(cell.curve("step")[-1] for cell in cells)
    axes.set(xlabel=shown(cells, "step"), ylabel=shown(cells, label))
    if all(line.get_gid() == "reference" for line in axes.lines):
        axes.text(0.5, 0.7, "not defined", ha="center", color="#555555", transform=axes.transAxes)
    if log:
        scales.log_scale(axes, log if last >= 10 else "y")
        if axes.get_yscale() == "linear":  # all is zero, and nothing can lie below
            axes.set_ylim(-0.05, 1)
    if axes.get_xscale() == "linear":
        axes.set_xlim(0, last if last >= 10 else last + 1)
        scales.plain_ticks(axes.xaxis, integer=True)
    for start in {cell.facts["attack_start"] or 1 for cell in cells}:
        if 1 < start <= last:
            axes.axvline(
                start, color="#A0A0A0", lw=2, zorder=1, label="attack starts", gid="reference"
            )
    _mark_alarms(axes, cells)


def _mark_alarms(axes: Axes, cells: Cells) -> None:
    """A row of ticks above the panel for each cell, with a triangle at their median."""
    steps = [np.sort(cell.runs["alarm_step"][~np.isnan(cell.runs["alarm_step"])]) for cell in cells]
    rows = [(index, alarms) for index, alarms in enumerate(steps) if len(alarms)]
    above: dict[str, Any] = {
        "clip_on": False,
        "linestyle": "none",
        "scalex": False,
        "scaley": False,
    }
    tick: dict[str, Any] = {"marker": "|", "markersize": 5, "markeredgewidth": 0.6}
    triangle: dict[str, Any] = {"marker": "v", "markersize": 5, "markeredgecolor": "black"}
    for row, (index, alarms) in enumerate(reversed(rows)):
        colour = _ALARM_COLOUR if len(cells) == 1 else drawing.series_style(index)["color"]
        # In inches: a share of the panel's height would change as the layout made room for it.
        rise = ScaledTranslation(0, 0.06 + 0.095 * row, axes.figure.dpi_scale_trans)
        above["transform"] = axes.get_xaxis_transform() + rise
        marked = evenly(alarms.tolist(), _ALARMS_MARKED)
        axes.plot(marked, [1] * len(marked), color=colour, **tick, **above)
        axes.plot(np.median(alarms), 1, color=colour, **triangle, **above)
    if rows:
        key: dict[str, Any] = {
            "color": colour if len(cells) == 1 else "#7F7F7F",
            "gid": "reference",
        }
        axes.plot([], [], label="a run's first alarm", ls="none", **key, **tick)
        axes.plot([], [], label="median first alarm", ls="none", **key, **triangle)


def bands_note(cells: Cells) -> str:
    """What the lines and bands of `draw_medians` are, for a caption."""
    most = max(cell.count for cell in cells)
    if most == 1:
        return ""
    which = f"the first {SAMPLED_RUNS:,} runs" if most > SAMPLED_RUNS else "the runs"
    if not _bands(cells):
        return f" Lines are medians over {which}."
    middle = "50% and 90%" if _bands(cells) == 2 else "50%"
    return f" Lines are medians, and bands hold the middle {middle} of {which}."


def alarms_section(study: Study) -> Section:
    cells, selection = overlaid_with(study, lambda cell: cell.has_detectors)
    if not cells:
        return Section("Alarms", [])
    caption = (
        "The share of runs in which any detector has raised an alarm so far. The median first "
        "alarm is over the runs that had one."
    )
    if all(cell.facts["attack_start"] == 1 for cell in cells):
        caption += " The attack starts at the first step."
    figure = partial(timeline_figure, cells, [draw_alarmed])
    keys = 2 + len(sweep_axes(study))
    table = Table(tables.detectors_table(study), tables.ABOUT_DETECTION, keys=keys)
    return Section("Alarms", [Plot("alarms", figure, caption + selection), table])


def draw_alarmed(axes: Axes, cells: Cells) -> None:
    draw_shares(axes, cells, "alarmed", "runs with an alarm")


def draw_shares(axes: Axes, cells: Cells, quantity: str, title: str) -> None:
    labels = series_labels(cells, "share of runs")
    for index, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        style = drawing.series_style(index)
        drawing.line(axes, cell.curve("step"), cell.curve(f"{quantity}_mean"), label, **style)
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    finish(axes, cells, title)
