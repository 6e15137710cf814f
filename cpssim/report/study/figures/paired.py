"""The report's differences between estimators, paired by run."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpssim.report.common import intervals
from cpssim.report.common.intervals import Interval, drawable
from cpssim.report.common.page import Block, Plot, Section, Table
from cpssim.report.common.rounding import with_error
from cpssim.report.study.cells import StoredCell, SweepAxis, place_of, stored_cells, sweep_axes
from cpssim.report.study.figures.charts import chart
from cpssim.report.study.figures.layout import Quantity, failed_shares, layout_of
from cpssim.report.study.pairing import pairings
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import mean_and_error

_AXES_PAIRED = 3


def paired_section(study: Study) -> Section:
    axes, cells = sweep_axes(study), [cell for cell in stored_cells(study) if cell.has_error]
    blocks: list[Block] = []
    compared = [axis for axis in axes if axis.is_estimator][:_AXES_PAIRED]
    for number, axis in enumerate(compared, start=1):
        blocks += _blocks(study, "paired" if number == 1 else f"paired-{number}", axis, axes, cells)
    return Section("Paired differences", blocks)


def _blocks(
    study: Study, name: str, axis: SweepAxis, axes: list[SweepAxis], cells: list[StoredCell]
) -> list[Block]:
    points, rows = {}, []
    for pair in pairings(study, "squared_error", axis, axis.labels[0]):
        if not len(pair.differences):
            continue
        labels, interval = pair.cell.facts["labels"], intervals.of_mean(pair.differences)
        points[place_of(labels, axes)] = interval
        row = {one.name: labels[one.name] for one in axes} | _row(interval, pair.differences)
        if pair.left_out:
            row["verdict"] += f" where both finished; {pair.left_out:,} pairs failed"
        rows.append(row)
    if not points:
        return []
    # The baseline is drawn at zero, so every estimator keeps the colour that it has elsewhere.
    baselines = [cell for cell in cells if cell.facts["labels"][axis.name] == axis.labels[0]]
    points |= {place_of(cell.facts["labels"], axes): Interval(0.0) for cell in baselines}
    layout = layout_of(axes, compared=axis)
    baseline = f"{axis.name} = {axis.labels[0]}"
    label = f"squared error less that of {axis.labels[0] if not axis.numbers else baseline}"
    quantity = Quantity(label, "difference", points, failed=failed_shares(study, axes))
    caption = (
        f"The squared error at the last step, less that of {baseline} in the same run, on the "
        "same random numbers. Above zero is worse. Bars and bands are 95% confidence intervals "
        "of the mean, each on its own: over many comparisons, 1 in 20 misses by chance."
    )
    meaning = f"Each cell against {baseline}, over runs that both finished."
    table = Table(pd.DataFrame(rows), meaning, keys=len(axes))
    return [Plot(name, partial(chart, layout, quantity), caption + layout.selection), table]


def _row(interval: Interval, differences: np.ndarray) -> dict[str, Any]:
    _, low, high = interval
    undefined = math.isnan(low)
    verdict = "worse" if low > 0 else "better" if high < 0 else "no clear difference"
    return {
        "pairs": len(differences),
        "mean difference": with_error(*mean_and_error(drawable(differences))),
        "95% interval": "" if undefined else f"{low:.3g} to {high:.3g}",
        "verdict": "" if undefined else verdict if differences.any() else "the same",
    }
