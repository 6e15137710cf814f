"""The report of a simulation study, drawn from its stored results alone."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from cpssim.errors import InputError, suggest
from cpssim.report.common.page import Plot, Section, unused_name, write_page
from cpssim.report.common.sheet import as_asked
from cpssim.report.study.figures import alarms, estimation, paired, strip, sweeps, tracking
from cpssim.report.study.figures.arena import arena_section, matrix_plots
from cpssim.report.study.figures.network import network_section
from cpssim.report.study.figures.overview import overview_figure
from cpssim.report.study.figures.plant import plant_section
from cpssim.report.study.figures.search import search_section
from cpssim.report.study.figures.threshold import threshold_section
from cpssim.report.study.naming import briefly_labelled
from cpssim.report.study.text import preface
from cpssim.studies.results.study import Study, read_study

SECTIONS: tuple[Callable[[Study], Section], ...] = (
    preface.warnings_section,
    arena_section,
    search_section,
    preface.summary_section,
    sweeps.sweep_section,
    paired.paired_section,
    network_section,
    plant_section,
    estimation.estimates_section,
    estimation.error_section,
    estimation.rates_section,
    threshold_section,
    tracking.tracking_section,
    alarms.alarms_section,
    strip.strip_section,
    preface.scenario_section,
)
"""The page, in order. A section that does not apply to a study returns no blocks."""


def write_study_report(study: Study, folder: Path) -> Path:
    """Write `report.html` and `figures/` in `folder`, and return the page's path."""
    study = briefly_labelled(study)
    sections = [build(study) for build in SECTIONS]
    return write_page(folder, preface.title(study), preface.lead(study), sections)


def write_report(folder: Path) -> Path:
    """Draw a result folder's report again. Neither its scenario nor any plug-in is loaded."""
    return write_study_report(read_study(Path(folder)), folder)


def study_figure(study: Study, name: str | None, ax: Any, size: Any) -> Figure:
    """The report's figure of that name, or an overview, in the user's style."""
    if study.runs.empty:
        raise InputError("No run of this study finished, so there is nothing to draw.")
    study = briefly_labelled(study)
    with as_asked(ax, size):
        return overview_figure(study) if name is None else _plot_named(study, name).figure


def _plot_named(study: Study, name: str) -> Plot:
    if not isinstance(name, str):
        raise InputError(f"A figure's name is text, not {name!r:.60}. Give axes as ax=….")
    blocks = (block for build in SECTIONS for block in build(study).blocks)
    names: list[str] = []
    taken: set[str] = set()
    for plot in chain((one for one in blocks if isinstance(one, Plot)), matrix_plots(study)):
        names.append(unused_name(plot.name, taken))
        if name in (plot.name, names[-1]):
            return plot
    if (metric := name.removeprefix("metric-")) not in study.metrics:
        cure = suggest(name, names + study.metrics)
        raise InputError(f"This study has no figure named {name!r}. {cure}")
    for plot in sweeps.sweep_plots(study, [metric], usual=False):
        return plot
    raise InputError(
        f"The metric {metric} has no values over a sweep to draw. Add a [sweep], or plot "
        f"result.runs[{metric!r}]."
    )
