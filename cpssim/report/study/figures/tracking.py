"""How well the controller follows its reference, with no diverged run averaged away."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import short_labels
from cpssim.report.common.page import Plot, Section
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import typeset
from cpssim.report.study.cells import StoredCell, evenly, names_of, overlaid, stored_cells
from cpssim.report.study.figures import timelines
from cpssim.report.study.figures.timelines import Cells, timeline_figure
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.rows import DIVERGENCE
from cpssim.studies.results.study import Study

_CELLS_SPREAD = 16
_DOTS = 1000
_ROOMY_INCHES = 5
_OFF_SCALE = 1e5  # noise variances
_RUN: dict[str, Any] = {"marker": "o", "ms": 3, "mew": 0, "alpha": 0.6, "color": "#0072B2"}
_DIVERGED: dict[str, Any] = {"ms": 5, "color": "#B2182B"}
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def tracking_section(study: Study) -> Section:
    tracking = [cell for cell in stored_cells(study) if cell.tracks]
    if not tracking:
        return Section("Tracking", [])
    cells, selection = overlaid(study, tracking)
    course = (
        "Left: the output beside its reference, at the stored steps only, which can miss fast "
        "changes. Right: the cost J, the mean of (y − y*)² so far, beside the noise variance at "
        "the last step. Diverged runs may leave the frames."
        f"{timelines.bands_note(cells)}{selection}"
    )
    worst = sorted(tracking, key=lambda cell: -_diverged(cell) / cell.count)[:_CELLS_SPREAD]
    spread = (
        f"Each run's cost at the last step. A run has diverged if that is above {DIVERGENCE:g} "
        f"times the noise variance, as {sum(map(_diverged, tracking)):,} of "
        f"{sum(cell.count for cell in tracking):,} did."
    )
    if len(worst) < len(tracking):
        spread += f" Shown: the {len(worst)} of {len(tracking):,} cells that diverge most often."
    if any(cell.count > _DOTS for cell in worst):
        spread += f" Past {_DOTS:,} marks of a kind, they are thinned evenly, extremes kept."
    return Section(
        "Tracking",
        [
            Plot("tracking", partial(timeline_figure, cells, [draw_output, draw_cost]), course),
            Plot("tracking-spread", partial(_spread_figure, worst), spread),
        ],
    )


def _diverged(cell: StoredCell) -> int:
    return int(np.sum(cell.runs["diverged"] == 1))


def _variance(cell: StoredCell) -> float:
    variance = cell.facts["noise_variance"]
    return np.nan if variance is None else float(variance)


def draw_output(axes: Axes, cells: Cells) -> None:
    timelines.draw_medians(axes, cells, "y")
    targets = [cell.curve("y_target") for cell in cells]
    timelines.draw_references(axes, cells, targets, "reference y*")
    # A diverged output would leave the reference a flat line, so the frame stays near it.
    near = []
    for cell, target in zip(cells, targets, strict=True):
        reach = np.fmax(5 * _variance(cell) ** 0.5, np.abs(target).max())
        near += [
            np.clip(cell.curve(f"y_{q}"), target - reach, target + reach) for q in ("q05", "q95")
        ]
    scales.fit_ylim(axes, [*targets, *near], margin=0.05)
    timelines.finish(axes, cells, "output y")


def draw_cost(axes: Axes, cells: Cells) -> None:
    timelines.draw_medians(axes, cells, "tracking_cost")
    variances = [_variance(cell) for cell in cells]
    timelines.draw_references(axes, cells, variances, "noise variance", linestyle="-.")
    timelines.finish(axes, cells, HEADINGS["tracking_cost"].drawn, "xy")
    timelines.cap_divergence(axes, cells, "tracking_cost")


def _spread_figure(cells: Cells) -> Figure:
    cells = sorted(cells, key=lambda cell: cell.index)
    sheet = Sheet(width=7.4, height=lambda *_: 1.3 + 0.42 * len(cells))
    axes, roomy = sheet.panels[0], sheet.width >= _ROOMY_INCHES
    edge = _OFF_SCALE * np.fmax.reduce([_variance(cell) for cell in cells])
    # Far from every run, the line of divergence would squeeze them all into a corner.
    near = any(
        cell.runs["tracking_cost"].max() > DIVERGENCE / 3 * _variance(cell) for cell in cells
    )
    for row, cell in enumerate(cells):
        _draw_costs(axes, row, cell, edge)
        _draw_level(axes, row, _variance(cell), "noise variance", "-.")
        if near:
            _draw_level(axes, row, DIVERGENCE * _variance(cell), "divergence", "-")
    names = short_labels(names_of(cells), 0.33 * sheet.width, lines=3)
    axes.set_yticks(range(len(cells)), map(typeset, names))
    counts = axes.secondary_yaxis("right")
    texts = [
        f"{_diverged(cell):,} of {cell.count:,}"
        + (f" diverged\nworst {cell.runs['tracking_cost'].max():.4g}" if roomy else "\ndiverged")
        for cell in cells
    ]
    counts.set_yticks(range(len(cells)), texts)
    counts.spines["right"].set_visible(False)
    for side in (axes, counts):
        side.tick_params(axis="y", length=0)
    axes.set(xlabel="tracking cost J at the last step", ylim=(len(cells) - 0.5, -0.5))
    axes.grid(False, axis="y")
    scales.log_scale(axes, "x")
    return sheet.finished()


def _draw_costs(axes: Axes, row: int, cell: StoredCell, edge: float) -> None:
    costs, diverged = drawing.drawable(cell.runs["tracking_cost"]), cell.runs["diverged"] == 1
    beyond = diverged & (costs > edge)
    for chosen, label, style in (
        (~diverged, "run", _RUN),
        (diverged & ~beyond, "diverged", _DIVERGED | {"marker": "x"}),
        (beyond, "diverged, off the scale", _DIVERGED | {"marker": ">"}),
    ):
        if dots := evenly(np.sort(np.where(beyond, edge, costs)[chosen]).tolist(), _DOTS):
            scatter = (0.5 + _GOLDEN_RATIO * np.arange(len(dots))) % 1 - 0.5
            axes.plot(dots, row + 0.6 * scatter, linestyle="none", label=label, **style)


def _draw_level(axes: Axes, row: int, level: float, label: str, dashes: str) -> None:
    span = [row - 0.5, row + 0.5]
    axes.plot([level] * 2, span, dashes, color="black", lw=0.9, label=label, gid="reference")
