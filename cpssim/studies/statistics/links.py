"""A network's links over all runs: the table that is stored as links.csv."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpssim.studies.results.link_rows import LINK_COLUMNS
from cpssim.studies.statistics.summary import mean_and_error, runs_by_cell


def links_table(runs: pd.DataFrame, cells: list[dict[str, Any]]) -> pd.DataFrame | None:
    """A row for each link of each cell, with means over the runs; None if there is no network."""
    if not any(cell.get("links") for cell in cells):
        return None
    rows = [
        {"cell": cell["cell"], **link, **dict(_means(columns, link["link"]))}
        for cell, columns in zip(cells, runs_by_cell(runs, cells), strict=True)
        for link in cell["links"]
    ]
    return pd.DataFrame(rows).astype({"group": "Int64"})


def _means(columns: dict[str, np.ndarray], number: int) -> Iterator[tuple[str, float]]:
    for name in LINK_COLUMNS:
        yield name, mean_and_error(columns.get(f"link_{number}_{name}", []))[0]


def with_findings(
    summary: pd.DataFrame, runs: pd.DataFrame, cells: list[dict[str, Any]]
) -> pd.DataFrame:
    """The summary with the share of runs that name the right links, and a plant's part cut off."""
    added = {}
    if "links_right" in runs:
        shares = [mean_and_error(one["links_right"]) for one in runs_by_cell(runs, cells)]
        added["links_right"], added["links_right_se"] = np.array(shares).T
    if any("cut_off" in cell for cell in cells):
        added["cut_off"] = np.array([cell.get("cut_off") for cell in cells], dtype=float)
    return pd.concat([summary, pd.DataFrame(added, summary.index)], axis=1) if added else summary
