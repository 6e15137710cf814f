"""The columns of the summary that a search names, for one trial."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpssim.scenario.model import Cell
from cpssim.scenario.search import Search
from cpssim.studies.results.manifest import described_cell
from cpssim.studies.results.metric_columns import metric_columns, without_places
from cpssim.studies.running.collection import Table, joined
from cpssim.studies.statistics.bound import bound_of, probes_per_measurement
from cpssim.studies.statistics.detection import detection_row
from cpssim.studies.statistics.summary import coverage_row, mean_and_error, summary_row


def needs_runs(search: Search) -> bool:
    return not {*search.columns} <= {"mse_bound", "probes_per_measurement", *search.ranges}


def measure(search: Search, cell: Cell, batches: Sequence[Table]) -> tuple[dict[str, Any], str]:
    """A row of the summary, from a trial's runs if it has any; and why it lacks a bound."""
    system, row, reason = cell.system, dict(cell.found), ""
    if batches:
        row |= _from_runs(cell, batches)
    elif "probes_per_measurement" in search.columns:
        row["probes_per_measurement"] = probes_per_measurement(system)
    if "mse_bound" in search.columns:
        bound = bound_of(system, np.array([system.steps]))
        row["mse_bound"] = math.nan if bound.mse is None else float(bound.mse[-1])
        reason = f"There is no bound, as {bound.reason}." if bound.reason else ""
    return with_empty_rates(row, cell), reason


def with_empty_rates(row: Mapping[Any, Any], cell: Cell) -> dict[str, Any]:
    """An attack that gives the detectors nothing to find is detected in no run, and one that does
    so from the start leaves no room for a false alarm.
    """
    rates = ("detection_rate", "false_alarm_rate") if cell.system.detectors else ()
    return {
        name: 0.0 if name.startswith(rates) and math.isnan(value) else value
        for name, value in row.items()
    }


def _from_runs(cell: Cell, batches: Sequence[Table]) -> dict[str, Any]:
    runs = joined(batches)
    keys = without_places(runs)
    metrics = metric_columns(keys.values(), [*cell.labels, *cell.found])
    runs = {metrics.get(keys.get(name, ""), name): values for name, values in runs.items()}
    facts = described_cell(cell, "", None)
    row = summary_row(facts, runs) | detection_row(runs, facts) | coverage_row(facts, runs)
    row |= {"cut_off": facts["cut_off"]} if "cut_off" in facts else {}
    for name in ("bits_flipped", "bits_dropped", "links_right", *metrics.values()):
        if name in runs:
            row[name], row[f"{name}_se"] = mean_and_error(runs[name])
    return row
