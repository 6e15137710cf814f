"""The report of a simulation study, drawn from its stored results alone."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from cpssim.errors import InputError, suggest
from cpssim.report.common.page import Plot, Section, write_page
from cpssim.report.study.figures import alarms, estimation, paired, strip, sweeps, tracking
from cpssim.report.study.figures.arena import arena_section
from cpssim.report.study.figures.network import network_section
from cpssim.report.study.figures.overview import overview_figure
from cpssim.report.study.figures.plant import plant_section
from cpssim.report.study.figures.search import search_section
from cpssim.report.study.figures.threshold import threshold_section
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
    sections = [build(study) for build in SECTIONS]
    return write_page(folder, preface.title(study), preface.lead(study), sections)


def write_report(folder: Path) -> Path:
    """Draw a result folder's report again. Neither its scenario nor any plug-in is loaded."""
    return write_study_report(read_study(Path(folder)), folder)


def study_figure(study: Study, name: str | None = None) -> Figure:
    """The report's figure of that name; with None, an overview that suits the study."""
    if study.runs.empty:
        raise InputError("No run of this study finished, so there is nothing to draw.")
    if name is None:
        return overview_figure(study)
    names = []
    for build in SECTIONS:
        for block in build(study).blocks:
            if isinstance(block, Plot):
                if block.name == name:
                    return block.figure
                names.append(block.name)
    if (metric := str(name).removeprefix("metric-")) not in study.metrics:
        cure = suggest(str(name), names + study.metrics)
        raise InputError(f"This study has no figure named {name!r}. {cure}")
    for plot in sweeps.sweep_plots(study, [metric], usual=False):
        return plot.figure
    raise InputError(
        f"The metric {metric} has no values over a sweep to draw. Add a [sweep], or plot "
        f"result.runs[{metric!r}]."
    )
