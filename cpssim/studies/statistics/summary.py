"""Each cell's statistics over its runs: errors, coverage, detection, links and responses."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpssim.numerics.arrays import Floats
from cpssim.studies.results.link_rows import LINK_COLUMNS
from cpssim.studies.results.rows import HARM, TRAFFIC


def mean_and_error(values: Any) -> tuple[float, float]:
    """The mean of the defined values, and its standard error s/√n."""
    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (float(values[0]) if len(values) else math.nan), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def runs_by_cell(runs: pd.DataFrame, cells: list[dict[str, Any]]) -> list[dict[str, np.ndarray]]:
    """Each cell's columns, as arrays. `runs` is in order, so a cell is a slice."""
    columns = {name: runs[name].to_numpy() for name in runs.columns}
    slices = [slice(*columns["cell"].searchsorted([c["cell"], c["cell"] + 1])) for c in cells]
    return [{name: values[rows] for name, values in columns.items()} for rows in slices]


def summarise(
    runs: pd.DataFrame, cells: list[dict[str, Any]], failed: Mapping[int, int], metrics: list[str]
) -> pd.DataFrame:
    """The table of summary.csv. `failed` counts runs by cell, and `metrics` are users' columns."""
    ours = runs_by_cell(runs.drop(columns=metrics), cells)
    column_groups: list[Iterable[dict[str, Any]]] = [
        map(summary_row, cells, ours),
        ({"failed_runs": failed.get(cell["cell"], 0)} for cell in cells),
        map(detection_row, cells, ours),
        (means_row(own, own.keys() & {"links_right"}) for own in ours),
        ({"cut_off": cell["cut_off"]} if "cut_off" in cell else {} for cell in cells),
        map(coverage_row, cells, ours),
        map(harm_row, cells, ours),
        (means_row(own, [name for name in TRAFFIC if name in own]) for own in ours),
        (means_row(own, metrics) for own in runs_by_cell(runs[["cell", *metrics]], cells)),
    ]
    summary = pd.concat([pd.DataFrame(list(rows)) for rows in column_groups], axis=1)
    summary = summary.loc[:, ~summary.columns.duplicated("last")]  # a metric may be named coverage
    return summary.astype({name: float for name in ("mse_bound", "cut_off") if name in summary})


def means_row(samples: Mapping[str, Any], names: Iterable[str] | None = None) -> dict[str, float]:
    """Each named sample's mean, and its standard error as `name_se`. By default all are named."""
    row = {}
    for name in samples if names is None else names:
        row[name], row[f"{name}_se"] = mean_and_error(samples[name])
    return row


def tracking_statistics(runs: dict[str, np.ndarray]) -> dict[str, float]:
    """What a mean cost would hide. Each is NaN where nothing is tracked."""
    costs = runs["tracking_cost"][~np.isnan(runs["tracking_cost"])]
    return {
        "tracking_median": float(np.median(costs)) if len(costs) else math.nan,
        "tracking_worst": costs.max() if len(costs) else math.nan,
        "diverged": math.nan if np.isnan(runs["diverged"]).all() else int(runs["diverged"].sum()),
    }


def median_and_error(values: Floats) -> tuple[float, float]:
    """The median, and a standard error: the width of its 95% interval over 2·1.96.

    That interval runs between the order statistics of rank (n ∓ 1.96·√n)/2, whatever the tails.
    """
    ordered, count = np.sort(values), len(values)
    median = float(np.median(ordered)) if count else math.nan
    if (rank := round((count - 1.96 * math.sqrt(count)) / 2)) < 1:
        return median, math.nan
    low, high = ordered[rank - 1], ordered[-rank]
    return median, 0.0 if low == high else float(high - low) / (2 * 1.96)


def infinite_if_diverged(runs: Mapping[str, np.ndarray], name: str) -> Floats:
    """A column as a median takes it: the numbers of a run that ended early mean little."""
    return np.where(runs["diverged"] == 1, math.inf, runs[name])


