"""Differences between cells, paired by run: both meet the same noise and the same attack."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpssim.errors import InputError, suggest
from cpssim.numerics.arrays import Floats
from cpssim.report.common import intervals
from cpssim.report.study.cells import StoredCell, SweepAxis, all_cells, place_of, sweep_axes
from cpssim.report.study.naming import brief_labels
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import infinite_if_diverged, mean_and_error

_MEASURES: tuple[str, ...] = ("pairs", "left_out", "difference", "difference_se", "low", "high")
_MEDIANS = ("median", "median_low", "median_high")
_HEAVY_TAILED = ("squared_error", "state_mse", "control_cost")


class Pairing(NamedTuple):
    cell: StoredCell
    baseline: StoredCell
    differences: Floats
    """One for each run that gave a value in both cells."""
    for_a_median: Floats
    """The same, where the error and the cost of a state that diverged are infinite."""

    @property
    def left_out(self) -> int:
        """The runs that both cells were to make, and that gave no value in one of them."""
        planned = min(cell.count + cell.failed for cell in (self.cell, self.baseline))
        return planned - len(self.differences)


def pairings(study: Study, column: str, axis: SweepAxis, baseline: str) -> Iterator[Pairing]:
    """Each cell against the one that differs from it only in having `baseline` on `axis`.

    The error of a state and that of a θ are not compared.
    """
    axes = sweep_axes(study)
    cells = {place_of(cell.facts["labels"], axes): cell for cell in all_cells(study)}
    for cell in cells.values():
        base = cells.get(place_of(cell.facts["labels"] | {axis.name: baseline}, axes))
        if base is not None and base is not cell:
            runs = cell.runs["run"], base.runs["run"]
            _, own, other = np.intersect1d(*runs, assume_unique=True, return_indices=True)
            differences = cell.runs[column][own].astype(float) - base.runs[column][other]
            ranked, given = differences, ~np.isnan(differences)
            if cell.has_state and column in _HEAVY_TAILED:
                mine, theirs = (infinite_if_diverged(one.runs, column) for one in (cell, base))
                ranked = intervals.differences(mine[own], theirs[other])
                given &= base.has_state
            elif column == "squared_error":
                given &= not base.has_state
            yield Pairing(cell, base, differences[given], ranked[given])


def paired_table(study: Study, column: str, along: str | None, baseline: Any) -> pd.DataFrame:
    axes, measured = sweep_axes(study), study.runs.columns.drop(["cell", "run"])
    column = "squared_error" if column == "mse" else column
    reported = _MEASURES
    if any("state" in cell for cell in study.manifest["cells"]):
        reported += _MEDIANS
        if column in ("state_mse_median", "control_cost_median"):
            column = column.removesuffix("_median")
    if column not in measured:
        if column in study.summary:
            listing = suggest("", measured)
            raise InputError(f"{column} is a figure of a whole cell, and not of a run. {listing}")
        raise InputError(f"The runs have no column {column!r}. {suggest(str(column), measured)}")
    axis = _axis(axes, along)
    summary, rows = study.summary.set_index("cell"), []
    names = [one.name for one in axes if one.name not in ("baseline", "baseline_cell", *reported)]
    for pair in pairings(study, column, axis, label := _label(study, axis, baseline)):
        cell, differences = pair.cell.index, pair.differences
        _, low, high = intervals.of_mean(differences)
        measures = [len(differences), pair.left_out, *mean_and_error(differences), low, high]
        if reported != _MEASURES:
            measures += intervals.of_median(pair.for_a_median) if len(differences) else [np.nan] * 3
        rows.append([cell, *summary.loc[cell, names], label, pair.baseline.index, *measures])
    return pd.DataFrame(rows, columns=["cell", *names, "baseline", "baseline_cell", *reported])


def _axis(axes: list[SweepAxis], along: str | None) -> SweepAxis:
    """The axis to pair along: by default the estimators', or else the first that is not numeric."""
    if not axes:
        raise InputError("This study has one cell, so there is nothing to pair. Add a [sweep].")
    if along is None:
        return min(axes, key=lambda axis: (not axis.is_estimator, bool(axis.numbers)))
    for axis in axes:
        if axis.name == along:
            return axis
    hint = suggest(str(along), [axis.name for axis in axes])
    raise InputError(f"along: the cells do not differ in {along!r}. {hint}")


def _label(study: Study, axis: SweepAxis, baseline: Any) -> str:
    """The baseline's stored label. It may be given as that, as a shown label or as the value."""
    if baseline is None:
        return axis.labels[0]
    values = {c["labels"][axis.name]: c["settings"][axis.name] for c in study.manifest["cells"]}
    numbers = dict(zip(axis.labels, axis.numbers or (), strict=False))
    for known in ({label: label for label in values}, brief_labels(values), values, numbers):
        for label, value in known.items():
            if value == baseline:
                return str(label)
    hint = suggest(str(baseline), brief_labels(values).values())
    raise InputError(f"baseline: {baseline!r} is not a value of {axis.name}. {hint}")
