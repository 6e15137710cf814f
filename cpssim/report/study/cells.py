"""A stored study as figures see it: its cells, the axes that they lie on, and which to draw."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpssim.numerics.arrays import Floats
from cpssim.scenario.sweep import cell_label, one_number_each, tables_moved
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import runs_by_cell

CELLS_OVERLAID = 6


@dataclass(frozen=True, eq=False)
class StoredCell:
    facts: dict[str, Any]
    """Its entry in the manifest."""
    runs: dict[str, np.ndarray]
    study: Study

    @property
    def index(self) -> int:
        return int(self.facts["cell"])

    @property
    def count(self) -> int:
        return len(self.runs["run"])

    @property
    def failed(self) -> int:
        return self.study.failed_runs[self.index]

    @property
    def losses(self) -> str:
        """Words for the runs that it lost, if it lost any."""
        return f"{self.failed:,} of {self.failed + self.count:,} runs failed" if self.failed else ""

    @property
    def order(self) -> int:
        return len(self.facts["theta"])

    @property
    def has_state(self) -> bool:
        return "state" in self.facts

    @property
    def has_error(self) -> bool:
        """Whether it has an error in θ."""
        return not self.has_state and self._defines("squared_error")

    @property
    def has_detectors(self) -> bool:
        return bool(self.facts["scenario"].get("detectors"))

    @property
    def has_rates(self) -> bool:
        return self._defines("p_hat") or self._defines("q_hat")

    @property
    def tracks(self) -> bool:
        return self._defines("tracking_cost")

    def _defines(self, column: str) -> bool:
        return not np.isnan(self.runs[column]).all()

    @functools.cached_property
    def curves(self) -> pd.DataFrame:
        """Its rows of curves.parquet, less a rate that no probe ever measured."""
        curves = self.study.curves[self.study.curves["cell"] == self.index]
        unmeasured = tuple(rate for rate in ("p_hat", "q_hat") if not self._defines(rate))
        return curves.drop(columns=[name for name in curves.columns if name.startswith(unmeasured)])

    def curve(self, column: str) -> Floats:
        """A column of its curves; all NaN where the study has no such column."""
        if column not in self.curves:
            return np.full(len(self.curves), np.nan)
        return self.curves[column].to_numpy(dtype=float)


@dataclass(frozen=True)
class SweepAxis:
    name: str
    labels: tuple[str, ...]
    numbers: tuple[float, ...] | None
    """The value of each label, if the axis is numeric."""
    tables: frozenset[str] = frozenset()
    """The scenario's tables that the axis changes."""
    heading: str = ""
    """Its name as shown."""
    title: str = ""
    """The same along its numbers, where an axis that sets several keys to one number names them."""

    @property
    def is_estimator(self) -> bool:
        return "estimator" in self.tables

    def only(self, labels: Sequence[str]) -> "SweepAxis":
        numbers = self.numbers and tuple(self.numbers[self.labels.index(one)] for one in labels)
        return replace(self, labels=tuple(labels), numbers=numbers)


Place = frozenset[tuple[str, str]]
"""Where a cell lies: the name of each axis, with the cell's label on it."""


def place_of(labels: Mapping[str, str], axes: Sequence[SweepAxis]) -> Place:
    return frozenset((axis.name, labels[axis.name]) for axis in axes)


def label_of(study: Study, name: str) -> str:
    """What a `labelled` study shows for a key, a column, or the `WORDS` for one."""
    return str(headings_of(study).get(name, name))


def headings_of(study: Study) -> dict[str, str]:
    return study.manifest.get("headings") or {}


def all_cells(study: Study) -> list[StoredCell]:
    described = study.manifest["cells"]
    pairs = zip(described, runs_by_cell(study.runs, described), strict=True)
    return [StoredCell(facts, runs, study) for facts, runs in pairs]


def stored_cells(study: Study) -> list[StoredCell]:
    """The cells in which at least one run finished."""
    return [cell for cell in all_cells(study) if cell.count]


