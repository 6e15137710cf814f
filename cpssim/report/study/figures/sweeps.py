"""How the error, the tracking cost and the alarms change across a sweep."""

import math
from collections.abc import Iterator

import numpy as np

from cpssim.report.common import intervals
from cpssim.report.common.intervals import Interval
from cpssim.report.common.page import Plot, Section
from cpssim.report.study.cells import StoredCell, stored_cells, sweep_axes
from cpssim.report.study.figures.charts import chart
from cpssim.report.study.figures.layout import Place, Quantity, layout_of, place_of
from cpssim.studies.results.study import Study


def sweep_section(study: Study) -> Section:
    return Section("Sweep", list(sweep_plots(study)))


def sweep_plots(study: Study) -> Iterator[Plot]:
    """The error's chart, and then those of whatever else the study measures."""
    axes = sweep_axes(study)
    cells = {place_of(cell.facts["labels"], axes): cell for cell in stored_cells(study)}
    if not (axes and cells):
        return
    layout = layout_of(axes)
    note = "" if layout.kind == "map" else " Bars and bands are 95% confidence intervals."
    if failed := len(study.manifest["cells"]) - len(cells):
        note += f" Cells in which no run finished ({failed:,} of them) are left blank."
    for name, quantity, caption in _quantities(cells):
        yield Plot(name, chart(layout, quantity), caption + note + layout.selection)


def _quantities(cells: dict[Place, StoredCell]) -> Iterator[tuple[str, Quantity, str]]:
    """Each figure's name, what it shows, and its caption."""
    if scored := {at: cell.runs for at, cell in cells.items() if cell.has_error}:
        errors = {at: intervals.of_positive_mean(r["squared_error"]) for at, r in scored.items()}
        bounds = {at: Interval(cells[at].facts.get("mse_bound") or math.nan) for at in scored}
        yield (
            "sweep",
            Quantity("mean squared error", "log", errors, bounds),
            "The mean squared error of the estimate at the last step.",
        )
    if tracking := {at: cell.runs for at, cell in cells.items() if cell.tracks}:
        costs = {at: intervals.of_median(runs["tracking_cost"]) for at, runs in tracking.items()}
        yield (
            "sweep-tracking",
            Quantity("median tracking cost J", "log", costs),
            "The median tracking cost at the last step.",
        )
    if any((runs["diverged"] == 1).any() for runs in tracking.values()):
        shares = {at: intervals.of_share(runs["diverged"] == 1) for at, runs in tracking.items()}
        yield (
            "sweep-diverged",
            Quantity("runs that diverged", "share", shares),
            "The share of runs that diverged, which the median does not show.",
        )
    if watched := {at: cell.runs for at, cell in cells.items() if cell.has_detectors}:
        shares = {at: intervals.of_share(~np.isnan(r["alarm_step"])) for at, r in watched.items()}
        yield (
            "sweep-alarms",
            Quantity("runs with an alarm", "share", shares),
            "The share of runs with an alarm at any step, true or false.",
        )
