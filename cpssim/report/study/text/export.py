"""Chosen columns of a study's summary, rounded for a paper."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from cpssim.errors import InputError, suggest
from cpssim.keys.settings import fold
from cpssim.report.common.formulas import written
from cpssim.report.common.markup import latex_table, markdown_table
from cpssim.report.common.rounding import with_error
from cpssim.report.study.cells import label_of, sweep_axes
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import mean_and_error, runs_by_cell

_WRITERS = {"latex": latex_table, "markdown": markdown_table}
_FORMATS = ("dataframe", *_WRITERS)
_USUAL = ("mse", "mse_bound", "coverage", "tracking_median", "diverged", "detection_rate")
_OF_A_STATE = ("state_mse_median", "control_cost_median", "unsafe_share")
_NUMBER = re.compile(r"-?(\d+(\.\d+)?(e[-+]\d+)?|inf)( \(\d+\))?")
_COUNTS = ("cell", "runs", "failed_runs", "diverged")

Columns = str | Iterable[str] | Mapping[str, str] | None


def exported_table(study: Study, columns: Columns, format: str) -> Any:
    """Of a `labelled` study."""
    if fold(format) not in _FORMATS:
        raise InputError(f"format: {format!r} is not a format. {suggest(str(format), _FORMATS)}")
    headings = _headings(study, columns)
    texts, numeric = zip(*(_column(study, name) for name in headings), strict=True)
    rows = list(zip(*texts, strict=True))
    if write := _WRITERS.get(fold(format)):
        return write([[*headings.values()], *rows], numeric)
    return pd.DataFrame(
        [[*map(written, row)] for row in rows], columns=[*map(written, headings.values())]
    )


def _headings(study: Study, columns: Columns) -> dict[str, str]:
    """Each column's heading. Axes not in `columns` come first, and any failed runs last."""
    summary, cells = study.summary, study.manifest["cells"]
    if columns is None:
        found = [name for cell in cells for name in cell.get("found", ())]
        states = ["state" in cell for cell in cells]
        usual = *_USUAL[:1] * (not all(states)), *_OF_A_STATE * any(states), *_USUAL[1:]
        columns = [
            n for n in (*found, *usual, *study.metrics) if n in summary and summary[n].notna().any()
        ]
    elif isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    given = (
        columns
        if isinstance(columns, Mapping)
        else {name: label_of(study, name) for name in columns}
    )
    known = [*dict.fromkeys([*summary.columns, *study.runs.columns.drop("run")])]
    for name in given:
        if name not in known:
            hint = suggest(str(name), (one for one in known if not one.endswith("_se")))
            if fold(name) in _FORMATS:
                hint = f'Write table(format="{name}").'
            raise InputError(f"This study has no column {name!r}. {hint}")
    axes = [] if "label" in given else [axis.name for axis in sweep_axes(study)]
    names = [*(axis for axis in axes if axis not in given), *given]
    names += ["failed_runs"] * bool(study.failed_runs)
    if not names:
        raise InputError('No column is chosen. Give some, as in table(["mse", "coverage"]).')
    return {name: str(given.get(name, label_of(study, name))) for name in names}


def _column(study: Study, name: str) -> tuple[list[str], bool]:
    """Each cell's text, and whether these are numbers."""
    summary, cells = study.summary, study.manifest["cells"]
    if name in study.manifest["axes"]:
        numeric = all(type(cell["settings"][name]) in (int, float) for cell in cells)
        whole = [str(cell["settings"][name]) for cell in cells]
        labels = [cell["labels"][name] for cell in cells]
        if numeric and not all(map(_NUMBER.fullmatch, labels)):  # a user has named some
            return labels, False
        # Values that agree to six digits have numbered labels.
        return whole if numeric and any(" " in label for label in labels) else labels, numeric
    if name in ("label", "engine"):
        return [cell[name] for cell in cells], False
    if name in _COUNTS:
        return ["" if math.isnan(count) else f"{count:.0f}" for count in summary[name]], True
    if any(name in cell.get("found", ()) for cell in cells):
        return [str(cell.get("found", {}).get(name, "")) for cell in cells], True
    if f"{name}_se" in summary:
        return [*map(with_error, summary[name], summary[f"{name}_se"])], True
    if name in study.runs and not (name.endswith("_se") and name in summary):
        own = runs_by_cell(study.runs[["cell", name]], cells)
        return [with_error(*mean_and_error(runs[name])) for runs in own], True
    return [*map(with_error, summary[name])], True