def sweep_axes(study: Study) -> list[SweepAxis]:
    """The axes along which the stored cells differ. Numeric ones are in rising order."""
    axes = []
    for name in study.manifest["axes"]:
        values = {cell["labels"][name]: cell["settings"][name] for cell in study.manifest["cells"]}
        if len(values) < 2:
            continue
        tables = frozenset(tables_moved(name, [*values.values()]))
        keys, together = one_number_each(name, [*values.values()])
        values = dict(zip(values, together, strict=True)) if keys else values
        heading = title = label_of(study, name)
        if keys and name not in headings_of(study):
            title = " = ".join(label_of(study, key) for key in keys)
        if name != "seed" and all(type(value) in (int, float) for value in values.values()):
            labels = tuple(sorted(values, key=values.__getitem__))
            numbers = tuple(float(values[one]) for one in labels)
            axes.append(SweepAxis(name, labels, numbers, tables, heading, title))
        else:
            axes.append(SweepAxis(name, tuple(values), None, tables, heading, heading))
    return axes


def evenly(items: Sequence[Any], most: int) -> list[Any]:
    """Up to `most` items, evenly spaced from the first to the last; of one, the middle."""
    if most == 1:
        return [items[(len(items) - 1) // 2]]
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]


def overlaid(study: Study, cells: list[StoredCell]) -> tuple[list[StoredCell], str]:
    """The few of `cells` that one time plot can hold, and a sentence that states the choice.

    They vary along the estimators' axis, or else the first, and along any others that still fit.
    The remaining axes are held at their middle values.
    """
    if len(cells) <= CELLS_OVERLAID:
        return cells, ""
    axes = sorted(sweep_axes(study), key=lambda axis: not axis.is_estimator)
    chosen, held, varied = cells, [], 1
    for axis in axes:
        present = {cell.facts["labels"][axis.name] for cell in chosen}
        labels = [label for label in axis.labels if label in present]
        if varied == 1 or varied * len(labels) <= CELLS_OVERLAID:
            labels = evenly(labels, CELLS_OVERLAID)
            varied *= len(labels)
        else:
            labels = evenly(labels, 1)
            held.append(f"{axis.heading} = {labels[0]}")
        chosen = [cell for cell in chosen if cell.facts["labels"][axis.name] in labels]
    where = f", at {', '.join(held)}" if held else ""
    return chosen, f" Shown: {len(chosen)} of {len(cells):,} cells{where}."


def overlaid_with(study: Study, has: Callable[[StoredCell], bool]) -> tuple[list[StoredCell], str]:
    """The cells for a time plot of something that only some cells have; none if none has it.

    Where it can, it keeps the cells of the other time plots, so that each keeps its colour.
    """
    cells = stored_cells(study)
    having = [cell for cell in cells if has(cell)]
    if len({cell.has_state for cell in cells}) > 1:
        return overlaid(study, having)
    usual, selection = overlaid(study, cells)
    return (usual, selection) if any(map(has, usual)) else overlaid(study, having)


def shared_settings(cells: Sequence[StoredCell]) -> str:
    """Where these cells lie on the axes along which they do not differ."""
    differing = _differing(cells)
    return ", ".join(
        label_of(cells[0].study, axis) + (": " if "=" in label else " = ") + label
        for axis, label in cells[0].facts["labels"].items()
        if axis not in differing
    )


def _differing(cells: Sequence[StoredCell]) -> list[str]:
    first = cells[0].facts["labels"]
    return [axis for axis in first if any(c.facts["labels"][axis] != first[axis] for c in cells)]


def names_of(cells: Sequence[StoredCell]) -> list[str]:
    """What tells these cells apart, and the runs that each lost."""
    axes = _differing(cells) or cells[0].facts["labels"]
    names = headings_of(cells[0].study)
    labels = (
        cell_label(cell.facts["settings"], cell.facts["labels"], axes, names) for cell in cells
    )
    pairs = zip(labels, cells, strict=True)
    return [f"{name} ({cell.losses})".strip() if cell.failed else name for name, cell in pairs]
