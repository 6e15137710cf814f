"""Each cell's statistics over its runs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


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


def tracking_statistics(runs: dict[str, np.ndarray]) -> dict[str, float]:
    """What a mean cost would hide. Each is NaN where nothing is tracked."""
    costs = runs["tracking_cost"][~np.isnan(runs["tracking_cost"])]
    return {
        "tracking_median": float(np.median(costs)) if len(costs) else math.nan,
        "tracking_worst": costs.max() if len(costs) else math.nan,
        "diverged": int(runs["diverged"].sum()) if len(costs) else math.nan,
    }


def summarise(
    runs: pd.DataFrame, cells: list[dict[str, Any]], failed: Mapping[int, int]
) -> pd.DataFrame:
    summary = pd.DataFrame(map(summary_row, cells, runs_by_cell(runs, cells)))
    summary["failed_runs"] = [failed.get(cell["cell"], 0) for cell in cells]
    return summary.astype({"mse_bound": float})


def with_metrics(
    summary: pd.DataFrame, runs: pd.DataFrame, cells: list[dict[str, Any]], metrics: list[str]
) -> pd.DataFrame:
    """The summary with each metric's mean and standard error, over the runs that give it."""
    if not metrics:
        return summary
    added, by_cell = {}, runs_by_cell(runs[["cell", *metrics]], cells)
    for name in metrics:
        added[name], added[f"{name}_se"] = np.array([mean_and_error(r[name]) for r in by_cell]).T
    ours = summary.drop(columns=[*added], errors="ignore")  # a metric may be named coverage
    return pd.concat([ours, pd.DataFrame(added, summary.index)], axis=1)


def with_coverage(
    summary: pd.DataFrame, runs: pd.DataFrame, cells: list[dict[str, Any]]
) -> pd.DataFrame:
    rows = pd.DataFrame(map(coverage_row, cells, runs_by_cell(runs, cells)))
    return pd.concat([summary, rows], axis=1)


def coverage_row(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> dict[str, float]:
    mean, error = mean_and_error(covered_shares(cell, runs))
    return {"coverage": mean, "coverage_se": error}


def covered_shares(cell: dict[str, Any], runs: dict[str, np.ndarray]) -> np.ndarray:
    """For each run that gives intervals θ̂ᵢ ± 1.96·se, the share of them that hold the true θᵢ.

    There are none where the runs' truths differ from the cell's, as a user's plant's may.
    """
    names = [f"theta_{i + 1}" for i in range(len(cell["theta"]))]
    if not len(runs["run"]):
        return np.zeros(0)
    misses = np.array([runs[name] for name in names]).T - np.array(cell["theta"], float)
    if not np.allclose((misses**2).sum(axis=1), runs["squared_error"], rtol=1e-6, atol=1e-18):
        return np.zeros(0)
    errors = np.array([runs[f"{name}_se"] for name in names]).T
    given = ~np.isnan(errors).any(axis=1)
    return np.asarray((np.abs(misses) <= 1.96 * errors)[given].mean(axis=1))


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
    for name in (*thetas, "p_hat", "q_hat", *noise, "regret", "tracking_cost"):
        row[name], row[f"{name}_se"] = mean_and_error(runs[name])
    row |= tracking_statistics(runs)
    for name in ("bits_flipped", "bits_dropped"):
        row[name] = mean_and_error(runs[name])[0]
    row["probes_per_measurement"] = mean_and_error(runs["probes"] / runs["measurements"])[0]
    return row
