"""A cell's detection rate, delay and false alarms: of its detectors together, and of each.

A detector's first alarm is a detection if it comes at or after the detector's onset (see
`onsets`), and false if it comes before.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from cpssim.numerics.arrays import Floats
from cpssim.studies.statistics.summary import mean_and_error, runs_by_cell


def with_detection(
    summary: pd.DataFrame, runs: pd.DataFrame, cells: list[dict[str, Any]]
) -> pd.DataFrame:
    """The summary with more columns. The i-th detector's end in _i, as `alarm_step_i` does."""
    rows = pd.DataFrame(map(detection_row, runs_by_cell(runs, cells), cells))
    return pd.concat([summary, rows], axis=1)


def detection_row(runs: dict[str, np.ndarray], cell: dict[str, Any]) -> dict[str, float]:
    onsets = np.empty((len(cell["detectors"]), len(runs["run"])))
    for own, detector in zip(onsets, cell["detectors"], strict=True):
        own[:] = detector["onset"] or math.inf
        if detector.get("or_trigger"):
            own[:] = np.fmin(own, runs.get("trigger_step", math.inf))
    columns = [runs.get(f"alarm_step_{i + 1}", ()) for i in range(len(onsets))]
    alarms = np.array(columns, float).reshape(len(onsets), len(runs["run"]))
    row = _statistics(alarms, onsets, "")
    for i in range(len(onsets)):
        row |= _statistics(alarms[i : i + 1], onsets[i : i + 1], f"_{i + 1}")
    return row


def _statistics(alarms: Floats, onsets: Floats, suffix: str) -> dict[str, float]:
    """From first alarms and onsets, by detector and run. A rate is over the runs in which the thing
    could happen, and NaN if there are none.
    """
    first_onset = onsets.min(axis=0, initial=math.inf)
    found = np.where(alarms >= onsets, alarms, math.inf).min(axis=0, initial=math.inf)
    detected = np.isfinite(found)
    delays = found[detected] - first_onset[detected]
    samples = {
        "detection_rate": detected[np.isfinite(first_onset)],
        "detection_delay": delays,
        "false_alarm_rate": np.extract((onsets > 1).any(axis=0), (alarms < onsets).any(axis=0)),
    }
    row = {}
    for name, values in samples.items():
        row[f"{name}{suffix}"], row[f"{name}{suffix}_se"] = mean_and_error(values)
    row[f"detection_delay_median{suffix}"] = float(np.median(delays)) if len(delays) else math.nan
    return row
