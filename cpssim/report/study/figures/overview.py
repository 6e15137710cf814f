"""A study in one figure."""

from functools import partial

from matplotlib.figure import Figure

from cpssim.report.study.cells import stored_cells
from cpssim.report.study.figures import alarms, estimation, tracking
from cpssim.report.study.figures.arena import arena_figure
from cpssim.report.study.figures.search import progress_figure
from cpssim.report.study.figures.sweeps import sweep_plots
from cpssim.report.study.figures.timelines import Panel, timeline_figure
from cpssim.report.study.standings import contest_of
from cpssim.report.study.text.search import searched_cells
from cpssim.studies.results.study import Study


def overview_figure(study: Study) -> Figure:
    """An arena, a sweep's error, a search's course, or the panels that say most of one cell."""
    searched = searched_cells(study)
    if not searched and (contest := contest_of(study)):
        return arena_figure(study, contest)
    if plot := next(sweep_plots(study), None):
        return plot.figure
    if searched:
        return progress_figure(study, searched)
    cell = stored_cells(study)[0]
    order = min(cell.order, 2)
    panels: list[Panel] = [partial(estimation.draw_parameter, number=n + 1) for n in range(order)]
    panels.append(estimation.draw_error)
    if cell.tracks:
        panels += [tracking.draw_output, tracking.draw_cost]
    elif cell.has_rates:
        panels += [partial(estimation.draw_rate, name=name) for name in "pq"]
    panels.append(alarms.draw_alarmed if cell.has_detectors else estimation.draw_regret)
    return timeline_figure([cell], panels, columns=2 if len(panels) == 4 else 3)
