"""How errors, costs, alarms and users' metrics change across a sweep, and paired differences."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cpssim.report.common import intervals
from cpssim.report.common.intervals import Interval, drawable
from cpssim.report.common.page import Block, Paragraph, Plot, Section, Table
from cpssim.report.common.rounding import with_error
from cpssim.report.study.cells import (
    Place,
    StoredCell,
    SweepAxis,
    label_of,
    place_of,
    stored_cells,
    sweep_axes,
)
from cpssim.report.study.figures.charts import chart
from cpssim.report.study.figures.layout import Quantity, failed_shares, layout_of
from cpssim.report.study.headings import HEADINGS
from cpssim.report.study.pairing import Pairing, pairings
from cpssim.report.study.text.tables import searched_cells
from cpssim.studies.results.study import Study, objective_of
from cpssim.studies.statistics.summary import infinite_if_diverged, mean_and_error

_METRICS_DRAWN = 8
_Chart = tuple[str, Quantity, str]
"""A figure's name, what it shows, and its caption."""
_AXES_PAIRED = 3
_CHARTED = ("mse", "state_mse_median", "control_cost_median", "unsafe_share")


def sweep_section(study: Study) -> Section:
    blocks: list[Block] = list(sweep_plots(study, study.metrics[:_METRICS_DRAWN]))
    if blocks and len(study.metrics) > _METRICS_DRAWN:
        blocks.append(Paragraph("Result.plot draws any further metric, given its name."))
    return Section("Sweep", blocks)


def sweep_plots(study: Study, metrics: Sequence[str] = (), usual: bool = True) -> Iterator[Plot]:
    """The error's chart, those of whatever else the study measures, and those of `metrics`."""
    axes = sweep_axes(study)
    cells = {place_of(cell.facts["labels"], axes): cell for cell in stored_cells(study)}
    if not (axes and cells):
        return
    layout = layout_of(axes)
    note = "" if layout.kind == "map" else " Bars and bands are 95% confidence intervals."
    if failed := len(study.manifest["cells"]) - len(cells):
        note += f" Cells in which no run finished ({failed:,} of them) have a mark and no value."
    if skipped := len(study.manifest.get("skipped", ())):
        note += f" Cells that the sweep passed over ({skipped:,} of them) are left blank."
    if any(cell.failed for cell in cells.values()):
        note += " A cell that lost runs is marked: its figure is of the others, and may flatter it."
    shares = failed_shares(study, axes)
    standard = chain(_quantities(cells), _searched(study, cells)) if usual else ()
    for name, quantity, caption in chain(standard, _own(cells, metrics)):
        label, bound = (
            label_of(study, one) for one in (quantity.label, HEADINGS["mse_bound"].drawn)
        )
        quantity = dataclasses.replace(quantity, label=label, bound_label=bound, failed=shares)
        figure = partial(chart, layout, quantity)
        yield Plot(name, figure, caption + note + layout.selection)


def _own(cells: dict[Place, StoredCell], metrics: Sequence[str]) -> Iterator[_Chart]:
    for name in metrics:
        given = {at: cell.runs[name][~np.isnan(cell.runs[name])] for at, cell in cells.items()}
        if means := {at: intervals.of_mean(values) for at, values in given.items() if len(values)}:
            quantity = Quantity(name, "plain", means)
            yield f"metric-{name}", quantity, f"The mean of {name}, over the runs that give it."


def _searched(study: Study, cells: dict[Place, StoredCell]) -> Iterator[_Chart]:
    """The searches' objectives, where no other chart has them."""
    summary = study.summary.set_index("cell").to_dict("index")
    aims = dict.fromkeys(objective_of(cell["search"]) for cell in searched_cells(study))
    for name in (name for name in aims if name not in (*_CHARTED, *study.metrics)):
        points = {}
        for at, cell in cells.items():
            row = summary[cell.facts["cell"]]
            value, margin = row.get(name, math.nan), 1.96 * row.get(f"{name}_se", math.nan)
            points[at] = Interval(value, value - margin, value + margin)
        quantity = Quantity(name, "plain", points)
        yield f"search-{name}", quantity, f"{name} at each search's winner, on fresh seeds."


def _quantities(cells: dict[Place, StoredCell]) -> Iterator[_Chart]:
    if scored := {at: cell.runs for at, cell in cells.items() if cell.has_error}:
        errors = {at: intervals.of_positive_mean(r["squared_error"]) for at, r in scored.items()}
        bounds = {at: Interval(cells[at].facts.get("mse_bound") or math.nan) for at in scored}
        yield (
            "sweep",
            Quantity(HEADINGS["mse"].drawn, "log", errors, bounds),
            "The mean squared error of the estimate at the last step.",
        )
    if steered := {at: cell.runs for at, cell in cells.items() if cell.has_state}:
        yield from _harms(steered, "sweep-state" if scored else "sweep")
    if tracking := {at: cell.runs for at, cell in cells.items() if cell.tracks}:
        costs = {at: intervals.of_median(runs["tracking_cost"]) for at, runs in tracking.items()}
        yield (
            "sweep-tracking",
            Quantity(HEADINGS["tracking_median"].drawn, "log", costs),
            "The median tracking cost at the last step.",
        )
    if any((runs["diverged"] == 1).any() for runs in (tracking | steered).values()):
        shares = {
            at: intervals.of_share(r["diverged"] == 1) for at, r in (tracking | steered).items()
        }
        yield (
            "sweep-diverged",
            Quantity(HEADINGS["divergence_rate"].drawn, "share", shares),
            "The share of runs that diverged, which the median does not show.",
        )
    if watched := {at: cell.runs for at, cell in cells.items() if cell.has_detectors}:
        shares = {at: intervals.of_share(~np.isnan(r["alarm_step"])) for at, r in watched.items()}
        yield (
            "sweep-alarms",
            Quantity("runs with an alarm", "share", shares),
            "The share of runs with an alarm at any step, true or false.",
        )


