"""Labels and legends that fit their figure and cover nothing. Call them under `paper_style`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from cpssim.report.common.style import literal

_POINTS = 8
_LEGEND_KEY_INCHES = 0.56
_LEGEND_ROW_INCHES = 0.17
_MOST_CHARACTERS = 120
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def subscript(number: int) -> str:
    return str(number).translate(_SUBSCRIPTS)


def _inches(text: str) -> float:
    font = FontProperties(size=_POINTS)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def short(text: object, inches: float = 2.6) -> str:
    """A user's text as a literal label on one line, with its middle cut out if it is too wide."""
    whole = " ".join(str(text).split()) or " "
    keep = min(len(whole), _MOST_CHARACTERS) // 2
    shown = whole if len(whole) <= _MOST_CHARACTERS else f"{whole[:keep]}…{whole[-keep:]}"
    while keep > 1 and (width := _inches(shown)) > inches:
        keep = max(1, min(keep - 1, int(keep * inches / width)))
        shown = f"{whole[:keep]}…{whole[-keep:]}"
    return literal(shown)


def short_labels(texts: Sequence[object], inches: float = 2.6) -> list[str]:
    """Labels as by `short`, numbered where cutting them has made them alike."""
    labels = [short(text, inches) for text in texts]
    return [
        f"{label} ({number})" if labels.count(label) > 1 else label
        for number, label in enumerate(labels, start=1)
    ]


def legend_below(figure: Figure, title: str | None = None) -> None:
    """One legend for all panels, outside them. The figure grows by the rows that it needs."""
    entries: dict[tuple[str, bool], Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            # A series that a user named "true value" must not displace the true value.
            entries.setdefault((label, handle.get_gid() == "reference"), handle)
    if not entries:
        return
    ordered = sorted(entries, key=lambda entry: entry[1])
    labels = [label for label, _ in ordered]
    columns = _columns_that_fit(labels, figure.get_figwidth() - 0.1)
    extra_rows = math.ceil(len(labels) / columns) - 1 + bool(title)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * extra_rows)
    figure.legend(
        [entries[entry] for entry in ordered],
        labels,
        title=title,
        title_fontsize=_POINTS,
        loc="outside lower center",
        ncols=columns,
        handlelength=2.8,
        columnspacing=1.4,
    )


def _columns_that_fit(labels: list[str], room: float) -> int:
    widths = np.array([_LEGEND_KEY_INCHES + _inches(label) for label in labels])
    for rows in range(1, len(labels)):
        columns = math.ceil(len(labels) / rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= room:
            return columns
    return 1
