"""A study's trials as the table that is stored as trials.csv."""

import math
from typing import Any

import pandas as pd

from cpssim.studies.search.searching import Searching
from cpssim.studies.search.trying import runs_in, seed_of

_FIRST, _LAST = ("cell", "trial", "stage", "runs", "seed"), ("eligible", "fault")


def trials_table(searching: Searching) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for index, cell in searching.cells.items():
        search = cell.search
        assert search is not None
        for number, trial in enumerate(searching.trials[index]):
            stage, runs = trial.request.stage, runs_in(search, trial.request.stage)
            seed = seed_of(cell.system.seed, stage) if runs else 0
            row: dict[str, Any] = search.named(trial.request.values)
            for column in (name for name in search.columns if name not in search.ranges):
                value, error = trial.measured.get(column, (math.nan, math.nan))
                row |= {column: value, f"{column}_se": error}
            own = index, number, stage, runs, seed, int(trial.is_eligible(search)), trial.fault
            rows.append(row | dict(zip((*_FIRST, *_LAST), own, strict=True)))
    table = pd.DataFrame(rows)
    return table[[*_FIRST, *table.columns.drop([*_FIRST, *_LAST]), *_LAST]]