def _harms(cells: dict[Place, dict[str, np.ndarray]], first: str) -> Iterator[_Chart]:
    for name, column, words in (
        (first, "state_mse", "squared error of the state"),
        ("sweep-cost", "control_cost", "control cost"),
    ):
        points = {
            at: intervals.of_median(infinite_if_diverged(r, column)) for at, r in cells.items()
        }
        caption = (
            f"The median over runs of each run's mean {words}. A run that diverged counts as "
            "infinite."
        )
        yield name, Quantity(HEADINGS[f"{column}_median"].drawn, "log", points), caption
    shares = {at: intervals.of_mean_percent(runs["unsafe_share"]) for at, runs in cells.items()}
    caption = "The share of steps outside the safe set or after a divergence, as a mean over runs."
    yield "sweep-unsafe", Quantity(HEADINGS["unsafe_share"].drawn, "plain", shares), caption


def paired_section(study: Study) -> Section:
    axes, cells = sweep_axes(study), stored_cells(study)
    blocks: list[Block] = []
    compared = [axis for axis in axes if axis.is_estimator][:_AXES_PAIRED]
    for number, axis in enumerate(compared, start=1):
        blocks += _blocks(study, "paired" if number == 1 else f"paired-{number}", axis, axes, cells)
    return Section("Paired differences", blocks)


def _blocks(
    study: Study, name: str, axis: SweepAxis, axes: list[SweepAxis], cells: list[StoredCell]
) -> list[Block]:
    points, rows = {}, []
    pairs = [
        p for p in pairings(study, "squared_error", axis, axis.labels[0]) if len(p.differences)
    ]
    of_a_state = all(pair.cell.has_state for pair in pairs)
    of = intervals.of_median if of_a_state else intervals.of_mean
    for pair in (pair for pair in pairs if pair.cell.has_state == of_a_state):
        labels, interval = pair.cell.facts["labels"], of(pair.for_a_median)
        points[place_of(labels, axes)] = interval
        row = {one.name: labels[one.name] for one in axes} | _row(interval, pair)
        if pair.left_out:
            row["verdict"] += f" where both finished; {pair.left_out:,} pairs failed"
        rows.append(row)
    if not points:
        return []
    # The baseline is drawn at zero, so every estimator keeps the colour that it has elsewhere.
    cells = [cell for cell in cells if (cell.has_state if of_a_state else cell.has_error)]
    baselines = [cell for cell in cells if cell.facts["labels"][axis.name] == axis.labels[0]]
    points |= {place_of(cell.facts["labels"], axes): Interval(0.0) for cell in baselines}
    layout = layout_of(axes, compared=axis)
    baseline = f"{axis.heading} = {axis.labels[0]}"
    other = baseline if axis.numbers else axis.labels[0]
    label = f"{label_of(study, HEADINGS['squared_error'].drawn)} less that of {other}"
    quantity = Quantity(label, "difference", points, failed=failed_shares(study, axes))
    error = "state's mean squared error" if of_a_state else "squared error at the last step"
    centre = "median" if of_a_state else "mean"
    caption = (
        f"The {error}, less that of {baseline} in the same run, on the same random numbers. Above "
        f"zero is worse. Bars and bands are 95% confidence intervals of the {centre}, each on its "
        "own: over many comparisons, 1 in 20 misses by chance."
    ) + " A run that diverged is infinite, and two such runs do not differ." * of_a_state
    meaning = f"Each cell against {baseline}, over runs that both finished."
    table = Table(pd.DataFrame(rows), meaning, keys=len(axes))
    return [Plot(name, partial(chart, layout, quantity), caption + layout.selection), table]


def _row(interval: Interval, pair: Pairing) -> dict[str, Any]:
    (value, low, high), differences = interval, pair.for_a_median
    centre = {"mean difference": with_error(*mean_and_error(drawable(differences)))}
    undefined = math.isnan(low)
    verdict = "worse" if low > 0 else "better" if high < 0 else "no clear difference"
    return {
        "pairs": len(differences),
        **({"median difference": f"{value:.3g}"} if pair.cell.has_state else centre),
        "95% interval": "" if undefined else f"{low:.3g} to {high:.3g}",
        "verdict": "" if undefined else verdict if pair.differences.any() else "the same",
    }
