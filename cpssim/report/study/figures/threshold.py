"""A threshold that moves, beside the output."""

from functools import partial

from matplotlib.axes import Axes

from cpssim.report.common import drawing
from cpssim.report.common.page import Plot, Section
from cpssim.report.study.cells import evenly, names_of, stored_cells
from cpssim.report.study.figures import timelines
from cpssim.report.study.figures.timelines import Cells, timeline_figure
from cpssim.studies.results.study import Study

_CELLS_DRAWN = 2
_QUANTITIES = {"y": "output y", "threshold": "threshold C"}


def threshold_section(study: Study) -> Section:
    cells = evenly([cell for cell in stored_cells(study) if "opening" in cell.facts], _CELLS_DRAWN)
    plots = []
    for cell, name in zip(cells, names_of(cells) if cells else [], strict=True):
        opening = cell.facts["opening"]
        caption = (
            f"Left: the first {len(opening['y']):,} steps of run {cell.runs['run'][0]}. Right: the "
            "whole run, at the stored steps only, which can miss fast changes."
        )
        if cell.count > 1:
            caption += " There, lines are medians, and bands hold the middle 50% of the runs."
        if cell.has_state and cell.runs["diverged"].any():
            caption += " They end where a quarter of the runs have diverged, if so many do."
        caption += f" The threshold is that of '{opening['sensor']}'." if opening["sensor"] else ""
        caption += f" Cell {cell.index}: {name}." if name else ""
        figure = partial(timeline_figure, [cell], [_draw_opening, _draw_run])
        plots.append(Plot("threshold", figure, caption))
    return Section("Threshold", plots)


def _draw_opening(axes: Axes, cells: Cells) -> None:
    opening = cells[0].facts["opening"]
    steps = range(1, len(opening["y"]) + 1)
    for index, (quantity, label) in enumerate(_QUANTITIES.items()):
        style = drawing.series_style(index) | {"linewidth": 0.8}
        drawing.line(axes, steps, drawing.drawable(opening[quantity]), label, **style)
    axes.set(xlabel="step", ylabel="output and threshold")


def _draw_run(axes: Axes, cells: Cells) -> None:
    curves = cells[0].curves
    if cells[0].has_state:  # a run that has diverged keeps its last values, which would look flat
        curves = curves[curves["diverged_mean"] < 0.25]
    for index, (quantity, label) in enumerate(_QUANTITIES.items()):
        drawing.curve_with_bands(axes, curves, quantity, label, index, bands=1)
    timelines.finish(axes, cells, "output and threshold")