def harm_row(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> dict[str, float]:
    """Of a plant with a state. A run that diverged is infinite in a median."""
    if not (cell.get("state") and len(runs["run"])):
        return {}
    row, lost = means_row(runs, HARM), runs["diverged"] == 1
    for name in ("state_mse", "control_cost"):
        values = infinite_if_diverged(runs, name)
        row[f"{name}_median"], row[f"{name}_median_se"] = median_and_error(values)
    return row | means_row({"unsafe_rate": runs["unsafe_share"] > 0, "divergence_rate": lost})


def coverage_row(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> dict[str, float]:
    """How often the intervals hold the truth: over all parameters, and for each."""
    if cell.get("state"):
        return {}
    usual = _covered(cell, runs)
    samples = {"coverage": usual.mean(axis=1)}
    if "theta_1_low" in runs and "theta_1_high" in runs:
        low, high = (_by_parameter(cell, runs, suffix) for suffix in ("_low", "_high"))
        truths = _truths(cell, runs)
        held = (low <= truths) & (truths <= high)
        samples["coverage_anytime"] = held[~np.isnan(low + truths).any(axis=1)].mean(axis=1)
    samples |= {f"theta_{i}_coverage": held for i, held in enumerate(usual.T, start=1)}
    return means_row(samples)


def covered_shares(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> np.ndarray:
    """For each run that gives intervals θ̂ᵢ ± 1.96·se, the share of them that hold the true θᵢ."""
    return np.asarray(_covered(cell, runs).mean(axis=1))


def _covered(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> np.ndarray:
    misses = _by_parameter(cell, runs) - _truths(cell, runs)
    errors = _by_parameter(cell, runs, "_se")
    return np.asarray((np.abs(misses) <= 1.96 * errors)[~np.isnan(misses + errors).any(axis=1)])


def _truths(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> np.ndarray:
    """The true θ, a row a run; NaN if the runs differed and an earlier release stored only one."""
    own = _by_parameter(cell, runs, "_true")
    truths = np.where(np.isnan(own), np.array(cell["theta"], float), own)
    squares = ((_by_parameter(cell, runs) - truths) ** 2).sum(axis=1)
    right = np.allclose(squares, runs["squared_error"], rtol=1e-6, atol=1e-18)
    return truths if right else truths * np.nan


def _by_parameter(
    cell: dict[str, Any], runs: dict[str, np.ndarray], suffix: str = ""
) -> np.ndarray:
    """The columns theta_1, theta_2, … with a suffix, side by side. A missing one is NaN."""
    missing = np.full(len(runs["run"]), np.nan)
    names = (f"theta_{i + 1}{suffix}" for i in range(len(cell["theta"])))
    return np.array([runs.get(name, missing) for name in names], float).T


def summary_row(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> dict[str, Any]:
    row = {"cell": cell["cell"], "label": cell["label"]}
    for axis, value in cell["settings"].items():
        row[axis] = value if isinstance(value, int | float) else cell["labels"][axis]
    row |= cell.get("found", {})
    row |= {"engine": cell["engine"], "runs": len(runs["run"])}
    row["mse"], row["mse_se"] = mean_and_error(runs["squared_error"])
    row["mse_bound"] = cell.get("mse_bound")
    thetas = [name for name in runs if name.removeprefix("theta_").isdecimal()]
    noise = ["noise_std_hat"] if "noise_std_hat" in runs else []
    row |= means_row(runs, (*thetas, "p_hat", "q_hat", *noise, "regret", "tracking_cost"))
    row |= tracking_statistics(runs)
    for name in ("bits_flipped", "bits_dropped"):
        row[name] = mean_and_error(runs[name])[0]
    row["probes_per_measurement"] = mean_and_error(runs["probes"] / runs["measurements"])[0]
    return row


def detection_row(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> dict[str, float]:
    """The detection rate, delay and false alarms of all detectors, and of the i-th with _i.

    A first alarm is a detection from the detector's onset on (see `onsets`), and false before it.
    """
    onsets = np.empty((len(cell["detectors"]), len(runs["run"])))
    for own, detector in zip(onsets, cell["detectors"], strict=True):
        own[:] = detector["onset"] or math.inf
        if detector.get("or_trigger"):
            own[:] = np.fmin(own, runs.get("trigger_step", math.inf))
        if cell.get("state") and len(own):  # a run that diverged first had nothing to detect
            own[own > runs["last_step"]] = math.inf
    columns = [runs.get(f"alarm_step_{i + 1}", ()) for i in range(len(onsets))]
    alarms = np.array(columns, float).reshape(len(onsets), len(runs["run"]))
    row = _alarm_statistics(alarms, onsets, "")
    for i in range(len(onsets)):
        row |= _alarm_statistics(alarms[i : i + 1], onsets[i : i + 1], f"_{i + 1}")
    return row


def _alarm_statistics(alarms: Floats, onsets: Floats, suffix: str) -> dict[str, float]:
    """Rates and delays, from the first alarms and the onsets by detector and run.

    A rate is over the runs in which the event could happen, and is NaN if there are none.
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
    row = means_row({name + suffix: values for name, values in samples.items()})
    row[f"detection_delay_median{suffix}"] = float(np.median(delays)) if len(delays) else math.nan
    return row


def links_table(runs: pd.DataFrame, cells: list[dict[str, Any]]) -> pd.DataFrame | None:
    """A row for each link of each cell, with means over the runs; None if there is no network."""
    if not any(cell.get("links") for cell in cells):
        return None
    rows = [
        {"cell": cell["cell"], **link}
        | {n: mean_and_error(columns.get(f"link_{link['link']}_{n}", []))[0] for n in LINK_COLUMNS}
        for cell, columns in zip(cells, runs_by_cell(runs, cells), strict=True)
        for link in cell["links"]
    ]
    return pd.DataFrame(rows).astype({"group": "Int64"})


def step_agreement(cell: Mapping[str, Any], runs: Any) -> tuple[Floats, Floats]:
    """For each run, the cosine ŝᵀs / (‖ŝ‖‖s‖) and the ratio ‖ŝ‖/‖s‖; both 0 if either is zero.

    s holds the plant's step responses to all its inputs, end to end, and ŝ the identified ones.
    """
    order = cell["scenario"]["estimator"]["order"]
    truth = np.array(cell["response"])[:, :order]
    terms = np.column_stack([runs[f"theta_{number + 1}"] for number in range(truth.size)])
    found = terms.reshape(-1, *truth.shape).cumsum(axis=2).reshape(-1, truth.size)
    true = truth.cumsum(axis=1).ravel()
    sizes, size = np.linalg.norm(found, axis=1), np.linalg.norm(true) or np.inf
    return found @ true / np.where(sizes > 0, sizes, np.inf) / size, sizes / size
