"""How the estimates of θ and of the flip rates unfold, and their error and regret."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.report.common import drawing, intervals, scales
from cpssim.report.common.page import Block, Paragraph, Plot, Section
from cpssim.report.common.sheet import Sheet
from cpssim.report.study.cells import overlaid_with
from cpssim.report.study.figures import timelines
from cpssim.report.study.figures.timelines import Cells, timeline_figure
from cpssim.report.study.headings import HEADINGS, PARAMETERS_DRAWN
from cpssim.report.study.text import findings
from cpssim.studies.results.study import Study

_RUNS_FOR_A_BAR = 10  # with fewer, the interval can span more decades than the curves
_FRAMED = " The first twentieth of the steps may leave the frame."


def estimates_section(study: Study) -> Section:
    cells, selection = overlaid_with(study, lambda cell: not cell.has_state)
    if not cells:
        return Section("Estimates", [])
    order = max(cell.order for cell in cells)
    drawn = min(order, PARAMETERS_DRAWN)
    panels = [partial(draw_parameter, number=n + 1) for n in range(drawn)]
    figure = partial(timeline_figure, cells, panels, columns=2 if drawn in (2, 4) else 3)
    which = "each parameter" if order == drawn else f"the first {drawn} of {order} parameters"
    caption = f"The estimate of {which}.{timelines.bands_note(cells)}{_FRAMED}"
    plots = [Plot("estimates", figure, caption + selection)]
    if order > drawn:
        caption = "Every parameter at the last step: its median, and the middle 90% of the runs."
        plots.append(Plot("parameters", partial(_parameters_figure, cells), caption + selection))
    return Section("Estimates", plots)


def error_section(study: Study) -> Section:
    cells, selection = overlaid_with(study, lambda cell: cell.has_error)
    if not cells:
        return Section("Error", [])
    error = "The squared distance from the estimate to θ."
    if any(cell.count > 1 for cell in cells):
        error += " Means are over all runs."
    if any(cell.count >= _RUNS_FOR_A_BAR for cell in cells):
        error += " A bar is the 95% confidence interval of the mean at the last step."
    if any(cell.facts.get("mse_bound") for cell in cells):
        error += (
            " The Cramér–Rao bound is the least mean that an unbiased estimator can expect. Early "
            "estimates lean on their start and their bounds, and so can lie below it."
        )
    regret = "Regret: the sum so far of the squared errors in predicting φᵀθ."
    regret += timelines.bands_note(cells)
    blocks: list[Block] = [
        Plot("error", partial(timeline_figure, cells, [draw_error]), error + selection),
        *map(Paragraph, findings.bound_sentences(study)),
        Plot("regret", partial(timeline_figure, cells, [draw_regret]), regret + selection),
    ]
    return Section("Error", blocks)


def rates_section(study: Study) -> Section:
    cells, selection = overlaid_with(study, lambda cell: cell.has_rates)
    if not cells:
        return Section("Flip rates", [])
    panels = [partial(draw_rate, name=name) for name in "pq"]
    caption = (
        "The estimator's values for p, the probability that a 1 arrives as 0, and q, the reverse."
    )
    caption += timelines.bands_note(cells) + _FRAMED
    if not all(cell.has_rates for cell in cells):
        caption += " An estimator that has no such values is left out."
    if not all(cell.facts["rates"] for cell in cells):
        caption += " An attack with no constant rates has no true value drawn."
    figure = partial(timeline_figure, cells, panels)
    return Section("Flip rates", [Plot("rates", figure, caption + selection)])


def draw_parameter(axes: Axes, cells: Cells, number: int) -> None:
    truths = [cell.curve(f"theta_{number}_true") for cell in cells]
    _draw_estimate(axes, cells, f"theta_{number}", truths)


def draw_rate(axes: Axes, cells: Cells, name: str) -> None:
    truths = [(cell.facts["rates"] or [np.nan] * 2)["pq".index(name)] for cell in cells]
    _draw_estimate(axes, cells, f"{name}_hat", truths)


def _draw_estimate(axes: Axes, cells: Cells, quantity: str, truths: list) -> None:
    timelines.draw_medians(axes, cells, quantity)
    timelines.draw_references(axes, cells, truths, "true value")
    timelines.frame_settled(axes, cells, quantity, truths)
    timelines.finish(axes, cells, HEADINGS[quantity].drawn)


def draw_error(axes: Axes, cells: Cells) -> None:
    timelines.draw_means(axes, cells, "squared_error")
    for index, cell in enumerate(cells, start=timelines.first_mean_style(cells)):
        if cell.count >= _RUNS_FOR_A_BAR and cell.has_error:
            _, low, high = intervals.of_positive_mean(cell.runs["squared_error"])
            colour = drawing.series_style(index)["color"]
            drawing.bars(axes, cell.curve("step")[-1:], [low], [high], colour)
    errors = [cell.curve("squared_error_mean") for cell in cells]
    # In the first steps the bound is vast, and would leave no room for the error.
    ceiling = 10 * np.nanmax(drawing.drawable(np.concatenate([[0.0], *errors])))
    bounds = [cell.curve("mse_bound") for cell in cells]
    bounds = [np.where(b <= np.fmax(ceiling, 10 * b[-1]), b, np.nan) for b in bounds]
    label = timelines.shown(cells, HEADINGS["mse_bound"].drawn)
    timelines.draw_references(axes, cells, bounds, label, **drawing.BOUND)
    timelines.finish(
        axes, cells, HEADINGS["squared_error" if len(cells) == 1 else "mse"].drawn, "xy"
    )


def draw_regret(axes: Axes, cells: Cells) -> None:
    timelines.draw_medians(axes, cells, "regret")
    timelines.finish(axes, cells, "regret", "xy")
    timelines.cap_divergence(axes, cells, "regret")


def _parameters_figure(cells: Cells) -> Figure:
    sheet = Sheet(width=7.4)
    axes, labels = sheet.panels[0], timelines.series_labels(cells, "estimate")
    for index, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        numbers = np.arange(1, cell.order + 1)
        estimates = drawing.drawable([cell.runs[f"theta_{number}"] for number in numbers])
        low, median, high = np.percentile(estimates, (5, 50, 95), axis=1)
        colour, size = drawing.series_style(index)["color"], 4 if len(numbers) <= 64 else 1.5
        places = numbers + 0.6 * (index - (len(cells) - 1) / 2) / len(cells)
        axes.vlines(places, low, high, color=colour, alpha=0.4, linewidth=size / 3)
        axes.plot(places, median, drawing.MARKERS[index], color=colour, ms=size, label=label)
        truth = drawing.drawable(cell.facts["theta"])
        axes.plot(places, truth, "k_", ms=2.2 * size, mew=1, label="true value", gid="reference")
    axes.set(xlabel="index of the parameter", ylabel="value at the last step")
    scales.plain_ticks(axes.xaxis, integer=True)
    return sheet.finished()
