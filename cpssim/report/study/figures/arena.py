"""Every attack against every defence: the matrices of error, coverage and detection."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing
from cpssim.report.common.labels import inches_of, short_labels, wrapped
from cpssim.report.common.page import Block, Paragraph, Plot, Section, Table
from cpssim.report.common.rounding import two_digits
from cpssim.report.common.sheet import Sheet, lines_a_row, requested_width
from cpssim.report.common.style import LEAST_POINTS, literal, points, typeset
from cpssim.report.study import standings
from cpssim.report.study.cells import headings_of
from cpssim.report.study.headings import HEADINGS
from cpssim.report.study.standings import Contest
from cpssim.studies.results.study import Study

_COLUMN_INCHES, _LEAST_COLUMN_INCHES = 0.68, 0.34
_OUTLINE, _OF_ERRORS = "#D55E00", "viridis_r"


class Matrix(NamedTuple):
    title: str
    values: Floats
    shades: Floats
    palette: str
    blank: np.ndarray
    """Where a NaN gets no dash, since a dash says that there is nothing to find."""
    of_shares: bool = True


def arena_section(study: Study) -> Section:
    contest = standings.contest_of(study)
    if contest is None:
        return Section("Arena", [])
    caption = "At the last step. Each defence's worst case is outlined."
    meaning = "Each defence's largest mean squared error ± its standard error, and the attack."
    if contest.of_a_state:
        caption = "Over the whole run. Each defence's worst case is outlined."
        meaning = (
            "Each defence's greatest harm ± its standard error, and the attack. A run that "
            "diverged has an infinite cost, and is unsafe from then on."
        )
    if contest.watched:
        caption += (
            " A dash marks an attack that gives the detectors nothing to find: all bits are "
            "treated alike, at constant rates that leave "
            f"{'the state' if contest.of_a_state else 'θ'} to be learnt."
        )
        meaning += f" The {contest.errors[-1].name} counts a run as 0 if it raised an alarm."
    if contest.failed.any():
        caption += " A pairing that lost runs is hatched: its figures, if any, are of the others."
    blocks: list[Block] = [Paragraph(" ".join(standings.verdicts(contest)), "verdict")]
    blocks.append(Plot("arena", partial(arena_figure, study, contest), caption))
    return Section("Arena", [*blocks, Table(standings.standings_table(study, contest), meaning)])


def matrix_plots(study: Study) -> Iterator[Plot]:
    """Each matrix by itself, which suits a column of a paper better than all together."""
    if contest := standings.contest_of(study):
        for name in _matrices(study, contest):
            yield Plot(f"arena-{name}", partial(arena_figure, study, contest, name))


def _matrices(study: Study, contest: Contest) -> dict[str, Matrix]:
    first, error = contest.errors[0], drawing.drawable(contest.errors[0].mean)
    finite = (error > 0) & np.isfinite(first.mean)
    positive = error[finite] if finite.any() else np.ones(1)
    top = positive.max() * (10 if np.isinf(first.mean).any() else 1)
    scale = colors.LogNorm(positive.min() / 1.01, top, clip=True)

    def of_errors(measure: standings.Measure) -> Matrix:
        title = HEADINGS["mse"].drawn if measure.name == "error" else measure.name
        values, blank = drawing.drawable(measure.mean), np.isnan(measure.mean)
        if measure.kind == "share":
            return Matrix(title, values, values, _OF_ERRORS, blank)
        shades = np.where(blank, np.nan, np.ma.filled(scale(values), 0.0))
        values[np.isinf(measure.mean)] = np.inf
        return Matrix(title, values, shades, _OF_ERRORS, blank, of_shares=False)

    names = ("cost", "unsafe") if contest.of_a_state else ("error",)
    harms = contest.errors[: len(contest.errors) - contest.watched]
    matrices = dict(zip(names, map(of_errors, harms), strict=False))
    if not np.isnan(coverage := contest.coverage.mean).all():
        missed = np.clip((0.95 - coverage) / 0.95, 0, 1)
        title = HEADINGS["coverage"].drawn
        matrices["coverage"] = Matrix(title, coverage, missed, "Reds", np.isnan(coverage))
    if contest.watched:
        detected = standings.by_pairing(study.summary["detection_rate"], contest.cells)
        title = HEADINGS["detection_rate"].drawn
        matrices["detection"] = Matrix(title, detected, detected, "Blues", np.isnan(error))
        matrices["unnoticed"] = of_errors(contest.errors[-1])
    return matrices


def arena_figure(study: Study, contest: Contest, only: str | None = None) -> Figure:
    matrices = [one for name, one in _matrices(study, contest).items() if only in (None, name)]
    (rows, columns), size = contest.cells.shape, points("ytick.labelsize")
    across, panel = 2 if len(matrices) == 4 else len(matrices), max(_COLUMN_INCHES * columns, 1.6)
    width = requested_width(2.0 + across * panel)
    spare = width - _LEAST_COLUMN_INCHES * columns - 0.35
    lines = lines_a_row(rows, 2)
    room = min(max(spare, (0.27 if lines > 1 else 0.4) * width), 0.45 * width, 1.8)
    attacks = short_labels(contest.attacks, room, lines, size)
    names = inches_of("\n".join(attacks), size) + 0.35
    row = (2.5 if "\n" in "".join(attacks) else 2.4 if width > 5 else 1.45) * size / 72
    sheet = Sheet(
        len(matrices),
        across,
        width=width,
        least=_LEAST_COLUMN_INCHES * columns + names / 2,
        height=lambda down, _: 0.9 + down * (0.4 + row * rows),
    )
    column = (width - names) / sheet.columns / columns
    lost = contest.failed / (
        contest.failed + standings.by_pairing(study.summary["runs"], contest.cells)
    )
    for axes, matrix in zip(sheet.panels, matrices, strict=True):
        title = headings_of(study).get(matrix.title, matrix.title.capitalize())
        _draw_matrix(axes, matrix._replace(title=literal(title)), column)
        drawing.hatch_failures(axes, lost)
    for axes in sheet.panels[:: sheet.columns]:
        axes.set_yticks(range(rows), map(typeset, attacks))
        axes.tick_params(axis="y", labelsize=size)
        axes.set_ylabel(literal(contest.sides[0]))
    for axes in sheet.panels[-sheet.columns :]:
        _label_defences(axes, contest.defences, column)
        axes.set_xlabel(literal(contest.sides[1]))
    return sheet.finished()


def _label_defences(axes: Axes, defences: list[str], room: float) -> None:
    axes.tick_params(axis="x", labelsize=(size := points("xtick.labelsize")))
    flat = [wrapped(literal(name), room - 0.05, size) for name in defences]
    if inches_of("\n".join(flat), size) <= room - 0.05 and max(n.count("\n") for n in flat) < 3:
        axes.set_xticks(range(len(flat)), map(typeset, flat))
    else:
        slanted: dict[str, Any] = {"rotation": 35 if room > size / 30 else 60, "ha": "right"}
        labels = map(typeset, short_labels(defences, 1.3, 1, size))
        axes.set_xticks(range(len(flat)), labels, rotation_mode="anchor", **slanted)


def _draw_matrix(axes: Axes, matrix: Matrix, room: float) -> None:
    """Every entry holds its number, so the shades, from 0 to 1, need no colour bar."""
    title, values, shades, palette, *_ = matrix
    shading = colormaps[palette].with_extremes(bad="#EEEEEE")
    axes.imshow(shades, cmap=shading, vmin=0, vmax=1, aspect="auto", interpolation="none")
    texts, size = _entries(matrix, room)
    for (row, column), text in texts.items():
        ink = "white" if shades[row, column] > 0.55 else "black"
        axes.text(column, row, text, color=ink, fontsize=size, ha="center", va="center")
    for column, row in enumerate(standings.worst_attacks(values) if palette == _OF_ERRORS else ()):
        if values[row, column] > 0:
            corner = column - 0.5, row - 0.5
            axes.add_patch(Rectangle(corner, 1, 1, fill=False, ec=_OUTLINE, lw=1.6, clip_on=False))
    axes.set(title=title, xticks=[], yticks=[])
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)


def _entries(matrix: Matrix, room: float) -> tuple[dict[tuple[int, int], str], float]:
    """The texts, in the fullest form that fits, and their size in points."""
    forms = (standings.whole_percent,) if matrix.of_shares else (two_digits, _one_digit)
    for form in forms:
        texts = {
            (row, column): "–" if np.isnan(value := matrix.values[row, column]) else form(value)
            for row, column in np.argwhere(~matrix.blank)
        }
        size = (room - 0.03) / (inches_of("\n".join(texts.values()), 1) or 1)
        if size >= LEAST_POINTS:
            break
    return texts, min(max(size, LEAST_POINTS), points("legend.fontsize"))


def _one_digit(value: float) -> str:
    return min(two_digits(value), f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e"), key=len)
