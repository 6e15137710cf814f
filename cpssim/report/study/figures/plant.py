"""The impulse and step responses of a linear or recorded plant, true and identified."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing, labels, scales
from cpssim.report.common.page import Block, Paragraph, Plot, Section
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import points
from cpssim.report.study.cells import StoredCell, evenly, names_of, stored_cells
from cpssim.report.study.text import findings
from cpssim.studies.results.study import Study

_CELLS_DRAWN = 2
_INPUTS_DRAWN = 6


def plant_section(study: Study) -> Section:
    cells = evenly([cell for cell in stored_cells(study) if "response" in cell.facts], _CELLS_DRAWN)
    if not cells:
        return Section("Plant", [])
    blocks: list[Block] = [Paragraph(text) for text in findings.plant_sentences(study)]
    for cell, name in zip(cells, names_of(cells), strict=True):
        caption = (
            f"The responses identified in run {cell.runs['run'][0]}. Bars span two of the "
            "estimator's own standard errors each way, where it gives any."
        )
        caption += f" Cell {cell.index}: {name}." if name else ""
        blocks.append(Plot("response", partial(response_figure, cell), caption))
    return Section("Plant", blocks)


def response_figure(cell: StoredCell) -> Figure:
    scenario, responses = cell.facts["scenario"], cell.facts["response"][:_INPUTS_DRAWN]
    order, names = scenario["estimator"]["order"], scenario["plant"].get("inputs")
    sheet = Sheet(
        2 * len(responses),
        width=8.4,
        height=lambda rows, wide: 0.9 + rows * min(0.7 + wide / 3, 2.1),
    )
    grid = list(zip(sheet.panels[::2], sheet.panels[1::2], strict=True))
    for source, (true, (left, right)) in enumerate(zip(responses, grid, strict=True)):
        numbers = range(source * order + 1, (source + 1) * order + 1)
        estimate, errors = (
            drawing.drawable([cell.runs[f"theta_{number}{suffix}"][0] for number in numbers])
            for suffix in ("", "_se")
        )
        truth, reference = drawing.drawable(true), "least squares" if names else "true"
        _draw_response(left, truth, estimate, reference, 2 * errors)
        _draw_response(right, np.cumsum(truth), np.cumsum(estimate), reference, None)
        left.set_ylabel("impulse response")
        right.set_ylabel("step response")
        if names or len(responses) > 1:
            title = names[source] if names else f"input {source + 1}"
            left.set_title(
                labels.short(title, sheet.panel_width - 0.5, 2, points("axes.titlesize"))
            )
    for axes in sheet.panels[-sheet.columns :]:
        axes.set_xlabel("lag, in steps")
    return sheet.finished()


def _draw_response(
    axes: Axes, truth: Floats, estimate: Floats, reference: str, bars: Floats | None
) -> None:
    lags, colour = np.arange(len(estimate)), drawing.series_style(0)["color"]
    if len(truth) > len(estimate):
        axes.axvspan(len(estimate) - 0.5, len(truth) - 0.5, label="cut off", **drawing.SHADE)
    if bars is not None:
        axes.vlines(lags, estimate - bars, estimate + bars, color=colour, alpha=0.45, linewidth=1.2)
    axes.plot(lags, estimate, "o", color=colour, markersize=3, label="identified from bits")
    drawing.line(axes, np.arange(len(truth)), truth, reference, **drawing.REFERENCE)
    scales.plain_ticks(axes.xaxis, integer=True)
