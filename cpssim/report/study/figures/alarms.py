"""When the detectors raise their first alarm."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cpssim.report.common import drawing
from cpssim.report.common.page import Plot, Section, Table
from cpssim.report.study.cells import overlaid_with, sweep_axes
from cpssim.report.study.figures import timelines
from cpssim.report.study.figures.timelines import Cells, timeline_figure
from cpssim.report.study.text import detection
from cpssim.studies.results.study import Study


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
    table = Table(detection.detectors_table(study), detection.EXPLANATION, keys=keys)
    return Section("Alarms", [Plot("alarms", figure, caption + selection), table])


def draw_alarmed(axes: Axes, cells: Cells) -> None:
    labels = timelines.series_labels(cells, "share of runs")
    for index, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        style = drawing.series_style(index)
        drawing.line(axes, cell.curve("step"), cell.curve("alarmed_mean"), label, **style)
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    timelines.finish(axes, cells, "runs with an alarm")
