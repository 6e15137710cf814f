"""Every attack against every defence: the matrices of error, coverage and detection."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing
from cpssim.report.common.labels import legend_below, short_labels
from cpssim.report.common.page import Block, Paragraph, Plot, Section, Table
from cpssim.report.common.rounding import two_digits
from cpssim.report.common.style import paper_style
from cpssim.report.study import standings
from cpssim.report.study.standings import Contest
from cpssim.studies.results.study import Study

_COLUMN_INCHES, _ROW_INCHES = 0.68, 0.27
_FLAT_NAME = 9  # characters
_OUTLINE = "#D55E00"


def arena_section(study: Study) -> Section:
    contest = standings.contest_of(study)
    if contest is None:
        return Section("Arena", [])
    caption = "At the last step. Each defence's worst case is outlined."
    meaning = "Each defence's largest mean squared error ± its standard error, and the attack."
    if len(contest.errors) > 1:
        caption += (
            " A dash marks an attack that gives the detectors nothing to find: all bits are "
            "treated alike, at constant rates that leave θ to be learnt."
        )
        meaning += " The unnoticed error counts a run as 0 if it raised an alarm."
    if contest.failed.any():
        caption += " A pairing that lost runs is hatched: its figures, if any, are of the others."
    blocks: list[Block] = [Paragraph(" ".join(standings.verdicts(contest)), "verdict")]
    blocks.append(Plot("arena", arena_figure(study, contest), caption))
    return Section("Arena", [*blocks, Table(standings.standings_table(study, contest), meaning)])


@paper_style()
def arena_figure(study: Study, contest: Contest) -> Figure:
    error, *unnoticed = (drawing.drawable(measure.mean) for measure in contest.errors)
    coverage, (rows, columns) = contest.coverage.mean, error.shape
    covers = not np.isnan(coverage).all()
    count = 1 + covers + 2 * len(unnoticed)
    across = 2 if count == 4 else count
    width = 2.0 + across * max(_COLUMN_INCHES * columns, 1.6)
    height = 0.9 + count // across * (0.4 + _ROW_INCHES * rows)
    figure, grid = drawing.panels(count, across, width=width, height=height)
    positive = error[error > 0] if (error > 0).any() else np.ones(1)
    scale = colors.LogNorm(positive.min() / 1.01, positive.max(), clip=True)
    _draw_errors(grid[0], error, scale, "Mean squared error")
    if covers:
        missed = np.clip((0.95 - coverage) / 0.95, 0, 1)
        _draw_matrix(grid[1], coverage, missed, "Reds", "{:.0%}".format, np.isnan(coverage))
        grid[1].set_title("95% intervals that hold the truth")
    if unnoticed:
        detected = study.summary["detection_rate"].to_numpy()[contest.cells]
        _draw_matrix(grid[-2], detected, detected, "Blues", "{:.0%}".format, np.isnan(error))
        grid[-2].set_title("Runs that detect the attack")
        _draw_errors(grid[-1], unnoticed[0], scale, "Unnoticed error")
    for axes in grid[::across]:
        axes.set_yticks(range(rows), short_labels(contest.attacks, 1.8))
        axes.set_ylabel("attack")
    lost = contest.failed / (contest.failed + study.summary["runs"].to_numpy()[contest.cells])
    for axes in grid:
        drawing.hatch_losses(axes, lost)
        axes.set_xticks([])
    for axes in grid[-across:]:
        axes.set_xticks(range(columns), short_labels(contest.defences, 1.3))
        axes.set_xlabel("defence")
        if max(map(len, contest.defences)) > _FLAT_NAME:
            for label in axes.get_xticklabels():
                label.set(rotation=35, ha="right", rotation_mode="anchor")
    legend_below(figure)
    return figure


def _draw_errors(axes: Axes, errors: Floats, scale: colors.Normalize, title: str) -> None:
    blank = np.isnan(errors)
    shades = np.where(blank, np.nan, np.ma.filled(scale(errors), 0.0))
    _draw_matrix(axes, errors, shades, "viridis_r", two_digits, blank)
    axes.set_title(title)
    for column, row in enumerate(standings.worst_attacks(errors)):
        if errors[row, column] > 0:
            corner = column - 0.5, row - 0.5
            axes.add_patch(Rectangle(corner, 1, 1, fill=False, ec=_OUTLINE, lw=2, clip_on=False))


def _draw_matrix(
    axes: Axes,
    values: Floats,
    shades: Floats,
    palette: str,
    text: Callable[[float], str],
    blank: np.ndarray,
) -> None:
    """Every entry holds its number, so the shades, from 0 to 1, need no colour bar."""
    shading = colormaps[palette].with_extremes(bad="#EEEEEE")
    axes.imshow(shades, cmap=shading, vmin=0, vmax=1, aspect="auto", interpolation="none")
    for row, column in np.argwhere(~blank):  # a dash there would say "nothing to find"
        value = values[row, column]
        ink = "white" if shades[row, column] > 0.55 else "black"
        shown = "–" if np.isnan(value) else text(value)
        axes.text(column, row, shown, color=ink, fontsize=8, ha="center", va="center")
    axes.set_yticks([])
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)
