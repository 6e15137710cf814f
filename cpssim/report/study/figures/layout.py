"""Which of a sweep's axes go across a chart, into its legend and over its panels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cpssim.numerics.arrays import Floats
from cpssim.report.common.intervals import Interval
from cpssim.report.study.cells import Place, SweepAxis, all_cells, evenly, place_of
from cpssim.studies.results.study import Study

_PANELS = 6
_SERIES = 8
_ROWS = 24


@dataclass(frozen=True)
class Quantity:
    """What a chart shows, for each cell that has it."""

    label: str
    scale: Literal["log", "share", "difference", "plain"]
    points: Mapping[Place, Interval]
    bounds: Mapping[Place, Interval] = field(default_factory=dict)
    failed: Mapping[Place, Interval] = field(default_factory=dict)
    """The share of its runs that a cell lost, where it lost any."""
    bound_label: str = ""


def failed_shares(study: Study, axes: Sequence[SweepAxis]) -> dict[Place, Interval]:
    return {
        place_of(cell.facts["labels"], axes): Interval(cell.failed / (cell.failed + cell.count))
        for cell in all_cells(study)
        if cell.failed
    }


@dataclass(frozen=True)
class Layout:
    kind: Literal["lines", "map", "dots"]
    main: SweepAxis
    """Across lines and maps; down a dot plot."""
    second: SweepAxis | None
    """Up a map; otherwise in the legend."""
    panels: list[dict[str, str]]
    """Each panel's labels on the remaining axes."""
    selection: str
    """A sentence on what is left out, if anything is."""
    headings: dict[str, str]
    """What each axis is called."""

    def grid(self, points: Mapping[Place, Interval], panel: dict[str, str]) -> Floats:
        """A panel's value, low and high, each by `second` and then `main`; NaN in the gaps."""
        second = self.second
        series = [{second.name: label} for label in second.labels] if second else [{}]
        places = [
            [frozenset((panel | one | {self.main.name: at}).items()) for at in self.main.labels]
            for one in series
        ]
        rows = [[points.get(place, Interval(math.nan)) for place in row] for row in places]
        return np.moveaxis(np.array(rows, dtype=float), -1, 0)


def layout_of(axes: Sequence[SweepAxis], compared: SweepAxis | None = None) -> Layout:
    """A map for two numeric axes, lines for one, and dots for none.

    The values of `compared` share each panel, which rules out a map. So do estimators, if they can.
    """
    numeric = sorted((axis for axis in axes if axis.numbers), key=lambda axis: -len(axis.labels))
    kind: Literal["lines", "map", "dots"]
    if len(numeric) > 1 and not compared:
        kind, (main, *others) = "map", [axis for axis in axes if axis in numeric[:2]]
    else:
        kind = "lines" if numeric else "dots"
        ranked = sorted(axes, key=lambda a: (a != compared, not a.is_estimator, len(a.labels)))
        main = numeric[0] if numeric else ranked[-1]
        others = [axis for axis in ranked if axis != main]
    second = others[0] if others else None
    rest = [axis for axis in axes if axis not in (main, second)]
    notes: list[str] = []
    if kind == "dots":
        main = _thinned(main, _ROWS, notes)
    if second and kind != "map":
        second = _thinned(second, _SERIES, notes)
    panels = _panels(rest, notes)
    selection = f" Shown: {'; '.join(notes)}. summary.csv has every cell." if notes else ""
    return Layout(kind, main, second, panels, selection, {a.name: a.heading for a in axes})


def _panels(axes: list[SweepAxis], notes: list[str]) -> list[dict[str, str]]:
    room, kept = _PANELS, []
    for axis in sorted(axes, key=lambda axis: not axis.is_estimator):
        kept.append(_thinned(axis, room, notes))
        room //= len(kept[-1].labels)
    names = [axis.name for axis in kept]
    combinations = itertools.product(*(axis.labels for axis in kept))
    return [dict(zip(names, labels, strict=True)) for labels in combinations]


def _thinned(axis: SweepAxis, most: int, notes: list[str]) -> SweepAxis:
    if len(axis.labels) <= most:
        return axis
    labels = evenly(axis.labels, most)
    notes.append(
        f"only {axis.heading} = {labels[0]}"
        if most == 1
        else f"{most} of the {len(axis.labels):,} values of {axis.heading}"
    )
    return axis.only(labels)
