"""A study's report, its view in a notebook and its single figures, from stored results alone."""

import base64
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from cpssim.errors import InputError, suggest
from cpssim.report.common.page import (
    Paragraph,
    Plot,
    Section,
    Table,
    render,
    unused_name,
    write_page,
)
from cpssim.report.common.sheet import requested
from cpssim.report.common.style import paper_style, screen_png
from cpssim.report.study.cells import stored_cells
from cpssim.report.study.figures import estimation, roc, state, strip, sweeps, timelines, tracking
from cpssim.report.study.figures.arena import arena_figure, arena_section, matrix_plots
from cpssim.report.study.figures.network import network_section
from cpssim.report.study.figures.plant import plant_section
from cpssim.report.study.figures.search import progress_figure, search_section
from cpssim.report.study.figures.sweeps import sweep_plots
from cpssim.report.study.figures.threshold import threshold_section
from cpssim.report.study.figures.timelines import Panel, timeline_figure
from cpssim.report.study.labelling import headed, labelled
from cpssim.report.study.standings import contest_of
from cpssim.report.study.text import preface
from cpssim.report.study.text.tables import ROWS_AT_A_GLANCE, searched_cells, upright_summary
from cpssim.studies.results.study import Study, read_study

SECTIONS: tuple[Callable[[Study], Section], ...] = (
    preface.warnings_section,
    arena_section,
    search_section,
    preface.summary_section,
    state.state_section,
    sweeps.sweep_section,
    sweeps.paired_section,
    network_section,
    plant_section,
    estimation.estimates_section,
    estimation.error_section,
    estimation.rates_section,
    threshold_section,
    tracking.tracking_section,
    timelines.alarms_section,
    roc.roc_section,
    strip.strip_section,
    preface.scenario_section,
)
"""The page, in order. A section that does not apply to a study returns no blocks."""


def write_study_report(study: Study, folder: Path) -> Path:
    """Write `report.html` and `figures/` in `folder`, and return the page's path."""
    study = labelled(study)
    sections = [_headed(study, build(study)) for build in SECTIONS]
    return write_page(folder, preface.title(study), preface.lead(study), sections)


def _headed(study: Study, section: Section) -> Section:
    blocks = [
        replace(one, frame=headed(study, one.frame)) if isinstance(one, Table) else one
        for one in section.blocks
    ]
    return replace(section, blocks=blocks)


def write_report(folder: Path) -> Path:
    """Draw a result folder's report again. Neither its scenario nor any plug-in is loaded."""
    return write_study_report(read_study(Path(folder)), folder)


def study_figure(study: Study, name: str | None, ax: Any, size: Any) -> Figure:
    """A `labelled` study's figure of that name, or an overview, in the user's style."""
    if study.runs.empty:
        raise InputError("No run of this study finished, so there is nothing to draw.")
    with requested(ax, size):
        return overview_figure(study) if name is None else _plot_named(study, name).figure


def _plot_named(study: Study, name: str) -> Plot:
    if not isinstance(name, str):
        raise InputError(f"A figure's name is text, not {name!r:.60}. Give axes as ax=….")
    roc.refuse_missing(study, name)
    blocks = (block for build in SECTIONS for block in build(study).blocks)
    names: list[str] = []
    taken: set[str] = set()
    for plot in chain((one for one in blocks if isinstance(one, Plot)), matrix_plots(study)):
        names.append(unused_name(plot.name, taken))
        if name in (plot.name, names[-1]):
            return plot
    if (metric := name.removeprefix("metric-")) not in study.metrics:
        hint = state.why_missing(study, name) + suggest(name, names + study.metrics)
        raise InputError(f"This study has no figure named {name!r}. {hint}")
    for plot in sweeps.sweep_plots(study, [metric], usual=False):
        return plot
    raise InputError(
        f"The metric {metric} has no values over a sweep to draw. Add a [sweep], or plot "
        f"result.runs[{metric!r}]."
    )


def notebook_html(study: Study) -> str:
    """A piece of HTML with no style sheet, so that it takes the notebook's own look."""
    study = labelled(study)
    table = headed(study, upright_summary(study))
    blocks = preface.warnings_section(study).blocks
    png = b"" if study.runs.empty else screen_png(overview_figure(study))
    return render(
        "notebook.html",
        title=preface.title(study),
        lead=preface.lead(study),
        warnings=[block.text for block in blocks if isinstance(block, Paragraph)],
        headers=list(table.columns),
        rows=table.head(ROWS_AT_A_GLANCE).to_numpy().tolist(),
        total=len(table),
        png=base64.b64encode(png).decode("ascii"),
    )


@paper_style()
def overview_figure(study: Study) -> Figure:
    """An arena, a few cells' states, a sweep's error, a search's course, or one cell's panels."""
    searched = searched_cells(study)
    if not searched and (contest := contest_of(study)):
        return arena_figure(study, contest)
    if not searched and state.shows_all(study):
        return next(state.state_plots(study)).figure
    if plot := next(sweep_plots(study), None):
        return plot.figure
    if searched:
        return progress_figure(study, searched)
    if (cell := stored_cells(study)[0]).has_state:
        return next(state.state_plots(study)).figure
    order = min(cell.order, 2)
    panels: list[Panel] = [partial(estimation.draw_parameter, number=n + 1) for n in range(order)]
    panels.append(estimation.draw_error)
    if cell.tracks:
        panels += [tracking.draw_output, tracking.draw_cost]
    elif cell.has_rates:
        panels += [partial(estimation.draw_rate, name=name) for name in "pq"]
    panels.append(timelines.draw_alarmed if cell.has_detectors else estimation.draw_regret)
    return timeline_figure([cell], panels, columns=2 if len(panels) == 4 else 3)
