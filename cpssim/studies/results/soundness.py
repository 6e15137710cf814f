"""Whether a stored study still has the parts that its readers rely on."""

import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cpssim.files.writing import MANIFEST
from cpssim.studies.results import rows

_STUDY = {"name": str, "rows": int} | dict.fromkeys(("scenario", "axes", "versions"), dict)
_STUDY |= dict.fromkeys(("cells", "warnings", "failures"), list)
_CELL = {"cell": int, "label": str, "engine": str, "theta": list}
_CELL |= dict.fromkeys(("settings", "labels", "scenario"), dict)
_ALWAYS_STORED = [
    name for name in itertools.takewhile("alarm_step_#".__ne__, rows.COLUMNS) if "#" not in name
]

Fault = tuple[str, str]
"""A file's name, and what is wrong with it. Only the first of a series can be relied on."""


def manifest_faults(manifest: dict[str, Any]) -> Iterator[Fault]:
    yield from _misshapen(manifest, _STUDY)
    for cell in manifest["cells"] or [None]:
        yield from _misshapen(cell, _CELL)


def table_faults(
    manifest: dict[str, Any], runs: pd.DataFrame, curves: pd.DataFrame
) -> Iterator[Fault]:
    orders = {cell["cell"]: len(cell["theta"]) for cell in manifest["cells"]}
    finished = set(runs["cell"].unique())
    if not finished <= orders.keys():
        yield "runs.csv", f"it has a cell that {MANIFEST} lacks"
    thetas = [f"theta_{i + 1}" for i in range(max(map(orders.__getitem__, finished), default=0))]
    yield from _absent("runs.csv", runs, [*_ALWAYS_STORED, *thetas, *manifest.get("metrics", ())])
    if finished:
        yield from _absent("curves.parquet", curves, ["cell", "step", "squared_error_mean"])
        if set(curves["cell"].unique()) != finished:
            yield "curves.parquet", "its cells are not those of runs.csv"


def _misshapen(table: Any, shape: dict[str, Any]) -> Iterator[Fault]:
    for name, kind in shape.items():
        if not isinstance(table, dict) or not isinstance(table.get(name), kind):
            yield MANIFEST, f"it has no valid '{name}'"


def _absent(file: str, table: pd.DataFrame, columns: list[str]) -> Iterator[Fault]:
    return ((file, f"it has no column {name}") for name in columns if name not in table)
